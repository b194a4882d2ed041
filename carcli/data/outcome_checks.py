"""Signs that a real file's outcomes were imputed, or that the spec swaps its events and censoring."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from carcli.arrays import Bools
from carcli.data.sample import Sample
from carcli.data.table import Table
from carcli.errors import counted, listed, quoted
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text, label_key

DTYPE = "DTYPE"  # ADaM fills it in for every row that was derived and not observed

# "cens" is left out: in ACTG 175, as in other data sets for R, it marks the events.
_CENSORING = re.compile(r"cnsr|(?<!un)(?<!non)(?<!not)(?<!not[_ .])censor", re.I)
_EVENT = re.compile(r"event|evnt|status|death|dead|died|dth|fail|relaps|progress|recur", re.I)
_NO = ("0", "n", "no")
_YES = ("y", "yes", "censored", "event")


def mark_imputed_rows(table: Table) -> None:
    """Record, for every column of the table, the rows that ADaM's DTYPE marks as imputed or derived."""
    if DTYPE in table:
        codes, meanings = table.meanings(DTYPE)
        labels = tuple(meaning[0] if meaning else "" for meaning in meanings)
        is_blank = np.array([not label for label in labels])[codes]
        table.imputed_by = dict.fromkeys(table.columns, Text(np.where(is_blank, -1, codes)[None], labels))


def outcome_doubts(table: Table, plan: Plan, sample: Sample, derive: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the code and the message of each warning about the outcomes. None of them depends on the arms."""
    if message := _imputed_outcomes(table, plan, sample):
        yield "carried_forward", message
    if message := _swapped_events(table, plan, sample, derive):
        yield "censor_as_event", message


def _imputed_outcomes(table: Table, plan: Plan, sample: Sample) -> str | None:
    used = {plan.column: sample.observed & ~sample.lost}
    if sample.visits:
        used = {column: sample.visits.seen[..., v] for v, column in enumerate(plan.visit_columns)}
    kinds: list[str] = []
    places: list[str] = []
    for column, rows in used.items():
        if (text := table.imputed_by.get(table.find(column) or column)) and (rows := rows & (text.codes >= 0)).any():
            kinds += [text.labels[code] for code in text.codes[rows]]
            places.append(table.place(rows, column))
    if not kinds:
        return None
    return (
        f"{places[0]}: DTYPE is {listed(map(quoted, dict.fromkeys(kinds)), 5)} for "
        f"{counted(len(kinds), 'analysed outcome')}. Such values were imputed or derived, yet count as observed. Add "
        "derive: {observed: missing(DTYPE)} and outcome.where: {observed: true}, with data.id, to leave them out."
    )


def _swapped_events(table: Table, plan: Plan, sample: Sample, derive: Mapping[str, str]) -> str | None:
    """A warning if the name of the event column, or of one that it is derived from, suggests the opposite coding."""
    outcome = plan.outcome
    status = outcome.event_column or outcome.censor_column
    if sample.event is None or status is None:
        return None
    event = sample.event[sample.observed]
    for name in filter(None, map(table.find, sorted(ancestors(status, derive)))):
        is_censoring = bool(_CENSORING.search(name))
        # Only ADaM's name has a fixed meaning. For any other, outcome.event confirms the coding.
        is_confirmed = outcome.event is not None and "cnsr" not in name.lower()
        if is_confirmed or not (is_censoring or (outcome.censor_column and _EVENT.search(name))):
            continue
        if (is_set := _flags(table, name, sample.observed)) is None:
            continue
        column = f"{table.origin_of(name).name}, column {quoted(name)}"
        consequence = "If the name is right, events and censoring are swapped, and the result describes censoring."
        if is_censoring and np.array_equal(event, is_set):
            confirm = "" if "cnsr" in name.lower() else ", or confirm the event's value in outcome.event"
            return (
                f"{column}: its name suggests censoring, yet the rows that it marks count as events. {consequence} "
                f"Name it in outcome.censor_column{confirm}."
            )
        if not is_censoring and np.array_equal(event, ~is_set):
            return (
                f"{column}: its name suggests events, yet the rows that it marks count as censored. {consequence} "
                "Name it in outcome.event_column, or confirm that 0 is the event with outcome.event: 0."
            )
    return None


def _flags(table: Table, name: str, rows: Bools) -> Bools | None:
    """Whether each of these rows says yes or holds a positive whole number, or None if the column is not a flag."""
    codes, meanings = table.meanings(name)
    keys = [label_key(meaning[-1]) if meaning else "0" for meaning in meanings]
    is_flag = np.array([key in _NO or key in _YES or key.isdecimal() for key in keys])
    codes = codes[rows[0]]
    return np.array([key not in _NO for key in keys])[codes] if is_flag[codes].all() else None
