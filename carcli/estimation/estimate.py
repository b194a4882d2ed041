"""What every estimator returns. In the shapes, R counts replicates, P parameters and n patients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints, Numbers, array_by_array, ratio_or_zero, transposed
from carcli.estimation.eventless_arm import EventlessArm
from carcli.estimation.profile_likelihood import ProfileLikelihood, ScoreCurve
from carcli.spec.catalog.outcome_types import Measure


@dataclass(frozen=True)
class Diagnostic:
    """A failure or a warning, in the replicates marked `where`."""

    code: str
    message: str
    where: Bools

    def only(self, replicates: Bools) -> "Diagnostic":
        """Keeps the diagnostic only in the marked replicates."""
        return replace(self, where=self.where & replicates)


@dataclass(frozen=True)
class Tables:
    """Each stratum's two by two table. Arrays are (R, strata)."""

    events1: Floats  # in the arm
    n1: Floats
    events0: Floats  # in its reference
    n0: Floats

    @property
    def p1(self) -> Floats:
        """The proportion with an event in the arm, or 0 where the arm is empty."""
        return ratio_or_zero(self.events1, self.n1)

    @property
    def p0(self) -> Floats:
        """The proportion with an event in the reference, or 0 where it is empty."""
        return ratio_or_zero(self.events0, self.n0)

    @property
    def weight(self) -> Floats:
        """Mantel and Haenszel's weight, n1 n0 / (n1 + n0), which is 0 where an arm is empty."""
        return ratio_or_zero(self.n1 * self.n0, self.n1 + self.n0)


@dataclass(frozen=True)
class Comparison:
    """Says which parameters compare an arm with its reference: two means or an effect, and perhaps a score."""

    arm: int
    reference: int
    patients: Ints  # (R,)
    means: tuple[int, int] | None = None
    effect: int | None = None
    score: int | None = None
    score_at_zero: int | None = None  # the score of no effect, if `score` is that of a margin
    no_effect: tuple[Diagnostic, ...] = ()  # where this effect is undefined, although others may not be
    no_score: tuple[Diagnostic, ...] = ()
    score_curve: ScoreCurve | None = None  # the score at other values of the effect than 0
    null_skewness: Floats | None = None  # (R,): the score's, if the arms' residuals are alike as the null says
    sizes: Floats | None = None  # (R, 2): the outcomes in the arm and in the reference, for ranks and scores
    tables: Tables | None = None  # if the effect is common to them
    profile: ProfileLikelihood | None = None  # if the effect is a coefficient of a model that is not linear
    eventless: EventlessArm | None = None  # if the effect is a ratio, and an arm has no events in some replicate
    only_events: EventlessArm | None = None  # if it is a risk ratio, and an arm has only events in some replicate
    crude: Tables | None = None  # the two arms' one table, if the outcome is binary and its model is not binomial

    def moved(self, by: int) -> "Comparison":
        """Returns the same comparison, in an estimate where `by` other parameters come before its own."""
        positions = (self.effect, self.score, self.score_at_zero)
        effect, score, at_zero = (None if position is None else position + by for position in positions)
        means = self.means and (self.means[0] + by, self.means[1] + by)
        return replace(self, means=means, effect=effect, score=score, score_at_zero=at_zero)


@dataclass(frozen=True)
class Mean:
    """Says which parameter is an arm's mean, and how many patients it rests on."""

    arm: int
    position: int
    patients: Ints  # (R,)
    comparison: int | None = None  # in a platform, each comparison has its own means
    exposure: Floats | None = None  # (R,): the arm's total, if the mean is a rate


@dataclass(frozen=True)
class FiniteSample:
    """Influence values with the terms that only a large trial can neglect. The `corrected` variance starts here."""

    influence_values: Floats  # (R, P, n): with each residual scaled up for its leverage
    arm_free: Floats | None  # (R, P, n): the rest of the influence, which the arm does not affect; None if it is 0
    fit_noise: Floats  # (R, P, P): what the model's own noise adds to the squares of `arm_free`
    patients: Floats  # (R, P): whose residuals estimate each parameter's variance
    coefficients: Floats  # (R, P): how many were fitted to them

    def combined(self, gradient: Floats) -> "FiniteSample":
        """Applies the delta method, for K functions with this gradient (R, K, P) of parameters that share patients."""
        shape = gradient.shape[:2]
        return FiniteSample(
            gradient @ self.influence_values,
            None if self.arm_free is None else gradient @ self.arm_free,
            gradient @ self.fit_noise @ transposed(gradient),
            np.broadcast_to(self.patients[:, :1], shape),
            np.broadcast_to(self.coefficients[:, :1], shape),
        )


def side_by_side(parts: Sequence[FiniteSample]) -> FiniteSample:
    """Joins the finite-sample terms of parameters that come from separate fits."""

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts], axis=1)

    patients = joined("patients")
    start = 0
    noise = np.zeros((*patients.shape, patients.shape[1]))
    for part in parts:
        block = slice(start, start := start + part.patients.shape[1])
        noise[:, block, block] = part.fit_noise
    arm_free = None if parts[0].arm_free is None else joined("arm_free")
    return FiniteSample(joined("influence_values"), arm_free, noise, patients, joined("coefficients"))


@dataclass(frozen=True)
class Estimate:
    """An estimator's parameters, covariance and influence values, before any allowance for the randomization."""

    value: Floats  # (R, P)
    covariance: Floats  # (R, P, P), as if arms had been assigned independently
    influence_values: Floats  # (R, P, n): the part of each patient's influence that depends on the arm
    comparisons: tuple[Comparison, ...]
    means: tuple[Mean, ...] = ()
    failures: tuple[Diagnostic, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    finite_sample: FiniteSample | None = None  # without it, `corrected` starts from `covariance` and `influence_values`
    # For subgroups. It takes each patient's level of a factor (R, n), with -1 for none, and the number of levels. It
    # returns pseudo-outcomes (R, n) that allow for loss or censoring, so that their plain mean and variance in each
    # level and arm estimate that level's. If they differ between comparisons, they are (comparisons, R, n).
    completed: Callable[[Ints, int], Floats] | None = None
    # These are set where `covariance` is model-based, as a textbook gives it:
    sandwich: Floats | None = None  # what `robust` starts from in its place
    effect_df: Floats | None = None  # (R, comparisons): of Student's t, to which `conventional` is referred
    mean_df: Floats | None = None  # (R, P)
    # For a single trial, these give other estimates from the same fit:
    at_visit: Callable[[int], "Estimate"] | None = None
    shifted: Callable[[Floats], "Estimate"] | None = None  # a replicate for each row of shifts (R, arms)


def arm_means(
    value: Floats,
    covariance: Floats,
    influence_values: Floats,
    patients: Numbers,
    failures: tuple[Diagnostic, ...] = (),
    warnings: tuple[Diagnostic, ...] = (),
    finite_sample: FiniteSample | None = None,
) -> Estimate:
    """Builds an estimate of one mean for each arm, each compared with the control. `patients` is (R, arms)."""
    arms = range(value.shape[1])
    patients = patients.astype(np.intp)
    comparisons = tuple(Comparison(arm, 0, patients.sum(axis=1), means=(arm, 0)) for arm in arms[1:])
    means = tuple(Mean(arm, arm, patients[:, arm]) for arm in arms)
    return Estimate(value, covariance, influence_values, comparisons, means, failures, warnings, finite_sample)


def without_effects(estimate: Estimate, by_arm: Sequence[tuple[Diagnostic, ...]]) -> Estimate:
    """Marks each comparison undefined where either of its arms has a diagnostic."""
    marked = (replace(pair, no_effect=by_arm[pair.arm] + by_arm[pair.reference]) for pair in estimate.comparisons)
    return replace(estimate, comparisons=tuple(marked))


def chosen(where: Bools, estimate: Estimate, otherwise: Estimate) -> Estimate:
    """Takes `estimate` in the replicates marked `where`, and `otherwise` in the rest. Their parameters must match."""
    failures = (
        *(failure.only(where) for failure in estimate.failures),
        *(failure.only(~where) for failure in otherwise.failures),
    )
    picked = array_by_array([estimate, otherwise], lambda both: np.where(where, both[0].T, both[1].T).T)
    return replace(picked, failures=failures)


def on_scale(mean: Floats, measure: Measure) -> tuple[Floats, Floats]:
    """Returns g(mean) and its derivative, where the effect is g(arm's mean) - g(reference's mean)."""
    if measure.scale == "log":
        return np.log(mean), 1 / mean
    if measure.scale == "logit":
        return np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
    if measure.scale == "win_odds":  # of the net benefit
        return np.log((1 + mean) / (1 - mean)), 2 / (1 - mean**2)
    return mean, np.ones_like(mean)


def marked(reasons: Sequence[Diagnostic], replicates: int) -> Bools:
    """Marks the replicates (R,) that have any of these diagnostics."""
    where = np.zeros(replicates, bool)
    for diagnostic in reasons:
        where |= diagnostic.where
    return where


def diagnostics(code: str, where: Bools, messages: list[str]) -> tuple[Diagnostic, ...]:
    """Makes one diagnostic for each column of `where` (R, len(messages)) that is true in some replicate."""
    return tuple(Diagnostic(code, messages[column], where[:, column]) for column in np.flatnonzero(where.any(axis=0)))
