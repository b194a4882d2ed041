"""Simulates Yi and Xia's Tables 1 to 3, and writes them beside the published values to the Markdown file named."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import carcli

HERE = Path(__file__).parent
TRIALS = 10_000
KEYS = ["analysis", "design", "variance"]
HEADER = """
| Model | Design | Variance | Type I, stage 1 | Stage 2 | Combined | Power, stage 1 | Stage 2 | Combined |
|---|---|---|---|---|---|---|---|---|"""
INTRODUCTION = """# Yi and Xia's Tables 1 to 3, reproduced

Each cell is **published / carcli**, in percent, each from 10,000 simulated seamless trials. The published values are
from Yi and Xia, *Model-robust inference for seamless II/III trials with covariate adaptive randomization*.
`make tables` writes this page. One table alone is:

```sh
carcli simulate specs/yi-xia-table-1.yaml
```

Measured in standard errors of the difference between two simulations, the {cells} differences have a root mean
square of {spread:.2f}, where chance alone gives about 1, and the largest is {largest:.1f}. Cells of one row share their
trials, and so do carcli's designs, so the differences are not independent. The paper gives no block size, `p` or
weights; these runs use carcli's defaults. `specs/yi-xia-figure-1.yaml` draws the paper's power curves.
"""


def main(page: Path) -> None:
    lines, gaps = [], []
    for number, published in pd.read_csv(HERE / "yi_xia_published.csv", comment="#").groupby("table"):
        results = carcli.simulate(HERE.parent / "specs" / f"yi-xia-table-{number}.yaml")
        rates = results.operating.query("arm == 'any'").set_index([*KEYS, "scenario", "metric"]).value
        lines += [f"\n## {results.spec['title']}", HEADER]
        for key, row in published.drop(columns="table").set_index(KEYS).iterrows():
            theirs, ours = row.to_numpy() / 100, np.array([rates[(*key, *column.split())] for column in row.index])
            gaps.extend((ours - theirs) / np.sqrt((ours * (1 - ours) + theirs * (1 - theirs)) / TRIALS))
            cells = [f"{100 * a:.2f} / {100 * b:.2f}" for a, b in zip(theirs, ours, strict=True)]
            lines.append(f"| {' | '.join([*key, *cells])} |")
    summary = {"cells": len(gaps), "spread": np.sqrt(np.mean(np.square(gaps))), "largest": np.abs(gaps).max()}
    page.write_text(INTRODUCTION.format(**summary) + "\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
