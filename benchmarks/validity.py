"""Simulates the validity grid and writes its page: python benchmarks/validity.py PAGE [PATTERN]

With a pattern, only the cells whose row starts with a match are simulated again. The others keep their rows. The page
is written after each cell, so a run that was stopped goes on with a pattern that matches nothing, such as "^$".
"""

import math
import re
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from validity_grid import Cell, sections

import carcli

NULL_TRIALS, OTHER_TRIALS = 20_000, 4_000
INTERACTION_TRIALS = 10_000
FEWER_FOR_LEARNERS = 20  # times
_HEADER = (
    "| Method | Trial | n | Error, `robust` | Error, `corrected` | Coverage, `robust` | Coverage, `corrected` "
    "| Power | Unadjusted | Warned |\n" + "|---" * 10 + "|"
)
_INTRODUCTION = f"""# Validity grid

`make validity` writes this page from `benchmarks/validity_grid.py`. All trials are simulated, and all figures are
percentages. A plain trial has two equal arms, two strata, three prognostic covariates and a two-sided test at 5%.
One-sided tests, which include those with stages or looks, are at 2.5%.

- **Error** is the type I error in {NULL_TRIALS:,} trials, with a Monte Carlo error of 0.15, or 0.11 if one-sided.
  The aim is 4.5 to 5.5, or at most 2.75 if one-sided, and `corrected` is in bold where it misses that. From 100
  patients, † marks a figure that is also outside 4.3 to 5.7, or over 2.85.
- **Coverage** is of the 95% interval, in {OTHER_TRIALS:,} trials with an effect, with an error of 0.35. With
  looks it is of the plain interval on stopping, which carcli does not report as the result. Under jump to reference
  it is of the effect had nobody dropped out, which that method does not aim at.
- **Power** is that of `corrected` in the same trials, beside `corrected` without covariates.
- **Warned** is the share of null trials in which `analyze` would give the warning `small_sample`.

Learners are slow, and have {FEWER_FOR_LEARNERS} times fewer trials. Their error is good to 0.7 only,
and is not held to the aim. An interaction test's error is from {INTERACTION_TRIALS:,} trials in which every
level has the same effect, and is good to 0.22.
"""


@dataclass(frozen=True)
class Found:
    cell: Cell
    errors: tuple[float, float]  # robust, corrected
    coverages: tuple[float, float]
    powers: tuple[float, float]  # adjusted, unadjusted
    warned: float

    def misses(self, share: float) -> bool:
        """By more than this share of the level. A one-sided test may err less."""
        gap = round(self.errors[1] / (0.025 if self.cell.is_one_sided else 0.05) - 1, 9)
        return "learner" not in self.cell.method.model and (gap if self.cell.is_one_sided else abs(gap)) > share

    def __str__(self) -> str:
        figures = (*self.errors, *self.coverages, *self.powers, self.warned)
        decimals = (2, 2, 1, 1, 0, 0, 0)
        cells = [f"{100 * x:.{d}f}" if not math.isnan(x) else "" for x, d in zip(figures, decimals, strict=True)]
        cells[1] = f"**{cells[1]}**" if self.misses(0.1) else cells[1]
        cells[1] += " †" if self.cell.n >= 100 and self.misses(0.14) else ""
        return f"{_start(self.cell)} {' | '.join(cells)} |"


def _start(cell: Cell) -> str:
    return f"| {cell.method.name} | {cell.words} | {cell.n:,} |"


def _operating(spec: dict[str, Any], scenario: str, analyses: list[str], replicates: int) -> Any:
    simulation = spec["simulation"] | {"scenarios": {scenario: spec["simulation"]["scenarios"][scenario]}}
    spec = spec | {"simulation": simulation, "analyses": {name: spec["analyses"][name] for name in analyses}}
    table = carcli.simulate(spec, replicates=replicates, workers=1).operating
    return table.set_index(["analysis", "variance", "arm", "metric"]).value


def simulated(cell: Cell) -> Found:
    warnings.simplefilter("ignore", carcli.CarcliWarning)
    spec, fewer = cell.spec(), FEWER_FOR_LEARNERS if "learner" in cell.method.model else 1
    if cell.on_margin:
        spec["inference"]["margin"] = _operating(spec, "null", ["adjusted"], 1)[
            "adjusted", "robust", "drug", "true_value"
        ]
    if cell.levels:
        common = _operating(spec, "alternative", ["adjusted"], INTERACTION_TRIALS)["adjusted"]
        robust, corrected = (common[variance, "drug", "reject_interaction1"] for variance in ("robust", "corrected"))
        return Found(cell, (robust, corrected), (math.nan, math.nan), (math.nan, math.nan), math.nan)
    null = _operating(spec, "null", ["adjusted"], NULL_TRIALS // fewer)["adjusted"]
    other = _operating(spec, "alternative", ["adjusted", "unadjusted"], OTHER_TRIALS // fewer)
    coverage = other["adjusted"].get
    return Found(
        cell,
        (null["robust", "any", "reject"], null["corrected", "any", "reject"]),
        (coverage(("robust", "drug", "coverage"), math.nan), coverage(("corrected", "drug", "coverage"), math.nan)),
        (other["adjusted", "corrected", "any", "reject"], other["unadjusted", "corrected", "any", "reject"]),
        null["corrected", "any", "small_sample"],
    )


def main(page: str, pattern: str = "") -> None:
    cells = [cell for _, in_section in sections() for cell in in_section]
    earlier = Path(page).read_text().splitlines() if pattern else []
    rows = {_start(cell): row for cell in cells for row in earlier if row.startswith(_start(cell))}
    chosen = [cell for cell in cells if re.search(pattern, _start(cell)) or _start(cell) not in rows]
    rows = {start: row for start, row in rows.items() if start not in map(_start, chosen)}
    for result in Parallel(-1, batch_size=1, return_as="generator")(delayed(simulated)(cell) for cell in chosen):
        rows[_start(result.cell)] = str(result)
        Path(page).write_text(_page(rows))


def _page(rows: dict[str, str]) -> str:
    tables = {title: [rows[_start(cell)] for cell in cells if _start(cell) in rows] for title, cells in sections()}
    lacking = [
        f"{len(cells) - len(tables[title])} in {title}" for title, cells in sections() if cells[len(tables[title]) :]
    ]
    gap = [f"**Some cells are not simulated yet:** {', '.join(lacking)}.\n"] if lacking else []
    misses = [row for table in tables.values() for row in table if "**" in row]
    tables = {f"The {len(misses)} of {len(rows)} cells that miss": misses, **tables}
    parts = ["\n".join([f"## {title}\n", _HEADER, *table, ""]) for title, table in tables.items()]
    return "\n".join([_INTRODUCTION, *gap, *parts])


if __name__ == "__main__":
    main(*sys.argv[1:])
