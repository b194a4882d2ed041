"""Over generated designs, the power that `size` states is the one that `simulate` finds on its sized.yaml."""

import math
import random

import pytest
from helpers import BINARY, HIGHER, SURVIVAL, long, metric, row

import carcli
from carcli.sizing.size import SPEC_FILE

FORMULAS_ERROR = 0.01
QUICK_SEEDS = range(6)
LONG_SEEDS = range(6, 30)


def outcome_keys(kind, sign, has_margin):
    """An outcome whose distance from the null needs a few hundred patients. `sign` is +1 if higher is better."""
    better = "higher" if sign > 0 else "lower"
    effect, margin = (0, -sign) if has_margin else (sign, 0)
    if kind == "means":
        return HIGHER | {"better": better}, {"means": [0, 0.35 * effect], "sd": 1}, {"margin": 0.35 * margin}
    if kind == "proportions":
        return BINARY | {"better": better}, {"proportions": [0.45, 0.45 + 0.16 * effect]}, {"margin": 0.16 * margin}
    if kind == "counts":
        outcome = {"column": "visits", "type": "count", "better": better}
        return outcome, {"rates": [2, 2 * math.exp(0.3 * effect)], "dispersion": 0.3}, {"margin": 0.3 * margin}
    times = {"hazard_ratios": [1, math.exp(-0.36 * effect)], "median": 6, "accrual": 6, "follow_up": 18}
    return SURVIVAL | {"better": "longer" if sign > 0 else "shorter"}, times, {"margin": -0.36 * margin}


def design(seed):
    """The type of outcome takes turns, and every other feature is drawn."""
    pick = random.Random(seed).choice
    kind = ("means", "proportions", "counts", "times")[seed % 4]
    outcome, assume, inference = outcome_keys(kind, pick([1, -1]), pick([True, False]))
    looks = {
        "fractions": pick([[0.5, 1], [0.3, 0.6, 1], [0.25, 0.5, 0.75, 1]]),
        "efficacy": pick([None, "obrien_fleming", "pocock", {"hwang_shih_decani": -2}]),
        "futility": pick([None, 0.4, {"spending": "pocock", "beta": 0.2}, {"spending": "obrien_fleming", "beta": 0.1}]),
        "harm": pick([None, 0.05]),
    }
    return {
        "arms": ["control", "drug"],
        "design": "cr",
        "outcome": outcome,
        "estimand": "log_risk_ratio" if kind == "counts" else {},
        "inference": inference | {"sides": pick([1, 2]), "variance": "corrected"},
        "looks": pick([looks] * 5 + [None]),
        "graph": {"shares": {"primary": pick([1, 0.6, 0.2])}},
        "assume": assume | {"power": 0.8},
    }


@pytest.mark.usefixtures("rough_truth")
@pytest.mark.parametrize("seed", [*QUICK_SEEDS, *map(long, LONG_SEEDS)])
def test_the_stated_power_is_the_simulated_one(seed):
    sized = carcli.size(design(seed), confirm=False, seed=seed)
    stated = row(sized["size"])
    written = sized.specs[SPEC_FILE]
    del written["simulation"]["scenarios"]["null_holds"]
    simulated = carcli.simulate(written, replicates=3000, workers=1)
    claim = "reject_in_hierarchy" if written["graph"]["shares"]["primary"] < 1 else "reject"
    found = metric(simulated, claim, variance="corrected")
    assert stated.method == "formula" and 0.8 <= stated.power < 0.81
    assert found.value == pytest.approx(stated.power, abs=FORMULAS_ERROR + 3 * found.mc_se)
