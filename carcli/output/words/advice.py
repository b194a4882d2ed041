"""What an interim analysis advises, in plain sentences."""

import math

from carcli.output.formats import in_words, p_beside, threshold
from carcli.output.shown import ShownPlan
from carcli.output.view import AnalysisView
from carcli.output.words.interim_words import futility_level, interim_p_name, one_sided
from carcli.spec.schedule import Schedule
from carcli.spec.sections.stopping import at_interim
from carcli.verdicts import ArmVerdict, Look, Verdict

_ALSO_FUTILE = ". Besides the harm, the futility rule is met:"


def left_to_committee(*views: AnalysisView) -> str:
    """The start of a sentence which says why the signs of harm in these analyses do not stop the trial."""
    if all(map(_has_harm_boundary, views)):
        return "The plan's boundary for harm is not crossed, so the committee must judge"
    return "The plan has no rule for stopping for harm, so the committee must judge"


def _has_harm_boundary(view: AnalysisView) -> bool:
    return any(view.schedule.harm or ()) or any(not math.isnan(row.z_harm) for row in view.rows("boundaries"))


def harm_advice(view: AnalysisView, verdict: Verdict) -> str:
    """The advice to stop the arms that have crossed the boundary for harm, or nothing if none has."""
    harmful = [arm.arm for arm in verdict.arms if arm.action == "harm"]
    if not harmful:
        return ""
    crossing = f"{in_words(harmful)} {'have' if len(harmful) > 1 else 'has'} crossed the boundary for harm"
    if verdict.is_last:
        return f"No benefit is claimed where there is harm: {crossing}."
    if verdict.look:
        return f"Stop for harm at {look_place(view, verdict)}: {crossing}."
    is_all = verdict.is_final and not any(arm.rejected for arm in verdict.arms)
    return f"Stop {'' if is_all else f'{in_words(harmful)} '}for harm: {crossing}."


def interim_advice(view: AnalysisView, verdict: Verdict) -> str:
    """Whether to go on after an interim, for the arms that have not stopped for efficacy or harm."""
    if verdict.look:
        return " ".join(_look_advice(view, verdict, verdict.look, arm) for arm in verdict.arms if arm.goes_on)
    return _stage_advice(view, verdict)


def _stage_advice(view: AnalysisView, verdict: Verdict) -> str:
    adaptation = view.schedule.adaptation
    kept = [arm for arm in verdict.arms if arm.goes_on]
    futility = futility_level(view.plan, verdict.stage)
    names = [arm.arm for arm in kept]
    of = f" of {adaptation.select_on}" if adaptation.select_on else ""
    p = f"{interim_p_name(view.plan, verdict.stage)}{of}, {p_beside(verdict.p_overall[-1], futility or math.nan)[0]},"
    if not kept:
        bound = at_interim(adaptation.drop_above, verdict.stage)
        own = f"own {one_sided(view.plan)}p-value{of}"
        return f"Stop for futility: no arm is left whose {own} is within {bound:g}. The rule is not binding."
    tied = [arm.arm for arm in verdict.arms if arm.tied]
    tie = f" {' and '.join(tied)} are tied, so either choice follows the rule." if tied else ""
    needed = _needed(kept, verdict.stage + 1, view.plan)
    outlook = _outlook(kept, verdict, view.schedule)
    if verdict.futile:
        going_on = f"; on going on with {' and '.join(names)}, {needed}" if needed else ""
        stop = f"Stop{_ALSO_FUTILE}" if any(arm.harm for arm in verdict.arms) else "Stop for futility:"
        return f"{stop} the {p} is above {futility:g}. The rule is not binding{going_on}.{tie}"
    standing = f"is within the futility bound of {futility:g}" if futility else "faces no futility rule"
    going_on = f"{', '.join(names)} and {kept[0].reference}"
    if harmful := [arm.arm for arm in kept if arm.harm]:
        judge = left_to_committee(view)
        return f"{judge} whether {in_words(harmful)} may go on. Its rules alone would keep {going_on}.{tie}"
    return f"Continue with {going_on}. The {p} {standing}{'; ' if needed else ''}{needed}.{outlook}{tie}"


def _needed(kept: list[ArmVerdict], stage: int, plan: ShownPlan) -> str:
    needed = [arm.p_needed[-1] for arm in kept]
    if any(map(math.isnan, needed)):
        return ""
    thresholds = " and ".join(map(threshold, needed))
    aim = "success" if stage == plan.schedule.count else "success at the next interim"
    p = f"{one_sided(plan)}stage {stage} p-value"
    if len(kept) == 1:
        return f"{aim} needs a {p} of at most {thresholds}"
    method = "Dunnett" if plan.schedule.intersection == "dunnett" else "Bonferroni"
    return f"{method}-adjusted {p}s of at most {thresholds} are enough for {aim}, and larger ones may be"


def _outlook(kept: list[ArmVerdict], verdict: Verdict, schedule: Schedule) -> str:
    if verdict.n_next is None:
        return ""
    planned = schedule.cohort_sizes[verdict.stage]
    size = ""
    if verdict.n_next > planned:
        size = f" Enlarge stage {verdict.stage + 1} from {planned:,} to {verdict.n_next:,} patients."
    if any(math.isnan(arm.conditional_power) for arm in kept):
        return size
    powers = in_words(f"{_chance(arm.conditional_power)}{f' for {arm.arm}' if len(kept) > 1 else ''}" for arm in kept)
    return f"{size} If the effect is as estimated, the chance of success is {'then ' if size else ''}{powers}."


def look_place(view: AnalysisView, verdict: Verdict) -> str:
    """A phrase such as "look 2, with 260 events"."""
    assert verdict.look
    return f"look {verdict.stage}, with {view.counted(verdict.look.count)}"


def _look_advice(view: AnalysisView, verdict: Verdict, look: Look, arm: ArmVerdict) -> str:
    where = look_place(view, verdict)
    if verdict.futile:
        stop = f"Stop at {where}{_ALSO_FUTILE}" if arm.harm else f"Stop for futility at {where}:"
        return f"{stop} {futility_words(arm, look)}. The rule is not binding.{chance_words(arm)}"
    if arm.harm:
        z = f"z against no effect is {arm.z_for_harm:.2f}" if view.plan.harm_reads_another_z else f"z is {arm.z:.2f}"
        return f"At {where}, {z}. {left_to_committee(view)} whether the trial may go on."
    return f"Continue after {where}: {standing_words(arm, look)}.{chance_words(arm)}"


def futility_words(arm: ArmVerdict, look: Look) -> str:
    """The look's p-value beside the futility bound that it exceeds."""
    return "the one-sided p-value, {}, is above {}".format(*p_beside(arm.p_by_stage[-1], look.futility_p))


def standing_words(arm: ArmVerdict, look: Look) -> str:
    """The arm's z beside its efficacy boundary, with enough decimals to tell them apart."""
    if look.boundary == math.inf:
        return f"z is {arm.z:.2f}, and no alpha is spent"
    decimals = next((count for count in range(2, 12) if round(arm.z, count) != round(look.boundary, count)), 2)
    return f"z is {arm.z:.{decimals}f}, short of the efficacy boundary, {look.boundary:.{decimals}f}"


def chance_words(arm: ArmVerdict) -> str:
    """A sentence with the conditional power, unless that is unknown or the data point to harm."""
    if math.isnan(arm.conditional_power) or arm.harm:
        return ""
    return f" If the effect is as estimated, the chance of success is {_chance(arm.conditional_power)}."


def _chance(value: float) -> str:
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"
