"""Start-up, and how analysis scales with patients and bootstrap replicates."""

import itertools
import json
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from measuring import (
    CARCLI,
    LINEAR,
    LINEAR_TIME,
    LOG_LINEAR_TIME,
    Ratio,
    best_times,
    patients,
    peak_allocated,
    peak_resident,
    run,
    time_within,
)

import carcli
from carcli.estimation.models.learners import CrossFitted
from carcli.inference.sequential.spending import boundaries
from carcli.seam import FEWEST_ALLOCATED, work_of
from carcli.spec.sections.analysis import LEARNERS

_TRIAL = {"arms": [0, 1, 2], "strata": ["sex", "site"], "design": "ps", "working_model": {"covariates": ["x0", "x1"]}}
_SURVIVAL = _TRIAL | {
    "outcome": {"column": "time", "type": "time_to_event", "event_column": "died"},
    "inference": {"bootstrap": {"replicates": 100}},  # so that the bootstrap does not hide the estimator
}
_AIPCW = _SURVIVAL | {"estimand": {"measure": "rmst_difference", "horizon": 2}, "estimator": "aipcw"}
_GLM = _TRIAL | {"outcome": {"column": "response", "type": "binary"}}
_ORDINAL = {"derive": {"grade": "min(max(floor(y), -4), 3)"}, "outcome": {"column": "grade", "type": "ordinal"}}
_COMPETING = {
    "derive": {"cause": "died * (1 + sex)"},
    "outcome": _SURVIVAL["outcome"] | {"event_column": "cause", "competing": 2},
    "estimand": {"measure": "incidence_difference", "horizon": 2},
    "estimator": "kaplan_meier",
}
_TABLE = [{"sex": "any", "site": site, "0": "1/3", "1": "1/3", "2": "1/3"} for site in range(3)]
_SCALED = {
    "standardized GLM under minimization": (_GLM, LINEAR_TIME),
    "adjusted log-rank": (_SURVIVAL, LOG_LINEAR_TIME),
    "Cox score": (_SURVIVAL | {"estimator": "cox_score"}, LOG_LINEAR_TIME),
    "adjusted RMST": (_SURVIVAL | {"estimand": {"measure": "rmst_difference", "horizon": 2}}, LOG_LINEAR_TIME),
    "Cox model": (_SURVIVAL | {"estimator": "cox"}, LOG_LINEAR_TIME),
    "cumulative incidence": (_AIPCW | _COMPETING, LOG_LINEAR_TIME),
    "logistic regression": (_GLM | {"estimator": "regression", "design": "cr"}, LINEAR_TIME),
    "proportional odds": (_GLM | _ORDINAL | {"estimator": "regression", "design": "cr"}, LINEAR_TIME),
    "Mantel-Haenszel": (_GLM | {"estimator": "mantel_haenszel", "design": "cr"}, LINEAR_TIME),
    "aipcw": (_AIPCW, LOG_LINEAR_TIME),
    "platform saipw": (_GLM | {"design": {"method": "platform", "probabilities": _TABLE}}, LINEAR_TIME),
}


def start_up(scratch: Path) -> Iterator[Ratio]:
    """ACTG 175 is not shipped. Name its CSV file in the variable ACTG175, or a simulated trial of its size is used."""
    spec = {"arms": [0, 1, 2, 3], "design": "strpb"}
    if real := os.environ.get("ACTG175"):
        spec |= {"data": {"path": str(Path(real).resolve()), "arm": "arms"}, "strata": ["strat"]}
        outcome, covariates, name = "cd420", ["cd40", "age", "wtkg", "karnof"], "ACTG 175"
    else:
        patients(2139, arms=4).to_csv(scratch / "trial.csv", index=False)
        spec |= {"data": "trial.csv", "strata": ["site"]}
        outcome, covariates, name = "y", ["x0", "x1", "x2", "x3"], "a simulated trial the size of ACTG 175"
    spec |= {"outcome": {"column": outcome, "type": "continuous"}, "working_model": {"covariates": covariates}}
    (scratch / "trial.yaml").write_text(json.dumps(spec))
    commands = (
        [sys.executable, "-c", "import statsmodels.api"],
        [*CARCLI, "--help"],
        [*CARCLI, "analyze", str(scratch / "trial.yaml"), "--out", str(scratch / "out")],
    )
    baseline, helped, analysed = best_times(*(partial(run, command) for command in commands))
    yield Ratio("`--help` / importing statsmodels", helped / baseline, f"{helped:.2f} s, {baseline:.2f} s", at_most=0.5)
    yield Ratio(f"`analyze` of {name} / importing statsmodels", analysed / baseline, f"{analysed:.2f} s", at_most=2)


def first_runs(scratch: Path) -> Iterator[Ratio]:
    """Each run has an empty cache of compiled code."""
    runs = itertools.count()

    def first(*arguments: str) -> None:
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / f"cache{next(runs)}")):
            run([*CARCLI, *arguments, "--out", str(scratch / "out")])

    for template in ("single-stage", "survival"):
        run([*CARCLI, "init", str(scratch / template), "--template", template])
    single, survival = (str(scratch / template / "trial.yaml") for template in ("single-stage", "survival"))
    jobs = {
        "First `analyze`, the single-stage template": (partial(first, "analyze", single), 1.5),
        "First `analyze`, the survival template": (partial(first, "analyze", survival), 2),
        "First `simulate --replicates 1000`": (partial(first, "simulate", single, "--replicates", "1000"), 5),
    }
    unit = partial(run, [sys.executable, "-c", "import statsmodels.api"])
    baseline, *times = best_times(unit, *(job for job, _ in jobs.values()), rounds=3)
    for (what, (_, target)), taken in zip(jobs.items(), times, strict=True):
        yield Ratio(f"{what} / importing statsmodels", taken / baseline, f"{taken:.2f} s, {baseline:.2f} s", target)


def in_two_stages(arms: int) -> tuple[dict[str, object], pd.DataFrame]:
    """With every arm kept."""
    data = patients(200 * arms, arms)
    data = data.assign(stage=1 + np.arange(len(data)) // (100 * arms), y=data.y + 0.3 * (data.arm > 0))
    outcome = {"column": "y", "type": "continuous", "better": "higher"}
    return _TRIAL | {"arms": list(range(arms)), "design": "cr", "outcome": outcome, "stages": {"keep": arms - 1}}, data


def many_arms(scratch: Path) -> Iterator[Ratio]:
    three, nine = best_times(*(partial(carcli.analyze, *in_two_stages(arms)) for arms in (3, 9)), rounds=2)
    yield Ratio("Nine arms in two stages, all kept / three", nine / three, f"{nine:.2f} s, {three:.2f} s", at_most=20)


def checking(scratch: Path) -> Iterator[Ratio]:
    for template in ("single-stage", "survival"):
        run([*CARCLI, "init", str(scratch / template), "--template", template])
        spec = str(scratch / template / "trial.yaml")
        commands = ([*CARCLI, "check", spec], [*CARCLI, "analyze", spec, "--out", str(scratch / "out")])
        checked, analysed = best_times(*(partial(run, command) for command in commands), rounds=3)
        detail = f"{checked:.2f} s, {analysed:.2f} s"
        yield Ratio(f"`check` / `analyze`, the {template} template", checked / analysed, detail, at_most=1)


def whole_plan(scratch: Path) -> Iterator[Ratio]:
    data = patients(2000, arms=2)
    data.assign(grade=data.y.round(), count=(data.y.abs() * 2).round()).to_csv(scratch / "trial.csv", index=False)
    mean, response = {"outcome": {"column": "y", "type": "continuous"}}, {"outcome": _GLM["outcome"]}
    hazard = {"outcome": _SURVIVAL["outcome"]}
    others = [
        response,
        response | {"estimand": "log_risk_ratio"},
        response | {"working_model": {"covariates": []}},
        mean | {"working_model": {"by_arm": True}},
        mean | {"working_model": {"covariates": []}},
        {"outcome": {"column": "grade", "type": "ordinal"}},
        {"outcome": {"column": "count", "type": "count", "exposure": "time"}},
    ]
    plans = {
        "a mean": [mean, mean | {"subset": {"site": [0, 1]}}, response | {"estimand": "log_odds_ratio"}, *others],
        "a hazard ratio": [hazard, hazard | {"estimand": {"measure": "rmst_difference", "horizon": 1}}, mean, *others],
    }
    factors = ["sex", "site", *({"column": f"x{j}", "cuts": [0]} for j in (1, 2, 3))]
    for name, analyses in plans.items():
        shared = _TRIAL | {"arms": [0, 1], "data": "trial.csv"}
        specs = {
            "one": shared | analyses[0],
            "ten": shared | {"analyses": dict(enumerate(analyses)), "subgroups": factors},
        }
        for file, spec in specs.items():
            (scratch / f"{file}.yaml").write_text(json.dumps(spec))
        commands = ([*CARCLI, "analyze", str(scratch / f"{file}.yaml"), "--out", str(scratch / file)] for file in specs)
        one, ten = best_times(*(partial(run, command) for command in commands), rounds=5)
        yield Ratio(
            f"Ten analyses with five subgroup factors / one of {name}",
            ten / one,
            f"{ten:.2f} s, {one:.2f} s",
            at_most=2,
        )


def many_hypotheses(scratch: Path) -> Iterator[Ratio]:
    data = patients(400, arms=2)
    names = [f"y{number}" for number in range(20)]
    data = data.assign(**{name: data.y + 0.04 * k * data.arm for k, name in enumerate(names)})
    apart = {
        "arms": [0, 1],
        "design": "cr",
        "outcome": {"type": "continuous", "better": "higher"},
        "looks": {"patients": [200, 400, 600], "held": [200], "efficacy": "obrien_fleming"},
        "analyses": {name: {"outcome": {"column": name}} for name in names},
    }

    def analysed(spec: dict[str, object]) -> None:
        boundaries.cache_clear()
        carcli.analyze(spec, data)

    jobs = (partial(analysed, apart | {"graph": {"holm": names}}), partial(analysed, apart))
    shared, alone, unit = best_times(*jobs, partial(run, [sys.executable, "-c", "import statsmodels.api"]), rounds=2)
    detail = f"{shared:.2f} s with it, {alone:.2f} s without"
    yield Ratio("A graph of 20 hypotheses with looks / importing statsmodels", (shared - alone) / unit, detail, 0.25)


def _with_compiled_bootstrap(spec: dict[str, object], data: pd.DataFrame) -> None:
    """Otherwise only the larger trial would get the kernel, which would flatter the ratio."""
    with work_of(allocated=FEWEST_ALLOCATED):
        carcli.analyze(spec, data)


def scaling(scratch: Path) -> Iterator[Ratio]:
    small, large = patients(20_000), patients(200_000)
    for name, (spec, limit) in _SCALED.items():
        jobs = [partial(_with_compiled_bootstrap, spec, data) for data in (small, large)]
        short, long = best_times(*jobs, rounds=2)
        yield Ratio(f"Time, 200,000 / 20,000 patients: {name}", long / short, f"{long:.2f} s, {short:.2f} s", limit)
        less, more = map(peak_allocated, jobs)
        yield Ratio(f"Memory, the same: {name}", more / less, f"{more:.0f} MB, {less:.0f} MB", LINEAR)
    specs = [
        _GLM | {"working_model": {}, "inference": {"bootstrap": {"replicates": count}}} for count in (25_000, 100_000)
    ]
    carcli.analyze(specs[0], small[:2000])  # compiling takes memory of its own
    less, more = (peak_allocated(partial(carcli.analyze, spec, small[:2000])) for spec in specs)
    yield Ratio("Memory, 100,000 / 25,000 bootstrap replicates", more / less, f"{more:.1f} MB, {less:.1f} MB", 1.05)


def censoring_memory(scratch: Path) -> Iterator[Ratio]:
    patients(200_000).to_csv(scratch / "trial.csv", index=False)
    (scratch / "trial.yaml").write_text(json.dumps(_AIPCW | {"data": "trial.csv"}))
    peak = peak_resident([*CARCLI, "analyze", str(scratch / "trial.yaml"), "--out", str(scratch / "out")])
    yield Ratio("Peak memory, aipcw on 200,000 patients / 2 GB", peak / 2000, f"{peak:.0f} MB", at_most=1)


def learners(scratch: Path) -> Iterator[Ratio]:
    """The time inside scikit-learn's fits and predictions, against all the rest of the analysis."""
    trials = [(name, 2000, 10) for name in LEARNERS] + [("lasso", 200, 300)]
    for name, n, columns in trials:
        noise = pd.DataFrame(np.random.default_rng(2).normal(size=(n, columns - 2))).add_prefix("z")
        data = patients(n).assign(y=lambda data: data.y + data.x1**2)[["arm", "y", "x0", "x1"]].join(noise)
        spec = {"arms": [0, 1, 2], "design": "cr", "outcome": {"column": "y", "type": "continuous"}}
        spec["working_model"] = {"covariates": list(data.columns[2:]), "learner": name}
        whole, inside = min(
            time_within(partial(carcli.analyze, spec, data), CrossFitted, "_fit_and_predict") for _ in range(4)
        )
        what, detail = (
            f"carcli's own work / the fits of {name}, {n:,} patients by {columns}",
            f"{whole - inside:.3f} s, {inside:.2f} s",
        )
        yield Ratio(what, (whole - inside) / inside, detail, at_most=0.2)
