"""A randomization's balance, and the worst that minimization can do to a variance."""

from collections.abc import Iterator

import pandas as pd

from carcli.data.strata import condition
from carcli.errors import counted
from carcli.output.blocks import Block, Grid, Heading, Paragraph, grid_of, note
from carcli.output.formats import number
from carcli.output.shown import ShownResults

_MOST_COLUMNS = 5  # of counts; more arms share one
_MOST_ROWS = 24  # of each scope; with more, the least balanced are shown


def arm_sizes(results: ShownResults) -> pd.DataFrame:
    """The rows of the balance table that give each arm's number of patients in each stage."""
    balance = results["balance"]
    return balance[balance.scope == "overall"]


def balance_blocks(results: ShownResults) -> Iterator[Block]:
    """The arms' counts overall, in each margin and in each stratum, and their means of any measurements."""
    for stage, balance in results["balance"].groupby("stage"):
        arms = list(balance[balance.scope == "overall"].arm)
        rows = []
        hidden = 0
        for scope, in_scope in balance.groupby("scope", sort=False):
            counts = in_scope.n.to_numpy().reshape(-1, len(arms))
            first = in_scope.iloc[:: len(arms)]
            worst = in_scope.imbalance.abs().to_numpy().reshape(-1, len(arms)).max(axis=1)
            hidden += max(0, len(worst) - _MOST_ROWS)
            for index in sorted((-worst).argsort(kind="stable")[:_MOST_ROWS]):
                factor = first.factor.iloc[index]
                level = first.level.iloc[index]
                group = condition(factor, level) if factor else level or "all"
                rows.append([scope.capitalize(), group, *(f"{n:,}" for n in counts[index]), f"{worst[index]:.1f}"])
        if results["balance"].stage.max() > 1:
            yield Heading(f"Stage {stage}", 2)
        if len(arms) > _MOST_COLUMNS:
            arms = [" / ".join(arms)]
            rows = [[*row[:2], " / ".join(row[2:-1]), row[-1]] for row in rows]
        yield Grid(["Balance", "Patients with", *arms, "Largest\nimbalance"], rows, 2)
        if hidden:
            yield from note(f"{counted(hidden, 'better balanced row')} not shown.")
    yield from note("Imbalance is an arm's count less its target share of the row's patients.")
    yield from _difference_blocks(results)


def _difference_blocks(results: ShownResults) -> Iterator[Block]:
    if "differences" not in results.tables:
        return
    rows = list(results["differences"].itertuples())
    has_stages = results["balance"].stage.max() > 1
    columns = {
        "Measurement": [row.variable + (f", stage {row.stage}" if has_stages else "") for row in rows],
        "Arm": [row.arm for row in rows],
        "Mean (SD)\nof all": [f"{number(row.mean, row.sd)} ({number(row.sd)})" for row in rows],
        "Mean in\nthe arm": [number(row.mean_arm, row.sd) for row in rows],
        "Mean in\nthe control": [number(row.mean_reference, row.sd) for row in rows],
        "Standardized\ndifference": [number(row.standardized_difference, 0.1) for row in rows],
    }
    yield grid_of(columns, 2)


def worst_case_blocks(results: ShownResults) -> Iterator[Block]:
    """How far Pocock-Simon minimization on several factors can make the conventional variance too small."""
    spec = results.spec
    start = "At worst, for an outcome that an interaction of the factors decides, this minimization"
    if spec.design.method != "ps" or len(spec.strata) < 2 or spec.design.continuous:
        return
    if "worst_case" not in results.tables:
        yield Paragraph(
            f"{start} can make the conventional variance too small. With known "
            "strata, up to 100, carcli says by how much."
        )
        return
    (worst,) = results["worst_case"].itertuples()
    shortfall = 1 - 1 / worst.variance_ratio
    error = f"Monte Carlo error {worst.mc_se:.1%}"
    if shortfall < 0.005:
        yield Paragraph(
            f"{start} leaves the true variance at {worst.variance_ratio:.0%} of the conventional "
            f"one ({error}), so that one is not too small."
        )
        return
    yield Paragraph(
        f"{start} makes the conventional variance {shortfall:.0%} too small "
        f"({error}). The other two variances allow for it."
    )
