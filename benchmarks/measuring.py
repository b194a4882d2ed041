"""Timing and memory helpers. Rivals are measured in turn, so that a busy machine slows both."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
CARCLI = [sys.executable, "-m", "carcli"]
LINEAR = 10  # the cost of ten times the patients
LINEAR_TIME = 11  # exactly linear code measures 10 give or take the noise of a timing
LOG_LINEAR_TIME = 12.3  # n log n, from 20,000 to 200,000


@dataclass(frozen=True)
class Ratio:
    what: str
    value: float
    detail: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def holds(self) -> bool:
        return (self.at_least or -np.inf) <= self.value <= (self.at_most or np.inf)

    def __str__(self) -> str:
        target = f"at most {self.at_most:g}" if self.at_most else f"at least {self.at_least:g}" if self.at_least else ""
        return f"| {self.what} | {self.value:.3g} | {target}{'' if self.holds else ' (missed)'} | {self.detail} |"


def best_times(
    *jobs: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each job's shortest time, after one round to warm up."""
    times = np.empty((rounds + 1, len(jobs)))
    for row in times:
        for position, job in enumerate(jobs):
            start = clock()
            job()
            row[position] = clock() - start
    return times[1:].min(axis=0).tolist()


def time_within(job: Callable[[], object], owner: type, method: str) -> tuple[float, float]:
    """The job's time, and the part of it that is spent in this method."""
    original, spans = getattr(owner, method), []

    def timed(*arguments: object) -> object:
        start = time.perf_counter()
        result = original(*arguments)
        spans.append(time.perf_counter() - start)
        return result

    with mock.patch.object(owner, method, timed):
        start = time.perf_counter()
        job()
        return time.perf_counter() - start, sum(spans)


def peak_allocated(job: Callable[[], object]) -> float:
    """The most megabytes that Python and NumPy hold at once during the job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def peak_resident(command: list[str]) -> float:
    """The peak resident megabytes of a command, started by a small process so that it inherits little."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(run([sys.executable, "-c", launcher, *command])) / (1e6 if sys.platform == "darwin" else 1e3)


def run(command: list[str]) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def patients(n: int, arms: int = 3) -> pd.DataFrame:
    """Simulated patients with every kind of outcome."""
    random = np.random.default_rng(1)
    x = random.normal(size=(4, n))
    time_to_event, censoring = random.exponential(np.exp(-x[0])), random.uniform(0, 3, n)
    return pd.DataFrame(
        {
            "sex": random.integers(2, size=n),
            "site": random.integers(3, size=n),
            "arm": random.integers(arms, size=n),
            **{f"x{position}": column for position, column in enumerate(x)},
            "y": x[0] + random.normal(size=n),
            "response": (x[0] + random.logistic(size=n) > 0).astype(int),
            "time": np.minimum(time_to_event, censoring),
            "died": (time_to_event <= censoring).astype(int),
        }
    )
