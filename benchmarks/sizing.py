"""How soon a formula's answer comes, what a large trial's simulation costs, and how soon a limit is met."""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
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

_RARE_DEATHS = {
    "arms": ["control", "drug"],
    "design": "strpb",
    "outcome": {"column": "died", "type": "binary", "better": "lower"},
}
_RESIZED = {
    "stages": {
        "sizes": [4000, 4000],
        "combination": "inverse_normal",
        "efficacy": "obrien_fleming",
        "resize": {"conditional_power": 0.9, "at_most": 11_000},
    },
    "assume": {"power": 0.9, "proportions": [0.087, 0.07]},
}


def by_formula(scratch: Path) -> Iterator[Ratio]:
    command = [*CARCLI, "size", "--means", "0,4", "--sd", "10", "--no-confirm", "--out", str(scratch)]
    shell, unit = best_times(partial(run, command), partial(run, [sys.executable, "-c", "import statsmodels.api"]))
    yield Ratio("`size` by formula / importing statsmodels", shell / unit, f"{shell:.2f} s, {unit:.2f} s", at_most=1)

    def afresh() -> None:
        for cached in (boundaries, formula._inflation, formula._planned_boundaries):
            cached.cache_clear()
        carcli.size(_FIVE_LOOKS, confirm=False)

    (seconds,) = best_times(afresh)
    yield Ratio("`carcli.size` with five looks / 50 ms", seconds / 0.05, f"{1000 * seconds:.0f} ms", at_most=1)


def _processor_time(spec: dict[str, object], replicates: int | None = None) -> float:
    start = time.process_time()
    carcli.size(spec, replicates=replicates, workers=1)
    return time.process_time() - start


def large_trials(scratch: Path) -> Iterator[Ratio]:
    """Against the largest trial that is simulated the usual 5,000 times."""

    def of_patients(n: int) -> dict[str, object]:
        return _RARE_DEATHS | {"assume": {"patients": n, "proportions": [0.07, 0.0595]}}

    _processor_time(of_patients(23_000), 450)  # enough to compile the kernels
    unit = _processor_time(of_patients(4000))
    for what, seconds in (
        ("23,000 patients", _processor_time(of_patients(23_000))),
        ("a trial resized up to 15,000, with 300 replicates", _processor_time(_RARE_DEATHS | _RESIZED, 300)),
    ):
        yield Ratio(f"`size` for {what} / for 4,000", seconds / unit, f"{seconds:.1f} s, {unit:.1f} s", at_most=1.5)


def refusals(scratch: Path) -> Iterator[Ratio]:
    def size(spec: dict[str, object]) -> None:
        with suppress(carcli.InputError):
            carcli.size(spec, confirm=False)

    names = [f"step{number}" for number in range(500)]
    close = _FIVE_LOOKS | {"looks": {"fractions": [0.5, 0.5000001, 1], "efficacy": "obrien_fleming"}}
    long = _FIVE_LOOKS | {"analyses": dict.fromkeys(names), "hierarchy": names}
    unit, *times = best_times(*(partial(size, spec) for spec in (_FIVE_LOOKS, close, long)))
    for what, seconds in zip(("looks at 0.5 and 0.5000001", "a hierarchy of 500"), times, strict=True):
        detail = f"{1000 * seconds:.1f} ms, {1000 * unit:.1f} ms"
        yield Ratio(f"Refusing {what} / `carcli.size` with five looks", seconds / unit, detail, at_most=1)
