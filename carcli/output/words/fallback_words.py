"""Which test speaks for a ratio that is 0 or infinite."""

from typing import Any

from carcli.output.blocks import is_number
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import estimator_of, score_decides, terms_of, test_name_of
from carcli.output.words.inference_words import is_held_to_exact_test


def stand_ins(view: AnalysisView, stage: int | None = None) -> list[Any]:
    """A row for each comparison that the estimator's usual test does not decide alone."""
    tests = [row for row in view.rows("tests", stage) if row.test != "rerandomization" and is_number(row.z)]
    if is_held_to_exact_test(view.settings):
        rows = tests if score_decides(view.settings) else view.rows("effects", stage)
        return [row for row in rows if is_number(row.z) and _cause(view, row)]
    return [] if estimator_of(view.settings).score_decides else tests


def name_of_test(view: AnalysisView, row: Any) -> str:
    """For the cell beside a row of `tests`."""
    if row.test == "rerandomization":
        return "Re-randomization"
    is_held = is_held_to_exact_test(view.settings)
    if not ((is_held or row.test == "score") and _cause(view, row)):
        return test_name_of(view.settings)
    return "Exact conditional" if view.variance == "corrected" and not is_held else "Weaker of score and exact"


def fallback_words(view: AnalysisView, row: Any) -> str:
    settings = view.settings
    start = f"For {row.arm} against {row.reference}{f' in stage {row.stage}' * ('stages' in view.results.spec)}"
    null = " of the margin" if settings["inference"]["margin"] else ""
    if not (cause := _cause(view, row)):
        return f"{start} the model's coefficient is infinite, so the score test{null} decides."
    test = f"the exact conditional test{null}"
    if view.variance == "corrected" and settings["outcome"]["type"] == "count":
        test += ", weakened for any overdispersion,"
    if view.variance != "corrected" or is_held_to_exact_test(settings):
        usual = test_name_of(settings) if score_decides(settings) else "score"
        test = f"the weaker of the {usual.replace('Log', 'log')} test and {test}"
    unused = ["covariates"] * bool(terms_of(settings) and estimator_of(settings).adjusts)
    unused += ["strata"] * bool(settings["working_model"].get("stratify") and not view.outcome_type.is_censored)
    caveat = f" The exact test uses no {' or '.join(unused)}." if unused else ""
    return f"{start} {cause}, so {test} decides.{caveat}"


def _cause(view: AnalysisView, row: Any) -> str:
    """Nothing unless just one of the two arms has no events or, for an odds ratio, only events."""
    if not view.outcome_type.counts_events:
        return ""
    flow = [arm for arm in view.rows("flow", row.stage) if arm.arm in (row.arm, row.reference)]
    lacking = {"no": [arm.arm for arm in flow if not arm.events]}
    if view.measure.scale == "logit":
        lacking["only"] = [arm.arm for arm in flow if arm.events == view.with_outcome(arm)]
    for what, arms in lacking.items():
        if len(arms) == 1:
            is_zero = (arms[0] == row.arm) == (what == "no")
            return f"the ratio's estimate is {'0' if is_zero else 'infinite'}, since {arms[0]} has {what} events"
    return ""
