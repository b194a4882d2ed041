"""What a committee reads first: every analysis in one table, and enrollment against its plan."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from carcli.output.blocks import Block, Grid, Heading, grid_of, note
from carcli.output.footnotes import Footnotes
from carcli.output.formats import BLANK, p_cell, percent
from carcli.output.shown import ShownResults
from carcli.output.summaries.balance_summary import arm_sizes
from carcli.output.summaries.comparison_columns import Comparison, effect_column, p_columns
from carcli.output.view import AnalysisView, views_of
from carcli.output.words.estimand_words import better_words, design_words
from carcli.output.words.graph_words import graph_words
from carcli.output.words.headline import Headline, headline
from carcli.output.words.trial_decision import is_worse
from carcli.verdicts import ArmVerdict

_NOT_SHOWN = ("no difference shown", "no benefit shown", "non-inferiority not shown", "margin not excluded")
_WITHOUT_DIRECTION = ("not tested", "described only", "no difference shown")
_AT_INTERIM = {"continue": "continue", "drop": "dropped", "futile": "futile", "harm": "harm"}


def trial_words(results: ShownResults) -> str:
    """How many patients were randomized and by what design, with any cut-off date or masking."""
    overall = arm_sizes(results)
    design = design_words(results.spec, assumed=results.provenance.get("assumed", ()))
    cutoff = results.spec.report.cutoff
    words = f"{overall.n.sum():,} patients were randomized by {design}."
    if results.is_filtered:
        words = f"The data hold only {overall.n.sum():,} of the patients who were randomized by {design}."
    if cutoff:
        words += f" The data's cut-off is {cutoff}."
    if results.provenance.get("masked"):
        words += " The arms are shown under codes."
    return words


def overview_blocks(results: ShownResults, is_narrow: bool = False) -> Iterator[Block]:
    """Every comparison's effect, p-values and result. If the page `is_narrow`, they may take two tables."""
    views = views_of(results)
    rows = [
        Comparison(view, arm, headline(view, arm) if arm else Headline())
        for view in views
        for arm in (view.verdict.arms if view.verdict else [None])
    ]
    names = {"Analysis": [_name(row) for row in rows]}
    if len(results.spec.arms) > 2:
        names[f"vs {results.spec.arms[0]}"] = [row.view.comparison(row.arm) if row.arm else BLANK for row in rows]
    notes = Footnotes()
    effects = {"Measure": [row.measure for row in rows]} | effect_column(rows, notes)
    if results.sharing_analyses:
        notes.sentences.append("No interval allows for the sharing of alpha.")
    tests = p_columns(rows, notes)
    verdicts = [_result(row.view, row.arm) if row.arm else "not computed" for row in rows]
    outcomes = {"Result": notes.marked(verdicts, list(map(_assumed_direction, rows, verdicts)))}
    if any(view.role == "supporting" for view in views):
        notes.sentences.append("Supporting analyses are not adjusted for their number.")
    yield Heading("All analyses" if len(views) > 1 else "Summary", 2)
    if is_narrow and len(tests) > 1:
        yield from (grid_of(names | effects, len(names) + 1), grid_of(names | tests | outcomes, len(names)))
    else:
        labels = len(names) + 1
        yield replace(grid_of(names | effects | tests | outcomes, labels), is_dense=len(tests) > 1)
    yield from note(graph_words(results), *notes.sentences)


def _name(row: Comparison) -> str:
    """The analysis's name and role, which only its first row shows."""
    view = row.view
    if view.verdict and row.arm is not view.verdict.arms[0]:
        return ""
    return f"{view.name} ({view.role})" if view.role != view.name else view.name


def _assumed_direction(row: Comparison, result: str) -> list[str]:
    """The note for a result that rests on a direction of benefit which the plan does not clearly give."""
    view = row.view
    if not (view.verdict and view.verdict.assumes_direction) or result in _WITHOUT_DIRECTION:
        return []
    return [f"results assume that better means {better_words(view.plan)}, which the plan does not say clearly"]


def _result(view: AnalysisView, arm: ArmVerdict) -> str:
    words = _result_of_test(view, arm)
    if not arm.harm or words in ("worse", "harm"):
        return words
    says_little = words in (*_AT_INTERIM.values(), "pending", *_NOT_SHOWN[:2])
    return "signs of harm" if says_little else f"{words};\nsigns of harm"


def _result_of_test(view: AnalysisView, arm: ArmVerdict) -> str:
    verdict = view.verdict
    margin = view.plan.inference.margin
    if verdict is None or verdict.withheld:
        return "not tested"
    if view.only_describes:
        return "chose the arms" if view.chooses_arms else "described only"
    if arm.action == "continue" and verdict.is_in_graph:
        return "pending"
    if arm.action in _AT_INTERIM:
        return _AT_INTERIM[arm.action]
    if p_cell(arm.p) == BLANK or arm.alpha == 0:
        return "not tested"
    if not arm.rejected:
        no_difference, no_benefit, not_non_inferior, within_margin = _NOT_SHOWN
        if margin:
            return not_non_inferior if view.plan.tests_non_inferiority else within_margin
        return no_benefit if view.plan.sides == 1 else no_difference
    if view.plan.better_side is None:
        side = ("above margin", "below margin") if margin else ("higher", "lower")
        return side[not arm.is_higher]
    if is_worse(view.plan, arm):
        return "wrong side of margin" if margin else "worse"
    return "non-inferior" if view.plan.tests_non_inferiority else "better"


def enrollment_blocks(results: ShownResults) -> Iterator[Block]:
    """The patients, and the events or outcomes that time the looks, against their planned numbers."""
    schedule = results.schedule
    overall = arm_sizes(results)
    actual = overall.groupby("stage").n.sum()
    planned: Sequence[int | None] = [results.spec.report.planned]
    if schedule.has_cohorts:
        planned = results.cohort_sizes or [None] * len(actual)
    rows = []
    for stage, size in enumerate(planned, 1):
        by_arm = dict(zip(overall.arm[overall.stage == stage], overall.n[overall.stage == stage], strict=True))
        name = "Patients" + results.vocabulary.in_cohort(stage, " in ")
        counts = "; ".join(f"{arm}: {n:,}" for arm, n in by_arm.items())
        rows.append([name, counts, *_against_plan(size, actual.get(stage))])
    names = results.sharing_analyses or [results.primary.name]
    for view in (AnalysisView(results, name) for name in names):
        if view.verdict and view.verdict.look:
            name = "Events" if view.plan.count_unit == "events" else "Patients with an outcome"
            name += f" in {view.name}" if names[1:] else ""
            final_count = max(view.schedule.planned_counts, default=None)
            rows.append([name, "", *_against_plan(final_count, view.verdict.look.count)])
    yield Heading("Enrollment", 2)
    yield Grid(["", "By arm", "Planned", "Actual", "Of plan"], rows, 2)


def _against_plan(planned: int | None, actual: int | None) -> list[str]:
    of_plan = percent(actual / planned, 0) if planned and actual else BLANK
    return [f"{planned:,}" if planned else "not given", f"{actual:,}" if actual else BLANK, of_plan]
