"""Scores for a hazard ratio without covariates."""

import numpy as np

from carcli.arrays import Bools, Ints, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.survival.logrank import INFINITE, LogRankScore
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.inference.level_scores.levels import Levels, Scores


def of_hazards(sample: Sample, in_arm: Bools, levels: Levels) -> Scores:
    """Cox's score residuals for the two arms `in_arm` (R, 2, n), at one hazard ratio and with a baseline per level."""
    assert sample.event is not None
    sets = RiskSets(sample.outcome, strata_within(sample, levels))
    treated = sets.sorted(in_arm[:, 0])
    member = sets.sorted(in_arm[:, 0] | in_arm[:, 1])
    event = member & sets.sorted(sample.event)
    curve = LogRankScore.of(treated, event, sets.score_residuals(treated, event, member))
    theta = curve.root(0.0)
    theta = np.where(np.isnan(theta), INFINITE * np.sign(curve.at(np.zeros(len(theta)))[0]), theta)
    score = sets.score_residuals(treated, event, np.where(treated, np.exp(theta)[:, None], member))
    information = sets.unsorted(np.where(event, score.mean * (1 - score.mean), 0.0))
    # The baseline hazard takes 1 / N of the variance of an event with N at risk.
    left = information - ratio_or_zero(information, sets.unsorted(sets.at_risk(member)))
    w = levels.sums(information)
    return Scores(sets.unsorted(score.residuals), w, ratio_or_zero(w, levels.sums(left)))


def strata_within(sample: Sample, levels: Levels) -> Ints:
    """Numbers each patient's (R, n) combination of an analysis stratum and a level."""
    strata = 0 if sample.group is None else sample.group
    return strata * (levels.count + 1) + levels.code + 1
