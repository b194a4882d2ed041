"""The effect to quote for a comparison: the one that allows for several arms, selection or stopping."""

import math
from dataclasses import dataclass

from carcli.output import wording
from carcli.output.blocks import BLANK
from carcli.output.view import AnalysisView
from carcli.verdicts import ArmVerdict


@dataclass(frozen=True)
class Headline:
    estimate: str
    interval: str
    estimate_kind: str = ""  # each is a word or two, and a space
    interval_kind: str = ""


def headline(view: AnalysisView, arm: ArmVerdict) -> Headline:
    verdict = view.verdict
    assert verdict
    effects = [row for row in view.rows("effects") if (row.arm, row.reference) == (arm.arm, arm.reference)]
    if not effects or verdict.withheld:
        return Headline(BLANK, BLANK)
    latest = effects[-1]
    if verdict.look and not math.isnan(verdict.look.estimate):
        return Headline(*view.cells(verdict.look.estimate, verdict.look.lower, verdict.look.upper), "median-unbiased ")
    if "stages" not in view.results.spec:
        if len(verdict.arms) == 1:
            return Headline(*view.cells(latest.estimate, latest.ci_lower, latest.ci_upper))
        return Headline(
            *view.cells(latest.estimate, latest.simultaneous_lower, latest.simultaneous_upper), "", "simultaneous "
        )
    overall = next((row for row in view.rows("overall") if row.arm == arm.arm), None)
    if overall is None:
        return Headline(*view.cells(latest.estimate, latest.ci_lower, latest.ci_upper), f"stage {latest.stage} ")
    is_unbiased, is_lower = not math.isnan(overall.estimate_unbiased), wording.better_side(view.settings) == "higher"
    limits = (arm.bound, math.inf) if is_lower else (-math.inf, arm.bound)
    estimate, interval = view.cells(overall.estimate_unbiased if is_unbiased else overall.estimate_pooled, *limits)
    bound = (
        BLANK
        if interval == BLANK
        else f"at least {interval.split(' to ')[0]}"
        if is_lower
        else f"at most {interval.split(' to ')[1]}"
    )
    return Headline(estimate, bound, "unbiased " if is_unbiased else "pooled ")


def effect_words(view: AnalysisView, arm: ArmVerdict) -> str:
    found, alpha = headline(view, arm), view.settings["inference"]["alpha"]
    unit, parts = (" percentage points" if view.in_points else ""), []
    if found.estimate != BLANK:
        parts.append(f"{found.estimate_kind}{view.measure.heading.lower()} {found.estimate}{unit}")
    if found.interval.startswith("at "):
        parts.append(f"{found.interval} with {100 * (1 - alpha):g}% confidence")
        is_lower = wording.better_side(view.settings) == "higher"
        if arm.rejected and (arm.bound > view.settings["inference"]["margin"]) != is_lower:
            parts.append("a bound that is stricter than the test")
    elif found.interval != BLANK:
        parts.append(f"{found.interval_kind}{view.level} CI {found.interval}")
    return ", ".join(parts)
