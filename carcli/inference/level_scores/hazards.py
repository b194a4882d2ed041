"""Scores for a hazard ratio without covariates."""

import numpy as np

from carcli.arrays import Bools, Ints, ratio_or_zero
from carcli.data.sample import Sample
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.estimation.survival.score_curve import INFINITE, ScoreCurve
from carcli.inference.level_scores.levels import Levels, Scores


def of_hazards(sample: Sample, in_arm: Bools, levels: Levels) -> Scores:
    """Cox's score residuals, with a baseline hazard for each level."""
    assert sample.event is not None
    sets = RiskSets(sample.outcome, strata_within(sample, levels))
    treated = sets.sorted(in_arm[:, 0])
    member = sets.sorted(in_arm[:, 0] | in_arm[:, 1])
    event = member & sets.sorted(sample.event)
    curve = ScoreCurve(event, sets.score(treated, event, member).share, (event & treated).sum(axis=1, dtype=float))
    theta = curve.root(0.0)
    theta = np.where(np.isnan(theta), INFINITE * np.sign(curve.at(np.zeros(len(theta)))[0]), theta)
    score = sets.score(treated, event, np.where(treated, np.exp(theta)[:, None], member))
    information = sets.unsorted(np.where(event, score.share * (1 - score.share), 0.0))
    # The baseline hazard takes 1 / N of the variance of an event with N at risk.
    left = information - ratio_or_zero(information, sets.unsorted(sets.at_risk(member)))
    w = levels.sums(information)
    return Scores(sets.unsorted(score.residuals), w, ratio_or_zero(w, levels.sums(left)))


def strata_within(sample: Sample, levels: Levels) -> Ints:
    """(R, n): a number for each combination of an analysis stratum and a level."""
    strata = 0 if sample.group is None else sample.group
    return strata * (levels.count + 1) + levels.code + 1
