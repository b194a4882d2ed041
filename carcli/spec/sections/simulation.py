"""The `simulation` section."""

from typing import Annotated, Literal

from pydantic import Field

from carcli import limits
from carcli.spec.sections.design import Design
from carcli.spec.sections.fields import (
    ONE_AS_NUMBER,
    WHOLE,
    Expression,
    Label,
    Patients,
    Section,
    Seed,
    one_or_more,
    shorthand,
)

Parameter = Annotated[float, Field(ge=-1e100, le=1e100)]

Designs = Annotated[tuple[Annotated[Design, shorthand("method", Design)], ...], one_or_more(str | Design)]


class Simulation(Section):
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES), WHOLE] = 10_000
    """How many trials are simulated for each scenario, design and size."""
    seed: Seed = 1
    """The seed from which every random number of the simulation comes."""
    n: Annotated[tuple[Patients, ...], one_or_more(int)] = ()
    """One or more trial sizes. With stages, each is a total that is split in proportion to `stages.sizes`."""
    designs: Designs = ()
    """The designs to compare; `design` by default."""
    baseline_from: Label | None = None
    """A data file whose rows are resampled to give the patients' baseline columns."""
    baseline: dict[Label, Expression] = {}
    """Expressions for the columns that are drawn before allocation, in order."""
    entry: Expression | None = None
    """With `looks`: the calendar time at which a patient enters, in the outcome's unit. By default 0."""
    delay: Annotated[tuple[Annotated[float, Field(ge=0, le=1e100)], ...], one_or_more(float), ONE_AS_NUMBER] | None = (
        None
    )
    """With `looks`: the delay from entry to an outcome that is not a time. One number, or one for each visit."""
    response: dict[Label, Expression] = {}
    """Expressions for the columns that are drawn after allocation, in order."""
    scenarios: dict[Label, dict[Label, Parameter | tuple[Parameter, ...]] | None] = {}
    """Named sets of parameters. A list has one value for each arm; a number is a constant."""
    truth: dict[Label, Expression] = {}
    """Expressions that replace columns when true effects are computed, so that nothing is missing or censored."""
    imbalance_covariance: Literal["once", "each_replicate"] = "once"
    """Whether the bootstrap runs once for each design and size, or in every trial."""
