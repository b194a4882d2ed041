"""Each kernel equals its definition on every call that a simulation makes, and small work never imports numba."""

import subprocess
import sys
from copy import deepcopy

import numpy as np
import pytest
from helpers import rule, spec
from hypothesis import given, settings
from hypothesis import strategies as st

import carcli
from carcli import seam
from carcli.randomization.rule import allocate

TIME = {"column": "time", "type": "time_to_event", "event_column": "died"}
COVARIATES = {"covariates": ["x", "sex"]}
ANALYSES = {
    "means": {},
    "slopes by arm": {"working_model": COVARIATES | {"by_arm": True}},
    "logistic": {"outcome": {"column": "response", "type": "binary"}, "working_model": COVARIATES},
    "probit": {"outcome": {"column": "response", "type": "binary"}, "working_model": COVARIATES | {"link": "probit"}},
    "poisson": {"outcome": {"column": "visits", "type": "count"}, "working_model": COVARIATES},
    "log-rank": {"outcome": TIME, "working_model": {"stratify": ["sex"]}},
    "aipcw": {
        "outcome": TIME,
        "estimand": {"measure": "rmst_difference", "horizon": 4},
        "estimator": "aipcw",
        "working_model": COVARIATES,
    },
}
MODEL = {
    "baseline": {"sex": "bernoulli(0.5)", "site": "categorical(1, 1, 2)", "x": "normal(0, 1)"},
    "response": {
        "y": "normal(x + arm, 1)",
        "response": "bernoulli(expit(0.5 * x))",
        "visits": "poisson(exp(0.3 * x))",
        "failure": "1 + floor(exponential(0.2 * exp(0.3 * x)))",
        "censoring": "uniform(2, 20)",
        "time": "min(failure, censoring)",
        "died": "failure <= censoring",
    },
}


def assert_alike(name, compiled, defined):
    if name == "survival.order_of":  # tied times may come in any order
        return
    for first, second in zip(*(x if isinstance(x, tuple) else (x,) for x in (compiled, defined)), strict=True):
        scale = np.nanmax(np.abs(np.asarray(second, float)), initial=0)
        np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-8 * scale + 1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_truth")
@settings(max_examples=4)
@given(st.integers(0, 2**32), st.integers(150, 300))
def test_every_kernel_equals_its_definition(monkeypatch, seed, n):
    compared, compiled = set(), seam.kernel.__wrapped__

    def both(name):
        def call(*arguments, **keywords):
            with monkeypatch.context() as inner:
                inner.setattr(seam, "uses_kernels", lambda module: False)
                defined = seam.DEFINITIONS[name](*deepcopy(arguments), **keywords)
            result = compiled(name)(*arguments, **keywords)
            assert_alike(name, result, defined)
            if name == "survival.order_of":
                times = [np.take_along_axis(arguments[0], order, axis=1) for order in (result, defined)]
                np.testing.assert_allclose(*times, rtol=1e-9)
            compared.add(name)
            return result

        return call

    with monkeypatch.context() as patched:
        patched.setattr(seam, "kernel", both)
        patched.setattr(seam, "uses_kernels", lambda module: module != "allocation")
        patched.setattr("carcli.simulation.trials.batch._MOST_IN_BATCH", 6)
        patched.setattr("carcli.simulation.study._SHARED_REPLICATES", 0)
        patched.setattr("carcli.simulation.patients.truth._PARTS", 2)
        simulation, quick = MODEL | {"n": n, "seed": seed, "replicates": 6}, {"bootstrap": {"replicates": 20}}
        carcli.simulate(spec(analyses=ANALYSES, simulation=simulation, inference=quick), workers=1)
        measured = {"method": "ps", "continuous": [{"column": "x", "mean": 0, "sd": 1}]}
        carcli.simulate(spec(design=measured, simulation=simulation, inference=quick), workers=1)
        looks = {"outcome": TIME | {"better": "longer"}, "looks": {"events": [40, 80]}, "arms": ["a", "b"]}
        carcli.simulate(spec(**looks, simulation=simulation | {"entry": "uniform(0, 9)"}, inference=quick), workers=1)
    assert compared == {name for name in seam.DEFINITIONS if not name.startswith("allocation")}


DESIGNS = st.sampled_from(
    [
        {"method": "strpb"},
        {"method": "strpb", "ratio": [2, 1, 1], "block_sizes": [4, 8, 12]},
        {"method": "ps", "p": 0.7},
        {"method": "hh", "ratio": [2, 1, 1]},
        {"method": "ps", "ratio": [1, 2, 1], "continuous": [{"column": "x"}, {"column": "y", "weight": 0.3}]},
        {"method": "biased_coin"},
        {"method": "urn", "ratio": [1, 2, 1], "urn": {"initial": 0, "added": 2}},
    ]
)


@settings(max_examples=40)
@given(DESIGNS, st.integers(0, 2**32), st.integers(0, 20))
def test_allocation_is_equal_bit_for_bit(design, seed, known):
    random, allocating = np.random.default_rng(seed), rule(design, (2, 3), arms=3)
    stratum, uniforms = random.integers(6, size=(3, 80)), random.random((3, 80))
    if known:
        stratum = stratum[:1].repeat(3, axis=0)
    features = random.integers(-900, 900, (3, len(allocating.feature_weights), 80))
    earlier = allocate(allocating, stratum, random.random((3, 80)), features).slot[0, :known]
    outcomes = []
    for work in (0, seam.FEWEST_ALLOCATED):
        state = allocating.new_state()
        with seam.work_of(allocated=work):
            allocation = allocate(
                allocating, stratum, uniforms, features, with_probabilities=True, given=earlier, state=state
            )
        outcomes.append((allocation.slot, allocation.probabilities, state))
    for defined, compiled in zip(*outcomes, strict=True):
        np.testing.assert_array_equal(compiled, defined)


WITHOUT_NUMBA = """
import sys
from carcli.cli.app import main
for command in sys.argv[1:]:
    try:
        main(command.split())
    except SystemExit as stop:
        assert not stop.code, command
    assert "numba" not in sys.modules, command
"""


def test_ordinary_commands_never_import_numba(tmp_path):
    commands = [
        "init",
        "check",
        "analyze --report",
        "randomize --design ps",
        "lists --per-stratum 20",
        "init times --template event-driven",
        "analyze times/trial.yaml",
        "enroll times/trial.yaml --ledger trial.db --id 1 advanced=1 region=east",
    ]
    subprocess.run([sys.executable, "-c", WITHOUT_NUMBA, *commands], cwd=tmp_path, check=True, capture_output=True)
