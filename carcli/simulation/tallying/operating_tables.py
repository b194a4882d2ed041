"""Tallies to the rows of operating, designs and failures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.analysis.stage_result import Row
from carcli.arrays import Floats
from carcli.simulation.patients.truth import Truth
from carcli.simulation.setting import Setting
from carcli.simulation.study import ANY
from carcli.simulation.tallying.metrics import WHOLE_TRIAL
from carcli.simulation.tallying.tallies import Sums, Tallies, Tally
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES


@dataclass(frozen=True)
class _Figure:
    """(K,)"""

    value: Floats
    mc_se: Floats


def operating_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    arms = setting.spec.arms
    for plan in _reported(setting):
        truth = setting.truth_of(plan)
        for variance in VARIANCES:
            tally = tallies[Tallies.key(plan.name, variance)]
            where = _identity(setting) | {"analysis": plan.name, "variance": variance}
            for name, sums in tally.sums.items():
                if name.startswith(WHOLE_TRIAL):
                    yield where | {
                        "arm": ANY,
                        "metric": name.removeprefix(WHOLE_TRIAL),
                        **_plain(sums),
                        "reference": None,
                    }
            figures = _by_comparison(tally, truth, plan)
            for k, (arm, reference) in enumerate(plan.pairs):
                for metric, figure in figures.items():
                    columns = {"value": figure.value[k], "mc_se": figure.mc_se[k]}
                    yield where | {"arm": arms[arm], "metric": metric, **columns, "reference": arms[reference]}


def design_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    for metric, sums in tallies[Tallies.DESIGN].sums.items():
        yield _identity(setting) | {"metric": metric, **_plain(sums)}


def failure_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    for plan in _reported(setting):
        for variance in sorted(VARIANCES):
            for cause, count in sorted(tallies[Tallies.key(plan.name, variance)].causes.items()):
                yield _identity(setting) | {"analysis": plan.name, "variance": variance, "cause": cause, "count": count}


def _reported(setting: Setting) -> list[Plan]:
    return [plan for plan in setting.plans if setting.reported in (None, plan.name)]


def _identity(setting: Setting) -> Row:
    return {"scenario": setting.scenario, "design": setting.design, "n": setting.n}


def _plain(sums: Sums) -> Row:
    return {"value": sums.mean.item(), "mc_se": sums.error.item()}


def _by_comparison(tally: Tally, truth: Truth, plan: Plan) -> dict[str, _Figure]:
    def if_known(values: Floats | float) -> Floats:
        return np.where(truth.is_known, values, np.nan)

    rates = {}
    estimates = {}
    for name, sums in tally.sums.items():
        if name.startswith("bias"):
            estimates[name] = _Figure(if_known(sums.mean), np.hypot(sums.error, truth.mc_se))
            estimates["sd" + name.removeprefix("bias")] = _standard_deviation(sums)
        elif name.startswith(("mean_se", "coverage")):
            estimates[name] = _Figure(sums.mean, sums.error)
        elif not name.startswith(WHOLE_TRIAL):
            rates[name] = _Figure(sums.mean, sums.error)
    null_holds = _Figure(if_known(truth.null_holds(plan).astype(float)), if_known(0.0))
    return rates | {"true_value": _Figure(truth.value, truth.mc_se), "null_holds": null_holds} | estimates


def _standard_deviation(sums: Sums) -> _Figure:
    with np.errstate(all="ignore"):
        sd = sums.error * sums.count / np.sqrt(sums.count - 1)
        return _Figure(sd, sd / np.sqrt(2 * (sums.count - 1)))
