"""What a committee reads first: every analysis in one table, and enrollment against its plan."""

from collections.abc import Iterator

from carcli.output import wording
from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, p_cell, percent
from carcli.output.headline import headline
from carcli.output.methods_words import hierarchy_words
from carcli.output.view import AnalysisView
from carcli.results import Results
from carcli.verdicts import ArmVerdict

_AT_INTERIM = {"continue": "continue", "drop": "dropped", "futile": "futile"}


def trial_words(results: Results) -> str:
    overall = results.balance[results.balance.scope == "overall"]
    design = wording.design_words(results.spec, assumed=results.provenance.get("assumed", ()))
    cutoff = results.spec["report"].get("cutoff")
    words = f"{overall.n.sum():,} patients were randomized by {design}." + (
        f" The data's cut-off is {cutoff}." if cutoff else ""
    )
    if results.provenance.get("masked"):
        words += " The arms are shown under codes."
    return words


def overview_blocks(results: Results) -> Iterator[Block]:
    views = [AnalysisView(results, name) for name in results.spec["analyses"]]
    levels, several_arms = {view.level for view in views}, len(results.spec["arms"]) > 2
    rows, notes = [], dict[str, None]()
    for view in views:
        name = f"{view.name} ({view.role})" if view.role != view.name else view.name
        if view.verdict is None:
            rows.append([name, *[BLANK] * (several_arms + 3), "not computed"])
        for arm in view.verdict.arms if view.verdict else ():
            found = headline(view, arm)
            level = f"{view.level}: " if len(levels) > 1 and " to " in found.interval else ""
            effect = f"{found.estimate} ({level}{found.interval})" if found.interval != BLANK else found.estimate
            measure = f"{found.estimate_kind}{view.heading}".capitalize()
            p = BLANK if (view.verdict and view.verdict.withheld) or arm.action == "drop" else p_cell(arm.p)
            rows.append([name, *[view.comparison(arm)] * several_arms, measure, effect, p, _result(view, arm)])
            name = ""
            notes |= {"Intervals and p-values allow for the several arms.": None} if found.interval_kind else {}
            notes |= {"A bound allows for selection and stopping.": None} if found.interval.startswith("at ") else {}
        notes |= {"One-sided p-values are for benefit.": None} if view.settings["inference"]["sides"] == 1 else {}
        notes |= {"Supporting analyses are not adjusted for their number.": None} if view.role == "supporting" else {}
    interval = f"{views[0].level} CI" if len(levels) == 1 else "CI"
    header = [
        "Analysis",
        *[f"vs {results.spec['arms'][0]}"] * several_arms,
        "Measure",
        f"Effect ({interval})",
        "p",
        "Result",
    ]
    yield Heading("All analyses" if len(views) > 1 else "Summary", 2)
    yield Grid(header, rows, 2 + several_arms)
    if words := " ".join(filter(None, (hierarchy_words(results.spec), *notes))):
        yield Paragraph(words, is_note=True)


def _result(view: AnalysisView, arm: ArmVerdict) -> str:
    verdict, inference, better = view.verdict, view.settings["inference"], wording.better_side(view.settings)
    if verdict is None or verdict.withheld or verdict.stopped_at:
        return "not tested"
    if arm.action in _AT_INTERIM:
        return _AT_INTERIM[arm.action]
    if not arm.rejected:
        return "not tested" if p_cell(arm.p) == BLANK else "not shown"
    if better is None:
        return (
            f"{'above' if arm.is_higher else 'below'} margin"
            if inference["margin"]
            else "higher"
            if arm.is_higher
            else "lower"
        )
    if inference["sides"] == 2 and arm.is_higher != (better == "higher"):
        return "beyond margin" if inference["margin"] else "worse"
    return "non-inferior" if inference["margin"] and (inference["margin"] > 0) != (better == "higher") else "better"


def enrollment_blocks(results: Results) -> Iterator[Block]:
    spec, overall = results.spec, results.balance[results.balance.scope == "overall"]
    actual = overall.groupby("stage").n.sum()
    planned = spec["stages"].get("sizes", [None] * len(actual)) if "stages" in spec else [spec["report"].get("planned")]
    rows = []
    for stage, size in enumerate(planned, 1):
        by_arm = dict(zip(overall.arm[overall.stage == stage], overall.n[overall.stage == stage], strict=True))
        name = f"Patients in stage {stage}" if "stages" in spec else "Patients"
        rows.append(
            [name, *_against_plan(size, actual.get(stage)), "; ".join(f"{arm}: {n:,}" for arm, n in by_arm.items())]
        )
    if "sequential" in results.tables:
        looks, count = spec["looks"], results.sequential["count"].iloc[0]
        rows.append(
            [
                "Events" if looks["events"] else "Outcomes",
                *_against_plan((looks["events"] or looks["patients"])[-1], count),
                "",
            ]
        )
    yield Heading("Enrollment", 2)
    yield Grid(
        ["", "By arm", "Planned", "Actual", "Of plan"], [[name, arms, *counts] for name, *counts, arms in rows], 2
    )


def _against_plan(planned: int | None, actual: int | None) -> list[str]:
    share = percent(actual / planned, 0) if planned and actual else BLANK
    return [f"{planned:,}" if planned else "not given", f"{actual:,}" if actual else BLANK, share]
