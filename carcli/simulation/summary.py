"""Tallies to the rows of operating, designs and failures."""

from collections.abc import Iterator

import numpy as np

from carcli.analysis.stage_result import Row
from carcli.arrays import Floats
from carcli.simulation.metrics import Tally
from carcli.simulation.setting import Setting
from carcli.simulation.study import ANY
from carcli.simulation.truth import Truth
from carcli.spec.models import VARIANCES
from carcli.spec.plan import Plan

_RATES = ["reject", "reject_unadjusted", "selected", "bound_coverage", "effect_undefined"]
_WHOLE_TRIAL = (
    "reject_any",
    "familywise_error",
    "reject_stage1",
    "reject_stage2",
    "stopped_for_futility",
    "bound_coverage_any",
    "mean_n",
    "failed",
)


def mean_and_error(sums: Floats) -> tuple[Floats, Floats]:
    count, total, squares = sums
    with np.errstate(all="ignore"):
        mean = total / count
        return mean, np.sqrt(np.maximum(squares / count - mean**2, 0) / count)


def operating_rows(setting: Setting, tallies: list[Tally]) -> Iterator[Row]:
    arms = setting.spec.arms
    for plan, truth, tally in zip(setting.plans, setting.truths, tallies[1:], strict=True):
        whole = {
            name.removesuffix("_any"): mean_and_error(tally.sums[name]) for name in _WHOLE_TRIAL if name in tally.sums
        }
        by_arm = _by_arm(tally, truth, plan)
        for v, variance in enumerate(VARIANCES):
            own = _identity(setting) | {"analysis": plan.name, "variance": variance}
            for metric, (value, error) in whole.items():
                yield own | {"arm": ANY, "metric": metric, "value": value[v], "mc_se": error[v], "reference": None}
            for k, (arm, reference) in enumerate(plan.compared(len(arms))):
                for metric, (value, error) in by_arm.items():
                    yield own | {
                        "arm": arms[arm],
                        "metric": metric,
                        "value": value[v, k],
                        "mc_se": error[v, k],
                        "reference": arms[reference],
                    }


def design_rows(setting: Setting, tallies: list[Tally]) -> Iterator[Row]:
    for metric, sums in tallies[0].sums.items():
        value, error = mean_and_error(sums)
        yield _identity(setting) | {"metric": metric, "value": value, "mc_se": error}


def failure_rows(setting: Setting, tallies: list[Tally]) -> Iterator[Row]:
    for plan, tally in zip(setting.plans, tallies[1:], strict=True):
        for key, count in sorted(tally.causes.items()):
            variance, cause = key.split()
            yield _identity(setting) | {"analysis": plan.name, "variance": variance, "cause": cause, "count": count}


def _identity(setting: Setting) -> Row:
    return {"scenario": setting.scenario, "design": setting.design, "n": setting.n}


def _by_arm(tally: Tally, truth: Truth, plan: Plan) -> dict[str, tuple[Floats, Floats]]:
    sums, every = tally.sums, np.ones((len(VARIANCES), 1))
    metrics = {name: mean_and_error(sums[name]) for name in _RATES if name in sums}
    metrics["true_value"] = every * truth.value, every * truth.mc_se
    metrics["null_holds"] = every * truth.null_holds(plan) + 0 * truth.value, every * 0 * truth.value
    for suffix in ("", "_stage2"):
        if f"bias{suffix}" in sums:
            (bias, error), count = mean_and_error(sums[f"bias{suffix}"]), sums[f"bias{suffix}"][0]
            with np.errstate(all="ignore"):
                sd = error * count / np.sqrt(count - 1)
                metrics[f"bias{suffix}"] = bias + 0 * truth.value, np.hypot(error, truth.mc_se)
                metrics[f"sd{suffix}"] = sd, sd / np.sqrt(2 * (count - 1))
            metrics |= {name + suffix: mean_and_error(sums[name + suffix]) for name in ("mean_se", "coverage")}
    return metrics
