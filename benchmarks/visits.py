"""Repeated measures, beside R's gls and at scale."""

import json
import shutil
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import CARCLI, LINEAR, LINEAR_TIME, ROOT, Ratio, best_times, patients, peak_allocated, peak_resident, run
from simulation import runner
from threadpoolctl import threadpool_limits

import carcli

_ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")


def _wide(n: int, visits: int) -> pd.DataFrame:
    data, random = patients(n, arms=2), np.random.default_rng(3)
    last = np.where(random.random(n) < 0.3, random.integers(1, visits, n), visits)
    outcomes = {f"v{v}": (data.y + random.normal(size=n)).where(v <= last) for v in range(1, visits + 1)}
    return data[["arm", "sex", "x0"]].assign(**outcomes)


def _spec(visits: int, **keys: Any) -> dict[str, Any]:
    outcome = {"column": f"v{visits}", "type": "continuous", "earlier": [f"v{v}" for v in range(1, visits)]}
    trial = {"arms": [0, 1], "strata": ["sex"], "design": "strpb", "working_model": {"covariates": ["x0"]}}
    return trial | {"outcome": outcome, "estimator": "mmrm"} | keys


def beside_gls(scratch: Path) -> Iterator[Ratio]:
    if not shutil.which("Rscript"):
        return
    data, replicates = _wide(170, 4), 1000
    data.to_csv(scratch / "wide.csv", index=False)
    response = {"u": "normal(x0, 1)", "last": "where(bernoulli(0.3), floor(uniform(1, 4)), 4)"}
    response |= {f"v{v}": f"where(last >= {v}, normal(u, 1), missing)" for v in range(1, 5)}
    simulation = {"n": 170, "baseline": {"sex": "bernoulli(0.5)", "x0": "normal(0, 1)"}, "response": response}
    analyses = {name: {"missing": {"assume": name}} for name in _ASSUMPTIONS}
    with threadpool_limits(1):
        simulated, imputed = best_times(
            runner(_spec(4, simulation=simulation), replicates),
            partial(carcli.analyze, _spec(4, estimator="conditional_mean", analyses=analyses), data),
            rounds=2,
        )
    fit = float(run(["Rscript", str(ROOT / "benchmarks" / "gls.R"), str(scratch / "wide.csv")]))
    trial = simulated / replicates
    yield Ratio(
        "One `gls` fit / a simulated MMRM trial", fit / trial, f"{fit:.2f} s, {trial * 1e6:.0f} µs", at_least=100
    )
    yield Ratio("Four assumptions with the jackknife / one `gls` fit", imputed / fit, f"{imputed:.2f} s", at_most=10)


def ten_visits(scratch: Path) -> Iterator[Ratio]:
    tables = [
        _wide(n, 10).reset_index().melt(["index", "arm", "sex", "x0"], var_name="visit").dropna()
        for n in (5000, 50_000)
    ]
    long = {"id": "index", "visit": "visit", "visits": [f"v{v}" for v in range(1, 11)]}
    for name in ("mmrm", "conditional_mean"):
        spec = _spec(10, estimator=name, design="cr", data=long, outcome={"column": "value", "type": "continuous"})
        jobs = [partial(carcli.analyze, spec, table) for table in tables]
        short, longer = best_times(*jobs, rounds=1)
        what = f"50,000 / 5,000 patients with ten visits: {name}"
        yield Ratio(f"Time, {what}", longer / short, f"{longer:.2f} s, {short:.2f} s", LINEAR_TIME)
        less, more = map(peak_allocated, jobs)
        yield Ratio(f"Memory, the same: {name}", more / less, f"{more:.0f} MB, {less:.0f} MB", LINEAR)


def large_models(scratch: Path) -> Iterator[Ratio]:
    """In processor time on one thread, with 1,000 patients."""
    sites = _wide(1000, 4).assign(site=[f"site {number // 20}" for number in range(1000)])
    trials = {
        "12 visits": (_spec(12, design="cr"), _wide(1000, 12)),
        "50 sites": (_spec(4, design="cr", working_model={"covariates": ["x0", "site"]}), sites),
    }
    for name, (spec, data) in trials.items():
        jobs = [partial(carcli.analyze, spec | {"estimator": which}, data) for which in ("conditional_mean", "mmrm")]
        with threadpool_limits(1):
            imputed, model = best_times(*jobs, rounds=2, clock=time.process_time)
        what = f"conditional_mean / mmrm, 1,000 patients with {name}"
        yield Ratio(what, imputed / model, f"{imputed:.2f} s, {model:.2f} s", at_most=5)
    spec, data = _spec(30, design="cr"), _wide(1000, 30)
    with threadpool_limits(1):
        (seconds,) = best_times(partial(carcli.analyze, spec, data), rounds=1, clock=time.process_time)
    yield Ratio("mmrm, 1,000 patients with 30 visits / 20 s", seconds / 20, f"{seconds:.1f} s", at_most=1)
    data.to_csv(scratch / "trial.csv", index=False)
    (scratch / "trial.yaml").write_text(json.dumps(spec | {"data": "trial.csv"}))
    peak = peak_resident([*CARCLI, "analyze", str(scratch / "trial.yaml"), "--out", str(scratch / "out")])
    yield Ratio("Peak memory, the same / 1 GB", peak / 1000, f"{peak:.0f} MB", at_most=1)
