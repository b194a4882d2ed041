"""The patients at baseline."""

from collections.abc import Iterator
from typing import Any

from carcli.output.blocks import Block, Grid, Heading, note
from carcli.output.formats import BLANK, finest, fraction, number, percent
from carcli.output.shown import ShownResults


def baseline_blocks(results: ShownResults) -> Iterator[Block]:
    """A table of baseline characteristics by arm, for each stage or each of a platform's populations."""
    if "baseline" not in results.tables:
        return
    yield Heading("Patients at baseline")
    blanks = {"comparison": "", "arm": "All", "level": ""}
    baseline = results["baseline"].astype(dict.fromkeys(blanks, object)).fillna(blanks)
    for (stage, comparison), population in baseline.groupby(["stage", "comparison"], sort=False):
        if title := f"Population of {comparison}" if comparison else results.vocabulary.cohort_name(stage).capitalize():
            yield Heading(title, 2)
        groups = population.groupby(["arm", "weighted"], sort=False).n.max()
        rows = []
        previous = None
        for (variable, level), values in population.groupby(["variable", "level"], sort=False):
            precision = finest(values.sd)
            cells = {
                (row.arm, row.weighted): _cell(row, groups[row.arm, row.weighted], precision)
                for row in values.itertuples()
            }
            name = "" if variable == previous else variable
            rows.append([name, level or "mean (SD)", *(cells.get(group, BLANK) for group in groups.index)])
            previous = variable
        arms = [arm + ("\nweighted" if weighted else "") for arm, weighted in groups.index]
        yield Grid(["Variable", "", *arms], rows, 2)
    yield from note("Each figure is of the patients whose value is known. No imputed value is counted.")


def _cell(row: Any, most: int, precision: float | None) -> str:
    if row.level:
        return percent(row.mean) if row.weighted else fraction(row.mean * row.n, row.n)
    count = f", n = {row.n:,}" if row.n < most and not row.weighted else ""
    return f"{number(row.mean, precision)} ({number(row.sd, precision)}){count}"
