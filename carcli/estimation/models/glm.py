"""A generalized linear model with an intercept for each arm, as a working model."""

from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, any_along, group_sums, per_patient
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size
from carcli.estimation.estimate import Diagnostic
from carcli.estimation.models.glm_fitting import Solver, arm_design, fit_glm, predict_every_arm, separation
from carcli.estimation.models.linearization import Linearization
from carcli.estimation.models.predictions import Patients, Predictions


@dataclass(frozen=True)
class Glm:
    """Calling it fits the model to some patients, and predicts the outcome of each of them under every arm."""

    family: str
    link: str
    by_arm: bool  # whether each arm has its own slopes
    solver: Solver

    def __call__(self, patients: Patients) -> Predictions:
        """Fits the model, and predicts each patient's outcome under every arm."""
        arms = len(patients.arms)
        covariates = patients.covariates.values
        name = patients.model_name
        by_arm = self.by_arm and arms > 1
        used = patients.weights > 0
        design = arm_design(patients.arm, arms, covariates, by_arm)
        fit = fit_glm(design, arms, patients.outcome, patients.weights, self.family, self.link, self.solver)
        # Some fits cannot reach an arm that has no events, or only events. Its outcomes are then their own predictions.
        edge = _arms_at_edge(patients, self.family) if not fit.converged.all() else np.full((1, arms), np.nan)
        is_flat = ~np.isnan(edge) & ~fit.converged[:, None]
        if is_flat.any():
            weights = patients.weights * ~per_patient(is_flat, patients.arm)
            fit = fit_glm(design, arms, patients.outcome, weights, self.family, self.link, self.solver)
            fit = replace(fit, converged=fit.converged | is_flat.all(axis=1))
        predictions = predict_every_arm(fit.coefficients, arms, covariates, self.link)
        if is_flat.any():
            predictions = np.where(is_flat[..., None], edge[..., None], predictions)

        is_aliased = fit.aliased[:, arms:]
        slopes = list(map(quoted, patients.covariates.names))
        if by_arm:
            slopes = [f"{slope} in arm {quoted(arm)}" for arm in patients.arms for slope in slopes]
            saturated, crowded = _size_in_tightest_arm(patients, ~is_aliased)
        else:
            saturated, crowded = model_size((~is_aliased).sum(axis=1), arms, used.sum(axis=1), name)
        data = (patients.arm, covariates, design, patients.outcome, patients.weights)
        return Predictions(
            predictions,
            Linearization(self.family, self.link, by_arm, *data, predictions, fit, is_flat),
            failures=(saturated, fit.not_converged(name)),
            warnings=(
                *aliased_columns(is_aliased & ~any_along(is_flat, 1)[:, None], slopes, name),
                *separation(predictions, patients.arm, used, self.family, name),
                crowded,
            ),
        )


def _size_in_tightest_arm(patients: Patients, has_slope: Bools) -> tuple[Diagnostic, Diagnostic]:
    """Applies `model_size` to the arm that has the fewest patients to spare over its own slopes."""
    arms = len(patients.arms)
    replicates = np.arange(len(has_slope))
    counts = group_sums(patients.arm, arms, patients.weights > 0)
    slopes = has_slope.reshape(len(has_slope), arms, -1).sum(axis=2)
    tightest = (counts - slopes).argmin(axis=1)
    return model_size(slopes[replicates, tightest], 1, counts[replicates, tightest], f"{patients.model_name} of an arm")


def _arms_at_edge(patients: Patients, family: str) -> Floats:
    """Gives (R, arms) 0 or 1 where every outcome in the arm is that end of the family's range, and otherwise NaN."""

    def is_all(value: float) -> Bools:
        return group_sums(patients.arm, len(patients.arms), (patients.weights > 0) & (patients.outcome != value)) == 0

    return np.where(is_all(0), 0.0, np.where(is_all(1) & (family == "binomial"), 1.0, np.nan))
