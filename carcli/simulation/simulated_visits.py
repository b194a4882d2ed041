"""Simulated patients have a column for each visit, whatever the shape of the trial's own data."""

import pandas as pd

from carcli.errors import SpecError, quoted
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label, label_key


def as_simulated(plans: list[Plan], spec: Spec) -> list[Plan]:
    """The plans, changed to read each visit from its own simulated column instead of from rows."""
    by_columns: dict[tuple[str, ...], Plan] = {}
    for plan in plans:
        other = by_columns.setdefault(plan.outcome_columns, plan)
        if other.outcome.where != plan.outcome.where:
            problem = (
                f"cannot tell this outcome from that of {quoted(other.name)} in a simulation, which has no such rows."
            )
            raise SpecError(plan.key("outcome", "where"), f"{problem} Give each a column of its own.")
    return [_with_visit_columns(plan, spec) for plan in plans] if spec.data.visit else plans


def _with_visit_columns(plan: Plan, spec: Spec) -> Plan:
    columns = (*plan.outcome.earlier, plan.column)
    visits = spec.data.visits
    is_last = plan.outcome.at is None or (bool(visits) and find_label(plan.outcome.at, visits) == len(visits) - 1)
    if is_last and not (plan.estimator.uses_visits or plan.missing.discard):
        return plan
    if len(columns) < 2 or (len(columns) != len(visits) and (visits or plan.outcome.at)):
        problem = "must name a simulated column for each of data.visits but the last, which is outcome.column."
        raise SpecError(plan.key("outcome", "earlier"), problem)
    return plan.at_visits(visits or columns, columns)


def in_long_form(table: pd.DataFrame, spec: Spec, plans: list[Plan]) -> pd.DataFrame:
    """Reshape a simulated trial to a row for each patient and visit.

    Rows without an outcome are left out, except for each patient's first.
    """
    by_column = {
        str(plan.outcome.column): (*plan.outcome.earlier, str(plan.outcome.column))
        for plan in plans
        if plan.outcome.earlier
    }
    count = max(map(len, by_column.values()), default=1)
    by_column = {name: columns for name, columns in by_column.items() if name in table and len(columns) == count}
    visits = (spec.data.visits or [str(number) for number in range(1, count + 1)])[-count:]
    read = [
        name for plan in plans for name in (*plan.outcome_columns, plan.missing.first_visit_after, *plan.subset) if name
    ]
    needed = {key for name in read for key in ancestors(name, spec.derive)}
    unread = [name for name in spec.simulation.response if label_key(name) not in needed] if spec.simulation else []
    of_patient = table.drop(columns=[*unread, *(name for columns in by_column.values() for name in columns)])
    for name in {plan.missing.first_visit_after for plan in plans} & set(table):
        of_patient[name] = (
            of_patient[name].map({str(number): visit for number, visit in enumerate(visits, 1)}).fillna("")
        )
    parts = []
    for v, visit in enumerate(visits):
        outcomes = pd.DataFrame({name: table[columns[v]] for name, columns in by_column.items()}, index=table.index)
        rows = pd.concat([of_patient.assign(**{str(spec.data.visit): visit}), outcomes], axis=1)
        parts.append(rows[(outcomes != "").any(axis=1) | (v == 0)])
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
