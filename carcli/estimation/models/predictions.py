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
    """Arrays are (R, n). Everyone is predicted, and those with a positive weight are learnt from."""

    arms: tuple[str, ...]
    arm: Ints
    covariates: Covariates
    outcome: Floats
    weights: Numbers
    model_name: str = "the working model"  # for messages

    @classmethod
    def of(cls, sample: Sample, weights: Numbers) -> "Patients":
        return cls(sample.assignment.arms, sample.assignment.arm, sample.covariates, sample.outcome, weights)


@dataclass(frozen=True)
class Predictions:
    under_arm: Floats  # (R, arms, n)
    linearization: Linearization | None = None  # how they depend on the outcomes, if the model has coefficients
    failures: tuple[Diagnostic, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    other_slopes: Numbers | None = None  # (R,): how many more were fitted to the same outcomes than it has


WorkingModel = Callable[[Patients], Predictions]
