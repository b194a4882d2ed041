"""What holds of every verdict and its words, over generated specs and small, lopsided data."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from lopsided import ARMS, KINDS, SYMMETRIC, WITH_EVENTS, trials

from carcli.output.blocks import Grid
from carcli.output.people.labelled import labelled
from carcli.output.summaries.analysis_summary import summary_blocks

SCALE = int(os.environ.get("PROPERTY_SCALE", "1"))  # for a deeper search
STOP = re.compile(r"\bStop\b")
GO_ON = re.compile(r"\bContinue\b|must judge")
FIGURE = re.compile(r"(?:difference|ratio|benefit|odds|CI|to|least|most) (-?\d+\.?\d*)")


def examples(count):
    return settings(max_examples=count * SCALE, phases=[Phase.generate])  # a smaller seed is no simpler


def deciding(results, table):
    rows = results[table]
    return rows[rows.variance == results.spec["analyses"][rows.analysis.iloc[0]]["inference"]["variance"]]


def without_figures(sentence):
    return (
        re.sub(
            r"\([^()]*(\([^()]*\))?\)|better means [^,]*,|(with|margin,) .*?(as the margin|against)|-?[\d.]+",
            "",
            sentence,
        )
        .replace("only events", "no events")
        .replace("is infinite", "is ")
    )


@examples(60)
@given(trials(SYMMETRIC))
def test_reversing_the_outcome_and_better_changes_no_verdict(trial):
    inference, is_binary = trial.spec["inference"], trial.outcome["type"] == "binary"
    mirrored = trial.changed(
        trial.data.assign(y=is_binary - trial.data.y),
        outcome=trial.outcome | {"better": "lower" if trial.outcome["better"] == "higher" else "higher"},
        inference=inference | {"margin": -inference.get("margin", 0)},
    )
    results, mirror = trial.analyze(), mirrored.analyze()
    assert (results is None) == (mirror is None)
    assume(results)
    verdict, other = results.verdicts["primary"], mirror.verdicts["primary"]
    assert verdict.actions == other.actions
    np.testing.assert_allclose([arm.p for arm in verdict.arms], [arm.p for arm in other.arms], 1e-4, 1e-8)
    np.testing.assert_allclose(deciding(results, "effects").p_wald, deciding(mirror, "effects").p_wald, 1e-4, 1e-8)
    assert without_figures(results.conclusions[0]) == without_figures(mirror.conclusions[0])
    if trial.outcome["type"] == "ordinal":
        np.testing.assert_allclose(results.effects.benefit, mirror.effects.benefit, 1e-6, 1e-9)
        if "margin" not in inference:
            assert FIGURE.findall(results.conclusions[0]) == FIGURE.findall(mirror.conclusions[0])


@examples(80)
@given(trials([kind for kind in KINDS if kind != "cox score"]))
def test_harm_comes_first_and_is_never_worded_like_no_effect(trial):
    results = trial.analyze()
    assume(results)
    effects, (sentence,) = deciding(results, "effects"), results.conclusions
    more_is_better = trial.outcome["better"] in ("higher", "longer")
    is_higher_better = more_is_better != (effects.estimand.iloc[0] == "log_hazard_ratio")
    for arm in effects.arm[effects.ci_upper < 0 if is_higher_better else effects.ci_lower > 0]:
        assert sentence.startswith("The data point to harm") and f"harm: {arm} does worse" in sentence
        assert not re.search(
            f"{arm} is not shown to (differ|be better)|Continue (after|with.*{arm})|for futility", sentence
        )


@examples(100)
@given(trials())
def test_the_sentence_the_p_value_the_interval_and_the_decision_agree(trial):
    results = trial.changed(
        analyses={
            "main": {},
            "other": {
                "working_model": {"covariates": ["years"] * ("exposure" not in trial.outcome)},
                "inference": {"exact": False},
            },
        }
    ).analyze()
    assume(results and "main" in results.verdicts)
    verdict, sentence, settings_ = results.verdicts["main"], results.conclusions[0], results.spec["analyses"]["main"]
    inference, deciding_words = settings_["inference"], sentence.split("The corrected variance")[0]
    assume(not verdict.withheld)
    for arm in verdict.arms:
        if not np.isnan(arm.p):
            assert 0 <= arm.p <= 1 and arm.rejected == (arm.p <= inference["alpha"])
        claims = re.search(f"{arm.arm} is (better|worse|non-inferior|on the wrong side)", deciding_words)
        assert bool(claims) == arm.rejected
    if "stages" not in trial.spec and "looks" not in trial.spec and "effects" in results.tables:
        effects = deciding(results, "effects").query("analysis == 'main'")
        for arm, row in zip(verdict.arms, effects.itertuples(), strict=True):
            above, below = row.simultaneous_lower > inference["margin"], row.simultaneous_upper < inference["margin"]
            is_higher_better = (trial.outcome["better"] in ("higher", "longer")) != (row.estimand == "log_hazard_ratio")
            excludes = above or below if inference["sides"] == 2 else above if is_higher_better else below
            assert excludes == arm.rejected or np.isnan(row.ci_lower) or "rests on Wald's statistic" in sentence
    assert "found apart from the test" not in sentence

    everything = " ".join(results.conclusions)
    stops_whole_trial = re.search(r"Stop (for|at)|Stop\.", everything)
    assert not STOP.search(results.conclusions[1]) and not GO_ON.search(results.conclusions[1])
    assert not (stops_whole_trial and GO_ON.search(everything)) and len(GO_ON.findall(everything)) <= 1
    grids = [block for block in summary_blocks(labelled(results)) if isinstance(block, Grid)]
    assert sum("Decision" in grid.header for grid in grids) <= 1 or verdict.is_last
    assert not re.search(r"\bnan\b|\binf\b", everything + repr(grids))

    measure = settings_["estimand"]["measure"]
    largest = {"net_benefit": 1, "survival_difference": 100, "rmst_difference": 4}.get(measure, np.inf)
    largest = 100 if (measure, trial.outcome["type"]) == ("difference", "binary") else largest
    assert all(
        (0 if measure.startswith("log") else -largest) <= float(x) <= largest
        for x in FIGURE.findall(re.sub(r"p-value of at most|Enlarge.*", "", sentence))
    )
    if np.isfinite(largest) and measure != "rmst_difference":
        corrected = results.effects.query("variance == 'corrected'")[["ci_lower", "ci_upper"]]
        assert not (corrected.abs() > 1).any(axis=None)


@examples(60)
@given(trials(), st.booleans())
def test_a_whole_trial_has_one_decision(trial, on_other):
    """Two outcomes in a graph. With stages, the arms may be chosen on the second."""
    doses = trial.spec["arms"][1:]
    other = {"outcome": trial.outcome | {"column": "z"}}
    keys = {"analyses": {"a": {}, "b": other}, "graph": {"holm": [f"{name}/{arm}" for name in "ab" for arm in doses]}}
    if "held" in trial.spec.get("looks", ()):
        other["looks"] = {"held": trial.spec["looks"]["held"]}
    if on_other and "stages" in trial.spec and "efficacy" not in trial.spec["stages"]:
        keys["stages"] = trial.spec["stages"] | {"select_on": "b"}
    results = trial.changed(trial.data.assign(z=trial.data.y), **keys).analyze()
    assume(
        results and len(results.verdicts) == 2 and not any(verdict.withheld for verdict in results.verdicts.values())
    )
    alpha = results.spec["analyses"]["a"]["inference"]["alpha"]
    first, second = results.verdicts.values()
    assert (
        [arm.rejected for arm in first.arms] == [arm.rejected for arm in second.arms]
        or "looks" in trial.spec
        or on_other
    )
    for arm in (*first.arms, *second.arms):
        assert np.isnan(arm.p) or arm.rejected == (arm.p <= alpha)
    everything = " ".join(results.conclusions)
    assert len(GO_ON.findall(everything)) + len(re.findall(r"Stop (for|at)|trial ends at", everything)) <= 1
    grids = [block for block in summary_blocks(labelled(results)) if isinstance(block, Grid)]
    assert not re.search(r"\bnan\b|\binf\b", everything + repr(grids))


def with_fewer_events(trial, share):
    """In the first experimental arm, for which fewer are better. A time whose event is taken away is censored late."""
    data = trial.data.copy()
    chosen = (data.arm == ARMS[1]) & (np.random.default_rng(0).random(len(data)) < share) & data.y.notna()
    if trial.outcome["type"] == "time_to_event":
        data.loc[chosen & (data.event == 1), ["y", "event"]] = 6, 0
    else:
        data.loc[chosen, "y"] = -3 if trial.outcome["type"] == "ordinal" else 0
    return trial.changed(data)


@examples(50)
@given(trials(WITH_EVENTS, ("single", "single", "stages"), ("corrected",), better="lower"))
def test_a_stronger_result_is_never_a_refusal_or_a_blank(trial):
    trial = trial.changed(subgroups=["site"] * (trial.spec.get("estimator") not in ("cox_score", "cox", "regression")))
    before = trial.analyze()
    assume(before and not before.verdicts["primary"].withheld)
    arm = before.verdicts["primary"].arms[0]
    is_rejected = arm.rejected and not arm.harm
    levels = pd.DataFrame(columns=["stage", "level"])
    if trial.spec["subgroups"]:
        levels = deciding(before, "subgroups").query("arm == @ARMS[1]")
        is_higher_better = before.effects.estimand.iloc[0] in ("rmst_difference", "survival_difference")
        levels = levels[levels.ci_lower > 0 if is_higher_better else levels.ci_upper < 0]
    for share in (0.6, 1) if is_rejected or len(levels) else ():
        after = with_fewer_events(trial, share).analyze()
        assert after and not after.verdicts["primary"].withheld
        if is_rejected:
            assert not np.isnan(after.verdicts["primary"].arms[0].p)
            assert after.verdicts["primary"].arms[0].rejected or share < 1
        if len(levels):
            now = deciding(after, "subgroups").query("arm == @ARMS[1]").merge(levels[["stage", "level"]])
            assert now.reason.isna().all() and now.ci_lower.notna().all() and now.ci_upper.notna().all()


@examples(40)
@given(trials([kind for kind in KINDS if kind != "cox score"], ("single",)))
def test_a_subgroup_is_its_subset(trial):
    whole = trial.changed(subgroups=["site"]).analyze()
    assume(whole)
    level = whole.subgroups.query("level == 'u'").reset_index()
    alone = trial.changed(subset={"site": "u"}).analyze()
    if alone is None:
        assert deciding(whole, "subgroups").query("level == 'u'").reason.notna().all()
        return
    has_result = level.reason.isna()
    assert (
        list(has_result) == list(alone.effects.ci_lower.notna()) or trial.spec["inference"]["variance"] == "corrected"
    )
    assert has_result[level.variance == "corrected"].equals(
        alone.effects.ci_lower.notna()[level.variance == "corrected"]
    )
    for column in ("n", "estimate", "se", "ci_lower", "ci_upper"):
        np.testing.assert_array_equal(level[column][has_result], alone.effects[column][has_result])
    of_the_design = {"small_cells", "implausible_balance", "margin_scale", "variance_not_positive", "variance_matters"}
    of_the_design.add("unused_setting")  # said once, of the whole trial
    warned = set((level.warnings.dropna().to_list() or [""])[0].split())
    assert warned - of_the_design == {notice.code for notice in alone.warnings} - of_the_design


@examples(30)
@given(trials())
def test_the_spec_in_the_results_gives_the_results(trial):
    results = trial.analyze()
    assume(results)
    again = trial.__class__(json.loads(json.dumps(results.spec)), trial.data).analyze()
    assert again.conclusions == results.conclusions and again.tables.keys() == results.tables.keys()
    for name, table in results.tables.items():
        pd.testing.assert_frame_equal(again[name], table)


@examples(8)
@given(trials())
@pytest.mark.slow
def test_no_file_but_the_key_names_an_arm(cli, write, trial):
    shutil.rmtree("out", ignore_errors=True)
    data = trial.data.assign(received=trial.data.arm.where(trial.data.index % 9 > 0, ARMS[0]))
    data["dose"] = data.arm.map(ARMS.index) * 10
    keys = {
        "title": "Zorbinib low against Inertol",
        "labels": {
            ARMS[0]: "Dummy tablet",
            f"arm={ARMS[1]}": "Zorb 5",
            f"received={ARMS[1]}": "Zorb 5",
            "sex=F": "women",
        },
        "derive": {"flag": 'received == "Zorbinib lo"'},
        "subset": {"arm": [*trial.spec["arms"], "Zorbinib=high"][:3]},
        "subgroups": ["received", "site"],
        "report": {"baseline": ["sex", "received", "dose"]},
    }
    write(trial.spec | keys, data)
    run = cli("analyze", "--masked", "--report", "--out", "out", expect=None)
    assume(run.code == 0)
    for path in set(Path("out").glob("*.[cjh]*")) - {Path("out/key.csv")}:
        text = re.sub("base64,[^>]*", "", path.read_text())
        assert not re.search(r"Inertol|Zorbinib.(low|high)|Zorb 5|Dummy tablet", text, re.I), path
    assert not re.search(r"Inertol|Zorbinib.(low|high)", run.out + run.err)
    assert "women" in Path("out/report.html").read_text()
    assert set(pd.read_csv("out/baseline.csv").variable) == {"sex"}
