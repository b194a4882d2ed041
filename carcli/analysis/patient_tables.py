"""Tables that describe the patients: their flow, their baseline, and a platform's populations."""

from collections.abc import Iterator

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Stage, Trial
from carcli.arrays import Floats
from carcli.data.sample import Sample
from carcli.data.strata import condition
from carcli.estimation.populations import concurrent_strata, population
from carcli.randomization.imbalance import cell_counts
from carcli.spec.labels import Text, Value, is_missing
from carcli.spec.plan import Plan


def flow_rows(result: StageResult) -> Iterator[Row]:
    sample, assignment = result.sample, result.stage.assignment
    events = sample.outcome if result.plan.outcome.type in ("binary", "count") else sample.event
    for k, arm in enumerate(assignment.arms):
        own = assignment.arm == k
        times = sample.outcome[own & sample.observed] if sample.event is not None else np.full(1, np.nan)
        yield result.row(
            arm=arm,
            **flow_counts(sample, own),
            events=None if events is None else int(events[own].sum()),
            median_time=np.median(times),
            longest_time=times.max(),
            total_time=times.sum(),
        )


def flow_counts(sample: Sample, rows: Floats) -> Row:
    masks = {
        "in_subset": sample.eligible,
        "analysed": sample.analysed,
        "missing": sample.lost,
        "imputed": sample.imputed,
    }
    return {"randomized": int(rows.sum()), **{name: int((mask & rows).sum()) for name, mask in masks.items()}}


def baseline_rows(trial: Trial, stage: Stage, sample: Sample) -> Iterator[Row]:
    """By arm. In a platform, for the first analysis's comparisons, before and after weighting (Qian's Table S1)."""
    assignment, plan = stage.assignment, trial.plans[0]
    groups: list[tuple[str | None, str | None, bool, Floats]] = []
    for pair in plan.pairs:
        people = population(sample, plan, pair)
        groups.append((people.name, None, False, people.member))
        for weighted, weights in ((False, people.assigned), (True, people.weights)):
            groups += [(people.name, assignment.arms[pair[side]], weighted, weights[:, side]) for side in (1, 0)]
    groups = groups or [(None, arm, False, assignment.arm == k) for k, arm in enumerate(assignment.arms)]
    for variable, value in _baseline_variables(trial, stage).items():
        present = ~is_missing(value)
        for comparison, arm, weighted, weights in groups:
            used = present & (weights > 0)
            if used.any():
                own = {
                    "stage": stage.number,
                    "comparison": comparison,
                    "arm": arm,
                    "weighted": weighted,
                    "variable": variable,
                }
                for level, mean, sd in _summaries(value, used, weights[used] / weights[used].sum()):
                    yield own | {"level": level, "n": int(used.sum()), "mean": mean, "sd": sd}


def _summaries(value: Value, used: Floats, shares: Floats) -> list[tuple[str | None, float, float]]:
    """A proportion for each level, or a mean and a standard deviation."""
    if isinstance(value, Text):
        proportions = np.bincount(value.codes[used], shares, len(value.labels))
        return [(level, share, np.nan) for level, share in zip(value.labels, proportions, strict=True)]
    mean, freedom = float(shares @ value[used]), 1 - shares @ shares
    return [(None, mean, np.sqrt(shares @ (value[used] - mean) ** 2 / freedom) if freedom > 1e-12 else np.nan)]


def _baseline_variables(trial: Trial, stage: Stage) -> dict[str, Value]:
    table, strata = stage.table, stage.assignment.strata
    variables: dict[str, Value] = {}
    for position, (factor, stratum) in enumerate(zip(strata.factors, trial.spec.strata, strict=True)):
        name = f"{factor.name} (stratum)" if stratum.cuts else factor.name
        variables[name] = Text(strata.members[stage.assignment.stratum, position], factor.levels)
    for plan in trial.plans:
        for term in plan.model.covariates:
            for name in [term] if term in table else map(str.strip, term.split(":")):
                if name not in variables and name in table:
                    variables[name] = table.categories(name) if name in plan.model.categorical else table.value(name)
    return variables


def population_rows(plan: Plan, stage: Stage, sample: Sample) -> Iterator[Row]:
    """For each comparison, each stratum's patients, and why they are in its population or not."""
    assignment, chances = sample.assignment, sample.assignment.chances
    if chances is None:
        return
    sizes = np.bincount(assignment.stratum[sample.analysed], minlength=len(assignment.strata))
    for pair in plan.pairs:
        for stratum, included in enumerate(concurrent_strata(chances, pair)):
            closed = " and ".join(assignment.arms[arm] for arm in pair if not chances.by_arm[stratum, arm])
            yield {
                "analysis": plan.name,
                "arm": assignment.arms[pair[0]],
                "reference": assignment.arms[pair[1]],
                "stratum": assignment.strata.describe(stratum),
                "n": int(sizes[stratum]),
                "included": bool(included),
                "reason": "both arms were open"
                if included
                else f"{closed} {'were' if not chances.by_arm[stratum, pair].any() else 'was'} not open",
                "p_arm": chances.by_arm[stratum, pair[0]],
                "p_reference": chances.by_arm[stratum, pair[1]],
            }


def opening_rows(trial: Trial, stage: Stage) -> Iterator[Row]:
    """Which arms were open to whom and when. The window is the factor cut from a date, or else the first."""
    assignment, strata = stage.assignment, stage.assignment.strata
    if assignment.chances is None or not strata.factors:
        return
    timing = next((f for f, stratum in enumerate(trial.spec.strata) if stratum.cuts_are_dates), 0)
    counts = cell_counts(stage.rule, assignment.stratum, assignment.arm)[0]
    for stratum in np.argsort(strata.members[:, timing], kind="stable"):
        levels = [condition(name, level) for name, level in strata.levels(stratum).items()]
        window = levels.pop(timing)
        for k, arm in enumerate(assignment.arms):
            chance = assignment.chances.by_arm[stratum, k]
            yield {
                "window": window,
                "eligibility": ", ".join(levels) or "all",
                "arm": arm,
                "probability": chance,
                "n": int(counts[stratum, k]),
            }
