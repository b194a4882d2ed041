"""Each arm's rate: its standardized mean count over its standardized mean exposure.

Exposure follows randomization, so it is an outcome here, and never enters a prediction.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import per_patient
from carcli.data.sample import Sample
from carcli.errors import quoted
from carcli.estimation.checks import with_outcome_checks
from carcli.estimation.estimate import Estimate, diagnostics, side_by_side
from carcli.estimation.means.standardized import predictions_for, standardize
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Predictions
from carcli.spec.plan import Plan


def rates(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    assert sample.exposure is not None
    arm = sample.assignment.arm
    of_exposure = replace(sample, outcome=sample.exposure)
    count_model = predictions_for(sample, plan, solver)
    exposure_model = predictions_for(of_exposure, replace(plan, family="gaussian", link="identity"), solver)
    counts = standardize(sample, count_model)
    exposures = standardize(of_exposure, exposure_model)
    rate = counts.value / exposures.value
    exposure = exposures.value

    # By the delta method, the rate varies as the mean of (count - rate * exposure) / mean exposure.
    excess = (sample.outcome - per_patient(rate, arm) * sample.exposure) / per_patient(exposure, arm)
    model = None
    if count_model and exposure_model:
        model = Predictions((count_model.under_arm - rate[..., None] * exposure_model.under_arm) / exposure[..., None])
    linearized = standardize(replace(sample, outcome=excess), model)
    assert counts.finite_sample and exposures.finite_sample
    identity = np.eye(rate.shape[1])
    gradient = np.concatenate([identity / exposure[..., None], -identity * (rate / exposure)[..., None]], axis=2)
    patients = sample.outcomes_by_arm
    unexposed = [f"arm {quoted(name)} has no exposure. Check outcome.exposure." for name in sample.assignment.arms]
    estimate = replace(
        linearized,
        value=rate,
        means=tuple(replace(mean, exposure=(exposure * patients)[:, mean.arm]) for mean in linearized.means),
        failures=(*diagnostics("no_exposure", ~(exposure > 0), unexposed), *counts.failures, *exposures.failures),
        warnings=counts.warnings,
        finite_sample=side_by_side([counts.finite_sample, exposures.finite_sample]).combined(gradient),
    )
    return with_outcome_checks(estimate, sample, plan)
