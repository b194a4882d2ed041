"""Simulated trials and small utilities that the tests share."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carcli
from carcli.data.strata import Factor, all_strata
from carcli.errors import Notices
from carcli.randomization.rule import Rule
from carcli.spec.loading import load_spec, read_spec
from carcli.spec.scheme import resolve_design

ROOT = Path(__file__).parent.parent
ARMS = ["placebo", "low", "high"]
QUICK = {"bootstrap": {"replicates": 200}}
SURVIVAL = {"column": "time", "type": "time_to_event", "event_column": "died"}
HIGHER = {"column": "y", "type": "continuous", "better": "higher"}
BINARY = {"column": "response", "type": "binary"}


def spec(**keys):
    base = {
        "arms": ARMS,
        "strata": ["sex", "site"],
        "design": "strpb",
        "outcome": {"column": "y", "type": "continuous"},
    }
    if keys.keys() & {"stages", "looks"} and "analyses" not in keys:  # these are one-sided, and need a direction
        base["outcome"] = HIGHER
    return base | keys


def trial(n=360, seed=1, arms=ARMS, design="strpb"):
    """Patients allocated by the design, with one outcome of each kind."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"id": [f"P{seed}-{i}" for i in range(n)], "sex": random.choice(["F", "M"], n)})
    data = data.assign(site=random.choice(["a", "b"], n), x=random.normal(size=n), age=random.integers(30, 80, n))
    data["arm"] = carcli.randomize(spec(arms=arms, design=design), data, seed=seed).allocations.assigned_arm
    eta = (
        0.3 * data.arm.map(ARMS.index if set(arms) <= set(ARMS) else arms.index)
        + 0.7 * data.x
        + (data.sex == "F")
        - 0.7
    )
    death, censoring = random.exponential(10 * np.exp(eta)), random.uniform(5, 40, n)
    return data.assign(
        y=eta + random.normal(size=n),
        response=(random.logistic(size=n) < eta).astype(int),
        visits=random.poisson(np.exp(eta / 2 + 1) * random.gamma(2, 0.5, n)),
        cost=random.gamma(5, np.exp(eta / 5)),
        time=np.ceil(np.minimum(death, censoring)),
        died=(death <= censoring).astype(int),
    )


def seamless(kept=("high",), seed=1):
    second = trial(300, seed + 100, ["placebo", *kept])
    return pd.concat([trial(seed=seed).assign(stage=1), second.assign(stage=2)], ignore_index=True)


def with_z(n, arms=("drug",), **z):
    """n patients for each two arms, whose robust z statistics are these exactly."""
    noise, tables = np.tile([-1.0, 1.0], n // 4) * np.sqrt(1 - 2 / n), []
    for k, arm in enumerate(("placebo", *arms)):
        shift = {name: np.atleast_1d(value)[k - 1] * 2 / np.sqrt(n) if k else 0 for name, value in z.items()}
        tables.append(pd.DataFrame({"arm": arm, **{name: noise + by for name, by in shift.items()}}))
    return pd.concat(tables, ignore_index=True)


def row(table, variance="robust", **where):
    """The one row that matches."""
    for column, value in (where | ({"variance": variance} if "variance" in table else {})).items():
        table = table[table[column] == value]
    assert len(table) == 1, table
    return table.iloc[0]


def codes(results):
    return [warning.code for warning in results.warnings]


def rule(design, levels=(2, 2), arms=2):
    names = [f"f{position}" for position in range(len(levels))]
    loaded, _ = load_spec({"arms": list(range(arms)), "strata": names, "design": design})
    factors = [Factor(name, tuple(map(str, range(count)))) for name, count in zip(names, levels, strict=True)]
    return Rule(resolve_design(loaded, Notices()), all_strata(factors))


def shipped(name, **simulation):
    """One of the specs in specs/, with changes to its simulation section."""
    content = read_spec(ROOT / "specs" / f"{name}.yaml")[0]
    return content | {"simulation": content["simulation"] | simulation}


def metric(results, name, arm="any", variance="robust", **where):
    return row(results.operating, variance, metric=name, arm=arm, **where)


def within_error(found, expected, errors=3.5):
    return abs(found.value - expected) <= errors * found.mc_se


def long(*values):
    """A case that only make test-long runs."""
    return pytest.param(*values, marks=pytest.mark.long)
