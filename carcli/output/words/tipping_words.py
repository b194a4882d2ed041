"""How far the missing outcomes would have to differ to undo a result."""

import math
from collections.abc import Iterator
from typing import Any

from carcli.output.formats import number
from carcli.output.view import AnalysisView


def tipping_words(view: AnalysisView) -> str:
    """A sentence for each tipping point, or nothing if the analysis makes no claim that could be lost."""
    if view.verdict is None or view.verdict.withheld or view.verdict.stopped_at or view.only_describes:
        return ""
    return " ".join(filter(None, (*(_shift(view, row) for row in view.rows("tipping_points")), *_successes(view))))


def _shift(view: AnalysisView, row: Any) -> str:
    if math.isnan(row.shift):
        return ""
    if math.isinf(row.shift):
        return f"No shift of the imputed outcomes of {row.shifted} undoes the result for {row.arm}."
    amount = f"{number(abs(row.shift))} {'higher' if row.shift > 0 else 'lower'}"
    return f"The result for {row.arm} is lost if the missing outcomes of {row.shifted} are {amount} than imputed."


def _successes(view: AnalysisView) -> Iterator[str]:
    """How many missing outcomes of the other arm must be successes to lose a result, if the favoured arm's all fail."""
    assert view.verdict
    for arm in view.verdict.arms if not view.plan.missing.shifts else ():
        rows = view.rows_like(arm, "tipping")
        if not (rows and arm.rejected):
            continue
        favours_arm = arm.is_higher == (view.plan.better_side != "lower")
        other = arm.reference if favours_arm else arm.arm
        changed, kept = ("shift_reference", "shift_arm") if favours_arm else ("shift_arm", "shift_reference")
        line = [row for row in rows if not getattr(row, kept)]
        most = getattr(line[-1], changed)
        lost = [getattr(row, changed) for row in line if not row.rejected or row.is_higher != arm.is_higher]
        if lost:
            successes = f"{lost[0]:g} of the {most:g} missing outcomes of {other} are successes"
            yield f"The result for {arm.arm} is lost if {successes}."
        elif most:
            yield f"The result for {arm.arm} holds even if all {most:g} missing outcomes of {other} are successes."
