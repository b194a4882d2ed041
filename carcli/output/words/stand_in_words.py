"""Which test speaks for a coefficient that is infinite."""

from typing import Any

from carcli.output.blocks import is_number
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import estimator_of, terms_of


def stand_ins(view: AnalysisView, stage: int | None = None) -> list[Any]:
    """The rows of `tests` that decide in place of an effect's own test."""
    if estimator_of(view.settings).score_decides:
        return []
    return [row for row in view.rows("tests", stage) if row.test == "score" and is_number(row.z)]


def stand_in_name(view: AnalysisView, row: Any) -> str:
    """For a table's cell."""
    if not _cause(view, row):
        return "Score"
    return "Exact conditional" if view.variance == "corrected" else "Weaker of score and exact"


def stand_in_words(view: AnalysisView, row: Any) -> str:
    start = f"For {row.arm} against {row.reference}{f' in stage {row.stage}' * ('stages' in view.results.spec)}"
    null = " of the margin" if view.settings["inference"]["margin"] else ""
    if not (cause := _cause(view, row)):
        return f"{start} the model's coefficient is infinite, so the score test{null} decides."
    exact = f"the exact conditional test{null}"
    if view.variance != "corrected":
        test = f"the weaker of the score test and {exact}"
    elif view.settings["outcome"]["type"] == "count":
        test = f"{exact}, weakened for any overdispersion,"
    else:
        test = exact
    caveat = " The exact test uses no covariates." if terms_of(view.settings) else ""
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
