"""Joint calibration (Bannick et al.; Qian et al., section 5.2).

In each arm, the outcome is regressed linearly on the strata and on a working model's predictions under every arm. The
refitted predictions take the place of the model's own.
"""

from dataclasses import replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.predictions import Patients, Predictions


def jointly_calibrated(patients: Patients, model: Predictions | None, sample: Sample, solver: Solver) -> Predictions:
    """Calibrates a working model on the design's strata and its own predictions, or without one on the strata alone."""
    predictions = model.under_arm if model else patients.covariates.values[:, :0]
    return calibrated(patients, model, regressors(predictions, sample, sample.analysed), solver)


def regressors(predictions: Floats, sample: Sample, population: Bools) -> Covariates:
    """Builds the calibration's columns: indicators of the design's strata, and then the `predictions` (R, m, n)."""
    strata = sample.assignment.strata
    present, columns = indicators(sample.assignment.stratum, population)
    of_strata = sample.covariates.emptied().with_columns(columns, [strata.describe(s) for s in present], population)
    return of_strata.with_columns(predictions, ["a prediction"] * predictions.shape[1], population)


def indicators(group: Ints, population: Bools) -> tuple[list[int], Floats]:
    """Lists the groups found in the population, less the first, and returns their indicators (R, groups - 1, n)."""
    present = np.flatnonzero(np.bincount(group[population]))[1:]
    return present.tolist(), (group[:, None] == present[:, None]).astype(float)


def calibrated(patients: Patients, model: Predictions | None, columns: Covariates, solver: Solver) -> Predictions:
    """Refits the outcome on these columns by least squares in each arm, keeping the first model's diagnostics.

    A linear model's predictions are collinear, so dropping one is no cause for a warning. Dropping a stratum is.
    """
    name = f"the calibration of {patients.model_name}"
    refit = Glm("gaussian", "identity", True, solver)(replace(patients, covariates=columns, model_name=name))
    warnings = tuple(warning for warning in refit.warnings if not warning.message.startswith('"a prediction"'))
    if model is None:
        return replace(refit, warnings=warnings)
    slopes = model.other_slopes
    if fitted := model.linearization:
        # The refit takes the place of the intercepts, and of each linear predictor's scale.
        arms = len(patients.arms)
        slopes = np.maximum((~fitted.fit.aliased).sum(axis=1) - arms - (arms if fitted.by_arm else 1), 0)
    return Predictions(
        refit.under_arm, refit.linearization, (*model.failures, *refit.failures), (*model.warnings, *warnings), slopes
    )
