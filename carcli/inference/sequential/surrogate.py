"""The primary outcome's evidence, when the arms are chosen on another.

The closed test holds under any rule of selection, if each stage's p-values are of that stage's own patients. A dropped
arm whose follow-up may have been cut short cannot give one, so it counts as the worst result, in every intersection.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, outer
from carcli.data.sample import Sample
from carcli.inference.evidence import Evidence

_WORST_Z = -38.0  # its p-value is 1, to the last digit


def may_be_cut_short(sample: Sample) -> Bools:
    """(R, arms). A time or an exposure that was ended early looks like any other, so it is always in doubt."""
    lost = sample.assignment.count(sample.lost) > 0
    return lost | (sample.event is not None or sample.exposure is not None)


def with_unseen(evidence: Evidence, unseen: Bools, ratio: tuple[int, ...]) -> Evidence:
    """`unseen` (R, K) are dropped arms. Where there is one, the correlations cannot all be estimated."""
    assumed = _assumed_correlation(evidence, unseen, ratio)
    return replace(
        evidence,
        present=evidence.present | unseen,
        z=np.where(unseen, _WORST_Z, evidence.z),
        estimate=np.where(unseen, np.nan, evidence.estimate),
        se=np.where(unseen, np.nan, evidence.se),
        correlation=np.where(any_along(unseen, 1)[:, None, None], assumed, evidence.correlation),
    )


def _assumed_correlation(evidence: Evidence, unseen: Bools, ratio: tuple[int, ...]) -> Floats:
    """(R, K, K): that of the planned ratio, or less where an arm's patients vary more than the control's.

    Comparisons share only the control's mean, so each has a loading of sqrt(v_0 / (v_0 + v_k)), with v a mean's
    variance. An unseen arm is taken to vary as much as any that was seen. Too low a correlation errs on the safe side.
    """
    planned = ratio[0] / np.array(ratio[1:])
    observed = planned if evidence.variance_ratio is None else evidence.variance_ratio
    spreads = np.fmax(np.where(unseen, np.nan, observed / planned), 1)
    spreads = np.where(unseen, spreads.max(axis=1, keepdims=True), spreads)
    return np.where(np.eye(len(planned), dtype=bool), 1.0, outer((1 + spreads * planned) ** -0.5))
