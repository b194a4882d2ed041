"""Means and effects at every visit, and the patterns in which outcomes are missing."""

from collections.abc import Iterator

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.tables.effect_tables import effect_rows, mean_rows
from carcli.analysis.trial import Trial

_FIGURES = ("estimate", "se", "ci_lower", "ci_upper")


def visit_tables(trial: Trial, result: StageResult) -> Iterator[tuple[str, Row]]:
    """Yield the rows of `visit_effects`, `visit_means` and `patterns`, each after the name of its table."""
    at_visit = result.contrasts.estimate.at_visit
    visits = result.sample.visits
    if at_visit is None or visits is None:
        return
    assignment = result.stage.assignment
    for v, visit in enumerate(result.plan.visits):
        with np.errstate(all="ignore"):
            there = result.with_estimate(at_visit(v))
        for row in effect_rows(there):
            names = ("arm", "reference", "variance", "n", *_FIGURES)
            yield "visit_effects", result.row(visit=visit, **{name: row[name] for name in names})
        observed = dict(zip(assignment.arms, assignment.count(visits.seen[..., v])[0].astype(int), strict=True))
        for row in mean_rows(there, trial):
            who = {"visit": visit, "arm": row["arm"], "variance": row["variance"], "observed": observed[row["arm"]]}
            yield "visit_means", result.row(**who, **{name: row[name] for name in _FIGURES})
    (analysed,) = result.sample.analysed
    patterns, pattern = np.unique(visits.seen[0, analysed], axis=0, return_inverse=True)
    for number in reversed(range(len(patterns))):
        counts = np.bincount(assignment.arm[0, analysed], pattern.ravel() == number, len(assignment.arms))
        text = "".join(np.where(patterns[number], "X", "."))
        for arm, count in zip(assignment.arms, counts.astype(int), strict=True):
            yield "patterns", result.row(pattern=text, arm=arm, n=count)
