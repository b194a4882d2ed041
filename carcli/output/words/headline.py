"""The effect to quote for a comparison: the one that allows for several arms, selection or stopping."""

import math
from dataclasses import dataclass

from carcli.output.formats import BLANK, p_beside, p_words
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import effect_name, effect_unit, score_decides, test_name_of
from carcli.verdicts import ArmVerdict, Verdict


@dataclass(frozen=True)
class Headline:
    """An estimate with the interval or the bound that is quoted beside it."""

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    estimate_kind: str = ""  # a word or two, and a space
    is_simultaneous: bool = False
    allows_for_looks: bool = False
    is_bound: bool = False  # only the limit on the side of benefit is given

    def cells(self, view: AnalysisView) -> tuple[str, str]:
        """Format the estimate, and the interval or bound, as two cells."""
        estimate, interval = view.cells(self.estimate, self.lower, self.upper)
        if not self.is_bound or interval == BLANK:
            return estimate, interval
        bound = f"at least {view.cell(self.lower)}" if self.upper == math.inf else f"at most {view.cell(self.upper)}"
        return estimate, bound


def headline(view: AnalysisView, arm: ArmVerdict, is_plain: bool = False) -> Headline:
    """The effect to quote for this arm, adjusted for the arms, selection or stopping where that is possible.

    If it `is_plain`, it allows for neither the arms nor the looks, so that analyses can be compared.
    """
    verdict = view.verdict
    assert verdict
    effects = view.rows_like(arm, "effects")
    if not effects or verdict.withheld:
        return Headline()
    latest = effects[-1]
    adjusted = arm.median_unbiased
    if adjusted and not math.isnan(adjusted.lower) and not (view.only_describes or is_plain):
        return Headline(adjusted.estimate, adjusted.lower, adjusted.upper, "median-unbiased ", allows_for_looks=True)
    if not view.schedule.has_cohorts:
        if len(verdict.arms) == 1 or view.has_dose_hypotheses or is_plain:
            return Headline(latest.estimate, latest.ci_lower, latest.ci_upper)
        return Headline(latest.estimate, latest.simultaneous_lower, latest.simultaneous_upper, is_simultaneous=True)
    overall = next((row for row in view.rows("overall") if row.arm == arm.arm), None)
    if overall is None or view.only_describes or arm.action == "harm":  # a bound for benefit says nothing of harm
        return Headline(latest.estimate, latest.ci_lower, latest.ci_upper, f"stage {latest.stage} ")
    limits = (arm.bound, math.inf) if view.plan.direction > 0 else (-math.inf, arm.bound)
    if math.isnan(overall.estimate_unbiased):
        return Headline(overall.estimate_pooled, *limits, "pooled ", is_bound=True)
    return Headline(overall.estimate_unbiased, *limits, "unbiased ", is_bound=True)


def named_estimate(view: AnalysisView, estimate: str, kind: str) -> str:
    """A formatted estimate with its kind, its name and its unit, as in "pooled difference 1.2 days"."""
    unit = "percentage points" if view.in_points else effect_unit(view.plan)
    name = effect_name(view.plan) + ":" * view.plan.measure.needs_horizon
    return "" if estimate == BLANK else f"{kind}{name} {estimate} {unit}".strip()


def effect_words(view: AnalysisView, arm: ArmVerdict) -> str:
    """The arm's headline estimate and its interval or bound, as a phrase."""
    effect = headline(view, arm)
    estimate, interval = effect.cells(view)
    parts = [named_estimate(view, estimate, effect.estimate_kind)]
    if estimate == BLANK and interval != BLANK:
        parts = [f"{effect_name(view.plan)} not estimable"]
    if interval != BLANK and effect.is_bound:
        parts.append(f"{interval} with {view.one_sided_level} confidence")
    elif interval != BLANK:
        plain = "" if effect.estimate_kind or view.only_describes else view.vocabulary.plain
        kind = "simultaneous " if effect.is_simultaneous else plain
        parts.append(f"{kind}{view.level} CI {interval}")
    return ", ".join(filter(None, parts))


def p_figures(view: AnalysisView, verdict: Verdict, arm: ArmVerdict) -> str:
    """The p-value that is held against alpha, after the nominal one if looks or a graph give that a lower threshold."""
    alpha = view.plan.alpha
    is_shared = view.schedule.tests_at_interims or verdict.is_in_graph
    name = view.vocabulary.p_name or ("adjusted p" if len(verdict.arms) > 1 else "p")
    words = p_words("adjusted p" if is_shared else name, arm.p, alpha)
    nominal = arm.nominal
    if not (is_shared and 0 < nominal.threshold < alpha * (1 - 1e-9)):
        return words
    own = p_words(view.vocabulary.p_name or "nominal p", nominal.p, nominal.threshold)
    return f"{own} against a threshold of {p_beside(nominal.p, nominal.threshold)[1]}; {words}"


def disagreement_words(view: AnalysisView, arm: ArmVerdict) -> str:
    """Why a claim's figures seem to contradict the claim or each other, in the rare case that they do."""
    effect = headline(view, arm)
    inference = view.plan.inference
    if math.isnan(effect.lower) or math.isnan(effect.upper) or math.isnan(arm.p) or arm.alpha == 0:
        return ""
    is_above = effect.lower > inference.margin
    is_below = effect.upper < inference.margin
    excludes_null = is_above or is_below
    if view.plan.sides == 1:
        excludes_null = is_above if view.plan.better_side == "higher" else is_below
    reasons = []
    if excludes_null != arm.rejected:
        name = "bound" if effect.is_bound else "interval"
        if view.verdict and view.verdict.is_in_graph and not arm.rejected:
            shared = "graph" if view.results.spec.graph else "hierarchy"
            cause = f"the p-value allows for the {shared}{view.vocabulary.besides_graph}, and the {name} does not"
        elif score_decides(view.plan) and view.plan.variance != "corrected" and not inference.exact:
            test = test_name_of(view.plan).replace("Log", "log")
            cause = f"the {name} rests on Wald's statistic, and the verdict on the {test} test"
        elif effect.is_bound:
            cause = "the bound allows for every arm in each stage, and so is stricter than the test"
        else:
            cause = "the interval is found apart from the test"
        reasons.append(f"The {name} for {arm.arm} seems to disagree with the verdict, which stands: {cause}.")
    if effect.estimate < effect.lower or effect.estimate > effect.upper:
        reasons.append(
            f"The {effect.estimate_kind}estimate for {arm.arm} lies beyond its own bound, because the two come from "
            "different methods, and only the estimate is conditional on the interim's decision."
        )
    return " ".join(reasons)
