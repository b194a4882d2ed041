"""The primary outcome's evidence, when the arms are chosen on another.

The closed test holds under any rule of selection, if each stage's p-values are of that stage's own patients. A dropped
arm whose follow-up may have been cut short cannot give one, so it counts as the worst result, in every intersection.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, any_along
from carcli.data.sample import Sample
from carcli.inference.evidence import Evidence

_WORST_Z = -38.0  # its p-value is 1, to the last digit


def may_be_cut_short(sample: Sample) -> Bools:
    """(R, arms). A time or an exposure that was ended early looks like any other, so it is always in doubt."""
    lost = sample.assignment.count(sample.lost) > 0
    return lost | (sample.event is not None or sample.exposure is not None)


def with_unseen(evidence: Evidence, unseen: Bools, ratio: tuple[int, ...]) -> Evidence:
    """`unseen` (R, K) are dropped arms. Where there is one, the correlations are those of the planned ratio."""
    loading = np.sqrt(np.array(ratio[1:]) / (np.array(ratio[1:]) + ratio[0]))
    planned = np.where(np.eye(len(loading), dtype=bool), 1.0, np.outer(loading, loading))
    return replace(
        evidence,
        present=evidence.present | unseen,
        z=np.where(unseen, _WORST_Z, evidence.z),
        estimate=np.where(unseen, np.nan, evidence.estimate),
        se=np.where(unseen, np.nan, evidence.se),
        correlation=np.where(any_along(unseen, 1)[:, None, None], planned, evidence.correlation),
    )
