"""Calendar time in a simulated trial whose patients enter one by one: when it is cut, and what is known by then."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, ratio_or_zero
from carcli.data.sample import Sample
from carcli.errors import SpecError
from carcli.seam import with_kernel
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule
from carcli.spec.sections.simulation import Simulation


@dataclass(frozen=True)
class Cut:
    """When the data of R trials are cut for a look. Arrays are (R,)."""

    day: Floats
    entered: Ints
    is_exhausted: Bools  # follow-up ended before the count was reached


class Calendar:
    """When one plan's outcomes become known. An outcome that is not a time to event is known after its `delay`."""

    def __init__(self, entry: Floats, complete: Sample, delay: float = 0.0) -> None:
        self.entry = entry
        self.complete = complete
        self.exits = entry + (delay if complete.event is None else complete.outcome)
        self.is_in_order = complete.event is None and not delay  # so patients who enter together are still in order

    @cached_property
    def _counted(self) -> Floats:
        """(R, n): the day, or the patient, at which each count is reached."""
        clock = np.arange(self.entry.shape[1], dtype=float) if self.is_in_order else self.exits
        return np.sort(np.where(self.complete.informative, clock, np.inf), axis=1)

    def at_count(self, count: int) -> Cut:
        """The cut on the day that this count is reached, or else at the end of follow-up."""
        replicates, n = self.entry.shape
        reached = self._counted[:, count - 1] if count <= n else np.full(replicates, np.inf)
        if self.is_in_order:
            last = np.minimum(reached, n - 1).astype(np.intp)
            return Cut(self.entry[np.arange(replicates), last], last + 1, np.isinf(reached))
        return replace(self.on_day(np.minimum(reached, self.exits.max(axis=1))), is_exhausted=np.isinf(reached))

    def on_day(self, day: Floats) -> Cut:
        """The cut on this day (R,)."""
        return Cut(day, np.maximum((self.entry <= day[:, None]).sum(axis=1), 1), np.zeros(len(day), bool))


def delays_of(plan: Plan, settings: Simulation) -> Floats:
    """The time from entry until the outcome is known, for each of the plan's visits or for its one outcome."""
    delays = np.array(settings.delay or (0.0,))
    if len(delays) == len(plan.visits):
        return delays
    if len(delays) > 1 and plan.visits:
        raise SpecError(
            ("simulation", "delay"),
            f"has {len(delays)} values for {len(plan.visits)} visits. Give one, or one for each.",
        )
    return np.full(max(len(plan.visits), 1), delays[-1])


def cuts_of(members: Sequence[Plan], calendars: Sequence[Calendar]) -> list[Cut]:
    """The cut for each of the trial's looks. Each is timed by the first plan that has so many."""
    schedules = [plan.schedule for plan in members]
    longest = max(schedules, key=lambda schedule: schedule.count)
    if longest.times:
        return [calendars[0].on_day(np.full(len(calendars[0].entry), day)) for day in longest.times]
    cuts: list[Cut] = []
    for number in range(longest.count):
        position = timer_of(schedules, number)
        cut = calendars[position].at_count(schedules[position].planned_counts[number])
        if cuts:
            cut = replace(cut, day=np.maximum(cut.day, cuts[-1].day), entered=np.maximum(cut.entered, cuts[-1].entered))
        cuts.append(cut)
    return cuts


def timer_of(schedules: Sequence[Schedule], number: int) -> int:
    """The position of the plan whose count times the trial's look `number`, counted from 0."""
    return next(position for position, schedule in enumerate(schedules) if schedule.count > number)


def events_by_each_cut(
    complete: Sample, entry: Floats, cuts: Sequence[Cut], random: np.random.Generator
) -> list[Floats]:
    """Each patient's count (R, n) by each cut. The events of a rate fall evenly over the patient's exposure."""
    assert complete.exposure is not None
    so_far = [np.zeros(entry.shape)]
    exposed = np.zeros(entry.shape)
    for cut in cuts:
        now = np.clip(cut.day[:, None] - entry, 0, complete.exposure)
        chance = np.minimum(ratio_or_zero(now - exposed, complete.exposure - exposed), 1)
        so_far.append(so_far[-1] + random.binomial((complete.outcome - so_far[-1]).astype(np.int64), chance))
        exposed = now
    return so_far[1:]


def known_on(
    day: Floats, sample: Sample, entry: Floats, delays: Floats, at: int, events: Floats | None = None
) -> Sample:
    """The sample as it is known on this day (R,). Given the `events` so far, a rate is seen in part."""
    if sample.event is not None:
        return censored_at(sample, entry, day)
    if events is not None and sample.exposure is not None:
        return replace(
            sample, outcome=events * sample.observed, exposure=np.clip(day[:, None] - entry, 0, sample.exposure)
        )
    if not delays.any():
        return sample
    is_known = entry[..., None] + delays <= day[:, None, None]
    if sample.visits is None:
        return sample.within(is_known[..., at])
    # An intercurrent event is known once the first visit after it is due.
    has_event = (is_known & (np.arange(len(delays)) == sample.visits.first_after[..., None])).any(axis=2)
    visits = replace(
        sample.visits,
        outcomes=sample.visits.outcomes * is_known,
        seen=sample.visits.seen & is_known,
        first_after=np.where(has_event, sample.visits.first_after, len(delays)),
    )
    return replace(
        sample, visits=visits, observed=sample.observed & is_known[..., at], outcome=sample.outcome * is_known[..., at]
    )


def censored_at(sample: Sample, entry: Floats, cut: Floats) -> Sample:
    """The sample with each time to event censored on the day of the cut (R,)."""
    if sample.event is None:
        return sample
    time, event = _censored(sample.outcome, sample.event, entry, cut)
    competing = None if sample.competing is None else _censored(sample.outcome, sample.competing, entry, cut)[1]
    return replace(sample, outcome=time, event=event, competing=competing)


@with_kernel("survival")
def _censored(time: Floats, event: Bools, entry: Floats, cut: Floats) -> tuple[Floats, Bools]:
    has_left = entry + time <= cut[:, None]
    return np.where(has_left, time, np.maximum(cut[:, None] - entry, 0.0)), event & has_left
