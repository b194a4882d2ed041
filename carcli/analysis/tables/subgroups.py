"""Each subgroup's effect, which is that of its `subset`, and each factor's interaction test."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carcli.analysis.deciding.second_opinion import variance_matters, wider_interval
from carcli.analysis.design_checks import check_who_is_analysed
from carcli.analysis.stage_result import Row, StageResult, Uncomputable, by_comparison, checked, stage_result
from carcli.analysis.tables.counts import event_counts
from carcli.analysis.trial import Trial
from carcli.arrays import Bools
from carcli.data.sample import Sample
from carcli.data.strata import condition
from carcli.data.subgroup_levels import LevelNotice, LevelPosition
from carcli.errors import InputError, Notice, Notices, listed
from carcli.estimation.models.fit_statsmodels import fit_statsmodels
from carcli.estimation.platform.populations import population
from carcli.inference.contrasts import Tests
from carcli.inference.interaction import interactions
from carcli.spec.sections.analysis import VARIANCES, Variance
from carcli.spec.text.labels import Text

UNKNOWN = "(missing)"  # the level of those who have none
_FIGURES = ("estimate", "se", "ci_lower", "ci_upper")
_REASONS = {
    "too_few_patients": "an arm has under two outcomes",
    "no_events": "an arm has no events",
    "only_events": "an arm has only events",
    "constant_outcome": "the outcome does not vary",
    "saturated_model": "too few patients for the model",
    "too_few_for_folds": "too few patients for the model",
    "not_converged": "the model does not converge",
    "horizon_beyond_follow_up": "follow-up ends before the horizon",
    "undefined_effect": "the ratio is undefined",
}


@dataclass(frozen=True)
class _Level:
    factor: str
    name: str
    sample: Sample
    result: StageResult | None
    why_no_result: str = ""
    warnings: tuple[Notice, ...] = ()


def subgroup_tables(trial: Trial, whole: StageResult, factors: dict[str, Text]) -> tuple[list[Row], list[Row]]:
    """The rows of the tables `subgroups` and `interactions`. Each level is analysed by itself, and may warn."""
    levels = [level for factor, text in factors.items() for level in _levels(trial, whole, factor, text)]
    _warn(trial, whole, levels)
    return (
        [row for level in levels for row in _effect_rows(whole, level)],
        [row for factor, text in factors.items() for row in _interaction_rows(whole, factor, text)],
    )


def _levels(trial: Trial, whole: StageResult, factor: str, text: Text) -> Iterator[_Level]:
    for code, name in enumerate(text.labels):
        if (members := (text.codes == code) & whole.sample.eligible).any():
            yield _analysed(trial, whole, factor, name, members)
    if (members := (text.codes < 0) & whole.sample.eligible).any():
        yield _Level(factor, UNKNOWN, whole.sample.within(members), None, "their level is not known")


def _analysed(trial: Trial, whole: StageResult, factor: str, name: str, members: Bools) -> _Level:
    plan = whole.plan
    stage = whole.stage
    try:
        result = stage_result(plan, stage, stage.sample(plan, members), whole.design)
    except InputError:  # as when a covariate is missing for everyone in it
        return _Level(factor, name, whole.sample.within(members), None, "the model cannot be set up")
    # A trial of one analysis and one stage names neither in its messages, which `_warn` labels instead.
    alone = replace(trial, plans=[replace(plan, stages=None)], notices=Notices())
    with suppress(Uncomputable):  # its rows say why
        check_who_is_analysed(alone, plan, stage, checked(alone, result).sample)
        if wider_interval([result]):
            alone.notices.add("variance_matters", variance_matters(plan, "an interval that is over 5% wider"))
    # That a factor is constant within its own level goes without saying.
    own_column = (f'"{factor}"', f'"{factor}=')
    warnings = tuple(notice for notice in alone.notices if not notice.message.startswith(own_column))
    return _Level(factor, name, result.sample, result, warnings=warnings)


def _warn(trial: Trial, whole: StageResult, levels: list[_Level]) -> None:
    """Give each warning once, with the levels that it concerns."""
    analysis = [plan.name for plan in trial.plans].index(whole.plan.name)
    concerned = defaultdict(list)
    for position, level in enumerate(levels):
        for notice in level.warnings:
            concerned[notice].append(LevelPosition(analysis, whole.stage.number, position))
    for notice, positions in concerned.items():
        names = [condition(levels[at.level].factor, levels[at.level].name) for at in positions]
        label = trial.label(whole.stage, whole.plan, f"subgroup{'s' if len(names) > 1 else ''} {listed(names)}")
        message = label + notice.message[0].lower() + notice.message[1:]
        trial.notices.add(notice.code, message, partial(LevelNotice, levels=tuple(positions)))


def _effect_rows(whole: StageResult, level: _Level) -> Iterator[Row]:
    sample = level.sample
    arms = whole.sample.assignment.arms
    (outcomes,) = sample.outcomes_by_arm.astype(int)
    (events,) = sample.assignment.count(sample.outcome if sample.event is None else sample.event)
    figures = {variance: _figures(whole, level, variance) for variance in VARIANCES}
    warnings = " ".join(dict.fromkeys(notice.code for notice in level.warnings)) or None
    for k, pair in enumerate((level.result or whole).contrasts.estimate.comparisons):
        has_events = whole.plan.outcome_type.counts_events
        counts = _counts(whole, sample, (pair.arm, pair.reference))
        for variance in VARIANCES:
            yield whole.row(
                factor=level.factor,
                level=level.name,
                arm=arms[pair.arm],
                reference=arms[pair.reference],
                variance=variance,
                n=pair.patients.item() if level.result else sample.analysed.sum(),
                **{name: figures[variance][k][name] for name in _FIGURES},
                n_arm=outcomes[pair.arm],
                n_reference=outcomes[pair.reference],
                events_arm=events[pair.arm] if has_events else None,
                events_reference=events[pair.reference] if has_events else None,
                reason=figures[variance][k]["reason"],
                warnings=warnings,
                **counts,
            )


def _counts(whole: StageResult, sample: Sample, pair: tuple[int, int]) -> Row:
    """The counts of the patients in each of the two arms whom the level's estimate uses, with or without an outcome."""
    used = sample.analysed
    if whole.plan.in_platform:
        used = used & population(whole.sample, whole.plan, pair).assigned.any(axis=1)
    counts: Row = {}
    for side, arm in zip(("arm", "reference"), pair, strict=True):
        rows = used & (sample.assignment.arm == arm)
        of_side = {"analysed": int(rows.sum()), **event_counts(sample, whole.plan, rows)}
        counts |= {f"{name}_{side}": count for name, count in of_side.items()}
    return counts


def _figures(whole: StageResult, level: _Level, variance: Variance) -> list[Row]:
    """Each comparison's figures in this level under this variance, with the reason if it has no interval."""
    blank: Row = dict.fromkeys(_FIGURES, np.nan)
    if level.result is None:
        return [blank | {"reason": level.why_no_result}] * len(whole.contrasts.estimate.comparisons)
    tests: Tests = level.result.contrasts.under[variance]
    comparisons = level.result.contrasts.estimate.comparisons
    if failure := next((failure.code for failure in tests.failures if failure.where.item()), None):
        return [blank | {"reason": _in_words(failure)}] * len(comparisons)
    assert tests.effects
    lower, upper = tests.effects.interval(whole.plan.tail)
    rows = by_comparison(estimate=tests.effects.value, se=tests.effects.se, ci_lower=lower, ci_upper=upper)
    for row, comparison in zip(rows, comparisons, strict=True):
        causes = [gap.code for gap in comparison.no_effect if gap.where.item()]
        causes.append("undefined_effect" if np.isnan(row["estimate"]) else "the variance is not positive")
        row["reason"] = _in_words(causes[0]) if np.isnan(row["ci_lower"]) else None
    return rows


def _in_words(code: str) -> str:
    return _REASONS.get(code, code.replace("_", " "))


def _interaction_rows(whole: StageResult, factor: str, text: Text) -> Iterator[Row]:
    """The test takes no credit for the design, and is the same under each variance."""
    is_present = Text(text.codes[whole.sample.eligible], text.labels).counts() > 0
    tests = []
    for test in interactions(whole.sample, whole.plan, whole.contrasts.estimate, text, fit_statsmodels):
        left_out = [text.labels[code] for code in np.flatnonzero(is_present & ~test.counted[0])]
        figures = {"statistic": test.statistic.item(), "df": test.df.item(), "p": test.p.item()}
        tests.append(figures | {"left_out": "; ".join(left_out) or None})
    return whole.rows(dict.fromkeys(VARIANCES, tests), factor=factor)
