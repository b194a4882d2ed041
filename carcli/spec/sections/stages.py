"""The sections that say when a trial is analysed and decided."""

from typing import Annotated, Literal

from pydantic import Field

from carcli.spec.fields import (
    WHOLE,
    Label,
    Patients,
    Positive,
    Section,
)


class Stages(Section):
    column: Label = "stage"
    """The column that holds 1 or 2."""
    sizes: tuple[Patients, Patients] | None = None
    """The planned number of patients in each stage."""
    select: Literal["max_z", "max_estimate"] = "max_z"
    """How arms are ranked at the interim."""
    keep: Annotated[int, Field(ge=1), WHOLE] = 1
    """How many experimental arms go on."""
    futility: Annotated[float, Field(gt=0, le=1)] | None = None
    """Stop if the stage 1 p-value is above this. It is non-binding."""
    intersection: Literal["dunnett", "simes", "bonferroni"] = "dunnett"
    """The test of an intersection of hypotheses."""
    combination: Literal["fisher", "inverse_normal"] = "fisher"
    """How the two stages' p-values are combined."""
    weights: tuple[Positive, Positive] | None = None
    """inverse_normal: scaled so that their squares sum to 1. By default the square roots of the planned shares."""

    @property
    def count(self) -> int:
        return len(self.sizes or self.weights or (1, 2))

    @property
    def labels(self) -> list[str]:
        """The values of the stage column."""
        return [str(number) for number in range(1, self.count + 1)]
