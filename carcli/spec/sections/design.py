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
    """The column to balance, without cutting it."""
    mean: Annotated[float, Field(ge=-1e100, le=1e100)] | None = None
    """Its expected mean. `carcli check` suggests this and the SD from data."""
    sd: Annotated[float, Field(ge=1e-100, le=1e100)] | None = None
    """Its expected standard deviation."""
    weight: Positive = 1
    """What it counts for, on the scale of `weights`."""


class Urn(Section):
    initial: Annotated[int, Field(ge=0, le=10_000), WHOLE] = 1
    """The balls of each arm at the start."""
    added: Annotated[int, Field(ge=1, le=10_000), WHOLE] = 1
    """The balls of every other arm added after a draw."""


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
    """strpb: twice the sum of the ratio by default. With several, each block's size is drawn at random."""
    p: Annotated[float, Field(gt=0, le=1)] = 0.85
    """ps, hh, biased_coin: the chance of the arm that balances best."""
    weights: Weights = Weights()
    """ps, hh: what each kind of imbalance counts for."""
    continuous: Annotated[
        tuple[Annotated[Measurement, shorthand("column", Measurement)], ...],
        Field(max_length=limits.MEASUREMENTS),
        one_or_more(str | Measurement),
    ] = ()
    """ps, hh: measurements whose mean and spread are balanced too."""
    urn: Urn = Urn()
    """urn: Wei's urn."""
    probabilities: Label | tuple[dict[Label, Label], ...] | None = None
    """platform: a file or inline rows, with a column for each stratum and for each arm or sub-study."""
    substudies: dict[Label, SubStudy] = {}
    """platform: the arms of each sub-study, as a list or with their ratio."""
    propensity: Literal["known", "estimated"] = "known"
    """platform: whether weights use the table's probabilities or each stratum's observed shares."""
