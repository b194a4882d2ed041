"""How soon a formula's answer comes."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from measuring import CARCLI, Ratio, best_times, run

import carcli
from carcli.inference.sequential.spending import boundaries
from carcli.sizing import formula

_FIVE_LOOKS = {
    "arms": ["control", "drug"],
    "design": "strpb",
    "outcome": {"column": "time", "type": "time_to_event", "event_column": "died", "better": "longer"},
    "looks": {"fractions": [0.2, 0.4, 0.6, 0.8, 1], "efficacy": "obrien_fleming"},
    "assume": {"hazard_ratios": [1, 0.7], "median": 12, "accrual": 24, "patients": 500},
}


def by_formula(scratch: Path) -> Iterator[Ratio]:
    command = [*CARCLI, "size", "--means", "0,4", "--sd", "10", "--no-confirm", "--out", str(scratch)]
    shell, unit = best_times(partial(run, command), partial(run, [sys.executable, "-c", "import statsmodels.api"]))
    yield Ratio("`size` by formula / importing statsmodels", shell / unit, f"{shell:.2f} s, {unit:.2f} s", at_most=1)

    def afresh() -> None:
        for cached in (boundaries, formula._drift_for, formula._limits):
            cached.cache_clear()
        carcli.size(_FIVE_LOOKS, confirm=False)

    (seconds,) = best_times(afresh)
    yield Ratio("`carcli.size` with five looks / 50 ms", seconds / 0.05, f"{1000 * seconds:.0f} ms", at_most=1)
