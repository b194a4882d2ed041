"""Harm, direction, unfinished data, empty cells and masking, where a verdict or its words could mislead."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import ARMS, BINARY, HIGHER, SURVIVAL, codes, row, spec, trial
from scipy import stats

import carcli
from carcli.output.formats import percent

TWO = ARMS[:2]
DATA = trial(240, arms=TWO, design="cr")
CORRECTED = {"variance": "corrected"}
LOOKS = {"patients": [240, 480], "efficacy": "obrien_fleming"}
ORDINAL = {"column": "y", "type": "ordinal"}
RATE = {"column": "y", "type": "count", "exposure": "years", "better": "lower"}


def plain(**keys):
    return spec(**{"arms": TWO, "design": "cr", "strata": [], "outcome": HIGHER} | keys)


def two_arms(control, treated, **columns):
    return pd.DataFrame({"arm": np.repeat(TWO, [len(control), len(treated)]), "y": [*control, *treated], **columns})


def shifted(by):
    return DATA.assign(y=DATA.y + by * (DATA.arm == "low"))


def report_words(cli, *flags):
    cli("analyze", "--report", "--out", "out", *flags)
    return " ".join(re.sub("<[^>]*>", " ", Path("out/report.html").read_text().split("</style>")[1]).split())


@pytest.mark.parametrize("futility", [None, 0.5])
def test_a_harmful_interim(futility):
    results = carcli.analyze(plain(looks=LOOKS | {"futility": futility}), shifted(-1.2))
    assert results.conclusions[0].startswith("The data point to harm: low does worse than placebo (difference -")
    assert not re.search("Continue|for futility|chance of success", results.conclusions[0])
    assert results.sequential.harm.all()


def test_harm_in_a_supporting_analysis_opens_the_report(cli, write):
    write(
        plain(analyses={"score": {}, "cost": {"outcome": {"column": "cost", "better": "lower"}}}),
        DATA.assign(cost=shifted(2).y),
    )
    words = report_words(cli)
    assert words.index("Signs of harm Supporting analysis (cost)") < words.index("Primary result")


def test_harm_that_only_the_stages_together_show():
    noise = stats.norm.ppf((np.arange(50) + 0.5) / 50)
    data = pd.concat([two_arms(noise, noise - 0.33, stage=stage) for stage in (1, 2)])
    results = carcli.analyze(plain(stages={"sizes": [100, 100]}), data)
    assert (results.effects.ci_upper > 0).all() and "does worse than placebo (pooled" in results.conclusions[0]


@pytest.mark.parametrize("keys", [{"looks": LOOKS}, {"stages": {}}, {"inference": {"sides": 1}}])
def test_an_assumed_direction_is_in_the_conclusion(keys):
    results = carcli.analyze(plain(outcome=BINARY, **keys), DATA.assign(stage=1))
    assert "direction_unclear" in codes(results)
    assert "so more patients with response = 1 was assumed" in results.conclusions[0]


@pytest.mark.parametrize(
    ("shared", "is_unclear"),
    [({"levels": [2, 1, 0]}, True), ({"levels": [0, 1, 2]}, False), ({"type": "binary", "event": "0"}, True)],
)
def test_a_direction_inherited_from_another_order(shared, is_unclear):
    keys = plain(
        outcome=ORDINAL | {"better": "higher"} | shared, analyses={"mean": {"outcome": {"type": "continuous"}}}
    )
    assert ("direction_unclear" in codes(carcli.analyze(keys, DATA.assign(y=DATA.response)))) == is_unclear


@pytest.mark.parametrize("held_z", [[3.1], [1.0, 3.0]])
def test_an_earlier_crossing_stands(held_z):
    held = [120, 180][: len(held_z)]
    looks = {"patients": [*held, 240], "held": held, "held_z": held_z, "efficacy": "obrien_fleming"}
    results = carcli.analyze(plain(looks=looks), shifted(-0.3))
    expected = stats.norm.sf(3.1)
    if len(held_z) == 2:  # it crosses at look 1, or else reaches 3 at look 2
        rho, first = math.sqrt(120 / 180), results.boundaries.z_efficacy[0]
        expected = 1 - stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([first, 3.0])
    decided = row(results.sequential)
    assert (decided.decision, decided.look_rejected) == ("efficacy", len(held_z))
    assert decided.p_final == pytest.approx(expected, rel=0.01)
    assert "low is better" in results.conclusions[0] and "an update" in results.conclusions[0]


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_few_early_outcomes_do_not_finish_a_stage(is_shuffled):
    second = DATA[:200].assign(stage=2, y=DATA.y.mask((DATA.index >= 110) & (DATA.index != 198)))
    data = pd.concat([DATA[:200].assign(stage=1), second.sample(frac=1, random_state=1) if is_shuffled else second])
    results = carcli.analyze(plain(stages={"sizes": [200, 200]}, missing={"outcome": "drop"}), data.drop(columns="id"))
    assert "stage_incomplete" in codes(results) and results.combined.p_combined.isna().all()


def test_ordinary_dropout_is_rarely_taken_for_outcomes_to_come():
    from carcli.analysis.deciding.completeness import _pipeline_patients

    random = np.random.default_rng(1)
    assert np.mean([_pipeline_patients([random.random(100) < 0.3]) > 10 for _ in range(3000)]) < 0.003


def test_outcomes_to_come_in_a_single_stage():
    data = DATA.assign(y=DATA.y.mask(DATA.index >= 180))
    assert codes(carcli.analyze(plain(missing={"outcome": "drop"}), data)) == ["outcomes_pending"]


@pytest.mark.parametrize(
    "keys",
    [
        {"outcome": RATE | {"column": "visits", "exposure": "time", "better": "higher"}, "looks": LOOKS},
        {
            "outcome": SURVIVAL | {"better": "longer"},
            "estimand": {"measure": "rmst_difference", "horizon": 5},
            "looks": {"events": [200, 400]},
        },
    ],
)
def test_no_conditional_power_where_the_count_is_not_the_information(keys):
    results = carcli.analyze(plain(**keys), DATA)
    assert "information_differs" in codes(results) and results.sequential.conditional_power.isna().all()


def test_advice_keeps_the_level_and_the_hypothesis():
    one, two = (carcli.analyze(plain(looks=LOOKS, inference={"sides": k, "alpha": 0.005 * k}), DATA) for k in (1, 2))
    np.testing.assert_array_equal(one.boundaries.z_efficacy, two.boundaries.z_efficacy)
    with pytest.raises(carcli.InputError, match=r"levels: \[2, 1, 0\]"):
        carcli.analyze(plain(outcome=ORDINAL | {"levels": [0, 1, 2], "better": "lower"}), DATA)
    by_log, by_ratio = (
        carcli.analyze(plain(outcome=BINARY, estimand="lor", inference=margin), DATA).effects.z
        for margin in ({"margin": -math.log(3)}, {"margin_ratio": 1 / 3})
    )
    np.testing.assert_allclose(by_log, by_ratio)


def test_lower_is_better_for_an_ordinal_outcome():
    control, treated = np.repeat([0, 1, 2], [20, 30, 50]), np.repeat([0, 1, 2], [40, 30, 30])
    signs = np.sign(control[:, None] - treated)
    win_odds = (1 + signs.mean()) / (1 - signs.mean())
    keys = plain(outcome=ORDINAL | {"better": "lower"}, estimand="log_win_odds")
    results = carcli.analyze(keys, two_arms(control, treated))
    assert [row(results.effects).benefit, 1 / row(results.effects).ratio] == pytest.approx([win_odds] * 2)
    assert f"is better than placebo (win odds {win_odds:.2f}," in results.conclusions[0]
    superior = carcli.analyze(keys | {"inference": {"sides": 1, "margin_ratio": 0.8}}, two_arms(control, treated))
    assert codes(superior) == ["margin_scale"] and "win odds of 1.25 (the plan's 0.8" in superior.conclusions[0]


def test_an_ordinal_outcome_ranked_by_its_codes(tmp_path):
    labels = {1: "mild", 2: "none", 3: "severe"}
    data = DATA[["arm"]].assign(y=DATA.visits % 3 + 1.0)
    pyreadstat.write_sav(data, str(tmp_path / "trial.sav"), variable_value_labels={"y": labels})
    results = carcli.analyze(plain(outcome=ORDINAL), tmp_path / "trial.sav")
    assert codes(results) == ["order_assumed"] and "mild, none, severe" in results.warnings[0].message
    assert list(results.distribution.level[:3]) == list(labels.values())


@pytest.mark.parametrize("data_keys", [{"id": "id"}, {}])
def test_a_filter_that_leaves_patients_without_a_row(data_keys):
    visits = pd.concat([DATA.assign(visit=1), DATA[:200].assign(visit=2)])
    results = carcli.analyze(plain(data=data_keys | {"where": {"visit": 2, "sex": "F"}}), visits)
    women = DATA.sex == "F"
    assert f"{women[200:].sum()} of the {women.sum()} patients" in results.warnings[0].message
    assert not carcli.analyze(plain(data=data_keys | {"where": {"visit": 1, "sex": "F"}}), visits).warnings


def test_a_level_named_like_a_missing_value(write):
    write(plain(subgroups=["region"]), DATA.assign(region=np.resize(["EU", "NA", "Asia"], 240)))
    assert "marker_in_levels" in codes(carcli.analyze("trial.yaml"))
    listed = {"column": "region", "levels": ["NA", "EU", "Asia"]}
    results = carcli.analyze(plain(subgroups=[listed], working_model={"covariates": "region"}), "trial.csv")
    assert list(results.subgroups.level.unique()) == listed["levels"] and "marker_in_levels" not in codes(results)


def test_the_first_page_counts_missing_outcomes(cli, write):
    write(plain(missing={"outcome": "drop"}), DATA.assign(y=DATA.y.mask(DATA.index % 4 == 0)))
    assert "The outcome is missing for 60 of 240 patients (25.0%)" in report_words(cli).split("Enrollment")[0]


def test_no_exposure_and_no_events_changes_no_rate():
    data = DATA.assign(y=DATA.visits, years=DATA.time)
    more = pd.concat([data, data[:5].assign(y=0, years=0)]).drop(columns="id")
    estimates = [row(carcli.analyze(plain(outcome=RATE), patients).effects).estimate for patients in (data, more)]
    assert estimates[0] == pytest.approx(estimates[1])


def test_a_rate_without_events_has_the_score_interval():
    control = np.random.default_rng(1).poisson(0.5, 400)
    results = carcli.analyze(plain(outcome=RATE, inference=CORRECTED), two_arms(control, [0] * 400, years=1))
    effect = row(results.effects, "corrected")
    dispersion = control.var(ddof=1) / control.mean()
    assert effect.ratio_upper == pytest.approx(stats.t.isf(0.025, effect.df) ** 2 * dispersion / control.sum())
    assert effect.ratio_lower == 0 and "low is better" in results.conclusions[0]


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_working_model_that_cannot_reach_an_arm_without_events(link):
    data = DATA.assign(y=(DATA.visits + 3) * (DATA.arm == "placebo"), years=1)
    keys = plain(outcome=RATE, inference=CORRECTED, working_model={"covariates": "age", "link": link})
    assert "low is better" in carcli.analyze(keys, data).conclusions[0]


@pytest.mark.parametrize("margin", [{}, {"margin_ratio": 1.3}])
def test_fewer_deaths_never_undo_the_log_rank_verdict(margin):
    control = [*np.linspace(0.3, 5, 14), 6]
    for deaths in (4, 2, 1, 0):
        data = two_arms(control, [*np.linspace(2, 5.5, deaths), *[6] * (15 - deaths)]).rename(columns={"y": "time"})
        keys = plain(outcome=SURVIVAL | {"better": "longer"}, inference=CORRECTED | margin | {"sides": 1})
        assert carcli.analyze(keys, data.assign(died=data.time < 6)).verdicts["primary"].arms[0].p < 0.01


@pytest.mark.parametrize("estimand", ["net_benefit", "log_win_odds"])
def test_ordinal_arms_that_do_not_overlap(estimand):
    keys = plain(outcome=ORDINAL | {"better": "higher"}, estimand=estimand, inference=CORRECTED)
    limits = []
    for lowest in (1, 2, 3):
        effect = row(carcli.analyze(keys, two_arms([0, 1, 2, 2] * 3, [lowest, *[4] * 11])).effects, "corrected")
        limits.append(effect.ci_lower)
        assert effect.p_wald < 0.002 and (estimand == "log_win_odds" or effect.ci_upper <= 1)
    assert 0 < limits[0] < limits[1] < limits[2]
    with pytest.raises(carcli.AnalysisError, match="overlap.*variance: corrected"):
        carcli.analyze(keys | {"inference": {}}, two_arms([0, 1, 2], [3, 4, 4]))


def test_a_test_and_an_interval_that_disagree_are_explained():
    longer = DATA.assign(time=DATA.time * np.where(DATA.arm == "low", 1.5, 1))
    keys = plain(outcome=SURVIVAL | {"better": "longer"})
    results = carcli.analyze(keys, longer)
    between = (row(results.tests).p + row(results.effects).p_wald) / 2
    assert (
        "rests on Wald's statistic" in carcli.analyze(keys | {"inference": {"alpha": between}}, longer).conclusions[0]
    )


def test_complete_randomization_saves_nothing():
    gains = carcli.analyze(plain(working_model={"covariates": "x"}), DATA[:30]).gains
    assert (gains.design_part == 0).all()


def test_methods_give_the_steps(cli, write):
    keys = {
        "derive": {"y2": "min_known(visits, 9)"},
        "working_model": {"covariates": "x", "family": "negative_binomial"},
    }
    write(plain(outcome=RATE | {"column": "y2", "exposure": "time"}, **keys), DATA)
    words = report_words(cli)
    assert "y2 = min_known(visits, 9)" in words and "without an offset" in words


def test_figures_and_order_for_people(cli, write):
    assert [percent(share) for share in (2399 / 2400, 1, 1 / 2400, 0)] == [">99.9%", "100.0%", "<0.1%", "0.0%"]
    write(plain(subgroups=["band"], title="10\u202fmg"), DATA.assign(band=np.resize(["65-80", "<65", ">80"], 240)))
    shown = cli("analyze").out
    assert (
        re.findall(r"^  (\S+)", shown.split("Subgroups")[1], re.M)[:3] == ["<65", "65-80", ">80"]
        and "10\u202fmg" in shown
    )


def test_min_known_passes_over_missing_values():
    data = DATA.assign(a=DATA.x.mask(DATA.index % 2 == 0), b=DATA.y.mask(DATA.index % 2 == 1), c=np.nan)
    derived = plain(derive={"first": "min_known(a, b, c)"}, outcome=HIGHER | {"column": "first"})
    expected = carcli.analyze(plain(), data.assign(y=data[["a", "b"]].min(axis=1)))
    assert carcli.analyze(derived, data).effects.equals(expected.effects)


def test_a_character_that_no_font_has(cli, write):
    name = "\u1bc0"  # Batak, which few systems can draw
    write(plain(outcome=SURVIVAL, labels={"low": name}), DATA)
    assert "font_missing" in cli("analyze").err


def test_randomize_describes_the_stage_that_it_allocated(cli, write):
    write(spec(design={"method": "strpb", "ratio": [3, 1, 3]}), DATA[["sex", "site"]])
    assert "blocks of 4 within strata of sex and site, in the ratio 1:1" in " ".join(
        cli("randomize", "--keep", "high").out.split()
    )


def test_a_spec_can_accept_a_warning(cli, write):
    write(plain(outcome=BINARY, inference={"sides": 1}), DATA)
    assert "accept_warnings" in cli("analyze", "--fail-on-warning", expect=4).err
    write(plain(outcome=BINARY, inference={"sides": 1}, accept_warnings=["direction_unclear"]), DATA)
    assert "direction_unclear" in cli("analyze", "--fail-on-warning").err


def test_masking_renames_only_arms(cli, write):
    data = trial(240, arms=["0", "1", "2"]).assign(
        site=np.resize([0, 1, 2, 3, 0], 240), sex=np.resize([0] * 6 + [1] * 5, 240)
    )
    write(spec(arms=[0, 1, 2], design="cr", labels={"sex=1": "women", "1": "Zorbinib"}, subgroups=["site"]), data)
    words = report_words(cli, "--masked")
    assert "women" in words and "Zorbinib" not in words
    assert list(pd.read_csv("out/subgroups.csv").level.unique()) == [0, 1, 2, 3]


def test_masking_refuses_rather_than_leak(cli, write):
    write(
        plain(arms=["placebo", "Zorbinib"], analyses={"zorbinib_only": {}}), DATA.replace({"arm": {"low": "Zorbinib"}})
    )
    assert "nothing was written" in cli("analyze", "--masked", "--out", "out", expect=2).err
    assert not Path("out").exists()


@pytest.mark.parametrize("form", ["utf-16", "cp1252", "xlsx"])
def test_a_key_saved_by_a_spreadsheet(cli, write, form):
    write(plain(arms=["contrôle", "0.50"]), DATA.replace({"arm": {"placebo": "contrôle", "low": "0.50"}}))
    key, name = (
        pd.DataFrame({"arm": ["contrôle", 0.5], "code": ["Groupe É", "Groupe F"]}),
        "key.xlsx" if form == "xlsx" else "key.csv",
    )
    key.to_excel(name, index=False) if form == "xlsx" else key.to_csv(name, index=False, encoding=form, sep=";")
    assert json.loads(cli("analyze", "--masked", "--key", name, "--json").out)["spec"]["arms"] == list(key.code)
    assert "End its name in .csv" in cli("analyze", "--masked", "--key", "new.xlsx", expect=2).err
