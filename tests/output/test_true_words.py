"""Each column holds one kind of figure, counts are those of the estimate, and words say what was done."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import ARMS, BINARY, HIGHER, SURVIVAL, row, seamless, spec, trial
from matplotlib.figure import Figure
from matplotlib.text import Text
from reading import report, table, terminal, text, two_arms
from scipy import stats

import carcli
from carcli.output.blocks import Paragraph
from carcli.output.formats import p_beside
from carcli.output.people.labelled import labelled
from carcli.output.plots.analysis_plots import survival_plot
from carcli.output.plots.visit_plots import visit_plot
from carcli.output.report.content import report_content
from carcli.output.summaries.subgroup_summary import subgroup_plots
from carcli.output.view import AnalysisView

DATA = trial()
TWO_ARMS = DATA.query("arm != 'low'").reset_index(drop=True)
COMPETING = TWO_ARMS.assign(died=lambda data: np.where(data.died & (data.index % 4 == 0), 2, data.died))
DROPOUT = TWO_ARMS.assign(
    first=lambda data: data.y + data.age / 20,
    y=lambda data: data.y.mask(data.index % 5 == 0),
    response=lambda data: data.response.mask(data.index % 5 == 0),
)
VISITS = HIGHER | {"earlier": ["first"]}


def test_a_note_marks_its_rows_unless_it_is_true_of_all():
    graph = {"shares": {"doses/low": 0.3, "doses/high": 0.7}}
    analyses = {"doses": {"outcome": HIGHER}, "other": {"outcome": BINARY}}
    cells, note = table(report(spec(design="cr", analyses=analyses, graph=graph), DATA), "Threshold")
    assert list(cells["Effect (95% CI)"].str.endswith("†")) == [False, False, True, True]
    assert "† These intervals allow for the several arms." in note and "Intervals allow" not in note
    assert list(cells["Adjusted p"].str[-1]) == ["‡", "‡", "§", "§"]
    assert (
        "‡ These adjusted p-values allow for the graph. § These adjusted p-values allow for the several arms." in note
    )
    assert list(cells.Threshold[:2]) == ["0.015", "0.035"]

    cells, note = table(report(spec(design="cr", analyses=analyses), DATA), "Threshold")
    assert "Intervals allow for the several arms." in note and "†" not in note + cells.to_string()


def test_a_supporting_analysis_has_no_adjusted_p():
    analyses = {"first": {"outcome": HIGHER}, "second": {"outcome": BINARY | {"better": "higher"}}, "third": {}}
    plan = two_arms(analyses=analyses, graph={"shares": {"first": 0.5, "second": 0.5}})
    for blocks in (report(plan, TWO_ARMS), terminal(plan, TWO_ARMS)):
        cells, _ = table(blocks, "Adjusted p")
        assert list(cells["Adjusted p"] == "-") == [False, False, True]
        assert list(cells.Threshold) == ["0.025", "0.025", "0.05"] and "-" not in set(cells["Nominal p"])


def test_doses_in_a_graph_are_not_given_dunnetts_figures():
    plan = spec(design="cr", outcome=HIGHER, graph={"shares": {"primary/low": 0.5, "primary/high": 0.5}})
    assert not {"Dunnett p", "Simultaneous CI"} & set(table(terminal(plan, DATA), "Difference")[0])
    exact = spec(design="cr", outcome=BINARY, inference={"exact": True})
    cells, _ = table(terminal(exact, DATA), "Šidák p")
    counts = pd.crosstab(DATA.arm, DATA.response).loc[["placebo", "low"]]
    p = row(carcli.analyze(exact, DATA).tests, arm="low").p
    assert p == pytest.approx(stats.fisher_exact(counts).pvalue)
    assert float(cells["Šidák p"][0]) == pytest.approx(1 - (1 - p) ** 2, abs=6e-4)


def test_sensitivity_analyses_are_of_one_quantity_and_none_is_adjusted():
    analyses = {
        "weighted": {"estimator": "dr_wls"},
        "complete": {"missing": {"outcome": "drop"}},
        "conditional": {"estimator": "regression", "missing": {"outcome": "drop"}},
    }
    keys = {"outcome": BINARY | {"better": "higher"}, "estimand": "lor", "working_model": {"covariates": ["x"]}}
    plan = two_arms(analyses=analyses, graph={"shares": {"weighted": 0.1, "conditional": 0.9}}, **keys)
    cells, _ = table(report(plan, DROPOUT), "Marginal odds ratio (95% CI)")
    assert list(cells.Analysis) == ["weighted", "complete"]
    effects = carcli.analyze(plan, DROPOUT).effects
    nominal = [row(effects, analysis=name).p_wald for name in cells.Analysis]
    assert list(cells["Nominal p"].astype(float)) == pytest.approx(nominal, rel=0.05)


@pytest.mark.parametrize("threshold", [0.05, 0.025, 0.004, 0.000155, 0.0123456, 3.2e-9])
@pytest.mark.parametrize("ratio", [1e-6, 0.5, 0.99, 0.99999, 1, 1.00001, 1.01, 2, 15])
def test_a_p_value_has_the_digits_to_compare_it_with_its_threshold(threshold, ratio):
    p, limit = p_beside(threshold * ratio, threshold)
    assert float(limit) == pytest.approx(threshold, rel=0.005)
    assert np.sign(float(p.removeprefix("< ")) - float(limit)) == np.sign(ratio - 1)
    assert p.startswith("<") or float(p) == pytest.approx(threshold * ratio, rel=0.05)


def test_a_two_sided_look_shows_a_two_sided_threshold():
    keys = {
        "outcome": HIGHER,
        "inference": {"sides": 2},
        "looks": {"patients": [240, 800], "efficacy": "obrien_fleming"},
    }
    cells, _ = table(terminal(two_arms(**keys), TWO_ARMS), "Threshold")
    spent = 2 * stats.norm.sf(stats.norm.isf(0.0125) / math.sqrt(len(TWO_ARMS) / 800))
    assert float(cells.Threshold[0]) == pytest.approx(2 * spent, rel=0.005)
    results = carcli.analyze(two_arms(**keys), TWO_ARMS)
    assert results.verdicts["primary"].arms[0].nominal.p == pytest.approx(row(results.effects).p_wald)


def test_a_claim_in_a_graph_quotes_its_nominal_p_and_threshold():
    analyses = {"first": {"outcome": HIGHER}, "second": {"outcome": BINARY | {"better": "higher"}}}
    results = carcli.analyze(two_arms(analyses=analyses, graph={"shares": {"first": 0.92, "second": 0.08}}), TWO_ARMS)
    quoted = results.conclusions[1].split("nominal p = ")[1].split(" against a threshold of 0.004; adjusted p")[0]
    assert float(quoted) == pytest.approx(row(results.effects, analysis="second").p_wald, rel=0.05)


def test_dunnetts_threshold_is_his_tables():
    """His two-sided 5% point for two equal arms and a control, with infinite degrees of freedom, is 2.21."""
    y = np.tile(stats.norm.ppf(np.linspace(0.01, 0.99, 50)), 3)
    data = pd.DataFrame({"arm": np.repeat(ARMS, 50), "y": y})
    (low, _) = carcli.analyze(spec(design="cr", strata=[]), data).verdicts["primary"].arms
    assert stats.norm.isf(low.nominal.threshold / 2) == pytest.approx(2.21, abs=0.005)


STAGES = {"sizes": [360, 300], "combination": "inverse_normal"}


@pytest.mark.parametrize(
    ("keys", "data"),
    [
        ({}, DATA),
        ({"stages": STAGES}, seamless()),
        ({"stages": STAGES | {"efficacy": "pocock"}}, seamless()),
        (
            {
                "arms": ARMS[::2],
                "looks": {"patients": [100, 240], "efficacy": "pocock", "held": [100], "held_z": [2.6]},
            },
            TWO_ARMS,
        ),
    ],
    ids=["arms", "stages", "early stop", "looks"],
)
def test_the_rule_rejects_exactly_when_the_nominal_p_is_within_its_threshold(keys, data):
    seen = set()
    graph = {"shares": {"first": 0.6, "second": 0.4}} if "stages" in keys else {"holm": ["first", "second"]}
    for alpha in (1e-9, 1e-4, 0.02, 0.1):
        inference = {"alpha": alpha, "sides": 1}
        analyses = {"first": {"outcome": HIGHER}, "second": {"outcome": BINARY | {"better": "higher"}}}
        plan = spec(design="cr", analyses=analyses, inference=inference, graph=graph, **keys)
        for verdict in carcli.analyze(plan, data).verdicts.values():
            assert all(arm.rejected == (arm.nominal.p <= arm.nominal.threshold) for arm in verdict.arms)
            seen |= {arm.rejected for arm in verdict.arms}
    assert seen == {True, False}


def test_counts_stop_at_the_horizon_and_show_competing_events():
    plan = two_arms(
        outcome=SURVIVAL | {"event": 1, "competing": [2], "unit": "months"},
        estimand={"measure": "incidence_difference", "horizon": 6},
        subgroups=["sex"],
    )
    blocks = terminal(plan, COMPETING)
    arms, _ = table(blocks, "Events by 6 months")
    subgroups, note = table(blocks, "Subgroup")
    assert "events by 6 months/patients (competing events)" in note
    for arm, patients in COMPETING.groupby("arm"):
        position = list(arms.Arm).index(arm)
        early = patients.query("time <= 6")
        assert arms["Events by 6 months"][position].startswith(f"{sum(early.died == 1)}/{len(patients)} ")
        assert arms["Competing by 6 months"][position] == str(sum(early.died == 2))
        women = early.query("sex == 'F'")
        assert subgroups[arm][2] == f"{sum(women.died == 1)}/{sum(patients.sex == 'F')} ({sum(women.died == 2)})"


def test_a_restricted_mean_is_of_patients():
    plan = two_arms(outcome=SURVIVAL, estimand={"measure": "rmst_difference", "horizon": 6})
    cells, _ = table(terminal(plan, TWO_ARMS), "Restricted mean up to time 6 (SE)")
    assert cells.Patients.astype(int).sum() == len(TWO_ARMS)


def test_a_model_for_visits_counts_all_its_patients_and_calls_its_means_estimates():
    blocks = terminal(two_arms(outcome=VISITS, estimator="mmrm", subgroups=["sex"]), DROPOUT)
    high = DROPOUT.query("arm == 'high'")
    assert table(blocks, "Subgroup")[0].high[0] == f"{len(high)} ({high.y.count()})"
    visits, _ = table(blocks, "Estimated mean")
    assert list(visits["Patients observed"][1::2]) == [str(len(high)), str(high.y.count())]
    assert len(table(blocks, "Estimated mean (SE)")[0]) == 2


def test_a_platforms_subgroups_count_only_concurrent_patients():
    table_of = [
        {"site": "a", "placebo": "1/2", "low": "1/2", "high": 0},
        {"site": "b", **dict.fromkeys(ARMS, "1/3")},
    ]
    data = DATA.query("site == 'b' or arm != 'high'")
    plan = spec(strata=["site"], design={"method": "platform", "probabilities": table_of}, subgroups=["sex"])
    found = row(carcli.analyze(plan, data).subgroups, arm="high", level="F")
    assert found.analysed_reference == len(data.query("site == 'b' and arm == 'placebo' and sex == 'F'"))
    assert found.n_reference == len(data.query("arm == 'placebo' and sex == 'F'"))


@pytest.mark.parametrize("better", [{}, {"better": "longer"}])
@pytest.mark.parametrize("looks", [{}, {"looks": {"events": [150, 900], "efficacy": "obrien_fleming"}}])
def test_a_conclusion_names_its_event(better, looks):
    def conclusion(column, **keys):
        plan = two_arms(outcome=SURVIVAL | better | {"event_column": column, "event": 1}, **looks, **keys)
        return carcli.analyze(plan, TWO_ARMS.assign(either=TWO_ARMS.died)).conclusions[0]

    assert "the event died = 1" in conclusion("died") and "the event either = 1" in conclusion("either")
    assert " death" in conclusion("died", labels={"died=1": "death"})
    assert " death or transplant" in conclusion("either", labels={"either": "death or transplant"})


@pytest.mark.parametrize("measure", ["rmst_difference", "survival_difference", "incidence_difference"])
def test_a_conclusion_names_its_horizon_and_no_unit_that_was_not_given(measure):
    def conclusion(**unit):
        outcome = SURVIVAL | {"column": "years", "better": "longer"} | unit
        plan = two_arms(outcome=outcome, estimand={"measure": measure, "horizon": 6})
        return carcli.analyze(plan, TWO_ARMS.rename(columns={"time": "years"})).conclusions[0]

    assert " 6 weeks: " in conclusion(unit="weeks") and "years" not in conclusion(unit="weeks")
    assert " time 6: " in conclusion() and "years" not in conclusion()


def test_weighting_without_covariates_is_called_what_it_is():
    plan = two_arms(outcome=HIGHER, estimator="dr_wls")
    means = DROPOUT.groupby("arm").y.mean()
    assert row(carcli.analyze(plan, DROPOUT).effects).estimate == pytest.approx(means.high - means.placebo)
    words = text(report(plan, DROPOUT))
    assert "missing completely at random within each arm" in words
    assert "missing at random" not in words and "doubly robust" not in words
    words = text(report(plan | {"missing": {"model_covariates": ["x"]}}, DROPOUT))
    assert "missing at random" in words and "completely" not in words and "weights that depend on x" in words


@pytest.mark.parametrize(
    ("design", "variance", "credits"),
    [("strpb", "conventional", False), ("strpb", "robust", True), ("cr", "robust", False), ("cr", "corrected", False)],
)
def test_only_a_variance_that_uses_the_design_is_said_to(design, variance, credits):
    lopsided = DATA.drop(DATA.query("arm == 'low'").index[:80])
    words = text(report(spec(design=design, inference={"variance": variance}), lopsided))
    assert "less balanced" in words
    assert ("account for the randomization" in words) == ("rely on that design" in words) == credits
    assert "working model" not in words


@pytest.mark.parametrize("variance", ["conventional", "robust", "corrected"])
@pytest.mark.parametrize(
    "keys",
    [
        {"outcome": SURVIVAL, "estimator": "cox"},
        {"outcome": SURVIVAL},
        {"outcome": BINARY, "estimator": "regression"},
        {"outcome": BINARY},
        {"outcome": HIGHER, "estimator": "regression"},
        {"outcome": HIGHER},
    ],
    ids=["cox", "logrank", "logistic", "proportions", "linear", "means"],
)
def test_an_interval_is_called_walds_exactly_when_it_is(keys, variance):
    results = carcli.analyze(two_arms(inference={"variance": variance}, **keys), TWO_ARMS)
    found = row(results.effects, variance)
    is_wald = found.ci_upper == pytest.approx(found.estimate + stats.norm.isf(0.025) * found.se, rel=1e-9)
    assert ("Wald's" in text(report_content(labelled(results)).blocks)) == is_wald


def test_no_strategy_for_intercurrent_events_is_made_up():
    assert "intercurrent" not in text(report(two_arms(outcome=VISITS, estimator="mmrm"), DROPOUT))
    failures = two_arms(outcome=BINARY | {"better": "higher"}, missing={"outcome": "failure"})
    assert "strategy" not in text(report(failures, DROPOUT))
    stated = two_arms(outcome=VISITS, estimator="conditional_mean", missing={"from": "left"})
    assert "even after an intercurrent event" in text(
        report(stated, DROPOUT.assign(left=np.where(DROPOUT.index % 5, None, "y")))
    )


def test_the_methods_give_no_analysis_anothers_steps():
    analyses = {"first": {"inference": {"rerandomizations": 20}}, "second": {"outcome": SURVIVAL}}
    paragraphs = [block.text for block in report(two_arms(analyses=analyses), TWO_ARMS) if isinstance(block, Paragraph)]
    (rerandomized,) = (words for words in paragraphs if "re-randomization test" in words)
    assert rerandomized.startswith("In the analysis first:") and not any("as the first is" in p for p in paragraphs)


def test_a_supporting_analysis_is_not_said_to_stop_the_trial():
    looks = {"patients": [240, 800], "efficacy": "obrien_fleming"}
    blocks = report(two_arms(outcome=HIGHER, looks=looks, analyses={"first": {}, "second": {}}), TWO_ARMS)
    by_analysis = {block.text.split(":")[0]: block.text for block in blocks if isinstance(block, Paragraph)}
    assert "The trial stops" in by_analysis["In the analysis first"]
    assert "no say in stopping" in by_analysis["In the analysis second"]


def drawn_text(plot):
    figure = Figure()
    plot.draw(figure)
    return [words.get_text() for words in figure.findobj(Text)]


def test_plots_have_the_estimates_counts_and_the_unit():
    outcome = SURVIVAL | {"event": 1, "competing": [2], "unit": "months"}
    plan = two_arms(outcome=outcome, estimand={"measure": "incidence_difference", "horizon": 6}, subgroups=["sex"])
    view = AnalysisView(labelled(carcli.analyze(plan | {"labels": {"died=1": "death"}}, COMPETING)), "primary")
    (forest,) = subgroup_plots(view, 1)
    high = COMPETING.query("arm == 'high'")
    early = high.query("time <= 6")
    assert f"{sum(early.died == 1)}/{len(high)} ({sum(early.died == 2)})" in drawn_text(forest)
    curves = survival_plot(view)
    assert (
        "Time, months" in drawn_text(curves) and "curves for death" in curves.caption and "6 months" in curves.caption
    )


def test_a_plot_of_visits_counts_all_patients_and_calls_its_means_estimates():
    plan = two_arms(outcome=VISITS, estimator="mmrm", subgroups=["sex"])
    view = AnalysisView(labelled(carcli.analyze(plan, DROPOUT)), "primary")
    (forest,) = subgroup_plots(view, 1)
    high = DROPOUT.query("arm == 'high'")
    assert f"{len(high)} ({high.y.count()})" in drawn_text(forest) and "Estimated mean y" in drawn_text(
        visit_plot(view)
    )


def test_a_stages_p_in_the_closed_test_is_not_passed_off_as_the_arms_own():
    plan, data = spec(design="cr", stages=STAGES), seamless()
    cells, note = table(terminal(plan, data), "Stage 1 p")
    own = row(carcli.analyze(plan, data).effects, arm="high", stage=1).p_wald
    assert float(cells["Stage 1 p"][1]) > 1.2 * own and "intersection" in note
