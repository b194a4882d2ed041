"""Calendar time in a simulated trial whose patients enter one by one."""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.data.sample import Sample
from carcli.seam import with_kernel


class Calendar:
    """When each count is reached. Outcomes other than times are known at entry, and in order of entry."""

    def __init__(self, entry: Floats, complete: Sample) -> None:
        self.entry = entry
        self.is_timed = complete.event is not None
        self.clock = entry if self.is_timed else np.broadcast_to(np.arange(entry.shape[1], dtype=float), entry.shape)
        exits = self.clock + complete.outcome * self.is_timed
        self.counted = np.sort(np.where(complete.informative, exits, np.inf), axis=1)
        self.end = exits.max(axis=1)

    def cut(self, count: int) -> tuple[Floats, Bools]:
        """(R,): the time on `clock`, and whether follow-up ended before the count was reached."""
        time = self.counted[:, count - 1] if count <= self.counted.shape[1] else np.full(len(self.end), np.inf)
        return np.minimum(time, self.end), np.isinf(time)

    def entered(self, cut: Floats) -> Ints:
        return (self.clock <= cut[:, None]).sum(axis=1)

    def day(self, cut: Floats) -> Floats:
        return cut if self.is_timed else self.entry[np.arange(len(cut)), cut.astype(np.intp)]


def censored_at(sample: Sample, entry: Floats, cut: Floats) -> Sample:
    """What is known at the cut."""
    if sample.event is None:
        return sample
    time, event = _censored(sample.outcome, sample.event, entry, cut)
    competing = None if sample.competing is None else _censored(sample.outcome, sample.competing, entry, cut)[1]
    return replace(sample, outcome=time, event=event, competing=competing)


@with_kernel("survival")
def _censored(time: Floats, event: Bools, entry: Floats, cut: Floats) -> tuple[Floats, Bools]:
    has_left = entry + time <= cut[:, None]
    return np.where(has_left, time, np.maximum(cut[:, None] - entry, 0.0)), event & has_left
