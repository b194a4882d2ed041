"""Signs of harm. They are looked for whatever the design, the sides and the margin, and decide nothing."""

import numpy as np
from scipy.special import ndtri

from carcli.analysis.stage_result import StageResult, by_comparison, statistics_in
from carcli.inference.sequential.stage_statistics import pooled_estimate
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Harm


def harms(results: list[StageResult], variance: Variance) -> list[Harm | None]:
    """For each comparison: the latest stage that shows harm, or else all the stages together if they do."""
    plan = results[0].plan
    by_comparison_number: list[Harm | None] = [None] * len(plan.pairs)
    if plan.outcome.better is None:
        return by_comparison_number
    quantile = -ndtri(plan.tail)
    if len(results) > 1:
        (estimates,), (errors,) = pooled_estimate(statistics_in(results, variance))
        for k in np.flatnonzero(plan.direction * estimates < -quantile * errors):
            half = quantile * errors[k]
            by_comparison_number[k] = Harm(None, estimates[k], estimates[k] - half, estimates[k] + half)
    for result in results:
        tests = result.contrasts.under[variance]
        blank = np.full((1, len(result.comparisons)), np.nan)
        statistics = (tests.of_no_effect, tests.effects, plan.score_tests_no_effect and tests.scores)
        z = [statistic.z(0.0) for statistic in statistics if statistic]
        (is_harm,) = np.any(plan.direction * np.array(z) <= -quantile, axis=0) & tests.usable
        if not is_harm.any():
            continue
        effects = tests.effects
        lower, upper = effects.interval(plan.tail) if effects else (blank, blank)
        figures = by_comparison(estimate=effects.value if effects else blank, lower=lower, upper=upper)
        for position in np.flatnonzero(is_harm):
            by_comparison_number[result.comparisons[position]] = Harm(result.stage.number, **figures[position])
    return by_comparison_number
