"""The `design` section as written. `spec/scheme.py` fills in its defaults."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from carcli import limits
from carcli.spec.sections.fields import WHOLE, Label, Positive, Scalar, Section, one_or_more, shorthand

Method = Literal["cr", "strpb", "ps", "hh", "biased_coin", "urn", "platform"]

Weight = Annotated[float, Field(ge=0, le=1e9)]


class Weights(Section):
    overall: Weight | None = None
    """hh: the weight of the overall imbalance; 0.2 by default."""
    stratum: Weight | None = None
    """hh: the weight of the imbalance in the patient's stratum; 0.3 by default."""
    margins: Annotated[tuple[Weight, ...], one_or_more(float)] | None = None
    """ps, hh: one weight for each factor. By default they share 1 (ps) or 0.5 (hh) equally."""


class Measurement(Section):
    column: Label
    """The continuous covariate to balance, without cutting it."""
    mean: Annotated[float, Field(ge=-1e100, le=1e100)] | None = None
    """Its expected mean. `carcli check` suggests this and the SD from data."""
    sd: Annotated[float, Field(ge=1e-100, le=1e100)] | None = None
    """Its expected standard deviation."""
    weight: Positive = 1
    """The weight of its imbalance, on the same scale as `weights`."""


class Urn(Section):
    initial: Annotated[int, Field(ge=0, le=10_000), WHOLE] = 1
    """The number of balls for each arm at the start."""
    added: Annotated[int, Field(ge=1, le=10_000), WHOLE] = 1
    """The number of balls that are added for every other arm after a draw."""


def _equal_shares(given: Any) -> Any:
    return {str(arm): 1 for arm in given} if isinstance(given, list | tuple) else given


def _split_ratio(given: Any) -> Any:
    return given.split(":") if isinstance(given, str) else given


SubStudy = Annotated[
    dict[Label, Positive],
    Field(min_length=1),
    BeforeValidator(_equal_shares, json_schema_input_type=list[Scalar] | dict[str, float]),
]

Ratio = Annotated[tuple[Positive, ...], BeforeValidator(_split_ratio, json_schema_input_type=list[float] | str)]

BlockSize = Annotated[int, Field(ge=2, le=limits.BLOCK_SIZE), WHOLE]


class Design(Section):
    name: Label | None = None
    """The design's name in a simulation; its method by default."""
    method: Method | None = None
    """How patients are allocated."""
    ratio: Ratio | None = None
    """The allocation ratio, one number for each arm; equal by default."""
    block_sizes: Annotated[tuple[BlockSize, ...], Field(min_length=1, max_length=20), one_or_more(int)] | None = None
    """strpb: the block size, by default twice the sum of the ratio. Given several, each block draws one."""
    p: Annotated[float, Field(gt=0, le=1)] = 0.85
    """ps, hh, biased_coin: the probability of choosing the arm that would leave the least imbalance."""
    weights: Weights = Weights()
    """ps, hh: the weights of the overall, within-stratum and marginal imbalances."""
    continuous: Annotated[
        tuple[Annotated[Measurement, shorthand("column", Measurement)], ...],
        Field(max_length=limits.MEASUREMENTS),
        one_or_more(str | Measurement),
    ] = ()
    """ps, hh: continuous covariates whose mean and variance are also balanced."""
    urn: Urn = Urn()
    """urn: the settings of Wei's urn design."""
    probabilities: Label | tuple[dict[Label, Label], ...] | None = None
    """platform: the allocation probabilities, as a file or as rows, by stratum and by arm or sub-study."""
    substudies: dict[Label, SubStudy] = {}
    """platform: the arms of each sub-study, as a list or with their ratio."""
    propensity: Literal["known", "estimated"] = "known"
    """platform: whether weights use the known probabilities or each stratum's observed allocation proportions."""
