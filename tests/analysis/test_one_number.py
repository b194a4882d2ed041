"""Where looks, stages, graphs and margins meet, each number is worked out once, and is the right one."""

import numpy as np
import pandas as pd
import pytest
from by_hand import inside
from closed_tests import closed_test
from helpers import codes, row
from scipy import stats
from scipy.stats import norm

import carcli
from carcli.inference.sequential.spending import boundaries
from carcli.inference.sequential.stage_statistics import StageStatistics
from carcli.output.people.labelled import labelled
from carcli.output.summaries.analysis_summary import summary_blocks
from carcli.spec.sections.stages import Stages

PLAIN = {
    "arms": ["placebo", "drug"],
    "design": "cr",
    "outcome": {"column": "a", "type": "continuous", "better": "higher"},
}
NORMAL = {"combination": "inverse_normal", "sizes": [200, 200]}


def with_z(per_arm, sd=1.0, **z):
    """Two arms, in which each outcome has exactly this z."""
    noise = sd * np.tile([-1.0, 1.0], per_arm // 2) * np.sqrt(1 - 1 / per_arm)
    columns = {name: np.r_[noise, noise + own * sd * np.sqrt(2 / per_arm)] for name, own in z.items()}
    return pd.DataFrame({"arm": np.repeat(["placebo", "drug"], per_arm), **columns})


def analyses_of(names):
    return {"analyses": {name: {"outcome": {"column": name}} for name in names}}


@pytest.mark.parametrize(("z", "decision"), [(-2.95, "continue"), (-2.98, "harm")])
def test_the_boundary_for_harm_in_a_graph_is_the_one_that_decides(z, decision):
    looks = {"patients": [200, 400], "efficacy": "obrien_fleming"}
    spec = PLAIN | analyses_of("ab") | {"inference": {"sides": 2}, "looks": looks, "graph": {"holm": ["a", "b"]}}
    results = carcli.analyze(spec, with_z(100, a=z, b=0))
    first = results.boundaries.iloc[0]
    whole, half = (norm.isf(2 * norm.sf(norm.isf(alpha / 2) / np.sqrt(0.5))) for alpha in (0.025, 0.0125))
    assert [first.z_harm, first.z_efficacy] == pytest.approx([-whole, half])
    assert row(results.sequential, analysis="a").decision == decision


@pytest.mark.parametrize(("z_of_b", "level"), [(0.0, 0.0125), (5.0, 0.025)])
def test_a_stage_is_resized_for_the_level_that_its_hypothesis_holds(z_of_b, level):
    resize = {"conditional_power": 0.8, "at_most": 3000}
    stages = NORMAL | {"efficacy": {"spent": [1e-5, 0.025]}, "resize": resize}
    spec = PLAIN | analyses_of("ab") | {"stages": stages, "graph": {"holm": ["a", "b"]}}
    first = with_z(100, a=1.3, b=z_of_b).assign(stage=1)
    found = row(carcli.analyze(spec, first).combined, analysis="a")
    z_needed = np.sqrt(2) * norm.isf(level) - 1.3
    assert found.n_next == pytest.approx(200 * ((z_needed + norm.ppf(0.8)) / 1.3) ** 2, abs=1.5)
    assert [found.p_stage2_needed, found.conditional_power] == pytest.approx([norm.sf(z_needed), 0.8], abs=1e-3)
    short = pd.concat([first, with_z(2 * round(found.n_next * 0.2), a=1, b=1).assign(stage=2)])
    assert f"of its {found.n_next} planned" in carcli.analyze(spec, short).verdicts["a"].withheld


def test_calendar_time_is_never_taken_for_information():
    def first_look(**when):
        looks = when | {"final_se": 0.1, "efficacy": "pocock", "futility": {"spending": "pocock", "beta": 0.2}}
        table = carcli.analyze(PLAIN | {"looks": looks}, with_z(100, a=1)).boundaries
        return table[["information", "z_efficacy", "p_futility"]].to_numpy()

    by_count = first_look(patients=[200, 400, 600])
    np.testing.assert_allclose(first_look(times=[1, 2, 36]), by_count)
    np.testing.assert_allclose(first_look(times=[30, 33, 36]), by_count)


@pytest.mark.parametrize("beyond", [-0.01, 0.01])
def test_after_information_has_fallen_the_p_value_and_the_interval_agree_with_the_verdict(beyond):
    looks = {"patients": [200, 400], "final_se": 0.1, "efficacy": {"spent": [0.015, 0.025]}}
    first = carcli.analyze(PLAIN | {"looks": looks}, with_z(100, a=1))
    z = norm.isf(0.01) + beyond
    found = row(carcli.analyze(PLAIN | {"looks": looks}, with_z(200, sd=2, a=z), previous=first).sequential)
    assert found.p_final == pytest.approx(0.015 + norm.sf(z))
    assert (found.decision == "efficacy") == (found.ci_lower > 0) == (beyond > 0)
    assert found.ci_upper == pytest.approx(found.se * (norm.isf(0.015) + norm.isf(0.025)), rel=1e-3)


def test_a_stop_for_futility_has_no_p_value_below_alpha():
    looks = {"patients": [200, 400], "efficacy": "obrien_fleming", "futility": 0.005}
    found = row(carcli.analyze(PLAIN | {"looks": looks}, with_z(100, a=2.3)).sequential)
    assert found.decision == "futile" and np.isnan([found.p_final, found.ci_lower]).all()


@pytest.mark.parametrize("variance", ["robust", "corrected"])
def test_dunnetts_p_value_has_one_value_beside_an_arm_without_events(variance):
    random = np.random.default_rng(3)
    arm = np.repeat(["placebo", "low", "high"], 60)
    time = random.exponential(np.repeat([2, 4, np.inf], 60))
    data = pd.DataFrame({"arm": arm, "t": np.minimum(time, 2), "event": (time < 2).astype(int)})
    outcome = {"column": "t", "event_column": "event", "type": "time_to_event", "better": "longer"}
    spec = {"arms": ["placebo", "low", "high"], "design": "cr", "outcome": outcome, "estimator": "cox"}
    results = carcli.analyze(spec | {"inference": {"variance": variance}}, data)
    in_table = row(results.effects, arm="low", variance=variance).p_dunnett
    assert results.verdicts["primary"].arms[0].p == pytest.approx(in_table, rel=1e-9)


def test_a_hypothesis_keeps_the_level_at_which_it_was_rejected():
    """b is rejected at look 1, and a only at look 2, though the graph lists a first."""
    spec = PLAIN | analyses_of("abc") | {"looks": {"patients": [100, 200, 300], "efficacy": "pocock"}}
    spec["graph"] = {"holm": ["a", "b", "c"]}
    spec["looks"]["stop"] = "all"
    results, levels = None, []
    for per_arm, z in (
        (50, {"a": 1, "b": 4, "c": 0}),
        (100, {"a": 4, "b": 4, "c": 0}),
        (150, {"a": 4, "b": 4, "c": 0}),
    ):
        results = carcli.analyze(spec, with_z(per_arm, **z), previous=results)
        levels.append([results.verdicts[name].arms[0].alpha / 0.025 for name in "abc"])
    np.testing.assert_allclose(levels, [[1 / 2, 1 / 3, 1 / 2], [1 / 2, 1 / 3, 1], [1 / 2, 1 / 3, 1]])


def test_the_record_says_at_which_look_a_hypothesis_with_fewer_looks_was_rejected():
    """b's first look is the trial's first, and a is rejected at the second, at which b is not due."""
    looks = {"patients": [100, 200, 300], "efficacy": "pocock", "stop": "all"}
    spec = PLAIN | analyses_of("abc") | {"looks": looks, "graph": {"holm": ["a", "b", "c"]}}
    spec["analyses"]["b"]["looks"] = {"patients": [100, 300]}
    results = None
    for per_arm, z_of_a in ((50, 1), (100, 4), (150, 4)):
        results = carcli.analyze(spec, with_z(per_arm, a=z_of_a, b=4, c=0), previous=results)
        assert [results.verdicts[name].arms[0].alpha for name in "ab"] == pytest.approx([0.025 / 2, 0.025 / 3])
    assert results.provenance["look"]["held"]["b"]["held_at"] == [1, 3]


def test_a_horizon_that_follow_up_has_not_reached_is_not_yet_due():
    outcome = {"column": "t", "event_column": "event", "type": "time_to_event", "better": "longer"}
    analyses = {"hazard": {}, "mean": {"estimand": {"measure": "rmst_difference", "horizon": 2}}}
    spec = PLAIN | {"outcome": outcome, "analyses": analyses, "looks": {"events": [20, 120], "efficacy": "pocock"}}
    random = np.random.default_rng(1)
    time = random.exponential(np.repeat([3, 9], 100))

    def cut(day):
        return pd.DataFrame(
            {"arm": np.repeat(PLAIN["arms"], 100), "t": np.minimum(time, day), "event": 1 * (time < day)}
        )

    first = carcli.analyze(spec, cut(0.5))
    assert row(first.sequential, analysis="mean")["count"] == (time < 0.5).sum()
    assert not row(first.sequential, analysis="mean").due and "errors" not in first.tables
    last = carcli.analyze(spec, cut(6), previous=first)
    assert last.verdicts["mean"].look.boundary == pytest.approx(norm.isf(0.025))


def test_spending_time_sets_the_alpha_and_information_the_correlation():
    information, spending_time = (0.5, 0.8, 1.0), (0.3, 0.6, 1.0)
    found = boundaries("pocock", 0.025, information, True, spending_time)
    crossed = [1 - inside(information[:count], found.z[:count]) for count in (1, 2, 3)]
    assert crossed == pytest.approx(0.025 * np.log1p((np.e - 1) * np.array(spending_time)), rel=1e-5)


@pytest.mark.parametrize("rules", [{}, NORMAL, NORMAL | {"efficacy": "pocock"}])
@pytest.mark.parametrize("sign", [1, -1])
def test_two_sided_stages_are_two_one_sided_tests(rules, sign):
    data = pd.concat([with_z(100, a=sign * z).assign(stage=number) for number, z in ((1, 1.5), (2, 2.2))])
    two_sided = carcli.analyze(PLAIN | {"stages": rules, "inference": {"sides": 2}}, data)
    towards = PLAIN["outcome"] | {"better": "higher" if sign > 0 else "lower"}
    one_sided = row(carcli.analyze(PLAIN | {"stages": rules, "outcome": towards}, data).combined)
    found = row(two_sided.combined)
    assert found.p_combined == pytest.approx(2 * one_sided.p_combined)
    assert found.decision == ("efficacy" if sign > 0 else "harm") and found.rejected == (sign > 0)
    assert ("drug is better" in two_sided.conclusions[0]) == (sign > 0)


def test_two_sided_stages_keep_their_level_on_each_side_after_selection():
    random, trials = np.random.default_rng(5), 60_000
    correlation = np.broadcast_to((1 + np.eye(3)) / 2, (trials, 3, 3))

    def cohort(present):
        z = np.where(present, (random.normal(size=(trials, 1)) + random.normal(size=(trials, 3))) / np.sqrt(2), np.nan)
        return StageStatistics(present, z, correlation, z, z, np.ones(trials, bool), 1)

    first = cohort(np.ones((trials, 3), bool))
    both = [first, cohort(first.z == first.z.max(axis=1, keepdims=True))]
    test = closed_test(Stages(efficacy="pocock", **NORMAL), 0.025, is_mirrored=True)
    assert test.rejected(both).any(axis=1).mean() == pytest.approx(0.025, abs=0.002)
    assert 0.014 < test.rejected_for_harm(both).any(axis=1).mean() < 0.025


def test_fishers_test_at_looks_has_its_p_value_and_keeps_its_level():
    outcome = {"column": "y", "type": "binary", "better": "higher"}
    spec = PLAIN | {
        "outcome": outcome,
        "inference": {"exact": True},
        "looks": {"patients": [40, 80], "efficacy": "pocock"},
    }
    data = pd.DataFrame({"arm": np.repeat(PLAIN["arms"], 20), "y": np.r_[np.arange(20) < 4, np.arange(20) < 12] * 1})
    results = carcli.analyze(spec, data)
    found = row(results.sequential)
    assert found.p_final == pytest.approx(stats.fisher_exact([[12, 8], [4, 16]], "greater").pvalue)
    assert found.decision == "efficacy" and found.ci_lower > 0 and found.estimate == pytest.approx(0.4)

    def rejects(per_arm, threshold):
        drug, placebo = np.indices((per_arm + 1,) * 2)
        return stats.hypergeom.sf(drug - 1, 2 * per_arm, drug + placebo, per_arm) <= threshold

    first, second = (rejects(n, p) for n, p in zip((20, 40), results.boundaries.p_efficacy, strict=True))
    for risk in (0.05, 0.2, 0.5, 0.9):
        chance = np.outer(*[stats.binom.pmf(range(21), 20, risk)] * 2)
        later = sum(chance[i, j] * (chance * second[i : i + 21, j : j + 21]).sum() for i, j in np.argwhere(~first))
        assert (chance * first).sum() + later < 0.025


@pytest.mark.parametrize("interims", [{"stages": {}}, {"looks": {"patients": [20, 40]}}])
def test_fishers_two_sided_p_value_is_not_held_against_mirrored_boundaries(interims):
    spec = PLAIN | {
        "outcome": {"column": "a", "type": "binary"},
        "inference": {"exact": True, "sides": 2},
    }
    with pytest.raises(carcli.InputError, match="has no direction"):
        carcli.analyze(spec | interims, with_z(10, a=0))


@pytest.mark.usefixtures("rough_truth")
def test_a_simulated_crossing_for_harm_is_no_stop_for_efficacy():
    simulation = {"n": 80, "replicates": 50, "response": {"a": "normal(effect, 1)"}}
    simulation["scenarios"] = {"harmful": {"effect": [0, -3]}}
    spec = PLAIN | {"inference": {"sides": 2}, "looks": {"patients": [40, 80], "efficacy": "pocock"}}
    table = carcli.simulate(spec | {"simulation": simulation}, workers=1).operating
    found = table.query("variance == 'robust' and arm == 'any'").set_index("metric").value
    assert found[["reject", "stopped_for_harm", "efficacy_look1"]].tolist() == [1, 1, 0]


def two_stages(first, second):
    return pd.concat([with_z(100, **first).assign(stage=1), with_z(100, **second).assign(stage=2)])


def test_the_unbiased_estimate_is_conditional_on_the_rule_that_the_interim_followed():
    """b's rejection gives a the whole of alpha at the interim. Only a's own boundary could have stopped the trial."""
    stages = {"stages": NORMAL | {"efficacy": "obrien_fleming"}}
    data = two_stages({"a": 2.3, "b": 5}, {"a": 2.3, "b": 2})
    in_graph = carcli.analyze(PLAIN | analyses_of("ab") | stages | {"graph": {"holm": ["a", "b"]}}, data).overall
    alone = carcli.analyze(PLAIN | stages, data).overall
    assert row(in_graph, analysis="a").estimate_unbiased == pytest.approx(row(alone).estimate_unbiased)
    assert np.isnan(row(in_graph, analysis="b").estimate_unbiased)


def test_a_hypothesis_has_no_outlook_once_the_trial_has_stopped():
    spec = PLAIN | analyses_of("ab") | {"stages": NORMAL | {"efficacy": "pocock"}, "hierarchy": ["a", "b"]}
    results = carcli.analyze(spec, with_z(100, a=4, b=1.5).assign(stage=1))
    found = row(results.combined, analysis="b")
    assert found.decision == "not_rejected" and np.isnan([found.conditional_power, found.p_stage2_needed]).all()


def test_harm_in_a_second_hypothesis_of_stages_is_put_to_the_committee():
    spec = PLAIN | analyses_of("ab") | {"stages": NORMAL | {"harm": 0.01}, "graph": {"holm": ["a", "b"]}}
    (words, _) = carcli.analyze(spec, with_z(100, a=1.5, b=-3).assign(stage=1)).conclusions
    assert words.startswith("The boundary for harm is crossed in b") and "committee must judge" in words


def test_a_claim_and_the_record_outlast_an_analysis_that_fails_at_a_later_look():
    looks = {"patients": [100, 200, 300], "efficacy": "pocock", "stop": "all"}
    spec = PLAIN | analyses_of("ab") | {"looks": looks, "graph": {"holm": ["a", "b"]}}
    results = carcli.analyze(spec, with_z(50, a=4, b=0))
    with pytest.raises(carcli.AnalysisError) as failure:
        carcli.analyze(spec, with_z(100, a=0, b=1).assign(a=1.0), previous=results)
    assert "Claimed: a." in failure.value.results.conclusions[0]
    last = carcli.analyze(spec, with_z(150, a=4, b=1), previous=failure.value.results)
    assert last.provenance["look"]["held"]["b"]["held_z"] == pytest.approx([0, 1, 1])
    assert last.provenance["look"]["held"]["a"]["held_at"] == [1, 3]


def test_a_tipping_points_p_value_in_a_graph_is_held_against_the_level():
    spec = PLAIN | analyses_of("ab") | {"graph": {"holm": ["a", "b"]}, "stages": NORMAL}
    spec["analyses"]["a"] |= {"estimator": "conditional_mean", "missing": {"shifts": {"drug": [0, -1, -2, -4]}}}
    spec["analyses"]["a"]["outcome"]["earlier"] = ["b"]
    data = two_stages({"a": 2.4, "b": 0}, {"a": 2.4, "b": 0}).reset_index(drop=True)
    data["b"] += np.random.default_rng(1).normal(size=len(data))
    table = carcli.analyze(spec, data.assign(a=data.a.mask(data.index % 9 == 0)), stage_complete=True).tipping
    assert ((table.p <= 0.0125) == table.rejected).all() and table.rejected.nunique() == 2


def test_an_exact_bound_does_not_show_a_benefit_that_the_test_does_not():
    def stage(number, placebo, drug):
        y = np.r_[np.arange(40) < placebo, np.arange(40) < drug] * 1
        return pd.DataFrame({"arm": np.repeat(PLAIN["arms"], 40), "a": y, "stage": number})

    spec = PLAIN | {"outcome": PLAIN["outcome"] | {"type": "binary"}, "inference": {"exact": True}, "stages": NORMAL}
    found = row(carcli.analyze(spec, pd.concat([stage(1, 0, 0), stage(2, 5, 20)]), stage_complete=True).combined)
    assert not found.rejected and found.simultaneous_lower < 0


def test_the_z_that_decides_harm_is_printed_where_it_is_not_the_tests():
    spec = PLAIN | {"inference": {"margin": -0.2}, "looks": {"patients": [200, 400], "harm": 0.01}}
    results = carcli.analyze(spec, with_z(100, a=-2.2))
    assert "z against no effect is -2.20" in results.conclusions[0]
    (grid,) = [block for block in summary_blocks(labelled(results)) if "Own z" in getattr(block, "header", ())]
    cells = dict(zip(grid.header, grid.rows[0], strict=True))
    assert [cells["Own z"], cells["Harm if\nown z <"]] == ["-2.200", "-2.326"]


def test_size_warns_of_counts_that_the_looks_will_not_have():
    death = {"column": "t", "event_column": "died", "type": "time_to_event", "better": "longer"}
    analyses = {
        "death": {"outcome": death, "assume": {"hazard_ratios": [1, 0.7], "median": 12, "power": 0.8}},
        "pain": {"outcome": PLAIN["outcome"], "assume": {"means": [0, 4], "sd": 10}},
    }
    spec = {"arms": PLAIN["arms"], "design": "cr", "analyses": analyses, "hierarchy": ["death", "pain"]}
    spec |= {"looks": {"fractions": [0.4, 1], "efficacy": "pocock"}, "assume": {"accrual": 24, "patients": 500}}
    assert "look_differs" in codes(carcli.size(spec, confirm=False))
