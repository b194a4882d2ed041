"""A generalized linear model with an intercept for each arm, as a working model."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, group_sums
from carcli.errors import quoted
from carcli.estimation.checks import aliased_columns, model_size
from carcli.estimation.estimate import Finding
from carcli.estimation.glm import Solver, arm_design, fit_glm, predict_every_arm, separation
from carcli.estimation.linearization import Linearization
from carcli.estimation.working_model import Patients, Predictions


@dataclass(frozen=True)
class Glm:
    family: str
    link: str
    by_arm: bool  # whether each arm has its own slopes
    solver: Solver

    def __call__(self, patients: Patients) -> Predictions:
        arms, covariates, name = len(patients.arms), patients.covariates.values, patients.model_name
        by_arm, used = self.by_arm and arms > 1, patients.weights > 0
        design = arm_design(patients.arm, arms, covariates, by_arm)
        fit = fit_glm(design, arms, patients.outcome, patients.weights, self.family, self.link, self.solver)
        predictions = predict_every_arm(fit, arms, covariates, self.link)

        is_aliased, slopes = fit.aliased[:, arms:], list(map(quoted, patients.covariates.names))
        if by_arm:
            slopes = [f"{slope} in arm {quoted(arm)}" for arm in patients.arms for slope in slopes]
            saturated, crowded = _size_in_tightest_arm(patients, ~is_aliased)
        else:
            saturated, crowded = model_size((~is_aliased).sum(axis=1), arms, used.sum(axis=1), name)
        return Predictions(
            predictions,
            Linearization(
                self.family,
                self.link,
                by_arm,
                patients.arm,
                covariates,
                design,
                patients.outcome,
                patients.weights,
                predictions,
                fit,
            ),
            failures=(saturated, fit.not_converged(name)),
            warnings=(
                *aliased_columns(is_aliased, slopes, name),
                *separation(design, fit, used, self.family, self.link, name),
                crowded,
            ),
        )


def _size_in_tightest_arm(patients: Patients, has_slope: Bools) -> tuple[Finding, Finding]:
    arms, replicates = len(patients.arms), np.arange(len(has_slope))
    counts = group_sums(patients.arm, arms, patients.weights > 0)
    slopes = has_slope.reshape(len(has_slope), arms, -1).sum(axis=2)
    tightest = (counts - slopes).argmin(axis=1)
    return model_size(slopes[replicates, tightest], 1, counts[replicates, tightest], f"{patients.model_name} of an arm")
