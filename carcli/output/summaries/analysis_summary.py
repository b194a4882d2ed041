"""An analysis as blocks of text and tables."""

import math
import re
from collections.abc import Iterator
from typing import Any

from carcli.errors import counted
from carcli.output.blocks import Block, Grid, Heading, Paragraph, grid_of, note
from carcli.output.formats import finest, fraction, in_words, is_number, number, p_beside, p_cell, percent
from carcli.output.shown import ShownResults
from carcli.output.summaries.appendix import appendix_blocks
from carcli.output.summaries.decision_summary import boundary_blocks, decision_blocks
from carcli.output.summaries.overview import overview_blocks, trial_words
from carcli.output.summaries.subgroup_summary import subgroup_blocks
from carcli.output.summaries.visit_summary import tipping_blocks, visit_blocks
from carcli.output.view import AnalysisView, views_of
from carcli.output.words.conclusions import conclusion
from carcli.output.words.estimand_words import competing_words, estimator_words, filled_in, score_decides, test_name_of
from carcli.output.words.fallback_words import fallback_rows, fallback_words, name_of_test
from carcli.output.words.trial_decision import trial_decision

_MOST_GRADES = 12  # of an ordinal outcome, for a table
_LINE_BREAKS = r"(?<=^Difference,) |(?<=al) |(?<=specific) |(?<=Difference in) | (?=(by|at|up to) )"  # in a heading


def summary_blocks(results: ShownResults, with_details: bool = False) -> Iterator[Block]:
    """What `analyze` prints before its warnings and conclusions."""
    views = views_of(results)
    yield Heading(results.spec.title or "Trial analysis")
    yield Paragraph(trial_words(results))
    for view in views:
        if len(views) > 1:
            yield Heading(view.title)
        yield from description_blocks(view)
        for stage in view.stages:
            yield from view.stage_heading(stage)
            yield from (*arm_blocks(view, stage), *effect_blocks(view, stage), *subgroup_blocks(view, stage))
            yield from visit_blocks(view, stage) if view.role == "primary" else ()
        yield from tipping_blocks(view)
        yield from boundary_blocks(results, view.name) if view.role != "supporting" else ()
        yield from decision_blocks(view)
    if with_details:
        yield from appendix_blocks(results)
    if len(views) > 1:
        yield from overview_blocks(results, is_narrow=True)


def conclusion_blocks(results: ShownResults) -> Iterator[Block]:
    """The conclusions. The whole trial's, or else the primary analysis's, comes last, where the eye falls."""
    views = views_of(results) if results.command == "analyze" else []
    if len(views) < 2:
        yield from map(Paragraph, results.conclusions)
        return
    decision = trial_decision(results)
    for view in views if decision else (*views[1:], views[0]):
        yield Paragraph(f"{view.title}. {conclusion(view)}")
    yield from [Paragraph(decision)] if decision else ()


def description_blocks(view: AnalysisView) -> Iterator[Block]:
    """The estimand and the estimator, and why the analysis failed if it did."""
    yield Paragraph(f"{view.estimand} {estimator_words(view.plan)}")
    yield from (Paragraph(f"It could not be computed. {row.message}") for row in view.rows("errors"))
    yield from population_blocks(view)


def population_blocks(view: AnalysisView) -> Iterator[Block]:
    """For each of a platform's comparisons, who is in its population, who is left out, and why."""
    for rows in view.rows_by_comparison("populations"):
        of_pair = [row for row in rows if row.n]
        parts = []
        for reason in dict.fromkeys(row.reason for row in sorted(of_pair, key=lambda row: not row.included)):
            group = [row for row in of_pair if row.reason == reason]
            strata = "; ".join(row.stratum for row in group[:8]) + ("; ..." if len(group) > 8 else "")
            verb = "are in its population" if group[0].included else "are left out"
            parts.append(f"{sum(row.n for row in group):,} patients {verb}, because {reason} to them ({strata}).")
        yield Paragraph(f"{rows[0].arm} vs {rows[0].reference}: {' '.join(parts)}")


def count_columns(flow: list[Any]) -> dict[str, list[str]]:
    """The counts of patients in these rows of `flow`, without the columns that would add nothing."""
    headings = {
        "randomized": "Randomized",
        "analysed": "Analysed",
        "missing": "Outcome\nmissing",
        "imputed": "A covariate\nimputed",
    }
    counts = {name: [getattr(row, name) for row in flow] for name in headings}
    is_shown = {name: any(values) for name, values in counts.items()}
    is_shown["analysed"] = counts["analysed"] != counts["randomized"]
    return {headings[name]: [f"{n:,}" for n in values] for name, values in counts.items() if is_shown[name]}


def arm_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    """Each arm's patients, events, and mean or median in one stage."""
    flow, means, medians = (view.rows(table, stage) for table in ("flow", "means", "medians"))
    columns = {"Arm": [row.arm for row in flow], **count_columns(flow)}
    in_platform = view.plan.in_platform
    columns |= {} if in_platform else _event_columns(view, flow)  # a platform's estimates use only some of an arm
    if medians:
        limits = _times([time for row in medians for time in (row.median, row.ci_lower, row.ci_upper)])
        columns[f"Median\n({view.level} CI)"] = [
            "{} ({} to {})".format(*limits[k : k + 3]) for k in range(0, len(limits), 3)
        ]
        columns["Median\nfollow-up"] = _times([row.follow_up for row in medians])
    title = _mean_title(view, flow)
    precision = finest(row.se for row in means)
    cells = [
        f"{percent(min(max(row.estimate, 0), 1))} ({percent(row.se)})"
        if view.plan.measure.is_proportion
        else f"{number(row.estimate, precision)} ({number(row.se, precision)})"
        for row in means
    ]
    if means and not medians and not in_platform:
        columns[re.sub(r"(?<=^Adjusted) |(?<=^Estimated) | (?=by )", "\n", title)] = cells
    yield grid_of(columns)
    yield from note(*_arm_notes(view, flow, medians))
    grades = view.rows("distribution", stage)
    if 0 < len(grades) <= _MOST_GRADES * len(flow):
        by_arm = {
            group.arm: [f"{row.n:,} ({percent(row.proportion)})" for row in grades if row.arm == group.arm]
            for group in flow
        }
        levels = [row.level for row in grades if row.arm == flow[0].arm]
        yield Grid([view.plan.column, *by_arm], list(zip(levels, *by_arm.values(), strict=True)))
    if means and (medians or in_platform):
        names = {"Population": [row.comparison for row in means]} if in_platform else {}
        names |= {"Arm": [row.arm for row in means]}
        yield grid_of(names | {"Patients": [f"{row.n:,}" for row in means], title: cells}, len(names))


def _arm_notes(view: AnalysisView, flow: list[Any], medians: list[Any]) -> Iterator[str]:
    outcome = view.plan.outcome
    if outcome.competing:
        yield f"The competing event is {competing_words(view.plan)}."
    has_failures = view.plan.missing.outcome == "failure" and any(row.missing for row in flow)
    if has_failures and outcome.better == "lower" and not view.plan.in_platform:
        yield "The events include the missing outcomes, which count as failures."
    if medians and outcome.unit:
        yield f"Times are in {outcome.unit}."
    if not all(is_number(time) for row in medians for time in (row.median, row.ci_lower, row.ci_upper, row.follow_up)):
        yield "NR: not reached."


def _event_columns(view: AnalysisView, flow: list[Any]) -> dict[str, list[str]]:
    """The events, competing events and exposure on which the estimate rests."""
    when = view.by_horizon.replace(" ", "\n", 1)
    columns = {}
    if view.plan.outcome_type.is_censored or view.plan.measure.is_proportion:
        columns[f"Events{when}"] = [fraction(row.events_counted, view.with_outcome(row)) for row in flow]
    elif view.plan.outcome_type.counts_events:
        columns["Events"] = [f"{row.events:,}" for row in flow]
    if view.plan.outcome.competing:
        columns[f"Competing{when}" if when else "Competing\nevents"] = [f"{row.competing:,}" for row in flow]
    if view.plan.measure.needs_exposure:
        columns["Exposure"] = [number(row.total_time, finest(arm.total_time for arm in flow)) for row in flow]
    return columns


def _mean_title(view: AnalysisView, flow: list[Any]) -> str:
    """The heading of the arms' means, which says whether a model adjusted or estimated them."""
    estimator = view.plan.estimator
    title = filled_in(view.plan.measure.mean_heading, view.plan)
    if view.plan.measure.is_proportion and not view.plan.outcome_type.is_censored:
        title = "Proportion"
    if estimator.adjusts and view.plan.terms:
        title = f"Adjusted {title.lower()}"
    elif view.plan.in_platform or (estimator.accepts_missing_outcomes and any(row.missing for row in flow)):
        title = f"Estimated {title.lower()}"
    return f"{title} (SE)"


def _times(values: list[float]) -> list[str]:
    """Format times to one precision, which is that of the data if they have at most one decimal."""
    reached = list(filter(is_number, values))
    precision = next(
        (100 / 10**k for k in (0, 1) if all(value == round(value, k) for value in reached)), finest(reached)
    )
    return [number(value, precision) if is_number(value) else "NR" for value in values]


def effect_blocks(view: AnalysisView, stage: int) -> Iterator[Block]:
    """One stage's effects, intervals and tests. If a score test decides, the p-value shown is that test's."""
    effects = view.rows("effects", stage)
    tests = view.rows("tests", stage)
    fallbacks = fallback_rows(view, stage)
    sided = "One-sided\n" if view.plan.sides == 1 else ""
    # One cohort's own p-values are not those that are tested, so neither a threshold nor a graph applies to them.
    is_tested = not view.schedule.has_cohorts
    adjusts_for_arms = len({(row.arm, row.reference) for row in (*effects, *tests)}) > 1
    adjusts_for_arms &= not (is_tested and view.has_dose_hypotheses)  # those take the place of Dunnett's test
    scores = [row for row in tests if row.test != "rerandomization" and effects and score_decides(view.plan)]
    if effects:
        plain = [view.cells(row.estimate, row.ci_lower, row.ci_upper) for row in effects]
        p = [(row.p, row.p_dunnett) for row in scores] or [(row.p_wald, row.p_dunnett) for row in effects]
        limits = [arm.nominal.threshold if is_tested and arm else math.nan for arm in map(view.arm_verdict, effects)]
        columns = {
            f"vs {view.results.spec.arms[0]}": [view.comparison(row) for row in effects],
            re.sub(_LINE_BREAKS, "\n", view.heading): [estimate for estimate, _ in plain],
            f"{view.level} CI": [interval for _, interval in plain],
            sided + (f"{test_name_of(view.plan)} p" if scores and not fallbacks else "p"): [
                p_beside(unadjusted, limit)[0] for (unadjusted, _), limit in zip(p, limits, strict=True)
            ],
        }
        if adjusts_for_arms:
            columns["Simultaneous CI"] = [
                view.cells(row.estimate, row.simultaneous_lower, row.simultaneous_upper)[1] for row in effects
            ]
            columns[f"{view.plan.arms_adjustment} p"] = [p_beside(adjusted, view.plan.alpha)[0] for _, adjusted in p]
        yield grid_of(columns)
    yield from _strata_notes(view, stage)
    if others := [row for row in tests if row not in scores and (is_number(row.z) or row.test != "score")]:
        columns = {
            "Test": [name_of_test(view, row) for row in others],
            "Arm": [view.comparison(row) for row in others],
            "z": [number(row.z, 1) for row in others],
            f"{sided}p": [p_cell(row.p, row.p_mc_se) for row in others],
        }
        if adjusts_for_arms:
            columns["Adjusted for\nthe arms"] = [p_cell(row.p_dunnett, row.p_dunnett_mc_se) for row in others]
        yield grid_of(columns, 2)
        of_no_effect = dict.fromkeys(name_of_test(view, row) for row in others if row not in fallbacks)
        if view.plan.inference.margin and of_no_effect:
            names = in_words(of_no_effect)
            yield from note(f"{names}: of no effect at all. The effect's p is against the margin.")
    yield from note(*(fallback_words(view, row) for row in fallbacks))


def _strata_notes(view: AnalysisView, stage: int) -> Iterator[Block]:
    for row in view.rows("strata", stage):
        yield from note(
            f"{row.arm} vs {row.reference} has {row.strata:,} {'stratum' if row.strata == 1 else 'strata'}. Those with "
            f"only one of the two arms ({row.with_one_arm:,}, with {counted(row.patients_left_out, 'patient')}) are "
            f"left out. Those with no events ({row.without_events:,}) or only events ({row.with_only_events:,}) add "
            "nothing to the test."
        )
