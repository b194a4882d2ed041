"""Estimators for the concurrently eligible population (Qian et al., section 4, with the variances of S1.4).

Each is an average of predictions plus a weighted average of residuals. Pairs are (arm, reference) along axis 1.
"""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, group_sums, per_patient, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, constant_outcome, model_size, too_few, undefined_ratio
from carcli.estimation.estimate import Comparison, Estimate, Finding, Mean, on_scale
from carcli.estimation.glm import Solver, fit_glm, fitted_means, separation
from carcli.estimation.populations import Population, PostStrata, population, post_strata
from carcli.spec.plan import UNADJUSTED_FORM, Plan

_EYE = np.eye(2)


@dataclass(frozen=True)
class _Pair:
    value: Floats  # (R, 2)
    covariance: Floats  # (R, 2, 2)
    influence: Floats  # (R, 2, n)


def platform(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """The parameters are two means for each comparison. Arms are assigned independently, so no design term follows."""
    failures, warnings = [constant_outcome(sample, plan)], list[Finding]()
    pairs, comparisons, means = [], [], []
    for index, arms in enumerate(plan.pairs):
        people = population(sample, plan, arms)
        labels, within = [sample.assignment.arms[arm] for arm in arms], f" in the population of {people.name}"
        counts, totals = people.assigned.sum(axis=2), np.einsum("rsn,rn->rs", people.assigned, sample.outcome)
        failures += [*too_few(counts, labels, within), *people.failures]
        no_effect = sum(undefined_ratio(totals, counts, labels, plan, within), ())
        pairs.append(_estimate_pair(sample, plan, solver, people, failures, warnings))
        comparisons.append(
            Comparison(*arms, people.member.sum(axis=1), means=(2 * index, 2 * index + 1), no_effect=no_effect)
        )
        means += [Mean(arm, 2 * index + side, counts[:, side], index) for side, arm in enumerate(arms)]
    if plan.estimator == "naive":
        message = "the naive estimator is biased whenever probabilities differ between patients. Use saipw."
        warnings.append(Finding("biased_estimator", message, np.ones(len(sample.outcome), bool)))
    value = np.concatenate([pair.value for pair in pairs], axis=1)
    influence = np.concatenate([pair.influence for pair in pairs], axis=1)
    covariance = _joint_covariance(pairs, influence, plan.measure)
    return Estimate(value, covariance, influence, tuple(comparisons), tuple(means), tuple(failures), tuple(warnings))


def _estimate_pair(
    sample: Sample, plan: Plan, solver: Solver, people: Population, failures: list[Finding], warnings: list[Finding]
) -> _Pair:
    if plan.estimator == "naive":
        return _naive(sample.outcome, people.assigned)
    predictions = np.zeros(people.assigned.shape)
    if plan.estimator in UNADJUSTED_FORM:
        for side in (0, 1):
            predictions[:, side] = _predict(sample, plan, solver, people, side, failures, warnings)
    if plan.estimator.endswith("post_stratified") or plan.platform.calibrate:
        strata = post_strata(sample, plan, people)
        failures += strata.failures
        if not plan.platform.calibrate:
            return _post_stratified(sample.outcome, predictions, people, strata)
        predictions += _stratum_means(sample.outcome[:, None] - predictions, people.assigned, strata)  # equation 7
    return _weighted(sample.outcome, predictions, people, stabilized=plan.estimator in ("sipw", "saipw"))


def _predict(
    sample: Sample,
    plan: Plan,
    solver: Solver,
    people: Population,
    side: int,
    failures: list[Finding],
    warnings: list[Finding],
) -> Floats:
    """The working model of one arm, fitted within the population."""
    model = f"the working model of arm {quoted(sample.assignment.arms[people.pair[side]])} in {people.name}"
    design = np.concatenate([np.ones_like(sample.outcome)[:, None], sample.covariates.values], axis=1)
    rows = people.assigned[:, side]
    fit = fit_glm(design, 1, sample.outcome, rows, plan.family, plan.link, solver)
    saturated, crowded = model_size((~fit.aliased[:, 1:]).sum(axis=1), 1, rows.sum(axis=1), model)
    failures += [saturated, fit.not_converged(model)]
    warnings += aliased_columns(fit.aliased[:, 1:], list(map(quoted, sample.covariates.names)), model)
    warnings += [*separation(design, fit, rows, plan.family, plan.link, model), crowded]
    return np.where(people.member, fitted_means(design, fit, plan.link), 0.0)


def _naive(outcome: Floats, assigned: Bools) -> _Pair:
    count = assigned.sum(axis=2)
    value = np.einsum("rsn,rn->rs", assigned, outcome) / count
    influence = assigned * (outcome[:, None] - value[..., None]) / count[..., None]
    return _Pair(value, _EYE * (_sums(influence, influence) * count / (count - 1))[..., None], influence)


def _weighted(outcome: Floats, predictions: Floats, people: Population, stabilized: bool) -> _Pair:
    member, weights = people.member[:, None], people.weights
    n, total = member.sum(axis=2), weights.sum(axis=2)
    average = (predictions * member).sum(axis=2) / n
    centred = (predictions - average[..., None]) * member
    residuals = outcome[:, None] - predictions
    delta = _sums(weights, residuals) / (total if stabilized else n)
    terms = weights * (residuals - delta[..., None] if stabilized else residuals)
    if not stabilized and people.weights_before_loss is not weights:  # the share that stayed is itself an estimate
        terms += (people.weights_before_loss - weights) * (_sums(weights, residuals) / total)[..., None]
    sigma = _EYE * (_sums(terms, terms) / n)[..., None] + _lambda(outcome, centred, weights / total[..., None])
    if not stabilized:
        sigma -= delta[:, :, None] * delta[:, None]
        terms -= member * delta[..., None]
    return _Pair(average + delta, sigma / n[..., None], (terms + centred) / n[..., None])


def _lambda(outcome: Floats, predictions: Floats, shares: Floats) -> Floats:
    """S1.4's Lambda, with weights that sum to 1 in each arm. As printed it would change with the outcome's origin."""
    deviations = shares * (outcome[:, None] - np.einsum("rsn,rn->rs", shares, outcome)[..., None])
    with_outcome = deviations @ transposed(predictions)  # [s, t]: in arm s, between the outcome and prediction t
    means = shares @ transposed(predictions)
    own = _sums(shares * predictions, predictions) - np.einsum("rss->rs", means) ** 2
    shared = np.einsum("rsn,rn->rs", shares, predictions[:, 0] * predictions[:, 1]) - means.prod(axis=2)
    spread = _EYE * own[..., None] + (1 - _EYE) * shared.mean(axis=1)[:, None, None]
    return with_outcome + transposed(with_outcome) - spread


def _post_stratified(outcome: Floats, predictions: Floats, people: Population, strata: PostStrata) -> _Pair:
    member, assigned = np.broadcast_to(people.member[:, None], people.assigned.shape), people.assigned
    n = people.member.sum(axis=1)[:, None]
    size = per_patient(group_sums(strata.group, strata.count, people.member), strata.group)[:, None]
    in_arm = ratio_or_zero(size, strata.weights)
    residuals = outcome[:, None] - predictions
    shift = _stratum_means(residuals, assigned, strata)
    value = ((predictions + shift) * member).sum(axis=2) / n

    # These weights turn a sum over patients into a size-weighted mean of the strata's sample covariances.
    within_arm, within_stratum = assigned * ratio_or_zero(size, in_arm - 1), member * ratio_or_zero(size, size - 1)
    centred = predictions - _stratum_means(predictions, member, strata)
    outcome_means = _stratum_means(np.broadcast_to(outcome[:, None], assigned.shape), assigned, strata)
    with_outcome = (within_arm * (outcome[:, None] - outcome_means)) @ transposed(centred)
    between = member * (outcome_means - ((outcome_means * member).sum(axis=2) / n)[..., None])
    sigma = (
        _EYE * _sums(within_arm * strata.weights, (residuals - shift) ** 2)[..., None]
        + with_outcome
        + transposed(with_outcome)
        - (within_stratum * centred) @ transposed(centred)
    ) / n[..., None] + between @ transposed(between) / (n[..., None] - 1)
    influence = strata.weights * (residuals - shift) + member * (predictions + shift - value[..., None])
    return _Pair(value, sigma / n[..., None], influence / n[..., None])


def _stratum_means(values: Floats, rows: Bools, strata: PostStrata) -> Floats:
    """(R, 2, n): for each patient, the mean of `values` over the `rows` in their post-stratum."""
    means = np.empty(values.shape)
    for side in (0, 1):
        totals = group_sums(strata.group, strata.count, values[:, side] * rows[:, side])
        means[:, side] = per_patient(
            ratio_or_zero(totals, group_sums(strata.group, strata.count, rows[:, side])), strata.group
        )
    return means


def _sums(left: Floats, right: Floats) -> Floats:
    return np.einsum("rsn,rsn->rs", left, right)


def _joint_covariance(pairs: list[_Pair], influence: Floats, measure: str) -> Floats:
    """Each comparison's own covariance, joined so that the effects have the correlations of their influences."""
    joint = influence @ transposed(influence)
    for index, pair in enumerate(pairs):
        block, gradient = slice(2 * index, 2 * index + 2), on_scale(pair.value, measure)[1] * [1, -1]
        own, empirical = (
            np.einsum("rs,rst,rt->r", gradient, v, gradient) for v in (pair.covariance, joint[:, block, block])
        )
        scale = np.nan_to_num(np.sqrt(ratio_or_zero(np.maximum(own, 0), empirical)))[:, None, None]
        joint[:, block] *= scale
        joint[:, :, block] *= scale
        joint[:, block, block] = pair.covariance
    return joint
