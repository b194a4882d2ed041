"""The primary outcome's statistics, when the arms are chosen on another.

The closed test holds under any rule of selection, if each stage's p-values are of that stage's own patients. A dropped
arm whose follow-up may have been cut short cannot give one, so it counts as the worst result, in every intersection.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, outer
from carcli.data.sample import Sample
from carcli.inference.sequential.stage_statistics import WORST_Z, StageStatistics


def may_be_cut_short(sample: Sample) -> Bools:
    """(R, arms): whether an arm's follow-up may have ended when it was dropped.

    A time or an exposure that was ended early looks like any other, so it is always in doubt.
    """
    lost = sample.assignment.count(sample.lost) > 0
    return lost | (sample.event is not None or sample.exposure is not None)


def with_unseen(stage: StageStatistics, unseen: Bools, ratio: tuple[int, ...]) -> StageStatistics:
    """Gives the `unseen` (R, K) dropped arms the worst result, and assumes the correlations where there is one."""
    assumed = _assumed_correlation(stage, unseen, ratio)
    return replace(
        stage,
        present=stage.present | unseen,
        z=np.where(unseen, WORST_Z, stage.z),
        estimate=np.where(unseen, np.nan, stage.estimate),
        se=np.where(unseen, np.nan, stage.se),
        correlation=np.where(any_along(unseen, 1)[:, None, None], assumed, stage.correlation),
    )


def _assumed_correlation(stage: StageStatistics, unseen: Bools, ratio: tuple[int, ...]) -> Floats:
    """(R, K, K): that of the planned ratio, or less where an arm's patients vary more than the control's.

    Comparisons share only the control's mean, so each has a loading of sqrt(v_0 / (v_0 + v_k)), with v a mean's
    variance. An unseen arm is taken to vary as much as any that was seen. Too low a correlation errs on the safe side.
    """
    planned = ratio[0] / np.array(ratio[1:])
    observed = planned if stage.variance_ratio is None else stage.variance_ratio
    spreads = np.fmax(np.where(unseen, np.nan, observed / planned), 1)
    spreads = np.where(unseen, spreads.max(axis=1, keepdims=True), spreads)
    return np.where(np.eye(len(planned), dtype=bool), 1.0, outer((1 + spreads * planned) ** -0.5))
