"""The sections that say when a trial is analysed and decided."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carcli import limits
from carcli.errors import quoted, suggestion
from carcli.spec.sections.fields import (
    ONE_AS_NUMBER,
    WHOLE,
    KeyProblem,
    Label,
    Patients,
    Positive,
    Section,
    one_or_more,
)

_SPENDING_FUNCTIONS = ("obrien_fleming", "pocock")


def _increasing(counts: tuple[int, ...]) -> tuple[int, ...]:
    if any(later <= earlier for earlier, later in pairwise(counts)):
        raise ValueError("must increase: each is the total so far, as in [130, 260, 390].")
    return counts


class Spent(Section):
    spent: tuple[Annotated[float, Field(ge=0, lt=0.5)], ...]
    """The alpha spent up to and including each stage or look."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if sorted(self.spent) != list(self.spent):
            raise KeyProblem("spent", "must not fall: each is the total so far, as in [0.001, 0.01, 0.025].")
        return self


def _spending(given: Any) -> Any:
    if isinstance(given, dict):
        return Spent.model_validate(given)
    if given not in (None, "none", *_SPENDING_FUNCTIONS) and not isinstance(given, Spent):
        hint = suggestion(str(given), _SPENDING_FUNCTIONS)
        raise ValueError(f"must be obrien_fleming, pocock or {{spent: [...]}}, not {quoted(given)}.{hint}")
    return None if given == "none" else given


Efficacy = Literal["obrien_fleming", "pocock"] | Spent | None
Count = Annotated[int, Field(ge=1, le=limits.ROWS), WHOLE]
Counts = Annotated[tuple[Count, ...], one_or_more(int), AfterValidator(_increasing)]
PValue = Annotated[float, Field(gt=0, le=1)]
_SEVERAL = Field(min_length=2, max_length=limits.STAGES)


class Resize(Section):
    conditional_power: Annotated[float, Field(ge=0.5, lt=1)]
    """The chance of success to aim for, at the best kept arm's estimate."""
    at_most: Patients
    """The largest size of the last stage."""


class _Interims(Section):
    """What stages and looks share."""

    def _check_lengths(self, count: int, efficacy: Efficacy, **by_interim: tuple[float, ...] | None) -> None:
        for key, values in by_interim.items():
            if values is not None and len(values) not in (1, count - 1):
                raise KeyProblem(
                    key, f"has {len(values)} values. Give one, or one for each of the {count - 1} interims."
                )
        if isinstance(efficacy, Spent) and len(efficacy.spent) != count:
            raise KeyProblem("efficacy", f"spends alpha {len(efficacy.spent)} times, but {count} analyses are planned.")


def _at_interim(values: tuple[Any, ...] | None, number: int) -> Any:
    return values[min(number, len(values)) - 1] if values else None


class Stages(_Interims):
    column: Label = "stage"
    """The column that holds 1, 2 and so on."""
    sizes: Annotated[tuple[Patients, ...], _SEVERAL] | None = None
    """The planned number of patients in each of two to five stages."""
    select: Literal["max_z", "max_estimate"] = "max_z"
    """How arms are ranked at an interim, on all their patients so far."""
    keep: Annotated[tuple[Count, ...], one_or_more(int), ONE_AS_NUMBER] = (1,)
    """How many experimental arms go on: one number, or one for each interim. 1 by default."""
    futility: Annotated[tuple[PValue, ...], one_or_more(float), ONE_AS_NUMBER] | None = None
    """Stop if the p-value so far is above this: one number, or one for each interim. It is non-binding."""
    intersection: Literal["dunnett", "simes", "bonferroni"] = "dunnett"
    """The test of an intersection of hypotheses."""
    combination: Literal["fisher", "inverse_normal"] = "fisher"
    """How the stages' p-values are combined."""
    weights: Annotated[tuple[Positive, ...], _SEVERAL] | None = None
    """inverse_normal: scaled so that their squares sum to 1. By default the square roots of the planned shares."""
    efficacy: Annotated[Efficacy, BeforeValidator(_spending)] = None
    """inverse_normal: how alpha is spent, so that an arm can stop early. By default none can."""
    resize: Resize | None = None
    """Lets the last stage grow."""

    @property
    def count(self) -> int:
        return len(self.sizes or self.weights or (1, 2))

    @property
    def labels(self) -> list[str]:
        """The values of the stage column."""
        return [str(number) for number in range(1, self.count + 1)]

    def kept_after(self, stage: int) -> int:
        return _at_interim(self.keep, stage)

    def futility_after(self, stage: int) -> float | None:
        return _at_interim(self.futility, stage)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights and len(self.weights) != self.count:
            raise KeyProblem("weights", f"has {len(self.weights)} values for {self.count} stages. Give one for each.")
        self._check_lengths(self.count, self.efficacy, keep=self.keep, futility=self.futility)
        if any(later > earlier for earlier, later in pairwise(self.keep)):
            raise KeyProblem("keep", "must not rise, because an arm cannot return.")
        if self.efficacy and self.combination == "fisher":
            raise KeyProblem("efficacy", "has no boundaries for Fisher's combination. Add combination: inverse_normal.")
        if self.resize and not self.sizes:
            raise KeyProblem("resize", "needs the planned sizes. Add them, as in sizes: [300, 300].")
        if self.resize and self.sizes and self.resize.at_most < self.sizes[-1]:
            raise KeyProblem("resize", f"at_most is the last stage's size, so it must be at least {self.sizes[-1]:,}.")
        return self


class Looks(_Interims):
    events: Annotated[Counts, Field(max_length=limits.LOOKS)] = ()
    """For a time to event: the planned number of events at each look, the last included."""
    patients: Annotated[Counts, Field(max_length=limits.LOOKS)] = ()
    """For other outcomes: the planned number of patients with an outcome at each look."""
    held: Counts = ()
    """The counts at the looks already taken. The data are the next look."""
    held_z: Annotated[tuple[float, ...], one_or_more(float)] = ()
    """Their z statistics, positive for benefit. They are plotted, and checked against their boundaries."""
    efficacy: Annotated[Efficacy, BeforeValidator(_spending)] = None
    """How alpha is spent. By default all of it is kept for the last look."""
    futility: Annotated[tuple[PValue, ...], one_or_more(float), ONE_AS_NUMBER] | None = None
    """Stop if the look's p-value is above this: one number, or one for each interim. It is non-binding."""

    @property
    def planned(self) -> tuple[int, ...]:
        return self.events or self.patients

    @property
    def unit(self) -> str:
        return "events" if self.events else "patients"

    def futility_after(self, look: int) -> float | None:
        return _at_interim(self.futility, look)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.events) == bool(self.patients):
            raise KeyProblem(
                "events", "give the planned events, as in [130, 260, 390], or the patients; one of the two."
            )
        self._check_lengths(len(self.planned), self.efficacy, futility=self.futility)
        if len(self.held) >= len(self.planned):
            problem = f"makes these data look {len(self.held) + 1}, but only {len(self.planned)} are planned."
            raise KeyProblem("held", f"{problem} List only the looks before this one.")
        if self.held and self.held[-1] >= self.planned[-1]:
            problem = f"{self.held[-1]:,} reached the planned final count, so that look was the last."
            raise KeyProblem("held", f"{problem} List only the looks before this one.")
        if self.held_z and len(self.held_z) != len(self.held):
            raise KeyProblem("held_z", f"has {len(self.held_z)} values for the {len(self.held)} looks in held.")
        return self
