"""Events over calendar time, with uniform accrual and exponential times to the event and to dropout."""

import math

from scipy.optimize import brentq

from carcli.errors import SpecError
from carcli.sizing.assumed import Assumed


def chances_of_event(assumed: Assumed, day: float) -> list[float]:
    """For each arm, the proportion of all its patients, entered or not, who have had an event by this day."""
    accrual = assumed.given.accrual or 0.0
    chances = []
    for hazard in assumed.hazards:
        leaving = hazard + assumed.dropout_hazard
        if accrual:
            entered = min(day, accrual)
            has_left = (
                entered + math.exp(-leaving * (day - entered)) * math.expm1(-leaving * entered) / leaving
            ) / accrual
        else:
            has_left = -math.expm1(-leaving * day)
        chances.append(has_left * hazard / leaving * assumed.with_outcome)
    return chances


def events_per_patient(assumed: Assumed, day: float) -> float:
    """The expected number of events by this day, over the number of patients in the whole trial."""
    return sum(part * chance for part, chance in zip(assumed.allocation, chances_of_event(assumed, day), strict=True))


def day_of(assumed: Assumed, events: float, patients: int) -> float:
    """The day by which so many events are expected among these patients."""
    most = patients * events_per_patient(assumed, math.inf)
    if events >= 0.999 * most:
        raise SpecError(
            assumed.key("patients"),
            f"can give only {most:,.0f} events, however long they are followed, and {events:,.0f} are needed. "
            "Enroll more, or give follow_up in place of this.",
        )
    latest = (assumed.given.accrual or 0) + 10 / min(assumed.hazards)
    return float(brentq(lambda day: patients * events_per_patient(assumed, day) - events, 0, latest))
