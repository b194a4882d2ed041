"""The kernel, batches and the ledger."""

import itertools
import sqlite3
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from measuring import LINEAR_TIME, Ratio, best_times, patients

import carcli
from carcli.data.strata import Factor, all_strata
from carcli.errors import Notices
from carcli.randomization.ledger import events, store
from carcli.randomization.rule import Rule, allocate
from carcli.spec.loading import load_spec
from carcli.spec.scheme import resolve_design

_SPEC = {"arms": ["A", "B", "C"], "strata": ["sex", "site"], "design": "ps"}


def kernel(scratch: Path) -> Iterator[Ratio]:
    random, n = np.random.default_rng(1), 1_000_000
    factors = [Factor("sex", ("0", "1")), Factor("site", ("0", "1", "2"))]
    rule = Rule(resolve_design(load_spec(_SPEC)[0], Notices()), all_strata(factors))
    stratum, uniforms = random.integers(6, size=(1, n)), np.empty((1, n))
    drawn, allocated = best_times(
        partial(random.random, out=uniforms), partial(allocate, rule, stratum, uniforms), rounds=20
    )
    detail = f"{allocated / n * 1e9:.1f} ns, {drawn / n * 1e9:.1f} ns"
    yield Ratio("Minimizing one patient / one `Generator.random` number", allocated / drawn, detail, at_most=10)


def measurements(scratch: Path) -> Iterator[Ratio]:
    random, n = np.random.default_rng(1), 1_000_000
    factors = [Factor("sex", ("0", "1")), Factor("site", ("0", "1", "2"))]
    design = {"method": "ps", "continuous": ["x0", "x1"]}
    plain, measured = (
        Rule(resolve_design(load_spec(spec)[0], Notices()), all_strata(factors))
        for spec in (_SPEC, _SPEC | {"design": design})
    )
    arriving = (random.integers(6, size=(1, n)), random.random((1, n)))
    features = random.normal(0, 256, (1, 4, n)).astype(np.intp)
    without, with_two = best_times(
        partial(allocate, plain, *arriving), partial(allocate, measured, *arriving, features), rounds=20
    )
    detail = f"{with_two / n * 1e9:.1f} ns, {without / n * 1e9:.1f} ns"
    yield Ratio("Allocating a patient with two measurements / without", with_two / without, detail, at_most=3)


def batches(scratch: Path) -> Iterator[Ratio]:
    everyone = patients(1_000_000)[["sex", "site"]]
    short, long = best_times(*(partial(carcli.randomize, _SPEC, everyone[:n], seed=1) for n in (100_000, 1_000_000)))
    yield Ratio(
        "`randomize`, 1,000,000 / 100,000 patients", long / short, f"{long:.2f} s, {short:.3f} s", at_most=LINEAR_TIME
    )


def ledger(scratch: Path) -> Iterator[Ratio]:
    loaded, numbers = load_spec(_SPEC), itertools.count()

    def enroll(path: Path) -> None:
        number = next(numbers)
        events.enroll(*loaded, path, f"P{number}", {"sex": str(number % 2), "site": str(number % 3)})

    young, old, durable = scratch / "young.db", scratch / "old.db", store._connect
    store._connect = _without_syncing  # only while filling the ledgers
    try:
        for path, size in ((young, 5), (old, 10_000)):
            for _ in range(size):
                enroll(path)
    finally:
        store._connect = durable
    early, late = best_times(partial(enroll, young), partial(enroll, old), rounds=15)
    yield Ratio(
        "Enrolling patient 10,000 / patient 10", late / early, f"{late * 1e3:.1f} ms, {early * 1e3:.1f} ms", 1.2
    )


def _without_syncing(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None)
    connection.execute("PRAGMA synchronous = OFF")
    return connection
