"""Each analysis's verdict in a plain sentence."""

import math
from dataclasses import replace

from carcli.output import wording
from carcli.output.blocks import in_words, p_words
from carcli.output.headline import effect_words
from carcli.output.interim_words import look_advice, stage_advice
from carcli.output.labels import labelled
from carcli.output.view import AnalysisView
from carcli.output.wording import Section
from carcli.verdicts import AnalysisResults, ArmVerdict, Verdict

_OTHERWISE = "The corrected variance gives another verdict"


def with_conclusions(results: AnalysisResults) -> AnalysisResults:
    shown = labelled(results)
    return replace(results, conclusions=[conclusion(AnalysisView(shown, name)) for name in shown.spec["analyses"]])


def conclusion(view: AnalysisView) -> str:
    verdict = view.verdict
    if verdict is None:
        return "This analysis could not be computed."
    if verdict.withheld and "stages" not in view.results.spec:
        return f"Nothing is tested, because {verdict.withheld}."
    if verdict.withheld:
        return f"There is no verdict, because {verdict.withheld}."
    sentences = _sentences(verdict, view)
    if not verdict.corrected:
        return sentences
    if verdict.is_last and not verdict.corrected.stopped_at:
        return f"{sentences} {_OTHERWISE}: {_claims(verdict.corrected, view)}."
    return f"{sentences} {_OTHERWISE}. {_sentences(verdict.corrected, view)}"


def _sentences(verdict: Verdict, view: AnalysisView) -> str:
    spec, sentences, rejected = view.results.spec, [], [arm.arm for arm in verdict.arms if arm.rejected]
    if verdict.stopped_at:
        effects = [
            f"{arm.arm} against {arm.reference}: {words}" for arm in verdict.arms if (words := effect_words(view, arm))
        ]
        described = f" For description only, {'; '.join(effects)}." if effects and verdict is view.verdict else ""
        return f"Nothing is claimed, because the hierarchy stopped at {verdict.stopped_at}.{described}"
    if rejected and not verdict.is_last:
        when = f"at look {verdict.stage}" if verdict.look else f"after stage {verdict.stage}"
        sentences.append(f"Stop {'' if verdict.is_final else f'{in_words(rejected)} '}for efficacy {when}.")
    if rejected or verdict.is_last:
        names_outcome = rejected or wording.better_side(view.settings) or view.settings["inference"]["margin"]
        about = "" if names_outcome else f", for {wording.filled_in(view.measure.quantity, view.settings)}"
        sentences.append(f"{_level(view.settings)}{about}, {_claims(verdict, view)}.")
    if not verdict.is_final:
        sentences.append(look_advice(verdict, spec["looks"]) if verdict.look else stage_advice(verdict, spec["stages"]))
    return " ".join(sentences)


def _claims(verdict: Verdict, view: AnalysisView) -> str:
    """The effects are given under the deciding variance only."""
    has_stages, claims = "stages" in view.results.spec, []
    is_adjusted = len(verdict.arms) > 1 or verdict.look or view.role.startswith("step")
    p_name = "combined p" if has_stages else "adjusted p" if is_adjusted else "p"
    arms = [arm for arm in verdict.arms if arm.action in ("efficacy", "not_rejected")]
    for arm in arms if has_stages else sorted(arms, key=lambda arm: not arm.rejected):
        if math.isnan(arm.p):
            claims.append(f"{arm.arm} cannot be tested against {arm.reference}")
            continue
        figures = filter(None, (effect_words(view, arm) if verdict is view.verdict else "", p_words(p_name, arm.p)))
        claims.append(f"{_claim(arm, view.settings)} ({'; '.join(figures)})")
    return "; ".join(claims)


def _level(analysis: Section) -> str:
    inference, better = analysis["inference"], analysis["outcome"].get("better")
    level = f"At the {'two' if inference['sides'] == 2 else 'one'}-sided {100 * inference['alpha']:g}% level"
    if better is None:
        return level
    more, less = wording.outcome_type_of(analysis).benefits
    return (
        f"{level}, where better means {wording.filled_in(more if better in ('higher', 'longer') else less, analysis)}"
    )


def _claim(arm: ArmVerdict, analysis: Section) -> str:
    inference, better_side = analysis["inference"], wording.better_side(analysis)
    if not arm.rejected and inference["sides"] == 2 and not inference["margin"]:
        return f"{arm.arm} is not shown to differ from {arm.reference}"
    if better_side is None:
        return _without_direction(arm, analysis)
    if arm.rejected and inference["sides"] == 2 and arm.is_higher != (better_side == "higher"):
        return f"{arm.arm} is {_harm(arm.reference, analysis)}"
    return f"{arm.arm} is {'' if arm.rejected else 'not shown to be '}{_benefit(arm.reference, analysis)}"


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
