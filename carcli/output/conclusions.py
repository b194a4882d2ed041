"""Each analysis's verdict in a plain sentence."""

import math
from dataclasses import replace

from carcli.output import wording
from carcli.output.blocks import p_text
from carcli.output.wording import Section
from carcli.verdicts import AnalysisResults, ArmVerdict, Verdict

_OTHERWISE = "The corrected variance gives another verdict"


def with_conclusions(results: AnalysisResults) -> AnalysisResults:
    sentences = [
        conclusion(results.verdicts[name], results.spec, analysis)
        if name in results.verdicts
        else "This analysis could not be computed."
        for name, analysis in results.spec["analyses"].items()
    ]
    return replace(results, conclusions=sentences)


def conclusion(verdict: Verdict, spec: Section, analysis: Section) -> str:
    if verdict.withheld and "stages" not in spec:
        return f"Nothing is tested, because {verdict.withheld}."
    if verdict.withheld:
        return f"There is no verdict, because {verdict.withheld}."
    if not verdict.is_final:
        sentence = _interim(verdict, spec["stages"])
        return sentence + (f" {_OTHERWISE}. {_interim(verdict.corrected, spec['stages'])}" if verdict.corrected else "")
    sentence = f"{_level(analysis)}, {_claims(verdict, spec, analysis)}."
    return sentence + (f" {_OTHERWISE}: {_claims(verdict.corrected, spec, analysis)}." if verdict.corrected else "")


def _claims(verdict: Verdict, spec: Section, analysis: Section) -> str:
    p_name = "combined p" if "stages" in spec else "adjusted p" if len(verdict.arms) > 1 else "p"
    arms = [arm for arm in verdict.arms if arm.selected]
    in_order = arms if "stages" in spec else sorted(arms, key=lambda arm: not arm.rejected)
    return "; ".join(_claim(arm, analysis, p_name) for arm in in_order)


def _interim(verdict: Verdict, stages: Section) -> str:
    kept = [arm for arm in verdict.arms if arm.selected]
    p, names = p_text(verdict.p_overall[-1]), [arm.arm for arm in kept]
    thresholds = " and ".join(p_text(arm.last_p_needed) if arm.last_p_needed else "0" for arm in kept)
    needed = f"success needs a stage 2 p-value of at most {thresholds}"
    if len(kept) > 1:
        method = "Dunnett" if stages["intersection"] == "dunnett" else "Bonferroni"
        needed = (
            f"{method}-adjusted stage 2 p-values of at most {thresholds} are enough for success, and larger ones may be"
        )
    tied = [arm.arm for arm in verdict.arms if arm.tied]
    tie = f" {' and '.join(tied)} are tied, so either choice follows the rule." if tied else ""
    if verdict.futile:
        return (
            f"Stop for futility: the stage 1 p-value, {p}, is above {stages['futility']:g}. "
            f"The rule is not binding; on going on with {' and '.join(names)}, {needed}.{tie}"
        )
    standing = (
        f"is within the futility bound of {stages['futility']:g}" if "futility" in stages else "faces no futility rule"
    )
    going_on = f"{', '.join(names)} and {kept[0].reference}"
    return f"Continue with {going_on}. The stage 1 p-value, {p}, {standing}; {needed}.{tie}"


def _level(analysis: Section) -> str:
    inference, better = analysis["inference"], analysis["outcome"].get("better")
    level = f"At the {'two' if inference['sides'] == 2 else 'one'}-sided {100 * inference['alpha']:g}% level"
    if better is None:
        return level
    more, less = wording.outcome_type_of(analysis).benefits
    return (
        f"{level}, where better means {wording.filled_in(more if better in ('higher', 'longer') else less, analysis)}"
    )


def _claim(arm: ArmVerdict, analysis: Section, p_name: str) -> str:
    inference, better_side = analysis["inference"], wording.better_side(analysis)
    if math.isnan(arm.p):
        return f"{arm.arm} cannot be tested against {arm.reference}"
    if not arm.rejected and inference["sides"] == 2 and not inference["margin"]:
        claim = f"{arm.arm} is not shown to differ from {arm.reference}"
    elif better_side is None:
        claim = _without_direction(arm, analysis)
    elif arm.rejected and inference["sides"] == 2 and arm.is_higher != (better_side == "higher"):
        claim = f"{arm.arm} is {_harm(arm.reference, analysis)}"
    else:
        claim = f"{arm.arm} is {'' if arm.rejected else 'not shown to be '}{_benefit(arm.reference, analysis)}"
    return f"{claim} ({p_name} = {p_text(arm.p)})"


def _without_direction(arm: ArmVerdict, analysis: Section) -> str:
    quantity = wording.filled_in(wording.measure_of(analysis).quantity, analysis)
    if not analysis["inference"]["margin"]:
        return f"{quantity} is {'higher' if arm.is_higher else 'lower'} with {arm.arm} than with {arm.reference}"
    side = ("above" if arm.is_higher else "below") if arm.rejected else "not shown to differ from"
    margin = wording.margin_words(analysis)
    return f"for {quantity}, the effect of {arm.arm} against {arm.reference} is {side} the margin, {margin}"


def _benefit(reference: str, analysis: Section) -> str:
    margin = analysis["inference"]["margin"]
    if not margin:
        return f"better than {reference}"
    if (margin > 0) != (wording.better_side(analysis) == "higher"):
        return f"non-inferior to {reference} with {wording.margin_words(analysis)} as the margin"
    return f"better than {reference} by more than the margin, {wording.margin_words(analysis)}"


def _harm(reference: str, analysis: Section) -> str:
    if not analysis["inference"]["margin"]:
        return f"worse than {reference}"
    return f"on the wrong side of the margin, {wording.margin_words(analysis)}, against {reference}"
