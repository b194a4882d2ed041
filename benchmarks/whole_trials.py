"""Simulates the familywise error of whole trials: python benchmarks/whole_trials.py PAGE"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from measuring import ROOT
from validity_grid import METHODS, MMRM, Cell

import carcli
from carcli.spec.loading import read_spec

TRIALS = 20_000
Spec = dict[str, Any]
_INTRODUCTION = f"""# The error of a whole trial

`make validity` writes this page from `benchmarks/whole_trials.py`. Each row is {TRIALS:,} simulated trials under
minimization, adjusted for covariates, at a one-sided 2.5%. The figures are the familywise error over all hypotheses, in
percent, with a Monte Carlo error of 0.11. The aim is at most 2.75, and `corrected` is in bold where it misses that. Two
continuous endpoints have a correlation of 0.95, and looks by information are at three calendar times.

| Trial | True effects | `robust` | `corrected` |
|---|---|---|---|
"""
_LOOKS = {"looks": {"patients": [100, 200, 300], "efficacy": "pocock"}}
_DOSES = {
    "shares": {"a/low": 0.5, "a/high": 0.5},
    "passes": {"a/low": {"b/low": 1}, "a/high": {"b/high": 1}, "b/low": {"a/high": 1}, "b/high": {"a/low": 1}},
}


def _two_endpoints(on_a: list[float], on_b: list[float], **keys: Any) -> Spec:
    return {
        "arms": ["control", "low", "high"][: len(on_a)],
        "strata": ["s", "t"],
        "design": "ps",
        "outcome": {"type": "continuous", "better": "higher"},
        "working_model": {"covariates": ["x"]},
        "inference": {"sides": 1, "variance": "corrected"},
        "analyses": {name: {"outcome": {"column": name}} for name in "ab"},
        "simulation": {
            "n": 300,
            "baseline": {"s": "bernoulli(0.5)", "t": "bernoulli(0.3)", "x": "normal(0, 1)"},
            "response": {"u": "s + t + x + normal(0, 1)", "a": "on_a + u", "b": "on_b + u + normal(0, 0.33)"},
            "scenarios": {"only": {"on_a": on_a, "on_b": on_b}},
        },
    } | keys


def _spread_doses() -> Spec:
    """The worst case for `select_on`: the marker is the outcome itself, and stage 1 has nearly all the weight."""
    spec = _two_endpoints([0], [0], arms=["control", *"ABCDEF"], missing={"outcome": "drop"})
    spec["stages"] = {"sizes": [700, 100], "combination": "inverse_normal", "weights": [5, 1], "select_on": "b"}
    spec["simulation"] = {
        "baseline": spec["simulation"]["baseline"],
        "response": {"b": "x + normal(0, sd)", "a": "where(bernoulli(0.95), b, missing)"},
        "scenarios": {"only": {"sd": [1, 3, 3, 3, 3, 3, 3]}},
    }
    return spec


def _graphs() -> Iterator[tuple[str, str, Spec]]:
    for name, keys in (("Holm", {"graph": {"holm": ["a", "b"]}}), ("A hierarchy", {"hierarchy": ["a", "b"]})):
        for effects, on_a in (("none", 0), ("slight, on the first", 0.1), ("large, on the first", 0.5)):
            yield f"{name}, three Pocock looks", effects, _two_endpoints([0, on_a], [0, 0], **keys, **_LOOKS)
        to_the_end = _LOOKS["looks"] | {"stop": "all"}
        yield (
            f"{name}, three Pocock looks, stop: all",
            effects,
            _two_endpoints([0, on_a], [0, 0], **keys, looks=to_the_end),
        )
    stages = {"sizes": [150, 150], "combination": "inverse_normal", "efficacy": "pocock", "keep": 2}
    for name, keys in (
        ("one stage", {}),
        ("two stages", {"stages": stages}),
        ("one kept", {"stages": stages | {"keep": 1}}),
    ):
        for effects, on_a, on_b in (("none", 0, 0), ("high dose, first endpoint", 0.7, 0), ("high dose", 0.7, 0.7)):
            spec = _two_endpoints([0, 0, on_a], [0, 0, on_b], graph=_DOSES, **keys)
            yield f"Two doses by two endpoints, {name}", effects, spec
    analyses = {"a": {"inference": {"margin": -0.3}}, "b": {}}
    for effects, on_a in (("at the margin", -0.3), ("none", 0)):
        spec = _two_endpoints([0, on_a], [0, 0], hierarchy=["a", "b"], analyses=analyses, **_LOOKS)
        spec["outcome"]["column"] = "a"
        yield "Non-inferiority and then superiority, three Pocock looks", effects, spec
    for name, rule in (("the best dose", {}), ("every promising dose", {"drop_above": 0.3})):
        for effects, scenario in (("none", "no_effect"), ("on the marker only", "marker_only")):
            spec = read_spec(ROOT / "specs" / "early-outcome.yaml")[0]
            spec["stages"] |= rule
            spec["simulation"]["scenarios"] = {scenario: spec["simulation"]["scenarios"][scenario]}
            yield f"`specs/early-outcome.yaml`, keeping {name}", effects, spec
    yield "Six doses with three times the control's spread, five dropped and unseen", "none", _spread_doses()
    for effects, scenario in (("none", "no_effect"), ("on progression", "only_pfs")):
        spec = read_spec(ROOT / "carcli" / "templates" / "oncology.yaml")[0]
        spec["simulation"]["scenarios"] = {scenario: spec["simulation"]["scenarios"][scenario]}
        yield "The oncology template", effects, spec


def _by_information() -> Iterator[tuple[str, str, Spec]]:
    by_name = {method.name: method for method in METHODS}
    calendars = (
        (by_name["Rate ratio"], {"entry": "uniform(0, 2)"}, [1.5, 2.3, 4]),
        (by_name["Restricted mean"], {"entry": "uniform(0, 18)"}, [16, 21, 30]),
        (MMRM, {"entry": "uniform(0, 24)", "delay": [3, 6, 12]}, [19, 27, 36]),
    )
    for method, timing, times in calendars:
        spec = Cell(method, 300, "ps", side="higher").spec()
        spec["analyses"].pop("unadjusted")
        spec["simulation"] |= {"scenarios": {"null": spec["simulation"]["scenarios"]["null"]}}
        at_end = carcli.simulate(spec, replicates=200, workers=1).operating.query("metric == 'mean_se'").value.iloc[-1]
        for efficacy in ("obrien_fleming", "pocock"):
            looks = {"times": times, "final_se": at_end, "efficacy": efficacy}
            yield (
                f"{method.name} by information, {efficacy}",
                "none",
                spec
                | {
                    "looks": looks,
                    "simulation": spec["simulation"] | timing,
                },
            )


def _row(name: str, effects: str, spec: Spec) -> str:
    warnings.simplefilter("ignore", carcli.CarcliWarning)
    table = carcli.simulate(spec, replicates=TRIALS, workers=1).operating
    metric = "familywise_error_in_graph" if spec.keys() & {"graph", "hierarchy"} else "familywise_error"
    error = (
        100
        * table[(table.metric == metric) & (table.analysis == next(iter(spec["analyses"])))].set_index("variance").value
    )
    mark = "**" if error["corrected"] > 2.75 else ""
    return f"| {name} | {effects} | {error['robust']:.2f} | {mark}{error['corrected']:.2f}{mark} |\n"


if __name__ == "__main__":
    rows = Parallel(-1, batch_size=1)(delayed(_row)(*trial) for trial in (*_graphs(), *_by_information()))
    Path(sys.argv[1]).write_text(_INTRODUCTION + "".join(rows))
