"""Estimators for the concurrently eligible population (Qian et al., section 4), one comparison at a time.

Each is an average of predictions plus a weighted average of residuals. `two_means.py` has the formulas.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from carcli.arrays import Floats, ratio_or_zero, transposed
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import constant_outcome, too_few, undefined_ratio
from carcli.estimation.estimate import Comparison, Diagnostic, Estimate, Mean, on_scale, side_by_side
from carcli.estimation.models.calibration import calibrated, indicators, regressors
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.estimation.platform.populations import Population, population, post_strata
from carcli.estimation.platform.two_means import (
    TwoMeans,
    finite_sample,
    plain_means,
    post_stratified_means,
    weighted_means,
)
from carcli.spec.catalog.outcome_types import Measure
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import POST_STRATUM

# From a population and the predictions (R, 2, n) for it, the two means and whatever rules them out.
_PairEstimator = Callable[[Population, Floats], tuple[TwoMeans, tuple[Diagnostic, ...]]]


def naive(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    estimate = _each_pair(sample, plan, solver, lambda people, _: (plain_means(sample.outcome, people), ()))
    message = "the naive estimator is biased whenever probabilities differ between patients. Use saipw."
    return replace(estimate, warnings=(Diagnostic("biased_estimator", message, np.ones(len(sample.outcome), bool)),))


def aipw(sample: Sample, plan: Plan, solver: Solver, stabilized: bool = False) -> Estimate:
    def means(people: Population, predictions: Floats) -> tuple[TwoMeans, tuple[Diagnostic, ...]]:
        failures = people.failures
        strata = None
        if plan.platform.calibrate:  # equation 7
            strata = post_strata(sample, plan, people)
            predictions = predictions + strata.means(sample.outcome[:, None] - predictions, people.assigned)
            failures += strata.failures
        return replace(weighted_means(sample.outcome, predictions, people, stabilized), strata=strata), failures

    return _each_pair(sample, plan, solver, means)


def saipw(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return aipw(sample, plan, solver, stabilized=True)


def adjusted_post_stratified(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    def means(people: Population, predictions: Floats) -> tuple[TwoMeans, tuple[Diagnostic, ...]]:
        strata = post_strata(sample, plan, people)
        return post_stratified_means(sample.outcome, predictions, people, strata), strata.failures

    return _each_pair(sample, plan, solver, means)


# These are declared not to adjust, so their predictions are 0.
ipw = aipw
sipw = saipw
post_stratified = adjusted_post_stratified


def _each_pair(sample: Sample, plan: Plan, solver: Solver, estimate_pair: _PairEstimator) -> Estimate:
    """The parameters are two means for each comparison. Arms are assigned independently, so no design term follows."""
    failures = [constant_outcome(sample, plan)]
    warnings = list[Diagnostic]()
    pairs = list[TwoMeans]()
    comparisons = list[Comparison]()
    means = list[Mean]()
    finite = []
    for index, arms in enumerate(plan.pairs):
        people = population(sample, plan, arms)
        labels = [sample.assignment.arms[arm] for arm in arms]
        within = f" in the population of {people.name}"
        counts = people.assigned.sum(axis=2)
        totals = np.einsum("rsn,rn->rs", people.assigned, sample.outcome)
        failures += too_few(counts, labels, within)
        models = _models(sample, plan, solver, people) if plan.estimator.adjusts else []
        predictions = _in_population(models, people) if models else np.zeros(people.assigned.shape)
        failures += [failure for model in models for failure in model.failures]
        warnings += [warning for model in models for warning in model.warnings]
        pair, pair_failures = estimate_pair(people, predictions)
        pairs.append(pair)
        finite.append(finite_sample(pair, people, models or [None, None]))
        failures += pair_failures
        no_effect = sum(undefined_ratio(totals, counts, labels, plan, within), ())
        positions = (2 * index, 2 * index + 1)
        comparisons.append(Comparison(*arms, people.member.sum(axis=1), means=positions, no_effect=no_effect))
        means += [Mean(arm, positions[side], counts[:, side], index) for side, arm in enumerate(arms)]
    value = np.concatenate([pair.value for pair in pairs], axis=1)
    influence = np.concatenate([pair.influence for pair in pairs], axis=1)
    covariance = _joint_covariance(pairs, influence, plan.measure)
    return Estimate(
        value,
        covariance,
        influence,
        tuple(comparisons),
        tuple(means),
        tuple(failures),
        tuple(warnings),
        side_by_side(finite),
    )


def _models(sample: Sample, plan: Plan, solver: Solver, people: Population) -> list[Predictions]:
    """One in each of the two arms."""
    covariates = sample.covariates
    sides = []
    if sample.adjusts_for_post_strata:
        present, columns = indicators(post_strata(sample, plan, people).group, people.member)
        covariates = covariates.with_columns(columns, [f"{POST_STRATUM}={h + 1}" for h in present], people.member)
    for side, arm in enumerate(people.pair):
        label = sample.assignment.arms[arm]
        one_arm = np.zeros_like(sample.assignment.arm)
        name = f"the working model of arm {quoted(label)} in {people.name}"
        sides.append(Patients((label,), one_arm, covariates, sample.outcome, people.assigned[:, side], name))
    models = [working_model(plan, solver)(patients) for patients in sides]
    if not plan.model.calibrate:
        return models
    # Condition (5) holds within post-strata, so each has its own slopes on the predictions (S3.11).
    both = _in_population(models, people)
    _, others = indicators(post_strata(sample, plan, people).group, people.member)
    both -= (both.sum(axis=2) / people.member.sum(axis=1, keepdims=True))[..., None]
    slopes = np.concatenate([both, *(both * others[:, h, None] for h in range(others.shape[1]))], axis=1)
    refit_on = regressors(slopes if covariates.names else slopes[:, :0], sample, plan, people.member)
    return [calibrated(patients, model, refit_on, solver) for patients, model in zip(sides, models, strict=True)]


def _in_population(models: list[Predictions], people: Population) -> Floats:
    return np.stack([np.where(people.member, model.under_arm[:, 0], 0.0) for model in models], axis=1)


def _joint_covariance(pairs: list[TwoMeans], influence: Floats, measure: Measure) -> Floats:
    """Each comparison's own covariance, joined so that the effects have the correlations of their influences."""
    joint = influence @ transposed(influence)
    for index, pair in enumerate(pairs):
        block = slice(2 * index, 2 * index + 2)
        gradient = on_scale(pair.value, measure)[1] * [1, -1]
        published = np.einsum("rs,rst,rt->r", gradient, pair.covariance, gradient)
        empirical = np.einsum("rs,rst,rt->r", gradient, joint[:, block, block], gradient)
        scale = np.nan_to_num(np.sqrt(ratio_or_zero(np.maximum(published, 0), empirical)))[:, None, None]
        joint[:, block] *= scale
        joint[:, :, block] *= scale
        joint[:, block, block] = pair.covariance
    return joint
