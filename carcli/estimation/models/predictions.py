"""What a working model is: a function from patients to every arm's predictions."""

from collections.abc import Callable
from dataclasses import dataclass

from carcli.arrays import Floats, Ints, Numbers
from carcli.data.covariates import Covariates
from carcli.data.sample import Sample
from carcli.estimation.estimate import Diagnostic
from carcli.estimation.models.linearization import Linearization


@dataclass(frozen=True)
class Patients:
    """A working model's data, as arrays (R, n). It is fitted to those with a positive weight, and predicts all."""

    arms: tuple[str, ...]
    arm: Ints
    covariates: Covariates
    outcome: Floats
    weights: Numbers
    model_name: str = "the working model"  # for messages

    @classmethod
    def of(cls, sample: Sample, weights: Numbers) -> "Patients":
        """Takes a sample's arms, covariates and outcome, to be fitted with these weights."""
        return cls(sample.assignment.arms, sample.assignment.arm, sample.covariates, sample.outcome, weights)


@dataclass(frozen=True)
class Predictions:
    """Each patient's predicted outcome under every arm, with the diagnostics of the fit."""

    under_arm: Floats  # (R, arms, n)
    linearization: Linearization | None = None  # how they depend on the outcomes, if the model has coefficients
    failures: tuple[Diagnostic, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    other_slopes: Numbers | None = None  # (R,): slopes fitted to the same outcomes, beyond the linearization's


WorkingModel = Callable[[Patients], Predictions]
