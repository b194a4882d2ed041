"""The patients and events on which an estimate rests."""

from carcli.analysis.stage_result import Row
from carcli.arrays import Bools
from carcli.data.sample import Sample
from carcli.estimation.survival.risk_sets import TIE_TOLERANCE
from carcli.spec.plan import Plan


def event_counts(sample: Sample, plan: Plan, rows: Bools) -> Row:
    """The events and the competing events among these patients, up to the horizon if the estimand has one."""
    if plan.horizon:
        rows = rows & (sample.outcome <= plan.horizon * (1 + TIE_TOLERANCE))
    events = sample.outcome if sample.event is None else sample.event
    return {
        "events_counted": int(events[rows].sum()) if plan.outcome_type.counts_events else None,
        "competing": None if sample.competing is None else int(sample.competing[rows].sum()),
    }
