"""Each analysis's verdict in a plain sentence."""

import math
from dataclasses import replace

from carcli.output.formats import BLANK, in_words
from carcli.output.people.labelled import labelled
from carcli.output.shown import ShownPlan
from carcli.output.view import AnalysisView, views_of
from carcli.output.words.advice import harm_advice, interim_advice, look_place
from carcli.output.words.estimand_words import better_words, event_words, filled_in, horizon_words, margin_words
from carcli.output.words.fallback_words import fallback_rows, fallback_words
from carcli.output.words.headline import disagreement_words, effect_words, named_estimate, p_figures
from carcli.output.words.tipping_words import tipping_words
from carcli.output.words.trial_decision import is_hypothesis, is_worse, pending_words, trial_decision
from carcli.verdicts import AnalysisResults, ArmVerdict, Look, Verdict

_CLAIMED = ("efficacy", "not_rejected")
_OTHERWISE = "The corrected variance gives another verdict"


def with_conclusions(results: AnalysisResults) -> AnalysisResults:
    """Add each analysis's conclusion to the results. The first begins with any decision of the whole graph."""
    shown = labelled(results)
    primary, *others = map(conclusion, views_of(shown))
    return replace(results, conclusions=[f"{trial_decision(shown)} {primary}".strip(), *others])


def conclusion(view: AnalysisView) -> str:
    """An analysis's verdict in sentences. Signs of harm come first, and then any doubt about the direction."""
    verdict = view.verdict
    if verdict is None:
        return "This analysis could not be computed."
    assumption = ""
    if verdict.assumes_direction:
        assumption = f"The plan does not say clearly which way is better, so {better_words(view.plan)} was assumed."
    fallbacks = [] if verdict.withheld or view.only_describes else fallback_rows(view)
    tests = [fallback_words(view, row) for row in fallbacks]
    sentences = (harm_words(view), assumption, _verdict_words(verdict, view), *tests, tipping_words(view))
    words = " ".join(filter(None, sentences))
    return f"{words} {_unnamed(view, words)}".strip()


def _unnamed(view: AnalysisView, words: str) -> str:
    """A sentence that names a time to event's event and horizon, if these words do not."""
    if not view.plan.outcome_type.is_censored:
        return ""
    names = [event_words(view.plan), *[horizon_words(view.plan)] * view.plan.measure.needs_horizon]
    if all(name in words for name in names):
        return ""
    return f"The analysis is of {filled_in(view.plan.measure.quantity, view.plan)}."


def harm_words(view: AnalysisView) -> str:
    """A sentence for each arm whose interval lies wholly on the side of harm."""
    assert view.verdict
    verdict = view.verdict
    sentences = []
    # The claim that follows quotes the same interval, unless that allows for other arms, stages or looks.
    is_quoted = len(verdict.arms) == 1 and not (view.schedule.is_sequential or verdict.withheld)
    for arm in verdict.arms:
        if not (harm := arm.harm):
            continue
        estimate, limits = view.cells(harm.estimate, harm.lower, harm.upper)
        kind = f"{view.vocabulary.cohort_name(harm.stage)} ".lstrip() if harm.stage else "pooled "
        plain = "" if is_quoted or verdict.withheld else "plain "
        figures = [named_estimate(view, estimate, kind), "" if limits == BLANK else f"{plain}{view.level} CI {limits}"]
        quoted = "" if is_quoted or not any(figures) else f" ({', '.join(filter(None, figures))})"
        sentences.append(f"The data point to harm: {arm.arm} does worse than {arm.reference}{quoted}.")
    return " ".join(sentences)


def _verdict_words(verdict: Verdict, view: AnalysisView) -> str:
    if verdict.withheld:
        return f"{view.vocabulary.no_verdict}, because {verdict.withheld}."
    if view.only_describes:
        return _description(verdict, view)
    if verdict.look and verdict.is_in_graph:
        sentences = " ".join(_in_graph(verdict, view, verdict.look, arm) for arm in verdict.arms)
    elif verdict.is_update:
        sentences = " ".join(_update(verdict, view, arm) for arm in verdict.arms)
    else:
        sentences = _sentences(verdict, view)
    corrected = verdict.corrected
    if not corrected:
        return sentences
    if corrected.stopped_at and corrected.is_last:
        return f"{sentences} {_OTHERWISE}: the hierarchy stops at {corrected.stopped_at}."
    return f"{sentences} {_OTHERWISE}: {(verdict.is_last and _claims(corrected, view)) or _crossings(corrected)}."


def _description(verdict: Verdict, view: AnalysisView) -> str:
    effects = (listed := _effects(verdict, view)) and f": {listed}"
    if verdict.is_awaited:
        return "This outcome is still to come, and is tested only at the end."
    if view.chooses_arms:
        return f"The arms are chosen on this analysis{effects}."
    if verdict.only_describes:
        return f"This analysis has no looks of its own, so it only describes{effects}."
    crossing = f" In it, {_crossings(verdict)}." if any(arm.rejected for arm in verdict.arms) else ""
    when = view.vocabulary.interim.format(verdict.stage).capitalize()
    return f"{when} this analysis only describes, and has no say in stopping{effects}.{crossing}"


def _effects(verdict: Verdict, view: AnalysisView) -> str:
    by_arm = ((arm, effect_words(view, arm)) for arm in verdict.arms)
    return "; ".join(f"{arm.arm} against {arm.reference}, {words}" for arm, words in by_arm if words)


def _crossings(verdict: Verdict) -> str:
    """Which boundary an interim has crossed, without any advice."""
    if rejected := [arm.arm for arm in verdict.arms if arm.rejected]:
        return f"{in_words(rejected)} {'cross' if len(rejected) > 1 else 'crosses'} the efficacy boundary"
    if any(arm.action == "harm" for arm in verdict.arms):
        return "the boundary for harm is crossed"
    return "the futility rule is met" if verdict.futile else "no boundary is crossed"


def _in_graph(verdict: Verdict, view: AnalysisView, look: Look, arm: ArmVerdict) -> str:
    """The verdict on a graph's hypothesis at a look. It gives no advice, since that is for the whole trial."""
    effects = effect_words(view, arm)
    if arm.goes_on:
        return pending_words(view, arm, look)
    if arm.action == "harm":
        return f"At {look_place(view, verdict)}, {arm.arm} has crossed the boundary for harm."
    if not arm.rejected and not (arm.alpha and look.information):
        reason = f"the hierarchy stopped at {verdict.stopped_at}" if verdict.stopped_at else "no alpha reached it"
        reason = "the trial ends before its first look" if arm.alpha else reason
        return f"Nothing is claimed, because {reason}." + (f" For description only: {effects}." if effects else "")
    figures = "; ".join(filter(None, ("" if arm.is_update else effects, p_figures(view, verdict, arm))))
    words = f"{_level(view.plan)}, {_claim(arm, view.plan)} ({figures})."
    if not arm.is_update:
        return f"{words} {disagreement_words(view, arm)}".strip()
    update = f" These later data are an update: {effects}." if effects else ""
    return f"{words} That rests on its look {arm.stage_rejected}, whose z is beyond the boundary.{update}"


def _update(verdict: Verdict, view: AnalysisView, arm: ArmVerdict) -> str:
    update = f": {effects}" if (effects := effect_words(view, arm)) else ""
    return (
        f"The trial crossed the efficacy boundary at look {arm.stage_rejected}, and that verdict stands. "
        f"{_level(view.plan)}, {_claim(arm, view.plan)} ({p_figures(view, verdict, arm)}). "
        f"These later data are an update, which takes no account of the looks{update}."
    )


def _sentences(verdict: Verdict, view: AnalysisView) -> str:
    sentences: list[str] = []
    rejected = [arm.arm for arm in verdict.arms if arm.rejected]
    if verdict.stopped_at and verdict.is_last:
        described = f" For description only: {effects}." if (effects := _effects(verdict, view)) else ""
        return f"Nothing is claimed, because the hierarchy stopped at {verdict.stopped_at}.{described}"
    steers = view.role == "primary"
    if steers and not verdict.is_last and view.plan.is_chosen_by_another:
        chosen_on = view.schedule.adaptation.select_on
        sentences.append(f"The arms are chosen on {chosen_on}, and this outcome is tested only at the end.")
    if steers or verdict.is_last:
        sentences += filter(None, [harm_advice(view, verdict)])
    if rejected and steers and not verdict.is_last:
        when = view.vocabulary.interim.format(max(arm.stage_rejected for arm in verdict.arms))
        sentences.append(f"Stop {'' if verdict.is_final else f'{in_words(rejected)} '}for efficacy {when}.")
    if (rejected or verdict.is_last) and any(arm.action in _CLAIMED for arm in verdict.arms):
        names_outcome = rejected or view.plan.better_side or view.plan.inference.margin
        about = "" if names_outcome else f", for {filled_in(view.plan.measure.quantity, view.plan)}"
        sentences.append(f"{_level(view.plan)}{about}, {_claims(verdict, view)}.")
        claimed = [arm for arm in verdict.arms if arm.action in _CLAIMED]
        sentences += filter(None, (disagreement_words(view, arm) for arm in claimed))
    has_none_left = not verdict.is_last and not rejected and "futile" in verdict.actions
    if steers and (not verdict.is_final or has_none_left):
        sentences.append(interim_advice(view, verdict))
    return " ".join(sentences) or f"After stage {verdict.stage}, nothing is claimed: {_effects(verdict, view)}."


def _claims(verdict: Verdict, view: AnalysisView) -> str:
    """Each arm's claim with its figures. Effects are quoted only under the deciding variance."""
    claims = []
    arms = [arm for arm in verdict.arms if arm.action in _CLAIMED]
    for arm in arms if view.schedule.has_cohorts else sorted(arms, key=lambda arm: not arm.rejected):
        if verdict.is_in_graph and not arm.alpha:
            reason = "no alpha reaches it" if is_hypothesis(view, arm) else "it is outside the graph"
            described = f" ({effects})" if verdict is view.verdict and (effects := effect_words(view, arm)) else ""
            claims.append(f"{arm.arm} is not tested, because {reason}{described}")
            continue
        if math.isnan(arm.p):
            claims.append(f"{arm.arm} cannot be tested against {arm.reference}")
            continue
        effects = effect_words(view, arm) if verdict is view.verdict else ""
        figures = filter(None, (effects, p_figures(view, verdict, arm)))
        claims.append(f"{_claim(arm, view.plan)} ({'; '.join(figures)})")
    return "; ".join(claims)


def _level(plan: ShownPlan) -> str:
    level = f"At the {plan.sided} {100 * plan.alpha:g}% level"
    return f"{level}, where better means {better_words(plan)}" if plan.outcome.better else level


def _claim(arm: ArmVerdict, plan: ShownPlan) -> str:
    inference = plan.inference
    side = plan.better_side
    if arm.harm and not arm.rejected and not inference.margin:
        return f"{arm.arm} is not better than {arm.reference}, and may be worse"
    if not arm.rejected and plan.sides == 2 and not inference.margin:
        return f"{arm.arm} is not shown to differ from {arm.reference}"
    if side is None:
        return _without_direction(arm, plan)
    if is_worse(plan, arm):
        return f"{arm.arm} is {_harm(arm.reference, plan)}"
    return f"{arm.arm} is {'' if arm.rejected else 'not shown to be '}{_benefit(arm.reference, plan)}"


def _without_direction(arm: ArmVerdict, plan: ShownPlan) -> str:
    quantity = filled_in(plan.measure.quantity, plan)
    if not plan.inference.margin:
        return f"{quantity} is {'higher' if arm.is_higher else 'lower'} with {arm.arm} than with {arm.reference}"
    side = ("above" if arm.is_higher else "below") if arm.rejected else "not shown to differ from"
    margin = margin_words(plan)
    return f"for {quantity}, the effect of {arm.arm} against {arm.reference} is {side} the margin, {margin}"


def _benefit(reference: str, plan: ShownPlan) -> str:
    if not plan.inference.margin:
        return f"better than {reference}"
    if plan.tests_non_inferiority:
        return f"non-inferior to {reference} with {margin_words(plan)} as the margin"
    return f"better than {reference} by more than the margin, {margin_words(plan)}"


def _harm(reference: str, plan: ShownPlan) -> str:
    if not plan.inference.margin:
        return f"worse than {reference}"
    return f"on the wrong side of the margin, {margin_words(plan)}, against {reference}"
