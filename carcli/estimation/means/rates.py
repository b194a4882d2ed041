"""Each arm's marginal rate, which is its standardized mean count over its standardized mean exposure.

Exposure is known only after randomization, so it is treated as an outcome and never enters a prediction.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Floats, per_patient
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, diagnostics, side_by_side
from carcli.estimation.means.standardized import predictions_for, standardize
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Predictions
from carcli.spec.plan import Plan


def rates(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """Estimates each arm's rate, with the plan's working model for the count and a linear one for the exposure."""
    assert sample.exposure is not None
    linear = replace(plan, family="gaussian", link="identity")
    count_model = predictions_for(sample, plan, solver)
    exposure_model = predictions_for(replace(sample, outcome=sample.exposure), linear, solver)
    return with_outcome_checks(_rates(sample, sample.exposure, count_model, exposure_model), sample, plan)


def _rates(
    sample: Sample, time: Floats, count_model: Predictions | None, exposure_model: Predictions | None
) -> Estimate:
    """Divides the g-computation estimate of the mean count by that of the mean `time` at risk (R, n)."""
    arm = sample.assignment.arm
    counts = standardize(sample, count_model)
    exposures = standardize(replace(sample, outcome=time), exposure_model)
    exposure = exposures.value
    rate = counts.value / exposure

    # By the delta method, the rate varies as the mean of (count - rate * exposure) / mean exposure.
    excess = (sample.outcome - per_patient(rate, arm) * time) / per_patient(exposure, arm)
    model = None
    if count_model and exposure_model:
        model = Predictions((count_model.under_arm - rate[..., None] * exposure_model.under_arm) / exposure[..., None])
    linearized = standardize(replace(sample, outcome=excess), model)
    assert counts.finite_sample and exposures.finite_sample
    identity = np.eye(rate.shape[1])
    gradient = np.concatenate([identity / exposure[..., None], -identity * (rate / exposure)[..., None]], axis=2)
    patients = sample.outcomes_by_arm
    unexposed = [f"arm {quoted(name)} has no exposure. Check outcome.exposure." for name in sample.assignment.arms]
    return replace(
        linearized,
        value=rate,
        means=tuple(replace(mean, exposure=(exposure * patients)[:, mean.arm]) for mean in linearized.means),
        failures=(*diagnostics("no_exposure", ~(exposure > 0), unexposed), *counts.failures, *exposures.failures),
        warnings=counts.warnings,
        finite_sample=side_by_side([counts.finite_sample, exposures.finite_sample]).combined(gradient),
    )
