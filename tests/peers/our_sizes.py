"""carcli's side of the comparisons of sizes with rpact and power.t.test."""

import math
from functools import partial

from helpers import BINARY, HIGHER, SURVIVAL

from carcli.sizing.calendar_time import events_per_patient
from carcli.sizing.formula import effect_at, power_of, units_for
from carcli.sizing.size import Sizing
from carcli.spec.loading import load_spec

FRACTIONS = {"fractions": [0.3, 0.55, 1]}
LOOKS = {
    "fixed": None,
    "pocock": FRACTIONS | {"efficacy": "pocock"},
    "futility": FRACTIONS | {"efficacy": "obrien_fleming", "futility": [0.6, 0.3]},
}
TIMES = {"hazard_ratios": [1, 0.7], "median": 12, "accrual": 18, "follow_up": 10}


def assumed(outcome, assume, ratio=1, sides=1, null=None, **keys):
    spec = {"arms": ["a", "b"], "design": {"method": "cr", "ratio": [1, ratio]}, "outcome": outcome, "assume": assume}
    return Sizing(*load_spec(spec | {"inference": {"sides": sides, **(null or {})}} | keys)).members["primary"]


def sizes(looks, ratio):
    """Before rounding."""
    one = partial(assumed, ratio=ratio, looks=looks)
    timed = one(SURVIVAL, TIMES | {"dropout": {"share": 0.1, "by": 12}})
    designs = (
        one(HIGHER, {"means": [0, 3], "sd": 8}),
        one(HIGHER, {"means": [0, 0], "sd": 8}, null={"margin": -2}),
        one(BINARY, {"proportions": [0.25, 0.4]}),
        one(BINARY, {"proportions": [0.82, 0.8]}, null={"margin": -0.12}),
        one(BINARY, {"proportions": [0.6, 0.6]}, null={"margin_ratio": 0.8}, estimand="logrr"),
    )
    events = units_for(timed, 0.85)
    return [*(units_for(design, 0.85) for design in designs), events / events_per_patient(timed, 28), events]


def effects_at_boundaries():
    timed = assumed(SURVIVAL, TIMES, looks=LOOKS["pocock"])
    events = units_for(timed, 0.85)
    boundaries = zip((2.31183530381, 2.35730922967, 2.24797297269), FRACTIONS["fractions"], strict=True)  # rpact's
    return [math.exp(effect_at(timed, z, share * events)) for z, share in boundaries]


def t_test(delta):
    return assumed(HIGHER, {"means": [0, delta], "sd": 1}, sides=2)


OUR_SIZES = {
    **{f"sizes_{name}_{ratio}": partial(sizes, looks, ratio) for name, looks in LOOKS.items() for ratio in (1, 2)},
    "effects_at_boundaries": effects_at_boundaries,
    "t_test_sizes": lambda: [units_for(t_test(delta), 0.85) for delta in (0.3, 1, 2.5)],
    "t_test_powers": lambda: [power_of(t_test(0.8), 2 * n) for n in (3, 10, 40)],
}
