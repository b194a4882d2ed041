"""Reads outcome columns as numbers. There is a reader for each type of outcome."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.data.frame import Frame
from carcli.data.visits import first_visits_after
from carcli.errors import SpecError, listed, quoted, suggestion
from carcli.spec.catalog.declarations import loaded
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text


@dataclass(frozen=True)
class Outcomes:
    """The columns that make up an outcome. Each is (R, n), with NaN for a missing value."""

    value: Floats  # the outcome, or the time
    event: Floats | None = None  # for a time: 1 if it ended in the event
    exposure: Floats | None = None  # for a rate
    competing: Bools | None = None  # for a time: whether it ended in a competing event
    filled: Bools | None = None  # whether a missing outcome was imputed as a failure

    @property
    def columns(self) -> tuple[Floats, ...]:
        """The arrays that are present, in the order of the plan's `outcome_columns`."""
        return tuple(column for column in (self.value, self.event, self.exposure) if column is not None)


def read_outcome(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read the plan's outcome with the reader for its type, and apply its rules for missing outcomes.

    Only the values in `rows` are checked.
    """
    frame.require(plan.column, plan.key("outcome", "column"))
    outcomes: Outcomes = loaded(plan.outcome_type.reader)(frame, plan, rows)
    if plan.missing.discard:
        outcomes = replace(outcomes, value=np.where(first_visits_after(frame, plan) > plan.at, outcomes.value, np.nan))
    if plan.missing.outcome == "failure":
        is_missing = np.isnan(outcomes.value)
        return Outcomes(np.where(is_missing, float(plan.direction < 0), outcomes.value), filled=is_missing)
    return outcomes


def measurements(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read a continuous outcome, refusing values that the working model's family cannot fit."""
    values = frame.numbers(plan.column)
    remedy = f"which the {plan.family} family cannot fit. Choose another working_model.family."
    if plan.family == "gamma":
        frame.reject_cells(plan.column, (values <= 0) & rows, f"is not positive, {remedy}")
    elif plan.family != "gaussian":
        frame.reject_cells(plan.column, (values < 0) & rows, f"is negative, {remedy}")
    if plan.family == "binomial":
        frame.reject_cells(plan.column, (values > 1) & rows, f"is above 1, {remedy}")
    return Outcomes(values)


def responses(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read a binary outcome as 1 for a response and 0 otherwise."""
    if plan.family == "gamma":
        raise SpecError(plan.key("working_model", "family"), "gamma cannot fit an outcome of 0. Choose another.")
    return Outcomes(_indicator(frame, plan.column, plan, rows))


def counts(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read a count, and its exposure if the plan has one."""
    values = frame.numbers(plan.column)
    not_counts = ((values < 0) | (values % 1 > 0)) & rows
    frame.reject_cells(plan.column, not_counts, "is not a count. Correct it, or use outcome.type: continuous.")
    if not (name := plan.outcome.exposure):
        return measurements(frame, plan, rows)
    frame.require(name, plan.key("outcome", "exposure"))
    exposure = frame.numbers(name)
    frame.reject_cells(name, (exposure < 0) & rows, "is a negative exposure. Correct it.")
    frame.reject_cells(
        name, (exposure == 0) & (values > 0) & rows, "is no time at risk, yet there are events. Correct it."
    )
    return Outcomes(measurements(frame, plan, rows).value, exposure=exposure)


def grades(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read an ordinal outcome as positions in `outcome.levels`, or else as the column's own numbers."""
    levels = plan.outcome.levels
    if not levels:
        if isinstance(value := frame.value(plan.column), Text) and not frame.has_value_labels(plan.column):
            problem = (
                f"are needed, because column {quoted(plan.column)} holds "
                f"{listed(value.labels)}. List them, worst first."
            )
            raise SpecError(plan.key("outcome", "levels"), problem)
        numbers = frame.numbers(plan.column)
        if names := frame.names_of_codes(plan.column):
            message = (
                f"{frame.name}, column {quoted(plan.column)}: the labels are ranked by their codes, from lowest to "
                f"highest: {listed(names.values(), 40)}. List them in outcome.levels, worst first."
            )
            frame.notices.add("order_assumed", message)
        return Outcomes(numbers)
    codes = frame.categories(plan.column, levels).codes
    problem = f"is not one of outcome.levels ({listed(levels)}). Correct it, list it, or add it to data.missing_values."
    frame.reject_cells(plan.column, (codes >= len(levels)) & rows, problem)
    return Outcomes(np.where(codes < 0, np.nan, codes))


def times(frame: Frame, plan: Plan, rows: Bools) -> Outcomes:
    """Read a time to event, with its event indicator and any competing events."""
    values = frame.numbers(plan.column)
    frame.reject_cells(plan.column, (values < 0) & rows, "is a negative time. Correct it.")
    if not plan.outcome.competing:
        return Outcomes(values, _events(frame, plan, rows))
    name = str(plan.outcome.event_column)
    frame.require(name, plan.key("outcome", "event_column"))
    text = frame.categories(name, plan.outcome.competing)
    competing = (text.codes >= 0) & (text.codes < len(plan.outcome.competing))
    return Outcomes(values, _indicator(frame, name, plan, rows & ~competing), competing=competing)


def _events(frame: Frame, plan: Plan, rows: Bools) -> Floats:
    if name := plan.outcome.event_column:
        frame.require(name, plan.key("outcome", "event_column"))
        return _indicator(frame, name, plan, rows)
    name = str(plan.outcome.censor_column)
    frame.require(name, plan.key("outcome", "censor_column"))
    codes = frame.numbers(name)  # ADaM numbers the reasons for censoring 1, 2, ...
    stray = ((codes < 0) | (codes % 1 > 0)) & rows
    frame.reject_cells(name, stray, "is neither 0 (an event) nor 1, 2, ... (censored). Correct it.")
    return np.where(np.isnan(codes), np.nan, codes == 0)


def _indicator(frame: Frame, name: str, plan: Plan, rows: Bools) -> Floats:
    event = plan.outcome.event
    stored = frame.stored(name)
    is_plain = event is None and not frame.has_value_labels(name)
    if is_plain and not isinstance(stored, Text) and ((stored == 0) | (stored == 1)).all():
        return stored
    text = frame.categories(name, ("1", "0") if event is None else (event,))
    counts = text[rows].counts()
    others = sorted((code for code in range(1, len(counts)) if counts[code]), key=lambda code: -counts[code])
    strays = [code for code in others if code > 1] if event is None else others[1:]
    if strays:
        _refuse_coding(frame, name, text, strays[-1], plan, rows)
    return text.lookup([code == 0 for code in range(len(counts))], np.nan).astype(float)


def _refuse_coding(frame: Frame, name: str, text: Text, stray: int, plan: Plan, rows: Bools) -> None:
    event = plan.outcome.event
    key = plan.key("outcome", "event")
    seen = text[rows].occurring()
    if event is None and len(seen) <= 2:
        raise SpecError(
            key, f"is needed, because column {quoted(name)} holds {listed(seen)}. Name the one that is the event."
        )
    if event is not None and not (text.codes[rows] == 0).any():
        raise SpecError(
            key, f"column {quoted(name)} holds {listed(seen)}, never {quoted(event)}.{suggestion(event, seen)}"
        )
    is_time = name == plan.outcome.event_column and plan.outcome_type.is_censored
    competing = "list it in outcome.competing if it prevents the event, " if is_time else ""
    remedy = f"Correct it, {competing}add it to data.missing_values, or make a 0/1 column under derive."
    if is_time and "0" in seen and all(map(str.isdecimal, seen)):
        remedy += (
            " If 0 is the event and the other codes are censored, as in ADaM's CNSR, name the column in "
            "outcome.censor_column, in place of event_column and event."
        )
    frame.reject_cells(name, (text.codes == stray) & rows, f"makes more than two values ({listed(seen)}). {remedy}")
