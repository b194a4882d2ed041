"""The `stages` section."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from carcli import limits
from carcli.spec.sections.fields import (
    ONE_AS_NUMBER,
    KeyProblem,
    Label,
    Patients,
    Positive,
    Section,
    one_or_more,
)
from carcli.spec.sections.stopping import SPENDING, Count, Efficacy, HarmLevels, PValues, at_interim, check_lengths

_SEVERAL = Field(min_length=2, max_length=limits.STAGES)


class Resize(Section):
    conditional_power: Annotated[float, Field(ge=0.5, lt=1)]
    """The chance of success to aim for, at the best kept arm's estimate."""
    at_most: Patients
    """The largest size of the last stage."""


class Stages(Section):
    column: Label = "stage"
    """The column that holds 1, 2 and so on."""
    sizes: Annotated[tuple[Patients, ...], _SEVERAL] | None = None
    """The planned number of patients in each of two to five stages."""
    select: Literal["max_z", "max_estimate"] = "max_z"
    """How arms are ranked at an interim, on all their patients so far."""
    select_on: Label | None = None
    """The analysis by which arms are ranked, and futility and harm are judged. By default the primary."""
    keep: Annotated[tuple[Count, ...], one_or_more(int), ONE_AS_NUMBER] = (1,)
    """How many experimental arms go on: one number, or one for each interim. 1 by default."""
    drop_above: PValues | None = None
    """Drop any arm whose own p-value so far is above this. `keep` is then by default every arm."""
    futility: PValues | None = None
    """Stop if the p-value so far is above this: one number, or one for each interim. It is non-binding."""
    harm: HarmLevels | None = None
    """Stop an arm if its one-sided p-value for harm, on all its patients so far, is below this."""
    intersection: Literal["dunnett", "simes", "bonferroni"] = "dunnett"
    """The test of an intersection of hypotheses."""
    combination: Literal["fisher", "inverse_normal"] = "fisher"
    """How the stages' p-values are combined."""
    weights: Annotated[tuple[Positive, ...], _SEVERAL] | None = None
    """inverse_normal: scaled so that their squares sum to 1. By default the square roots of the planned shares."""
    efficacy: Annotated[Efficacy, SPENDING] = None
    """inverse_normal: how alpha is spent, so that an arm can stop early. By default none can."""
    resize: Resize | None = None
    """Lets the last stage grow."""

    @property
    def count(self) -> int:
        """The number of stages."""
        return len(self.sizes or self.weights or (1, 2))

    @property
    def labels(self) -> list[str]:
        """The values of the stage column."""
        return [str(number) for number in range(1, self.count + 1)]

    def kept_after(self, stage: int) -> int:
        """The most experimental arms that go on after this stage."""
        return at_interim(self.keep, stage)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.weights and len(self.weights) != self.count:
            raise KeyProblem("weights", f"has {len(self.weights)} values for {self.count} stages. Give one for each.")
        check_lengths(
            self.count,
            self.efficacy,
            keep=self.keep,
            futility=self.futility,
            harm=self.harm,
            drop_above=self.drop_above,
        )
        if any(later > earlier for earlier, later in pairwise(self.keep)):
            raise KeyProblem("keep", "must not rise, because an arm cannot return.")
        if self.efficacy and self.combination == "fisher":
            raise KeyProblem("efficacy", "has no boundaries for Fisher's combination. Add combination: inverse_normal.")
        if self.resize and not self.sizes:
            raise KeyProblem("resize", "needs the planned sizes. Add them, as in sizes: [300, 300].")
        if self.resize and self.sizes and self.resize.at_most < self.sizes[-1]:
            raise KeyProblem("resize", f"at_most is the last stage's size, so it must be at least {self.sizes[-1]:,}.")
        return self
