"""What an interim analysis advises, in plain sentences."""

import math

from carcli.output.blocks import in_words, p_text, threshold
from carcli.output.words.estimand_words import Section
from carcli.output.words.methods_words import at_interim, stage_count
from carcli.verdicts import ArmVerdict, Verdict

_NO_RULE = "The plan has no rule for stopping for harm, so the committee must judge"
_ALSO_FUTILE = ". Besides the harm, the futility rule is met:"


def stage_advice(verdict: Verdict, stages: Section) -> str:
    """For the arms that have not stopped for efficacy."""
    kept = [arm for arm in verdict.arms if arm.goes_on]
    futility = at_interim(stages.get("futility"), verdict.stage)
    names = [arm.arm for arm in kept]
    p = f"{'stage 1 p-value' if verdict.stage == 1 else 'combined p-value so far'}, {p_text(verdict.p_overall[-1])},"
    tied = [arm.arm for arm in verdict.arms if arm.tied]
    tie = f" {' and '.join(tied)} are tied, so either choice follows the rule." if tied else ""
    needed = _needed(kept, verdict.stage + 1, stages)
    outlook = _outlook(kept, verdict, stages)
    if verdict.futile:
        going_on = f"; on going on with {' and '.join(names)}, {needed}" if needed else ""
        stop = f"Stop{_ALSO_FUTILE}" if any(arm.harm for arm in verdict.arms) else "Stop for futility:"
        return f"{stop} the {p} is above {futility:g}. The rule is not binding{going_on}.{tie}"
    standing = f"is within the futility bound of {futility:g}" if futility else "faces no futility rule"
    going_on = f"{', '.join(names)} and {kept[0].reference}"
    if harmful := [arm.arm for arm in kept if arm.harm]:
        return f"{_NO_RULE} whether {in_words(harmful)} may go on. Its rules alone would keep {going_on}.{tie}"
    return f"Continue with {going_on}. The {p} {standing}{'; ' if needed else ''}{needed}.{outlook}{tie}"


def _needed(kept: list[ArmVerdict], stage: int, stages: Section) -> str:
    needed = [arm.p_needed[-1] for arm in kept]
    if any(map(math.isnan, needed)):
        return ""
    thresholds = " and ".join(map(threshold, needed))
    aim = "success" if stage == stage_count(stages) else "success at the next interim"
    if len(kept) == 1:
        return f"{aim} needs a stage {stage} p-value of at most {thresholds}"
    method = "Dunnett" if stages["intersection"] == "dunnett" else "Bonferroni"
    return (
        f"{method}-adjusted stage {stage} p-values of at most {thresholds} are enough for {aim}, and larger ones may be"
    )


def _outlook(kept: list[ArmVerdict], verdict: Verdict, stages: Section) -> str:
    if verdict.n_next is None:
        return ""
    planned = stages["sizes"][verdict.stage]
    size = (
        f" Enlarge stage {verdict.stage + 1} from {planned:,} to {verdict.n_next:,} patients."
        if verdict.n_next > planned
        else ""
    )
    powers = in_words(f"{_chance(arm.conditional_power)}{f' for {arm.arm}' if len(kept) > 1 else ''}" for arm in kept)
    return f"{size} If the effect is as estimated, the chance of success is {'then ' if size else ''}{powers}."


def look_advice(verdict: Verdict, looks: Section) -> str:
    (arm,) = verdict.arms
    look = verdict.look
    assert look
    where = f"look {verdict.stage}, with {look.count:,} {'events' if looks['events'] else 'patients'}"
    power = ""
    if not math.isnan(arm.conditional_power) and not arm.harm:
        power = f" If the effect is as estimated, the chance of success is {_chance(arm.conditional_power)}."
    if verdict.futile:
        p = p_text(arm.p_by_stage[0])
        bound = at_interim(looks["futility"], verdict.stage)
        stop = f"Stop at {where}{_ALSO_FUTILE}" if arm.harm else f"Stop for futility at {where}:"
        return f"{stop} the p-value, {p}, is above {bound:g}. The rule is not binding.{power}"
    if arm.harm:
        return f"At {where}, z is {look.z:.2f}. {_NO_RULE} whether the trial may go on."
    boundary = (
        f"short of the efficacy boundary, {look.boundary:.2f}" if look.boundary < math.inf else "and no alpha is spent"
    )
    return f"Continue after {where}: z is {look.z:.2f}, {boundary}.{power}"


def _chance(value: float) -> str:
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"
