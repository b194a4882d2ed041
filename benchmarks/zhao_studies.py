"""The studies of Zhao, Song, Jiang and Tu, with their published values, as Markdown tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import carcli
from carcli.data.strata import Factor, all_strata
from carcli.errors import Notices
from carcli.randomization.imbalance import Bootstrap, bootstrap_of_sample
from carcli.randomization.rule import Rule
from carcli.spec.loading import load_spec, read_spec
from carcli.spec.scheme import resolve_design

CASE_4 = read_spec(Path(__file__).parent.parent / "specs" / "zhao-table-4.yaml")[0]
TABLE_2 = {  # strata in proportion to these counts: the largest error, times 10,000, at n = 200, 500 and 1,000
    (1, 1, 1, 1): (7.62, 6.39, 6.13),
    (2, 1, 1, 2): (9.07, 6.74, 5.87),
    (6, 1, 1, 1): (8.85, 5.60, 4.68),
}
TABLE_4 = {  # T_L, T_R, T_SL and T_Adj, at n = 200, 500 and 750
    "1": ((1.8, 5.5, 5.1, 5.5), (1.7, 5.2, 5.0, 5.3), (1.6, 5.1, 4.9, 5.2)),
    "2": ((4.5, 5.7, 4.9, 5.8), (4.5, 5.1, 5.0, 5.3), (4.3, 5.4, 4.9, 5.1)),
    "4, κ = 5": ((4.2, 2.5, 5.1, 6.2), (3.9, 2.1, 5.0, 5.4), (3.9, 2.0, 5.0, 5.2)),
    "4, κ = 10": ((4.2, 2.3, 5.0, 8.4), (4.0, 2.0, 5.2, 5.4), (4.1, 1.9, 4.9, 5.1)),
}
TABLE_5 = {"Exponential": (6.25, 5.70, 5.43), "Gamma": (6.21, 5.74, 5.47)}  # T_R at n = 200, 500 and 2,000
_TESTS = (("logrank", "conventional"), ("score", "conventional"), ("stratified", "conventional"), ("score", "robust"))


def _case(
    factors: dict[str, str], others: dict[str, str], covariates: list[str], failure: str, censoring: str
) -> dict[str, Any]:
    analyses = CASE_4["analyses"] | {
        "stratified": {"working_model": {"stratify": list(factors)}},
        "score": {"estimator": "cox_score", "working_model": {"covariates": covariates}},
    }
    response = CASE_4["simulation"]["response"] | {"failure": failure, "censoring": censoring}
    return CASE_4 | {
        "strata": list(factors),
        "analyses": analyses,
        "simulation": {"baseline": factors | others, "response": response},
    }


def _sizes(spec: dict[str, Any], n: list[int], replicates: int) -> Any:
    table = carcli.simulate(spec | {"simulation": spec["simulation"] | {"n": n}}, replicates=replicates).operating
    return 100 * table.query("arm == 'any' and metric == 'reject'").set_index(["n", "analysis", "variance"]).value


def table_2() -> Iterator[list[str]]:
    yield ["Strata in proportion", "n = 200", "500", "1,000"]
    spec, _ = load_spec({"arms": [0, 1], "strata": ["a", "b"], "design": {"method": "ps", "p": 0.7}})
    rule = Rule(resolve_design(spec, Notices()), all_strata([Factor(name, ("0", "1")) for name in "ab"]))
    for counts, published in TABLE_2.items():
        pool, random, cells = np.repeat(np.arange(4), counts), np.random.default_rng(1), []
        for n, theirs in zip((200, 500, 1000), published, strict=True):
            truth = Bootstrap(rule, (pool,), np.arange(4), n, 500_000, 0).summary.matrix
            estimates = [
                bootstrap_of_sample(rule, random.choice(pool, n), False, 1000, seed).summary.matrix
                for seed in range(1, 2001)
            ]
            cells.append(f"{theirs:.2f} / {1e4 * np.abs(estimates - truth).mean(axis=0).max() / n:.2f}")
        yield [":".join(map(str, counts)), *cells]


def table_4() -> Iterator[list[str]]:
    yield ["Case", "n", "T_L", "T_R", "T_SL", "T_Adj", "T_Adj, `corrected`"]
    coin, normal, hazard = "bernoulli(0.5)", {"w": "normal(0, 1)"}, "exponential(log(2) / 12 * exp({}))".format
    five, ten = ({"z1": coin, "z2": coin, "z3": f"floor(uniform(0, {levels}))"} for levels in (5, 10))
    cases = (
        _case(
            {"z1": coin, "z2": "floor(uniform(0, 3))"},
            {"w2": "z2 == 0", "w3": "z2 == 1"},
            ["z1", "w2", "w3"],
            hazard("1.5 * z1 - w2 - 0.5 * w3"),
            "uniform(20, 40)",
        ),
        _case(five, normal, ["z1", "w"], hazard("-1.5 * z1 + 2.5 * w"), "uniform(40, 70)"),
        *(_case(factors, normal, ["w"], hazard("2 * z1 + 2.5 * w"), "uniform(40, 70)") for factors in (five, ten)),
    )
    for (name, published), spec in zip(TABLE_4.items(), cases, strict=True):
        ours = _sizes(spec, [200, 500, 750], 20_000)
        for n, theirs in zip((200, 500, 750), published, strict=True):
            cells = [f"{size} / {ours[(n, *test)]:.1f}" for size, test in zip(theirs, _TESTS, strict=True)]
            yield [name, str(n), *cells, f"{ours[n, 'score', 'corrected']:.1f}"]


def table_5() -> Iterator[list[str]]:
    yield ["Model", "n", "T_R", "T_Adj", "T_Adj, `corrected`"]
    failures = ("exponential(where(z1 == z2, 0.1, 2))", "gamma(where(z1 == z2, 10, 40), 2)")
    for (name, published), failure in zip(TABLE_5.items(), failures, strict=True):
        spec = _case(dict.fromkeys(("z1", "z2"), "bernoulli(0.5)"), {}, ["z1"], failure, "1e9")
        spec |= {"design": {"method": "ps", "p": 0.6}, "analyses": {"score": spec["analyses"]["score"]}}
        ours = _sizes(spec, [200, 500, 2000], 40_000)
        for n, theirs in zip((200, 500, 2000), published, strict=True):
            conventional, *others = (f"{size:.2f}" for size in ours[n])
            yield [name, f"{n:,}", f"{theirs:.2f} / {conventional}", *others]
