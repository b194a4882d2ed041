"""The `assume` section as written. `sizing/assumptions.py` checks it against an analysis."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from carcli import limits
from carcli.spec.sections.fields import WHOLE, Label, Patients, Positive, Section, one_or_more


def _not_a_percentage(given: Any) -> Any:
    percent = 0.0
    with suppress(ValueError, TypeError):
        percent = float(given.removesuffix("%") if isinstance(given, str) else given)
    if 1 < percent <= 100 or (percent and isinstance(given, str) and given.endswith("%")):
        raise ValueError(f"must be a proportion. For {percent:g}%, write {percent / 100:g}.")
    return given


_NO_PERCENTAGE = BeforeValidator(_not_a_percentage)
Proportion = Annotated[float, Field(ge=0, lt=1), _NO_PERCENTAGE]
Probability = Annotated[float, Field(ge=1e-9, lt=1), _NO_PERCENTAGE]
Amount = Annotated[float, Field(ge=1e-9, le=1e9)]
Time = Annotated[float, Field(ge=0, le=1e9)]


class Dropout(Section):
    share: Proportion
    """The proportion of patients who would drop out."""
    by: Positive
    """The time by which that proportion would have dropped out, at a constant hazard."""


def _dropout(given: Any) -> Any:
    return Dropout.model_validate(given) if isinstance(given, dict) else given


class Assume(Section):
    power: Probability | None = None
    """The power to reach; 0.9 by default. Leave it out, and give the size, to find the power."""
    means: Annotated[tuple[Annotated[float, Field(ge=-1e12, le=1e12)], ...], one_or_more(float)] = ()
    """continuous: each arm's mean, the control first."""
    sd: Amount | None = None
    """continuous: the standard deviation within an arm."""
    proportions: Annotated[tuple[Probability | Literal["pilot"], ...], one_or_more(float)] = ()
    """binary: each arm's proportion. The control's may be the word pilot."""
    rates: Annotated[tuple[Amount | Literal["pilot"], ...], one_or_more(float)] = ()
    """count: each arm's mean number of events in a unit of time. The control's may be the word pilot."""
    dispersion: Time | None = None
    """count: the negative binomial dispersion. The variance is mean + dispersion * mean², so 0 is Poisson."""
    hazard_ratios: Annotated[tuple[Amount, ...], one_or_more(float)] = ()
    """time_to_event: each arm's hazard ratio against the control, beginning with the control's own 1."""
    median: Amount | None = None
    """time_to_event: the control's median time to event. Without it, only the number of events is found."""
    accrual: Time | None = None
    """The length of the accrual period, over which patients enter at a constant rate."""
    follow_up: Amount | None = None
    """Each patient's follow-up time or, for a time to event, that of the last patient to enter."""
    patients: Patients | None = None
    """The number randomized, if it is fixed."""
    events: Annotated[int, Field(ge=1, le=limits.SIMULATED_PATIENTS), WHOLE] | None = None
    """time_to_event: the final number of events, if it is fixed."""
    dropout: Annotated[Dropout | Proportion | None, BeforeValidator(_dropout)] = None
    """The proportion of outcomes that are lost or, for a rate or a time to event, a proportion by a time."""
    explained: Proportion | None = None
    """The proportion of the outcome's variance that the covariates and the strata explain (R²)."""
    pilot: Label | None = None
    """A data file from which `explained` is estimated, and any SD, dispersion or median that is not given."""
