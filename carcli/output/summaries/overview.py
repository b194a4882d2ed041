"""What a committee reads first: every analysis in one table, and enrollment against its plan."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, fraction, in_words, is_number, p_cell, percent
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import ASSUMPTIONS, Section, better_side, design_words, estimator_of
from carcli.output.words.graph_words import graph_words, share_text, sharing_analyses
from carcli.output.words.headline import headline
from carcli.output.words.trial_decision import is_worse, trial_decision
from carcli.results import Results
from carcli.verdicts import ArmVerdict

_NOT_SHOWN = ("no difference shown", "no benefit shown", "non-inferiority not shown", "margin not excluded")
_AT_INTERIM = {"continue": "continue", "drop": "dropped", "futile": "futile", "harm": "harm"}


def trial_words(results: Results) -> str:
    overall = results.balance[results.balance.scope == "overall"]
    design = design_words(results.spec, assumed=results.provenance.get("assumed", ()))
    cutoff = results.spec["report"].get("cutoff")
    words = f"{overall.n.sum():,} patients were randomized by {design}."
    if any(notice.code == "patients_filtered" for notice in results.warnings):
        words = f"The data hold only {overall.n.sum():,} of the patients who were randomized by {design}."
    if cutoff:
        words += f" The data's cut-off is {cutoff}."
    if results.provenance.get("masked"):
        words += " The arms are shown under codes."
    return words


def overview_blocks(results: Results) -> Iterator[Block]:
    views = [AnalysisView(results, name) for name in results.spec["analyses"]]
    levels = {view.level for view in views}
    several_arms = len(results.spec["arms"]) > 2
    has_levels = bool(trial_decision(results))
    rows = []
    notes = []
    for view in views:
        name = f"{view.name} ({view.role})" if view.role != view.name else view.name
        if view.verdict is None:
            rows.append([name, *[BLANK] * (several_arms + has_levels + 3), "not computed"])
        for arm in view.verdict.arms if view.verdict else ():
            effect = headline(view, arm)
            estimate, interval = effect.cells(view)
            level = f"{view.level}: " if len(levels) > 1 and not effect.is_bound else ""
            figures = f"{estimate} ({level}{interval})" if interval != BLANK else estimate
            measure = f"{effect.estimate_kind}{view.heading}".capitalize()
            has_p = view.verdict and not (view.verdict.withheld or view.only_describes or arm.action == "drop")
            p = p_cell(arm.p) if has_p else BLANK
            reached = [share_text(arm.alpha) if is_number(arm.alpha) else BLANK] * has_levels
            rows.append(
                [name, *[view.comparison(arm)] * several_arms, measure, figures, *reached, p, _result(view, arm)]
            )
            name = ""
            if effect.is_simultaneous:
                notes.append("Intervals allow for the several arms.")
            if effect.is_bound:
                notes.append("A bound allows for selection and stopping.")
        if view.settings["inference"]["sides"] == 1:
            notes.append("One-sided p-values are for benefit.")
        if view.role == "supporting":
            notes.append("Supporting analyses are not adjusted for their number.")
    adjustments = _adjustments(results.spec)
    if adjustments:
        notes.insert(0, f"P-values are adjusted for {in_words(adjustments)}.")
    if has_levels:
        notes.insert(
            1,
            "They are held against the whole of alpha, and Level is the part of it that a hypothesis has reached. "
            "Intervals do not allow for the sharing of alpha.",
        )
    header = [
        "Analysis",
        *[f"vs {results.spec['arms'][0]}"] * several_arms,
        "Measure",
        f"Effect ({views[0].level} CI)" if len(levels) == 1 else "Effect (CI)",
        *["Level"] * has_levels,
        "Adjusted p" if adjustments else "p",
        "Result",
    ]
    yield Heading("All analyses" if len(views) > 1 else "Summary", 2)
    yield Grid(header, rows, 2 + several_arms)
    if words := " ".join(filter(None, (graph_words(results.spec), *dict.fromkeys(notes)))):
        yield Paragraph(words, is_note=True)


def _adjustments(spec: Section) -> list[str]:
    applies = {
        "the several arms": len(spec["arms"]) > 2,
        "the stages": "stages" in spec,
        "the looks": "looks" in spec,
        "the earlier steps of the hierarchy": len(spec["hierarchy"]) > 1,
        "the graph": "graph" in spec,
    }
    return [words for words, does in applies.items() if does]


def _result(view: AnalysisView, arm: ArmVerdict) -> str:
    words = _result_of_test(view, arm)
    if not arm.harm or words in ("worse", "harm"):
        return words
    return (
        "signs of harm" if words in (*_AT_INTERIM.values(), "pending", *_NOT_SHOWN[:2]) else f"{words};\nsigns of harm"
    )


def _result_of_test(view: AnalysisView, arm: ArmVerdict) -> str:
    verdict = view.verdict
    inference = view.settings["inference"]
    better = better_side(view.settings)
    margin = inference["margin"]
    if verdict is None or verdict.withheld:
        return "not tested"
    if view.only_describes:
        return (
            "chose the arms" if view.results.spec.get("stages", {}).get("select_on") == view.name else "described only"
        )
    if arm.action == "continue" and verdict.is_in_graph:
        return "pending"
    if arm.action in _AT_INTERIM:
        return _AT_INTERIM[arm.action]
    if p_cell(arm.p) == BLANK or arm.alpha == 0:
        return "not tested"
    tests_non_inferiority = better and margin and (margin > 0) != (better == "higher")
    if not arm.rejected:
        no_difference, no_benefit, not_non_inferior, within_margin = _NOT_SHOWN
        if margin:
            return not_non_inferior if tests_non_inferiority else within_margin
        return no_benefit if inference["sides"] == 1 else no_difference
    if better is None:
        side = ("above margin", "below margin") if margin else ("higher", "lower")
        return side[not arm.is_higher]
    if is_worse(view.settings, arm):
        return "wrong side of margin" if margin else "worse"
    return "non-inferior" if tests_non_inferiority else "better"


def missing_words(view: AnalysisView) -> str:
    """Nothing if every outcome is known."""
    by_arm: dict[str, Counter[str]] = defaultdict(Counter)
    for row in view.rows("flow"):
        by_arm[row.arm].update(missing=row.missing, patients=row.in_subset)
    everyone = sum(by_arm.values(), Counter[str]())
    if not everyone["missing"]:
        return ""
    shares = "; ".join(f"{arm}, {fraction(count['missing'], count['patients'])}" for arm, count in by_arm.items())
    treatment = "They are left out, which assumes that they are missing completely at random."
    if estimator_of(view.settings).accepts_missing_outcomes:
        treatment = "The analysis assumes that they are missing at random."
    if (assume := view.settings["missing"]["assume"]) != "mar":
        treatment = f"They are imputed under the assumption {ASSUMPTIONS[assume][0]}."
    if view.settings["missing"]["outcome"] == "failure":
        treatment = "They count as failures."
    return (
        f"The outcome is missing for {everyone['missing']:,} of {everyone['patients']:,} patients "
        f"({percent(everyone['missing'] / everyone['patients'])}): {shares}. {treatment}"
    )


def enrollment_blocks(results: Results) -> Iterator[Block]:
    spec = results.spec
    overall = results.balance[results.balance.scope == "overall"]
    actual = overall.groupby("stage").n.sum()
    planned = spec["stages"].get("sizes", [None] * len(actual)) if "stages" in spec else [spec["report"].get("planned")]
    rows = []
    for stage, size in enumerate(planned, 1):
        by_arm = dict(zip(overall.arm[overall.stage == stage], overall.n[overall.stage == stage], strict=True))
        name = f"Patients in stage {stage}" if "stages" in spec else "Patients"
        rows.append(
            [name, *_against_plan(size, actual.get(stage)), "; ".join(f"{arm}: {n:,}" for arm, n in by_arm.items())]
        )
    names = sharing_analyses(spec) or list(spec["analyses"])[:1]
    for view in (AnalysisView(results, name) for name in names):
        if view.looks and view.verdict and view.verdict.look:
            name = ("Events" if view.unit == "events" else "Outcomes") + (f" of {view.name}" if names[1:] else "")
            rows.append([name, *_against_plan((view.looks[view.unit] or [None])[-1], view.verdict.look.count), ""])
    yield Heading("Enrollment", 2)
    yield Grid(
        ["", "By arm", "Planned", "Actual", "Of plan"], [[name, arms, *counts] for name, *counts, arms in rows], 2
    )


def _against_plan(planned: int | None, actual: int | None) -> list[str]:
    share = percent(actual / planned, 0) if planned and actual else BLANK
    return [f"{planned:,}" if planned else "not given", f"{actual:,}" if actual else BLANK, share]
