"""A plan's stages or looks, for its methods section."""

from collections.abc import Sequence

from carcli.output.formats import in_words
from carcli.output.shown import ShownPlan
from carcli.spec.sections.stopping import BetaSpending, SpendingFunction, Spent, at_interim


def one_sided(plan: ShownPlan) -> str:
    """The word that marks an interim's p-value as one-sided, which it needs only if the plan's test is two-sided."""
    return "one-sided " if plan.sides == 2 else ""


def interim_p_name(plan: ShownPlan, stage: int) -> str:
    """The name of the p-value that the futility rule reads after this stage."""
    return one_sided(plan) + ("stage 1 p-value" if stage == 1 else "combined p-value so far")


def stage_words(plan: ShownPlan, arms: int) -> str:
    """The selection, the closed combination test and the stopping rules of a trial with this many experimental arms."""
    schedule = plan.schedule
    adaptation = schedule.adaptation
    merit = "z statistic" if adaptation.select == "max_z" else "estimate"
    sentences = []
    if sizes := schedule.cohort_sizes:
        sentences.append(f"The stages are planned to have {in_words(f'{size:,}' for size in sizes)} patients.")
    for stage in range(1, schedule.count):
        keep = at_interim(adaptation.keep, stage)
        futility = futility_level(plan, stage)
        kept = f"{'the arm' if keep == 1 else f'the {keep} arms'} with the best {merit} will go on with the control"
        if bound := at_interim(adaptation.drop_above, stage):
            sentences.append(f"After stage {stage}, an arm whose own one-sided p-value is above {bound:g} is dropped.")
        unless = f", unless the {interim_p_name(plan, stage)} is above {futility:g} (non-binding)" if futility else ""
        when = "Of the rest" if bound else f"After stage {stage}"
        sentences.append(f"{when}, {kept if keep < arms else 'every arm will go on'}{unless}.")
        arms = keep
    if adaptation.select_on:
        sentences.append(
            f"Those decisions rest on the analysis {adaptation.select_on}. The final test uses this analysis's own "
            "outcome in every stage, and a dropped arm whose follow-up may have been cut short counts as the worst "
            "result."
        )
    combination = "Fisher's" if schedule.combination == "fisher" else "the inverse normal"
    sentences.append(
        "Each stage's allocation starts afresh, in the ratio of its own arms. "
        "The stages are analysed separately and joined in a closed test, with "
        f"{schedule.intersection.capitalize()} tests of intersections and {combination} combination."
    )
    if plan.sides == 2:
        sentences.append(f"Benefit and harm each have such a test, one-sided at {100 * plan.tail:g}%.")
    if schedule.efficacy:
        sentences.append(f"An arm stops for efficacy once it is rejected, with {_boundaries(plan, schedule.efficacy)}.")
    if schedule.harm:
        sentences.append(f"An arm stops if its one-sided p-value for harm, so far, is below {_levels(schedule.harm)}.")
    if resize := adaptation.resize:
        sentences.append(
            f"The last stage grows, to at most {resize.at_most:,} patients, to give "
            f"{resize.conditional_power:.0%} conditional power at the best kept arm's estimate. "
            "Its weight does not change."
        )
    return " ".join(sentences)


def futility_level(plan: ShownPlan, interim: int) -> float | None:
    """The p-value above which this interim is futile, if the plan writes one down."""
    futility = plan.schedule.futility
    return at_interim(futility, interim) if isinstance(futility, tuple) else None


def look_words(plan: ShownPlan, is_alone: bool, has_say: bool) -> str:
    """When the looks are, and what each may decide.

    An analysis that shares alpha is not `is_alone`: crossing a boundary claims it, and need not stop the trial.
    A supporting analysis has no say in stopping at all.
    """
    schedule = plan.schedule
    if schedule.planned_counts:
        when = f"{in_words(f'{count:,}' for count in schedule.planned_counts)} {plan.count_unit}"
    elif schedule.times:
        when = f"the calendar times {in_words(f'{time:g}' for time in schedule.times)}"
    else:
        when = f"{in_words(f'{100 * fraction:g}%' for fraction in schedule.planned_information)} of the information"
    sentences = [f"Looks are planned at {when}."]
    if schedule.final_se:
        sentences.append(f"A look's information is the square of {schedule.final_se:.4g} over its standard error.")
    if not has_say:
        spending = f" Its boundary uses {_spending(schedule.efficacy)}." if schedule.efficacy else ""
        return f"{' '.join(sentences)}{spending} It has no say in stopping the trial."
    if schedule.efficacy:
        stops = "The trial stops for efficacy" if is_alone else "A benefit is claimed"
        sentences.append(f"{stops} at a boundary, with {_boundaries(plan, schedule.efficacy)}.")
    if isinstance(futility := schedule.futility, BetaSpending):
        sentences.append(
            f"Futility bounds spend a beta of {futility.beta:g}, by {_spending(futility.spending)} (non-binding)."
        )
    elif futility:
        p = "an interim's one-sided p-value" if plan.sides == 2 else "an interim p-value"
        sentences.append(f"It may stop for futility if {p} is above {_levels(futility)} (non-binding).")
    if schedule.harm:
        sentences.append(f"The trial stops if the one-sided p-value for harm is below {_levels(schedule.harm)}.")
    if is_alone:
        sentences.append("The final p-value, estimate and interval follow the stage-wise ordering.")
    return " ".join(sentences)


def _levels(levels: Sequence[float | None]) -> str:
    if len(levels) == 1:
        return f"{levels[0]:g}"
    return in_words(f"{level:g} at interim {number}" for number, level in enumerate(levels, 1) if level)


def _boundaries(plan: ShownPlan, efficacy: SpendingFunction | Spent) -> str:
    return _spending(efficacy) + (", and the mirrored boundary stops it for harm" if plan.sides == 2 else "")


def _spending(function: SpendingFunction | Spent) -> str:
    if isinstance(function, str):
        name = {"obrien_fleming": "O'Brien-Fleming", "pocock": "Pocock"}[function]
        return f"Lan and DeMets's {name} spending function"
    if isinstance(function, Spent):
        return f"a cumulative alpha of {in_words(f'{spent:g}' for spent in function.spent)}"
    return f"Hwang, Shih and DeCani's spending function, with a gamma of {function.hwang_shih_decani:g}"
