"""Each analysis's verdict in a plain sentence."""

import math
from dataclasses import replace

from carcli.output import wording
from carcli.output.blocks import in_words, p_text
from carcli.output.interim_words import look_advice, stage_advice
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
    sentences = _sentences(verdict, spec, analysis)
    if not verdict.corrected:
        return sentences
    if verdict.is_last:
        return f"{sentences} {_OTHERWISE}: {_claims(verdict.corrected, spec, analysis)}."
    return f"{sentences} {_OTHERWISE}. {_sentences(verdict.corrected, spec, analysis)}"


def _sentences(verdict: Verdict, spec: Section, analysis: Section) -> str:
    sentences, rejected = [], [arm.arm for arm in verdict.arms if arm.rejected]
    if rejected and not verdict.is_last:
        when = f"at look {verdict.stage}" if verdict.look else f"after stage {verdict.stage}"
        sentences.append(f"Stop {'' if verdict.is_final else f'{in_words(rejected)} '}for efficacy {when}.")
    if rejected or verdict.is_last:
        sentences.append(f"{_level(analysis)}, {_claims(verdict, spec, analysis)}.")
    if not verdict.is_final:
        sentences.append(look_advice(verdict, spec["looks"]) if verdict.look else stage_advice(verdict, spec["stages"]))
    return " ".join(sentences)


def _claims(verdict: Verdict, spec: Section, analysis: Section) -> str:
    p_name = "combined p" if "stages" in spec else "adjusted p" if len(verdict.arms) > 1 or verdict.look else "p"
    arms = [arm for arm in verdict.arms if arm.action in ("efficacy", "not_rejected")]
    in_order = arms if "stages" in spec else sorted(arms, key=lambda arm: not arm.rejected)
    return "; ".join(_claim(arm, analysis, p_name) for arm in in_order)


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
