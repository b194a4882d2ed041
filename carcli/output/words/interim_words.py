"""A plan's stages or looks, for its methods section."""

from typing import Any

from carcli.output.blocks import in_words
from carcli.output.words.estimand_words import Section
from carcli.spec.sections.looks import SCHEDULES


def at_interim(values: Any, number: int) -> Any:
    """Of a key that has one value, or one for each interim."""
    return values[min(number, len(values)) - 1] if isinstance(values, list) else values


def stage_count(stages: Section) -> int:
    return len(stages.get("sizes") or stages.get("weights") or (1, 2))


def stage_words(stages: Section, arms: int) -> str:
    merit = "z statistic" if stages["select"] == "max_z" else "estimate"
    sentences = []
    if sizes := stages.get("sizes"):
        sentences.append(f"The stages are planned to have {in_words(f'{size:,}' for size in sizes)} patients.")
    for stage in range(1, stage_count(stages)):
        keep = at_interim(stages["keep"], stage)
        futility = at_interim(stages.get("futility"), stage)
        kept = f"{'the arm' if keep == 1 else f'the {keep} arms'} with the best {merit} will go on with the control"
        if bound := at_interim(stages.get("drop_above"), stage):
            sentences.append(f"After stage {stage}, an arm whose own one-sided p-value is above {bound:g} is dropped.")
        p = "stage 1 p-value" if stage == 1 else "combined p-value so far"
        unless = f", unless the {p} is above {futility:g} (non-binding)" if futility else ""
        when = "Of the rest" if bound else f"After stage {stage}"
        sentences.append(f"{when}, {kept if keep < arms else 'every arm will go on'}{unless}.")
        arms = keep
    if chosen_on := stages.get("select_on"):
        sentences.append(
            f"Those decisions rest on the analysis {chosen_on}. The final test uses this analysis's own outcome in "
            "every stage, and a dropped arm whose follow-up may have been cut short counts as the worst result."
        )
    combination = "Fisher's" if stages["combination"] == "fisher" else "the inverse normal"
    sentences.append(
        "Each stage's allocation starts afresh, in the ratio of its own arms. "
        "The stages are analysed separately and joined in a closed test, with "
        f"{stages['intersection'].capitalize()} tests of intersections and {combination} combination."
    )
    if "efficacy" in stages:
        sentences.append(f"An arm stops for efficacy once it is rejected, with {spending_words(stages['efficacy'])}.")
    if harm := stages.get("harm"):
        sentences.append(f"An arm stops if its one-sided p-value for harm, so far, is below {_levels(harm)}.")
    if resize := stages.get("resize"):
        sentences.append(
            f"The last stage grows, to at most {resize['at_most']:,} patients, to give "
            f"{resize['conditional_power']:.0%} conditional power at the best kept arm's estimate. "
            "Its weight does not change."
        )
    return " ".join(sentences)


def schedule_of(looks: Section) -> tuple[str, list[float]]:
    """The key that says when the looks are, and its values."""
    return next((key, looks[key]) for key in SCHEDULES if looks[key])


def look_words(looks: Section, sides: int, is_alone: bool = True, has_say: bool = True) -> str:
    """One that shares alpha is not `is_alone`: its boundaries claim it, and need not stop the trial.

    A supporting analysis has no say in stopping at all.
    """
    key, values = schedule_of(looks)
    when = f"{in_words(f'{value:,}' for value in values)} {key}"
    if key == "times":
        when = f"the calendar times {in_words(f'{time:g}' for time in values)}"
    if key == "fractions":
        when = f"{in_words(f'{100 * share:g}%' for share in values)} of the information"
    sentences = [f"Looks are planned at {when}."]
    if final_se := looks["final_se"]:
        sentences.append(f"A look's information is the square of {final_se:.4g} over its standard error.")
    if not has_say:
        spending = f" Its boundary uses {spending_words(looks['efficacy'])}." if looks["efficacy"] else ""
        return f"{' '.join(sentences)}{spending} It has no say in stopping the trial."
    if looks["efficacy"]:
        stops = "The trial stops for efficacy" if is_alone else "A benefit is claimed"
        mirrored = ", and the mirrored boundary stops it for harm" if sides == 2 else ""
        sentences.append(f"{stops} at a boundary, with {spending_words(looks['efficacy'])}{mirrored}.")
    if isinstance(futility := looks["futility"], dict):
        sentences.append(
            f"Futility bounds spend a beta of {futility['beta']:g}, by {spending_words(futility['spending'])} "
            "(non-binding)."
        )
    elif futility:
        p = "an interim's one-sided p-value" if sides == 2 else "an interim p-value"
        sentences.append(f"It may stop for futility if {p} is above {_levels(futility)} (non-binding).")
    if looks["harm"]:
        sentences.append(f"The trial stops if the one-sided p-value for harm is below {_levels(looks['harm'])}.")
    if is_alone:
        sentences.append("The final p-value, estimate and interval follow the stage-wise ordering.")
    return " ".join(sentences)


def _levels(levels: float | list[float | None]) -> str:
    if not isinstance(levels, list):
        return f"{levels:g}"
    return in_words(f"{level:g} at interim {number}" for number, level in enumerate(levels, 1) if level)


def spending_words(efficacy: str | Section) -> str:
    if isinstance(efficacy, str):
        name = {"obrien_fleming": "O'Brien-Fleming", "pocock": "Pocock"}[efficacy]
        return f"Lan and DeMets's {name} spending function"
    if "spent" in efficacy:
        return f"a cumulative alpha of {in_words(f'{spent:g}' for spent in efficacy['spent'])}"
    return f"Hwang, Shih and DeCani's spending function, with a gamma of {efficacy['hwang_shih_decani']:g}"
