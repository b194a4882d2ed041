"""Tables that describe the patients: their flow, their baseline, and a platform's populations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.tables.counts import event_counts
from carcli.analysis.trial import Stage, Trial
from carcli.arrays import Bools, Floats, Numbers
from carcli.data.sample import Sample
from carcli.data.strata import condition, looks_like_id
from carcli.errors import SpecError, quoted
from carcli.estimation.platform.populations import concurrent_strata, population
from carcli.randomization.imbalance import cell_counts
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text, Value, find_label, in_natural_order, is_missing


def flow_rows(result: StageResult) -> Iterator[Row]:
    """A row for each arm, with its numbers of patients and events, and its times at risk."""
    sample = result.sample
    assignment = result.stage.assignment
    events = sample.outcome if sample.event is None else sample.event
    for k, arm in enumerate(assignment.arms):
        in_arm = assignment.arm == k
        at_risk = sample.exposure if sample.event is None else sample.outcome
        times = np.full(1, np.nan) if at_risk is None else at_risk[in_arm & sample.observed]
        yield result.row(
            arm=arm,
            **flow_counts(sample, in_arm),
            events=int(events[in_arm].sum()) if result.plan.outcome_type.counts_events else None,
            median_time=np.median(times),
            longest_time=times.max(),
            total_time=times.sum(),
            **event_counts(sample, result.plan, in_arm),
        )


def flow_counts(sample: Sample, rows: Bools) -> Row:
    """How many of these patients were randomized, in the subset, analysed, without an outcome and imputed."""
    masks = {
        "in_subset": sample.eligible,
        "analysed": sample.analysed,
        "missing": sample.lost,
        "imputed": sample.imputed,
    }
    return {"randomized": int(rows.sum()), **{name: int((mask & rows).sum()) for name, mask in masks.items()}}


@dataclass(frozen=True)
class _Group:
    comparison: str | None
    arm: str | None
    weighted: bool
    weights: Numbers  # (1, n)


def baseline_rows(trial: Trial, stage: Stage, sample: Sample) -> Iterator[Row]:
    """Each baseline variable's mean and standard deviation, or its levels' proportions, in each group."""
    groups = _baseline_groups(trial.plans[0], sample)
    variables = baseline_variables(trial, stage)
    summaries = [_numbers_in(group, variables) | _categories_in(group, variables) for group in groups]
    for variable in variables:
        for group, of_group in zip(groups, summaries, strict=True):
            who = {"stage": stage.number, "comparison": group.comparison, "arm": group.arm, "weighted": group.weighted}
            for summary in of_group.get(variable, ()):
                yield who | {"variable": variable} | summary


def _baseline_groups(plan: Plan, sample: Sample) -> list[_Group]:
    """The arms or, in a platform, each comparison's arms before and after weighting (Qian et al., Table S1)."""
    arms = sample.assignment.arms
    if not plan.in_platform:
        return [_Group(None, arm, False, sample.assignment.arm == k) for k, arm in enumerate(arms)]
    groups = []
    for pair in plan.pairs:
        people = population(sample, plan, pair)
        groups.append(_Group(people.name, None, False, people.member))
        for weighted, weights in ((False, people.assigned), (True, people.weights)):
            groups += [_Group(people.name, arms[pair[side]], weighted, weights[:, side]) for side in (1, 0)]
    return groups


def _numbers_in(group: _Group, variables: dict[str, Value]) -> dict[str, list[Row]]:
    """The mean and standard deviation of each number that is known for anyone in the group."""
    members = np.flatnonzero(group.weights[0] > 0)
    numbers = {name: value[0, members] for name, value in variables.items() if not isinstance(value, Text)}
    values = np.reshape(list(numbers.values()), (len(numbers), len(members)))
    counts = (~np.isnan(values)).sum(axis=1)
    means, sds = _weighted_moments(values, group.weights[0, members])
    return {
        name: [{"level": None, "n": int(counts[row]), "mean": float(means[row]), "sd": float(sds[row])}]
        for row, name in enumerate(numbers)
        if counts[row]
    }


def _weighted_moments(values: Floats, weights: Numbers) -> tuple[Floats, Floats]:
    """Each variable's mean and standard deviation over its known values, from (variables, patients)."""
    is_known = ~np.isnan(values)
    values = np.where(is_known, values, 0)
    weights = is_known * weights
    with np.errstate(invalid="ignore", divide="ignore"):  # with fewer than two values
        normalized = weights / weights.sum(axis=1, keepdims=True)
        means = (normalized * values).sum(axis=1)
        bessel = 1 - (normalized**2).sum(axis=1)  # (n - 1) / n if the weights are equal
        variances = (normalized * (values - means[:, None]) ** 2).sum(axis=1) / bessel
    return means, np.sqrt(np.where(bessel > 1e-12, variances, np.nan))


def _categories_in(group: _Group, variables: dict[str, Value]) -> dict[str, list[Row]]:
    """The proportion at each level."""
    summaries: dict[str, list[Row]] = {}
    for name, value in variables.items():
        if isinstance(value, Text) and (used := ~is_missing(value) & (group.weights > 0)).any():
            normalized = group.weights[used] / group.weights[used].sum()
            proportions = np.bincount(value.codes[used], normalized, len(value.labels))
            summaries[name] = [
                {"level": level, "n": len(normalized), "mean": proportion, "sd": np.nan}
                for level, proportion in zip(value.labels, proportions, strict=True)
            ]
    return summaries


def baseline_variables(trial: Trial, stage: Stage) -> dict[str, Value]:
    """The columns in `report.baseline`, or else the strata, the balanced measurements and the covariates."""
    table = stage.table
    strata = stage.assignment.strata
    variables: dict[str, Value] = {}
    for position, (factor, stratum) in enumerate(zip(strata.factors, trial.spec.strata, strict=True)):
        name = f"{factor.name} (stratum)" if stratum.cuts else factor.name
        variables[name] = Text(strata.members[stage.assignment.stratum, position], factor.levels)
        if not (stratum.cuts or stratum.levels):
            variables[name] = _in_order(trial, name, variables[name])
    if trial.spec.report.baseline:
        return {
            name: _in_order(trial, name, _listed_variable(trial, stage, name)) for name in trial.spec.report.baseline
        }
    for measured in trial.spec.design.continuous:
        variables.setdefault(measured.column, table.numbers(measured.column))
    for plan in trial.plans:
        for term in plan.terms:
            for name in [term] if term in table else map(str.strip, term.split(":")):
                if name not in variables and name in table:
                    value = table.categories(name) if name in plan.model.categorical else table.value(name)
                    variables[name] = _in_order(trial, name, value)
    return variables


def _in_order(trial: Trial, name: str, value: Value) -> Value:
    """A category's levels as the spec lists them, or else as a reader expects them."""
    factors = [*trial.spec.strata, *(factor for plan in trial.plans for factor in plan.subgroups)]
    listed = [factor.levels for factor in factors if factor.column == name and factor.levels and not factor.cuts]
    return in_natural_order(value, listed[0] if listed else ()) if isinstance(value, Text) else value


def _listed_variable(trial: Trial, stage: Stage, name: str) -> Value:
    """A category if the spec uses it as one, or if it has only two values."""
    table = stage.table
    key = ("report", "baseline")
    table.require(name, key)
    table.warn_of_markers(name)
    factors = [*trial.spec.strata, *(factor for plan in trial.plans for factor in plan.subgroups)]
    categorical = [factor.column for factor in factors if not factor.cuts]
    categorical += [column for plan in trial.plans for column in plan.model.categorical]
    value = table.categories(name) if find_label(name, categorical) is not None else table.value(name)
    if not isinstance(value, Text) and len(np.unique(value[~np.isnan(value)])) <= 2:
        return table.categories(name)
    if isinstance(value, Text) and looks_like_id(value):
        raise SpecError(key, f"{quoted(name)} has {len(value.labels):,} categories, like an ID. Leave it out.")
    return value


def population_rows(plan: Plan, stage: Stage, sample: Sample) -> Iterator[Row]:
    """For each comparison, each stratum's patients, and why they are in its population or not."""
    assignment = sample.assignment
    probabilities = sample.assignment.probabilities
    if probabilities is None:
        return
    sizes = np.bincount(assignment.stratum[sample.analysed], minlength=len(assignment.strata))
    for pair in plan.pairs:
        for stratum, included in enumerate(concurrent_strata(probabilities, plan, pair)):
            needed = plan.eligible_for(pair)
            closed = [assignment.arms[arm] for arm in needed if not probabilities.by_arm[stratum, arm]]
            yield {
                "analysis": plan.name,
                "arm": assignment.arms[pair[0]],
                "reference": assignment.arms[pair[1]],
                "stratum": assignment.strata.describe(stratum),
                "n": int(sizes[stratum]),
                "included": bool(included),
                "reason": f"{'both' if len(needed) == 2 else 'all the compared'} arms were open"
                if included
                else f"{' and '.join(closed)} {'were' if len(closed) > 1 else 'was'} not open",
                "p_arm": probabilities.by_arm[stratum, pair[0]],
                "p_reference": probabilities.by_arm[stratum, pair[1]],
            }


def opening_rows(trial: Trial, stage: Stage) -> Iterator[Row]:
    """Which arms were open to whom and when. The window is the factor cut from a date, or else the first."""
    assignment = stage.assignment
    strata = stage.assignment.strata
    if assignment.probabilities is None or not strata.factors:
        return
    timing = next((f for f, stratum in enumerate(trial.spec.strata) if stratum.cuts_are_dates), 0)
    counts = cell_counts(stage.rule, assignment.stratum, assignment.arm)[0]
    for stratum in np.argsort(strata.members[:, timing], kind="stable"):
        levels = [condition(name, level) for name, level in strata.levels(stratum).items()]
        window = levels.pop(timing)
        for k, arm in enumerate(assignment.arms):
            chance = assignment.probabilities.by_arm[stratum, k]
            yield {
                "window": window,
                "eligibility": ", ".join(levels) or "all",
                "arm": arm,
                "probability": chance,
                "n": int(counts[stratum, k]),
            }
