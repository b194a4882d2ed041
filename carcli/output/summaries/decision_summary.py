"""The boundaries, and the decision at a stage or a look, as blocks of text and tables."""

import math
from collections.abc import Iterator

from carcli.output.blocks import Block, Grid, Heading, filled_grid, grid_of, note
from carcli.output.formats import BLANK, in_words, number, p_beside, p_cell, percent, threshold
from carcli.output.shown import ShownResults
from carcli.output.view import AnalysisView
from carcli.output.words.graph_words import level_text
from carcli.spec.sections.stopping import BetaSpending
from carcli.verdicts import ArmVerdict, Look, Verdict

_ACTIONS = {
    "efficacy": "stop for efficacy",
    "continue": "continue",
    "drop": "drop",
    "futile": "futile",
    "harm": "stop for harm",
    "not_rejected": "not rejected",
}


_OF_HYPOTHESIS = {"efficacy": "rejected", "continue": "pending", "futile": "futile", "harm": "harm"}


def boundary_blocks(results: ShownResults, name: str) -> Iterator[Block]:
    """An analysis's table of efficacy, futility and harm boundaries, if it spends any alpha."""
    if "boundaries" not in results.tables:
        return
    table = results["boundaries"][results["boundaries"].analysis == name]
    if not table.alpha_spent.any():
        return
    plan = results.plans.get(name)  # `check` shows the boundaries of a spec without an outcome, too
    schedule = plan.schedule if plan else results.schedule
    looks = results.spec.looks
    has_two_z = plan and plan.harm_reads_another_z
    counts_events = looks and (plan.outcome_type.is_censored if plan else looks.events)
    counts_only = looks and plan and schedule.planned_counts and not plan.count_is_information
    columns = {
        schedule.noun.capitalize(): list(map(str, table.look)),
        "Time": [number(time) for time in table.time],
        "Events" if counts_events else "Patients": [f"{n:,}" if n else BLANK for n in table["count"].fillna(0)],
        "Of the\nfinal count" if counts_only else "Information": [percent(part, 0) for part in table.information],
        "Alpha\nspent": [f"{alpha:.2g}" for alpha in table.alpha_spent],
        "Efficacy\nif z ≥": [f"{z:.3f}" if z < math.inf else BLANK for z in table.z_efficacy],
        "That is,\nif p ≤": [f"{p:.3g}" if p else BLANK for p in table.p_efficacy],
        "Futile\nif p >": [BLANK if math.isnan(p) else f"{p:.3g}" for p in table.p_futility],
        "Harm if\nown z <" if has_two_z else "Harm\nif z <": [number(z, 0.1) for z in table.z_harm],
    }
    is_shared = name in results.sharing_analyses
    level = f" of {name}, at a one-sided {level_text(table.alpha_spent.max())}" if is_shared else ""
    yield Heading(f"Boundaries{level}", 2)
    yield filled_grid(columns)
    if has_two_z:
        lower = [f"{z:.3f}" for z in table.z_mirrored.dropna()]
        also = f" The test also rejects for harm, at a z on that side of at most {in_words(lower)}." if lower else ""
        yield from note(f"An arm's own z is against no effect, on all its patients so far, and is not adjusted.{also}")
    if is_shared and not results.verdicts and not results.starts_with_alpha(name):
        yield from note("It starts with no alpha. These boundaries hold once the whole of alpha has passed to it.")
    has_whole_alpha_rule = plan and (plan.sides == 2 or isinstance(schedule.futility, BetaSpending))
    if is_shared and has_whole_alpha_rule:
        yield from note("Only the efficacy boundary moves with the level. The others are of the whole alpha.")
    if plan and plan.sides == 2:
        yield from note("Alpha and these p-values are one-sided. The two-sided test's threshold is twice as large.")


def decision_blocks(view: AnalysisView) -> Iterator[Block]:
    """The test and the decision at the latest look or stage. A fixed trial has no such table."""
    verdict = view.verdict
    if verdict is None or verdict.withheld:
        return
    if verdict.look:
        yield from _look(view, verdict, verdict.look) if verdict.look.is_due else ()
    elif view.rows("combined") and (verdict.is_last or view.role == "primary"):
        yield from _closed_test(view, verdict) if verdict.is_final else _interim(view, verdict)
        if view.plan.sides == 2:
            yield from note("A stage's p-value is one-sided, for benefit. A combined p-value is two-sided.")
        yield from _harm(view, verdict)
        yield from _overall(view, verdict)
        if view.plan.outcome_type.is_censored:
            yield from note("This test is valid only if each stage's follow-up was cut at a time fixed in advance.")


def _look(view: AnalysisView, verdict: Verdict, look: Look) -> Iterator[Block]:
    rows = [_at_look(view, verdict, look, arm) for arm in verdict.arms]
    yield Heading(f"Look {len(look.information)}{', the last' if look.is_last else ''}", 2)
    yield Grid(list(rows[0]), [list(row.values()) for row in rows])
    adjusted = [
        [arm.arm, *view.cells(found.estimate, found.lower, found.upper), p_beside(arm.p, view.plan.alpha)[0]]
        for arm in verdict.arms
        if (found := arm.median_unbiased) and not math.isnan(found.estimate)
    ]
    if adjusted and not view.only_describes and not verdict.is_in_graph:
        heading = ["Adjusted for the looks", view.heading, f"{view.level} CI", f"{view.plan.sided.capitalize()} p"]
        yield Grid(heading, adjusted)
    yield from note(
        f"z is positive for benefit, and p-values are {view.plan.sided}. The plain estimate and its nominal p take no "
        "account of the looks."
    )
    yield from _harm(view, verdict)


def _harm(view: AnalysisView, verdict: Verdict) -> Iterator[Block]:
    """Each rule for harm, with the z that it reads beside its boundary."""
    now = verdict.present_boundary
    arms = [arm for arm in verdict.arms if not (math.isnan(arm.z_for_harm) or arm.is_update)]
    if not (now and arms) or view.only_describes or view.plan.is_chosen_by_another:
        return
    columns = {}
    if view.schedule.harm and not math.isnan(now.z_harm):
        columns["Own z"] = [f"{arm.z_for_harm:.3f}" for arm in arms]
        columns["Harm if\nown z <"] = [f"{now.z_harm:.3f}"] * len(arms)
    if not math.isnan(now.z_mirrored) and (view.plan.harm_reads_another_z or not columns):
        columns["The test's z on\nthe side of harm"] = [number(arm.z_mirrored, 0.1) for arm in arms]
        columns["Harm\nif z ≤"] = [f"{now.z_mirrored:.3f}"] * len(arms)
    if columns:
        yield grid_of({"Arm": [arm.arm for arm in arms]} | columns)


def _at_look(view: AnalysisView, verdict: Verdict, look: Look, arm: ArmVerdict) -> dict[str, str]:
    cells = {"Arm": arm.arm, "z": f"{arm.z:.3f}", "Boundary": number(look.boundary, 0.1)}
    if arm.is_update:
        return cells | {"Decision": f"rejected at look {arm.stage_rejected}"}
    if view.only_describes:
        return cells
    cells["Nominal p"], cells["Threshold"] = p_beside(arm.nominal.p, arm.nominal.threshold)
    cells["Decision"] = "rejected" if arm.rejected and verdict.is_last else _action(arm)
    if verdict.is_in_graph:  # the advice is the whole trial's
        cells["Decision"] = _OF_HYPOTHESIS.get(arm.action, "not rejected")
    if not math.isnan(arm.conditional_power):
        cells["Conditional\npower"] = percent(arm.conditional_power, 0)
    return cells


def _action(arm: ArmVerdict) -> str:
    if not arm.harm or arm.action == "harm":
        return _ACTIONS[arm.action]
    return "signs of harm" if arm.action == "continue" else f"{_ACTIONS[arm.action]}; signs of harm"


def _closed_test(view: AnalysisView, verdict: Verdict) -> Iterator[Block]:
    def rejected(arm: ArmVerdict) -> str:
        when = f"stage {arm.nominal.analysis_number}" if view.schedule.efficacy else "yes"
        return when if arm.rejected else "no"

    side = "lower" if view.plan.direction > 0 else "upper"
    arms = verdict.arms
    columns = {"Arm": [arm.arm for arm in arms]}
    for position, stage in enumerate(view.stages):
        heading = f"Stage\n{stage} p" if len(view.stages) > 2 else f"Stage {stage} p"
        columns[heading] = [p_cell(arm.p_by_stage[position]) for arm in arms]
    combined = _combined_columns(view, verdict)
    combined["Combined p"] = [
        {"drop": "dropped", "harm": "harm"}.get(arm.action, cell)
        for arm, cell in zip(arms, combined["Combined p"], strict=True)
    ]
    columns |= combined | {"Rejected": list(map(rejected, arms))}
    columns[f"Simultaneous\n{view.one_sided_level} {side} bound"] = [view.cell(arm.bound) for arm in arms]
    yield Heading("Closed combination test", 2)
    yield grid_of(columns)
    if len(arms) > 1:
        yield from note("An arm's p-values are those of its intersection of arms that is hardest to reject.")


def _combined_columns(view: AnalysisView, verdict: Verdict) -> dict[str, list[str]]:
    """The closed test's own p-value, and its threshold if a graph or an early stop makes that less than alpha."""
    p, thresholds = zip(*(p_beside(arm.nominal.p, arm.nominal.threshold) for arm in verdict.arms), strict=True)
    has_threshold = verdict.is_in_graph or view.schedule.tests_at_interims
    return {"Combined p": list(p)} | ({"Threshold": list(thresholds)} if has_threshold else {})


def _interim(view: AnalysisView, verdict: Verdict) -> Iterator[Block]:
    arms = verdict.arms
    following = verdict.stage + 1
    several = sum(arm.goes_on for arm in arms) > 1
    columns = {"Arm": [arm.arm for arm in arms], "Decision": list(map(_action, arms))}
    if view.schedule.tests_at_interims or verdict.stage > 1:
        columns["Closed\ntest's z"] = [number(arm.z_by_stage[-1], 1) for arm in arms]
        columns |= _combined_columns(view, verdict)
    else:
        columns["Adjusted stage 1 p"] = [p_cell(arm.p_by_stage[0]) for arm in arms]
    needed = f"Adjusted stage {following} p\nthat is enough" if several else f"Stage {following} p needed"
    columns[needed] = [threshold(arm.p_needed[-1]) for arm in arms]
    columns["Conditional\npower"] = [percent(arm.conditional_power, 0) for arm in arms]
    yield Heading("Interim decision", 2)
    yield filled_grid(columns, 2)
    if any(arm.action == "drop" for arm in arms) and not view.schedule.adaptation.select_on:
        selected = in_words(arm.arm for arm in arms if arm.selected)
        yield from note(f"Selection biases the estimate of {selected} towards benefit, and so the conditional power.")


def _overall(view: AnalysisView, verdict: Verdict) -> Iterator[Block]:
    rows = view.rows("overall")
    if not rows:
        return
    is_selected = any(arm.action == "drop" for arm in verdict.arms)
    may_stop = view.schedule.may_lose_arms or view.schedule.futility
    cause = "selection" if is_selected else "stopping rules" if may_stop else ""
    unbiased = [view.cell(row.estimate_unbiased) for row in rows]
    columns = {
        "Arm": [row.arm for row in rows],
        f"Pooled, biased by {cause}" if cause else "Pooled": [view.cell(row.estimate_pooled) for row in rows],
        "Unbiased": unbiased,
    }
    yield Heading(f"{view.heading}, over all stages", 2)
    yield filled_grid(columns)
    if is_selected and set(unbiased) == {BLANK} and verdict.is_last:
        yield from note("The last stage's own estimate is unbiased.")
