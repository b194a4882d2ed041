"""Subgroups, medians and the testing hierarchy."""

import numpy as np
import pandas as pd
import pytest
from helpers import ARMS, BINARY, QUICK, SURVIVAL, codes, metric, row, seamless, spec, trial
from scipy import stats

import carcli

DATA = trial(480).assign(old=lambda data: data.age >= 60, grade=lambda data: data.y.round())
KINDS = {
    "mean": {},
    "odds ratio": {"outcome": BINARY, "estimand": "lor"},
    "hazard ratio": {"outcome": SURVIVAL, "working_model": {"covariates": "x", "stratify": "site"}},
    "aipcw": {"outcome": SURVIVAL, "estimator": "aipcw", "estimand": {"measure": "rmst_difference", "horizon": 10}},
    "rate": {"outcome": {"column": "visits", "type": "count", "exposure": "time"}},
    "ordinal": {"outcome": {"column": "grade", "type": "ordinal"}},
    "dr_wls": {"estimator": "dr_wls", "outcome": {"column": "cost", "type": "continuous"}},
    "calibrated": {"working_model": {"covariates": "x", "calibrate": "joint"}},
    "platform": {
        "design": {"method": "platform", "probabilities": [{"sex": "any", "site": "any", **dict.fromkeys(ARMS, "1/3")}]}
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_level_is_its_subset_analysis(kind):
    data = DATA.assign(x=DATA.x.mask(DATA.index % 11 == 0), cost=DATA.cost.mask(DATA.index % 5 == 0))
    own = (
        spec(working_model={"covariates": ["x", "sex"]}, missing={"covariates": "impute"}, inference=QUICK)
        | KINDS[kind]
    )
    found = carcli.analyze(own | {"subgroups": ["sex", {"column": "age", "cuts": [60]}]}, data).subgroups
    names = ["n", "estimate", "se", "ci_lower", "ci_upper"]
    for level, subset in (("F", {"sex": "F"}), (">=60", {"old": True})):
        alone = carcli.analyze(own | {"subset": subset}, data).effects
        assert found[found.level == level][names].to_numpy() == pytest.approx(
            alone[names].to_numpy(), rel=1e-5, abs=1e-7
        )


def test_the_design_links_levels_that_cut_across_its_strata():
    data = DATA.assign(y=DATA.y + 3 * (DATA.sex == "F"))
    results = carcli.analyze(spec(subgroups=["old"], inference=QUICK), data)
    levels = results.subgroups.query("arm == 'high'")
    for variance, is_independent in (("conventional", True), ("robust", False)):
        own, test = levels[levels.variance == variance], row(results.interactions, variance, arm="high")
        as_if_independent = own.estimate.diff().iloc[1] ** 2 / (own.se**2).sum()
        assert (test.statistic == pytest.approx(as_if_independent, rel=0.05)) == is_independent
        assert test.p == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_a_level_that_cannot_be_estimated_is_blank_with_its_reason(cli, write):
    data = DATA.assign(group=np.select([DATA.index < 2, DATA.index < 9, DATA.x < -1.6], ["tiny", "", "none"], "rest"))
    write(
        spec(outcome=BINARY, estimand="logrr", subgroups=["group"]),
        data.assign(response=data.response * (data.group != "none")),
    )
    found = carcli.analyze("trial.yaml").subgroups.query("arm == 'high' and variance == 'corrected'").set_index("level")
    assert found.ci_upper.isna().tolist() == found.reason.notna().tolist() == [False, False, True, True]
    assert found.estimate.isna().tolist() == [True, False, True, True]
    assert found.n.sum() == len(data) and data.response[data.group == "tiny"].nunique() == 1
    assert row(carcli.analyze("trial.yaml").interactions, arm="high").left_out == "none; tiny"
    assert "an arm has under two outcomes" in cli("analyze", "--report").out


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ("x", "480 different values"),
        ("y", "not known before randomization"),
        ("sx", 'Did you mean "sex"'),
        ({"column": "sex", "levels": ["F"]}, '"M" is not one of'),
    ],
)
def test_bad_subgroups(cli, write, factor, message):
    write(spec(subgroups=[factor]), DATA)
    assert message in cli("check", expect=2).err and message in cli("analyze", expect=2).err


def test_a_median_is_not_the_median_time_seen():
    times = {
        "placebo": ([1, 2, 3, 4], [1, 1, 1, 1]),
        "low": ([1, 2, 3, 9, 10, 11], [0, 0, 0, 1, 1, 0]),
        "high": ([1, 5, 6], [1, 0, 0]),
    }
    data = pd.concat(pd.DataFrame({"arm": arm, "time": time, "died": died}) for arm, (time, died) in times.items())
    medians = carcli.analyze(spec(design="cr", strata=[], outcome=SURVIVAL), data).medians
    assert medians["median"].tolist() == pytest.approx([2.5, 10, np.nan], nan_ok=True)
    assert medians.follow_up.tolist() == pytest.approx([np.nan, 7, 5.5], nan_ok=True)


def ordered(data=DATA, **keys):
    analyses = {
        name: {"outcome": {"column": name, "type": "continuous", "better": "higher"}} for name in ("y", "age", "big")
    }
    own = spec(arms=ARMS[::2], analyses=analyses, hierarchy=list(analyses), inference=QUICK) | keys
    return carcli.analyze(own, data.query("arm != 'low'").assign(big=lambda data: data.x + 5 * (data.arm == "high")))


def test_a_hierarchy_claims_nothing_after_its_first_failure():
    results = ordered()
    own, found = results.effects.query("variance == 'robust'").p_wald, results.hierarchy.query("variance == 'robust'")
    assert found.p_adjusted.tolist() == pytest.approx(own.cummax().tolist()) and found.rejected.tolist() == [
        True,
        False,
        False,
    ]
    assert results.conclusions[2].startswith("Nothing is claimed, because the hierarchy stopped at age.")
    assert "big is" not in results.conclusions[2] and "is better" in ordered(hierarchy=["y", "big"]).conclusions[2]


def test_a_harm_or_a_failure_closes_the_gate():
    harmed = ordered(DATA.assign(y=-DATA.y), hierarchy=["y", "big"])
    assert "is worse" in harmed.conclusions[0] and row(harmed.hierarchy, analysis="big").p_adjusted == 1
    with pytest.raises(carcli.AnalysisError) as raised:
        ordered(DATA.assign(y=1), hierarchy=["y", "big"])
    assert not row(raised.value.results.hierarchy, analysis="big").rejected


def test_one_sided_non_inferiority_can_lead_to_two_sided_superiority():
    analyses = {"margin": {"inference": {"sides": 1, "margin": 0.35}}, "superior": {}}
    results = ordered(
        analyses=analyses, hierarchy=list(analyses), outcome={"column": "y", "type": "continuous", "better": "higher"}
    )
    first, second = results.hierarchy.query("variance == 'robust'").p_adjusted
    assert second == pytest.approx(2 * first) and not codes(results)


def test_a_hierarchy_with_stages_needs_every_arm():
    own, data = spec(analyses={"a": {}, "b": {"outcome": BINARY}}, hierarchy=["a", "b"]), seamless(("low", "high"))
    results = carcli.analyze(own | {"stages": {"keep": 2}}, data)
    combined = results.combined.query("variance == 'robust'").p_combined
    assert row(results.hierarchy, analysis="b", arm="high").p_adjusted == max(*combined[:2], combined.iloc[3])
    for keys, message in (
        ({"stages": {}}, "a dropped arm never is"),
        ({"hierarchy": ["a", "c"]}, "not one of the analyses"),
    ):
        with pytest.raises(carcli.InputError, match=message):
            carcli.analyze(own | keys, data)


def test_a_simulated_hierarchy_multiplies_independent_powers():
    analyses = {name: {"outcome": {"column": name, "type": "continuous", "better": "higher"}} for name in "yz"}
    simulation = {"n": 100, "response": dict.fromkeys("yz", "normal(0.4 * arm, 1)")}
    results = carcli.simulate(
        spec(arms=ARMS[:2], strata=[], analyses=analyses, hierarchy=["y", "z"], simulation=simulation),
        replicates=4000,
        workers=1,
    )
    alone = [metric(results, "reject", analysis=name).value for name in "yz"]
    assert metric(results, "reject_in_hierarchy", analysis="z").value == pytest.approx(np.prod(alone), abs=0.02)
