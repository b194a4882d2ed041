"""How a planned trial's stages, looks and bootstraps change with its size."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from carcli.errors import SpecError
from carcli.simulation.setting import Setting
from carcli.simulation.trials.enrollment import arrivals, enroll
from carcli.simulation.trials.follow_up import FollowUp
from carcli.spec.plan import Plan

_STEP = 1.2  # between the sizes at which a stage of varying size is bootstrapped
_PILOT_TRIALS = 20


def stage_sizes(planned: tuple[int, ...], n: int, arms: int, most_in_last: int | None = None) -> tuple[int, ...]:
    """Divides `n` among the cohorts in the planned proportions. What the last stage may not take goes to the others."""
    sizes = _in_proportion(planned or (1,), n)
    if most_in_last and sizes[-1] > most_in_last:
        sizes = (*_in_proportion(planned[:-1], n - most_in_last), most_in_last)
    if min(sizes) < 2 * arms:
        problem = f"{min(sizes)} patients are too few for {arms} arms. Use at least {2 * arms} in a stage."
        raise SpecError(("simulation", "n"), problem)
    return sizes


def _in_proportion(parts: tuple[int, ...], n: int) -> tuple[int, ...]:
    ends = [round(n * total / sum(parts)) for total in accumulate(parts)]
    return tuple(end - start for start, end in pairwise([0, *ends]))


def at_size(plan: Plan, sizes: tuple[int, ...], growth: float, step: int | None) -> Plan:
    """The plan with cohorts of these `sizes`, which come to `growth` times the first of `simulation.n`.

    Looks at numbers of patients grow with the trial. In the search for a size, which gives a `step`, looks at events
    grow too, and each count is a multiple of that step.
    """
    if plan.stages:
        return replace(plan, stages=plan.stages.model_copy(update={"sizes": sizes}))
    schedule = plan.schedule
    if not plan.looks or (schedule.counts_events and not step):
        return plan
    unit = step or 1
    multiples = (math.ceil(count * growth / unit - 1e-9) for count in schedule.planned_counts)
    counts = tuple(unit * multiple for multiple in accumulate(multiples, lambda last, this: max(last + 1, this)))
    final_se = schedule.final_se and schedule.final_se / math.sqrt(growth)
    return replace(plan, looks=plan.looks.model_copy(update={plan.looks.unit: counts, "final_se": final_se}))


def bootstrap_sizes(setting: Setting) -> list[list[int]]:
    """For each stage, the numbers of patients at which it may be analysed, or a few that are near enough."""
    plan = setting.plans[0]
    if plan.schedule.is_monitored:
        pilot = enroll(setting, arrivals(setting, (0, 0), (_PILOT_TRIALS, setting.n)), np.arange(2)[None])
        return [[int(np.median(cut.entered)) for cut in FollowUp.of(setting, setting.tests[0].members, pilot, 0).cuts]]
    return [
        np.geomspace(low, high, 1 + math.ceil(math.log(high / low, _STEP))).round().astype(int).tolist()
        for low, high in zip(setting.sizes, setting.largest_sizes, strict=True)
    ]
