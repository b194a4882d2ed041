"""The results of `size` as blocks of text and tables."""

from collections.abc import Iterator
from typing import Any

from carcli.output.blocks import Block, Heading, filled_grid, grid_of, note
from carcli.output.formats import BLANK, in_words, is_number, number, percent
from carcli.output.shown import ShownResults
from carcli.output.summaries.decision_summary import boundary_blocks
from carcli.output.view import AnalysisView, sized_views
from carcli.output.words.protocol_paragraph import count_of, size_range_words

_ASSUMPTIONS = {"sd": "SD", "hazard_ratios": "Hazard ratios", "explained": "Share explained"}


def first_answer(results: ShownResults) -> str:
    """The formula's answer, which is shown while the design is being simulated."""
    (size,) = sized_views(results)[0].rows("size")
    counts = {"patients": count_of(size, "n"), "events": count_of(size, "events")}
    amount = in_words(f"{count:,} {unit}" for unit, count in counts.items() if count)
    if size.method != "formula":
        return f"By the nearest formula: {amount}. Searching from there, by simulation."
    return f"By formula: {amount}, with {percent(size.power)} power." + " Simulating it." * bool(counts["patients"])


def size_summary(results: ShownResults) -> Iterator[Block]:
    """What `size` prints before its paragraphs for the protocol."""
    yield Heading(results.spec.title or "Sample size")
    yield from size_table(results)
    for view in sized_views(results):
        yield from (*success_blocks(view), *sensitivity_blocks(view))


def _counts(rows: list[Any], column: str) -> list[str]:
    return [f"{count_of(row, column):,}" if count_of(row, column) else BLANK for row in rows]


def size_table(results: ShownResults) -> Iterator[Block]:
    """Each analysis's patients, events and power, by formula and by simulation."""
    rows = [row for name in results["size"].analysis for row in AnalysisView(results, name).rows("size")]
    columns = {
        "Analysis": [row.analysis for row in rows],
        "Patients": _counts(rows, "n"),
        "Events": _counts(rows, "events"),
        "Duration": [number(row.duration) for row in rows],
        "Power": [percent(row.power) for row in rows],
        "Simulated\npower": [percent(row.simulated_power) for row in rows],
        "Simulated\ntype I error": [percent(row.simulated_type_one_error) for row in rows],
    }
    for name, heading in (("n", "Patients"), ("events", "Events")):
        if _counts(rows, f"{name}_unadjusted") != columns[heading]:
            columns[f"{heading} if\nunadjusted"] = _counts(rows, f"{name}_unadjusted")
    yield filled_grid(columns)
    yield from note(size_range_words(rows[0]))
    if results.sharing_analyses and rows[0].method == "nearest formula":
        yield from note("Each power is that of the hypothesis tested alone, and not of its claim among the others.")
    if len(rows) > len(sized_views(results)):
        yield from note("A supporting analysis has the size that it would need alone. It does not size the trial.")


def success_blocks(view: AnalysisView) -> Iterator[Block]:
    """The boundaries, and the least effect that would cross each of them."""
    rows = view.rows("boundaries")
    has_interims = view.schedule.is_sequential
    yield from boundary_blocks(view.results, view.name) if has_interims else ()
    if effects := [row.effect_efficacy for row in rows if is_number(row.effect_efficacy)]:
        heading = f"{view.heading}\n{'at least' if effects[0] > view.plan.inference.margin else 'at most'}"
        columns = {"Look": [str(row.look) for row in rows]} if has_interims else {}
        if not has_interims:
            columns |= {"z at least": [f"{row.z_efficacy:.3f}" for row in rows]}
            columns |= {"One-sided p at most": [f"{row.p_efficacy:.3g}" for row in rows]}
        arm = f", for {view.results.spec.arms[1]}" if len(view.results.spec.arms) > 2 else ""
        yield Heading(f"The least result{_of(view)} that succeeds{arm}", 2)
        yield grid_of(columns | {heading: [number(view.shown(row.effect_efficacy)) for row in rows]}, len(columns) == 1)


def _of(view: AnalysisView) -> str:
    return f" of {view.name}" if len(sized_views(view.results)) > 1 else ""


def sensitivity_blocks(view: AnalysisView) -> Iterator[Block]:
    """The size needed and the power reached if one assumption at a time is wrong."""
    rows = view.rows("sensitivity")
    (size,) = view.rows("size")
    columns = {
        "Assumption": [_ASSUMPTIONS.get(row.assumption, row.assumption.capitalize()) for row in rows],
        "If it is": [row.value.replace(" ", ", ") for row in rows],
        "Patients\nneeded": _counts(rows, "n"),
        "Events\nneeded": _counts(rows, "events"),
        "Duration": [number(row.duration) if view.plan.outcome_type.is_censored else BLANK for row in rows],
        "Power as\nplanned": [percent(row.power) for row in rows],
    }
    yield Heading(f"If the assumptions{_of(view)} are off", 2)
    yield filled_grid(columns, 2)
    notes = []
    if view.plan.outcome_type.name in ("binary", "count"):
        notes.append("One changes at a time. Where the control's value changes, the effect stays the same.")
    if size.method == "simulation":
        notes.append("These are approximate: the nearest formula, scaled to agree with the simulation.")
    if not all(count_of(row, "n") or count_of(row, "events") for row in rows):
        notes.append("A blank size cannot be reached with these patients.")
    yield from note(*notes)
