"""The score-test fallback in words: which test decides where a ratio is 0 or infinite."""

from typing import Any

from carcli.output.formats import is_number
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import score_decides, test_name_of
from carcli.output.words.inference_words import is_held_to_exact_test


def fallback_rows(view: AnalysisView, stage: int | None = None) -> list[Any]:
    """A row for each comparison in which a score test or an exact test is the fallback for the usual one."""
    tests = [row for row in view.rows("tests", stage) if row.test != "rerandomization" and is_number(row.z)]
    if is_held_to_exact_test(view.plan):
        rows = tests if score_decides(view.plan) else view.rows("effects", stage)
        return [row for row in rows if is_number(row.z) and _cause(view, row)]
    return [] if view.plan.estimator.score_decides else tests


def name_of_test(view: AnalysisView, row: Any) -> str:
    """The name of the test in a row of `tests`."""
    if row.test == "rerandomization":
        return "Re-randomization"
    is_held = is_held_to_exact_test(view.plan)
    if not ((is_held or row.test == "score") and _cause(view, row)):
        return test_name_of(view.plan)
    return "Exact conditional" if view.plan.variance == "corrected" and not is_held else "Weaker of score and exact"


def fallback_words(view: AnalysisView, row: Any) -> str:
    """A sentence that says which test decides this comparison, and why the usual one cannot."""
    plan = view.plan
    start = f"For {row.arm} against {row.reference}{view.vocabulary.in_cohort(row.stage, ' in ')}"
    null = " of the margin" if plan.inference.margin else ""
    if not (cause := _cause(view, row)):
        return f"{start} the model's coefficient is infinite, so the score test{null} decides."
    test = f"the exact conditional test{null}"
    if view.plan.variance == "corrected" and plan.outcome.type == "count":
        test += ", weakened for any overdispersion,"
    if view.plan.variance != "corrected" or is_held_to_exact_test(plan):
        usual = test_name_of(plan) if score_decides(plan) else "score"
        test = f"the weaker of the {usual.replace('Log', 'log')} test and {test}"
    unused = ["covariates"] * bool(plan.terms and plan.estimator.adjusts)
    unused += ["strata"] * bool(plan.model.stratify and not view.plan.outcome_type.is_censored)
    caveat = f" The exact test uses no {' or '.join(unused)}." if unused else ""
    return f"{start} {cause}, so {test} decides.{caveat}"


def _cause(view: AnalysisView, row: Any) -> str:
    """Why the ratio is 0 or infinite: just one arm has no events or, for an odds ratio, only events."""
    if not view.plan.outcome_type.counts_events:
        return ""
    flow = [arm for arm in view.rows("flow", row.stage) if arm.arm in (row.arm, row.reference)]
    lacking = {"no": [arm.arm for arm in flow if not arm.events]}
    if view.plan.measure.scale == "logit":
        lacking["only"] = [arm.arm for arm in flow if arm.events == view.with_outcome(arm)]
    for what, arms in lacking.items():
        if len(arms) == 1:
            is_zero = (arms[0] == row.arm) == (what == "no")
            return f"the ratio's estimate is {'0' if is_zero else 'infinite'}, since {arms[0]} has {what} events"
    return ""
