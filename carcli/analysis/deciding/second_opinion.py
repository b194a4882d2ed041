"""When another variance decides, whether `corrected` would say otherwise."""

from dataclasses import replace

import numpy as np

from carcli.analysis.stage_result import StageResult
from carcli.analysis.trial import Trial
from carcli.arrays import Floats
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Verdict

_WIDER = 1.05


def with_second_opinion(trial: Trial, results: list[StageResult], verdicts: dict[Variance, Verdict]) -> Verdict:
    """The deciding verdict, which carries that of `corrected` if the two differ. Any difference is also warned of."""
    plan = results[0].plan
    deciding = verdicts[plan.variance]
    corrected = verdicts["corrected"]
    differs = (
        not (deciding.withheld or corrected.withheld or plan.only_describes) and deciding.actions != corrected.actions
    )
    if difference := "another verdict" if differs else wider_interval(results):
        trial.notices.add("variance_matters", trial.sentence(None, plan, variance_matters(plan, difference)))
    return replace(deciding, corrected=corrected) if differs else deciding


def wider_interval(results: list[StageResult]) -> str:
    """How much wider than the deciding interval the corrected one is at most, or nothing if that is slight."""
    widest = max(_width_ratio(result) for result in results)
    if widest <= _WIDER:
        return ""
    return f"an interval that is {widest - 1:.0%} wider" if widest < 11 else "a far wider interval"


def variance_matters(plan: Plan, difference: str) -> str:
    """The message of the warning that `corrected` would give this `difference`."""
    return (
        f"the corrected variance, which holds its error rate in smaller trials than the {plan.variance} one, gives "
        f"{difference}. So the result is less certain than it looks. "
        "In a new analysis plan, set inference.variance: corrected."
    )


def _width_ratio(result: StageResult) -> float:
    """The largest among the comparisons that have both intervals."""
    if result.plan.variance == "corrected":
        return 1.0

    def widths(variance: Variance) -> Floats:
        effects = result.contrasts.under[variance].effects
        if not effects:
            return np.ones(1)
        lower, upper = effects.interval(result.plan.tail)
        return upper - lower

    with np.errstate(invalid="ignore"):
        return float(np.fmax.reduce(widths("corrected") / widths(result.plan.variance), axis=None, initial=0))
