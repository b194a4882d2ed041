"""Simulates the tables of Qian et al. and Zhao et al., and writes them, beside the published ones, to a file."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import zhao_studies

import carcli
from carcli.spec.loading import read_spec

HERE = Path(__file__).parent
INTRODUCTION = """# The tables of Qian et al. and Zhao et al., reproduced

Each cell is **published / carcli**, and all trials are simulated. `make tables` writes this page.
"""


def table_s7() -> Iterator[list[str]]:
    yield ["n", "Analysis", "Arm", "Bias", "SD", "SE", "Coverage"]
    spec = read_spec(HERE.parent / "specs" / "qian-table-s7.yaml")[0]
    operating = carcli.simulate(spec | {"simulation": spec["simulation"] | {"n": [500, 1000]}}).operating
    ours = operating.query("variance == 'robust'").set_index(["n", "analysis", "arm", "metric"]).value
    for key, row in pd.read_csv(HERE / "qian_published.csv", comment="#", index_col=[0, 1, 2]).iterrows():
        yield [*map(str, key), *(f"{theirs:.3f} / {ours[(*key, name)]:.3f}" for name, theirs in row.items())]
    failed = round(5000 * ours[500, "post_stratified_z", "any", "failed"])
    yield ["500", "post_stratified_z", "t2", f"408 / {failed} trials fail", "", "", ""]


SECTIONS = {
    "Qian et al., Table S7": (
        table_s7,
        "From 5,000 trials, so a bias has an error of about SD / 70, and a "
        "coverage of 0.003. `specs/qian-table-s7.yaml` "
        "defines\nthe analyses: `saipw_s` is their SAIPW(S), `_z` marks PS(Z) and APS(Z), and `anova` and `ancova` are "
        "their starred rows.",
    ),
    "Zhao et al., Table 2": (
        zhao_studies.table_2,
        "The largest of the mean errors of the entries of the bootstrap's covariance "
        "matrix, times 10,000, from 2,000 trials.\n"
        "Their text can also be read as the mean of each trial's largest error, which is up to half as large again.",
    ),
    "Zhao et al., Table 4": (
        zhao_studies.table_4,
        "Size in %, from 20,000 trials, with an error of 0.15. Their case 3 is left "
        "out, because its censoring as printed "
        "leaves\nno events. One cell is not reproduced: T_Adj with 200 patients in "
        "80 cells, where carcli is nearer to 5.",
    ),
    "Zhao et al., Table 5": (zhao_studies.table_5, "Size in %, from 40,000 trials, with an error of 0.11."),
}


def main(page: Path) -> None:
    warnings.simplefilter("ignore", carcli.CarcliWarning)
    lines = [INTRODUCTION]
    for title, (table, words) in SECTIONS.items():
        header, *rows = (f"| {' | '.join(cells)} |" for cells in table())
        lines += [f"## {title}\n\n{words}\n", header, "|---" * (header.count("|") - 1) + "|", *rows, ""]
    page.write_text("\n".join(lines))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
