"""The cost of a simulated trial, start-up aside, against rpact and statsmodels."""

import json
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm
from measuring import CARCLI, ROOT, Ratio, best_times, patients, peak_resident, run
from threadpoolctl import threadpool_limits

from carcli.errors import Notices
from carcli.seam import FEWEST_ANALYSED, work_of
from carcli.simulation.running import Execution, run_settings
from carcli.simulation.study import Study
from carcli.spec.loading import load_spec, read_spec


def _spec(name: str, analysis: str, **simulation: Any) -> dict[str, Any]:
    spec = read_spec(ROOT / "specs" / f"{name}.yaml")[0]
    return spec | {"analyses": {analysis: spec["analyses"][analysis]}, "simulation": spec["simulation"] | simulation}


def _example_one(design: str) -> dict[str, Any]:
    return _spec("yi-xia-table-1", "A2", designs=[design], scenarios={"alternative": {"iota": [0, 0.3, 0.4]}})


def runner(spec: dict[str, Any], replicates: int, workers: int = 1) -> Callable[[], object]:
    """A part of a run that is long enough for the kernels."""
    settings = Study(*load_spec(spec), Notices()).all_settings()

    def run_part() -> object:
        with work_of(analysed=FEWEST_ANALYSED):
            return run_settings(settings, replicates, Execution(workers))

    return run_part


def _rpact_seconds(design: str) -> float | None:
    try:
        return (
            float(run(["Rscript", str(ROOT / "benchmarks" / "rpact.R"), design])) if shutil.which("Rscript") else None
        )
    except subprocess.CalledProcessError:
        return None


def seamless(scratch: Path) -> Iterator[Ratio]:
    replicates, loops, data = 10_000, 50, patients(920)

    def statsmodels_loop() -> None:
        """The two fits and the predictions alone: no allocation, variance or test."""
        for _ in range(loops):
            for stage, arms in ((data[:420], 3), (data[420:], 2)):
                x = stage[["x0", "x1"]].to_numpy()
                fit = sm.GLM(
                    stage.response.to_numpy(), np.hstack([np.eye(arms)[stage.arm % arms], x]), sm.families.Binomial()
                ).fit()
                for row in np.eye(arms):
                    fit.predict(np.hstack([np.tile(row, (len(x), 1)), x])).mean()

    jobs = (runner(_example_one("strpb"), replicates), runner(_example_one("ps"), replicates), statsmodels_loop)
    with threadpool_limits(1):
        before, rpact, after = best_times(*jobs, rounds=3), _rpact_seconds("two_doses"), best_times(*jobs, rounds=3)
    blocks, minimization, loop = np.minimum(before, after) / [replicates, replicates, loops]
    if rpact:
        yield Ratio(
            "rpact / carcli, a seamless trial",
            rpact / blocks,
            f"{rpact * 1e6:.0f} µs, {blocks * 1e6:.0f} µs",
            at_least=6,
        )
    yield Ratio("A statsmodels loop / carcli, the same", loop / blocks, f"{loop * 1e6:.0f} µs, {blocks * 1e6:.0f} µs")
    yield Ratio("Minimization / blocks, the same", minimization / blocks, f"{minimization * 1e6:.0f} µs", at_most=1.5)


def with_measurements(scratch: Path) -> Iterator[Ratio]:
    plain = _example_one("ps")
    continuous = [{"column": name, "mean": 0, "sd": 1} for name in ("first", "second")]
    plain["simulation"]["baseline"] |= {one["column"]: "normal(0, 1)" for one in continuous}
    measured = plain | {"simulation": plain["simulation"] | {"designs": [{"method": "ps", "continuous": continuous}]}}
    with threadpool_limits(1):
        without, with_two = np.array(best_times(runner(plain, 5000), runner(measured, 5000), rounds=3)) / 5000
    detail = f"{with_two * 1e6:.0f} µs, {without * 1e6:.0f} µs"
    yield Ratio("A seamless trial with two measurements / without", with_two / without, detail, at_most=2)


def _seven_doses() -> dict[str, Any]:
    spec = _example_one("strpb")
    effects = {"alternative": {"iota": np.linspace(0, 0.4, 8).tolist()}}
    return spec | {"arms": list(range(8)), "simulation": spec["simulation"] | {"scenarios": effects}}


def many_doses(scratch: Path) -> Iterator[Ratio]:
    replicates = 2500
    with threadpool_limits(1):
        jobs = (runner(spec, replicates) for spec in (_example_one("strpb"), _seven_doses()))
        two, seven = np.array(best_times(*jobs, rounds=3)) / replicates
    yield Ratio("Seven doses / two, the same", seven / two, f"{seven * 1e6:.0f} µs, {two * 1e6:.0f} µs", at_most=8)
    if rpact := _rpact_seconds("seven_doses"):
        yield Ratio("rpact / carcli, seven doses", rpact / seven, f"{rpact * 1e6:.0f} µs", at_least=1)


_EVENT_DRIVEN = {
    "arms": ["control", "drug"],
    "design": "strpb",
    "outcome": {"column": "time", "type": "time_to_event", "event_column": "died"},
    "looks": {"events": [130, 260, 390], "efficacy": "obrien_fleming"},
    "simulation": {
        "n": 600,
        "entry": "uniform(0, 24)",
        "response": {"time": "exponential(0.05 * ratio)", "died": "true"},
        "scenarios": {"alternative": {"ratio": [1, 0.75]}},
    },
}


def event_driven(scratch: Path) -> Iterator[Ratio]:
    replicates = 4160
    job = runner(_EVENT_DRIVEN, replicates)
    with threadpool_limits(1):
        before, rpact, after = best_times(job, rounds=2), _rpact_seconds("event_driven"), best_times(job, rounds=2)
    ours = min(*before, *after) / replicates
    if rpact:
        detail = f"{rpact * 1e6:.0f} µs, {ours * 1e6:.0f} µs"
        yield Ratio("rpact / carcli, an event-driven trial with three looks", rpact / ours, detail, at_least=2)


def two_hypotheses(scratch: Path) -> Iterator[Ratio]:
    """Under no effect, so that nearly every trial takes all three looks."""
    simulation = _EVENT_DRIVEN["simulation"]
    response = simulation["response"] | {"first": "min(time, exponential(0.05))"}
    one = _EVENT_DRIVEN | {"simulation": simulation | {"response": response, "scenarios": {"null": {"ratio": [1, 1]}}}}
    analyses = {"os": {}, "pfs": {"outcome": {"column": "first"}, "looks": {"events": [210, 370, 500]}}}
    two = one | {"analyses": analyses, "graph": {"holm": list(analyses)}}
    with threadpool_limits(1):
        alone, both = np.array(best_times(runner(one, 4160), runner(two, 4160), rounds=2)) / 4160
    detail = f"{both * 1e6:.0f} µs, {alone * 1e6:.0f} µs"
    yield Ratio("Two hypotheses over three looks / one", both / alone, detail, at_most=2.5)


def workers(scratch: Path) -> Iterator[Ratio]:
    one, two = best_times(*(runner(_example_one("strpb"), 50_000, count) for count in (1, 2)), rounds=4)
    yield Ratio("One worker / two, 50,000 trials", one / two, f"{one:.1f} s, {two:.1f} s", at_least=1.7)


def memory(scratch: Path) -> Iterator[Ratio]:
    (scratch / "example.yaml").write_text(json.dumps(_example_one("strpb")))
    command = [*CARCLI, "simulate", str(scratch / "example.yaml"), "--workers", "1", "--out", str(scratch / "out")]
    run([*command, "--replicates", "20000"])  # compiling takes memory of its own
    less, more = (peak_resident([*command, "--replicates", count]) for count in ("20000", "200000"))
    yield Ratio("Peak memory, 200,000 / 20,000 trials", more / less, f"{more:.0f} MB, {less:.0f} MB", at_most=1.05)
    yield Ratio("Peak memory / 1 GB", more / 1000, f"{more:.0f} MB", at_most=1)


_COX = {"analyses": {"cox": {"estimator": "cox", "working_model": {"covariates": ["w3"]}}}}


def other_methods(scratch: Path) -> Iterator[Ratio]:
    replicates, loops, data = 2500, 10, patients(500, arms=4)
    x = sm.add_constant(data[["x0", "x1", "sex"]].to_numpy())

    def cox_fits() -> None:
        for _ in range(loops):
            sm.PHReg(data.time.to_numpy(), x[:, 1:2], data.died.to_numpy()).fit()

    def platform_fits() -> None:
        """Two arms for each of three comparisons, by the GLM that `analyze` uses."""
        for _ in range(loops):
            for arm in (0, 1, 0, 2, 0, 3):
                rows = data.arm.to_numpy() == arm
                sm.GLM(data.y.to_numpy()[rows], x[rows]).fit().predict(x)

    rivals = (
        ("One PHReg fit / a Cox score trial", cox_fits, _spec("zhao-table-4", "score"), 20),
        ("One PHReg fit / a trial with a Cox model", cox_fits, _spec("zhao-table-4", "score") | _COX, 10),
        ("Its statsmodels fits / a platform trial with saipw", platform_fits, _spec("qian-table-s7", "saipw"), 10),
    )
    for what, fits, spec, target in rivals:
        with threadpool_limits(1):
            theirs, ours = np.array(best_times(fits, runner(spec, replicates))) / [loops, replicates]
        yield Ratio(what, theirs / ours, f"{theirs * 1e6:.0f} µs, {ours * 1e6:.0f} µs", at_least=target)
