"""Outcome columns to numbers, with NaN for missing."""

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.data.frame import Frame
from carcli.errors import KeyPath, SpecError, listed, quoted, suggestion
from carcli.spec.labels import Text
from carcli.spec.plan import Plan


def read_outcome(frame: Frame, plan: Plan, rows: Bools) -> tuple[Floats, Floats | None]:
    """The outcome or time, and for a time whether it ended in the event. Only `rows` are checked."""
    name, outcome = plan.column, plan.outcome
    frame.require(name, plan.key("outcome", "column"))
    values = _indicator(frame, name, plan, rows) if outcome.type == "binary" else frame.numbers(name)

    def refuse(bad: Bools, problem: str) -> None:
        frame.reject_values(name, bad & rows, lambda cell: f"{cell} {problem}")

    if plan.is_survival:
        refuse(values < 0, "is a negative time. Correct it.")
        return values, _events(frame, plan, rows)
    if outcome.type == "count":
        refuse((values < 0) | (values % 1 > 0), "is not a count. Correct it, or use outcome.type: continuous.")
    remedy = f"which the {plan.family} family cannot fit. Choose another working_model.family."
    if plan.family == "gamma":
        refuse(values <= 0, f"is not positive, {remedy}")
    elif plan.family != "gaussian" and outcome.type != "binary":
        refuse(values < 0, f"is negative, {remedy}")
        refuse((values > 1) & (plan.family == "binomial"), f"is above 1, {remedy}")
    return values, None


def _events(frame: Frame, plan: Plan, rows: Bools) -> Floats:
    if name := plan.outcome.event_column:
        frame.require(name, plan.key("outcome", "event_column"))
        return _indicator(frame, name, plan, rows)
    name = str(plan.outcome.censor_column)
    frame.require(name, plan.key("outcome", "censor_column"))
    codes = frame.numbers(name)  # ADaM numbers the reasons for censoring 1, 2, ...
    stray = ((codes < 0) | (codes % 1 > 0)) & rows
    frame.reject_values(
        name, stray, lambda cell: f"{cell} is neither 0 (an event) nor 1, 2, ... (censored). Correct it."
    )
    return np.where(np.isnan(codes), np.nan, codes == 0)


def _indicator(frame: Frame, name: str, plan: Plan, rows: Bools) -> Floats:
    event, stored = plan.outcome.event, frame.stored(name)
    is_plain = event is None and not frame.has_value_labels(name)
    if is_plain and not isinstance(stored, Text) and ((stored == 0) | (stored == 1)).all():
        return stored
    text = frame.categories(name, ("1", "0") if event is None else (event,))
    counts = Text(text.codes[rows], text.labels).counts()
    others = sorted((code for code in range(1, len(counts)) if counts[code]), key=lambda code: -counts[code])
    strays = [code for code in others if code > 1] if event is None else others[1:]
    if strays:
        _refuse_coding(frame, name, text, counts, strays, event, plan.key("outcome", "event"), rows)
    return text.lookup([code == 0 for code in range(len(counts))], np.nan).astype(float)


def _refuse_coding(
    frame: Frame, name: str, text: Text, counts: Floats, strays: list[int], event: str | None, key: KeyPath, rows: Bools
) -> None:
    seen = [label for label, count in zip(text.labels, counts, strict=True) if count]
    if event is None and len(seen) <= 2:
        raise SpecError(
            key, f"is needed, because column {quoted(name)} holds {listed(seen)}. Name the one that is the event."
        )
    if event is not None and not counts[0]:
        raise SpecError(
            key, f"column {quoted(name)} holds {listed(seen)}, never {quoted(event)}.{suggestion(event, seen)}"
        )
    frame.reject_values(
        name,
        (text.codes == strays[-1]) & rows,
        lambda cell: (
            f"{cell} makes more than two values ({listed(seen)}). "
            "Correct it, add it to data.missing_values, or make a 0/1 column under derive."
        ),
    )
