"""The rows of the tables `operating`, `designs` and `failures`, from a setting's tallies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.analysis.stage_result import Row
from carcli.arrays import Floats
from carcli.simulation.patients.truth import Truth
from carcli.simulation.setting import Setting
from carcli.simulation.study import ANY
from carcli.simulation.tallying.tallies import WHOLE_TRIAL, Sums, Tallies, Tally
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import VARIANCES


@dataclass(frozen=True)
class _ByComparison:
    """A metric's value and its Monte Carlo standard error for each comparison. Arrays are (K,)."""

    value: Floats
    mc_se: Floats


def operating_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    """The operating characteristics under each variance: those of the whole trial, and then of each comparison."""
    arms = setting.spec.arms
    for plan in _reported(setting):
        truth = setting.truth_of(plan)
        for variance in VARIANCES:
            tally = tallies[Tallies.key(plan.name, variance)]
            where = _identity(setting) | {"analysis": plan.name, "variance": variance}
            for metric, mean in tallies.whole_trial(plan, variance).items():
                yield where | {"arm": ANY, "metric": metric, **mean._asdict(), "reference": None}
            figures = _by_comparison(tally, truth, plan)
            for k, (arm, reference) in enumerate(plan.pairs):
                for metric, figure in figures.items():
                    columns = {"value": figure.value[k], "mc_se": figure.mc_se[k]}
                    yield where | {"arm": arms[arm], "metric": metric, **columns, "reference": arms[reference]}


def design_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    """The measures of the design's balance."""
    for metric, sums in tallies[Tallies.DESIGN].sums.items():
        yield _identity(setting) | {"metric": metric, **sums.overall._asdict()}


def failure_rows(setting: Setting, tallies: Tallies) -> Iterator[Row]:
    """The number of trials that could not be analysed, by variance and cause."""
    for plan in _reported(setting):
        for variance in sorted(VARIANCES):
            for cause, count in sorted(tallies[Tallies.key(plan.name, variance)].causes.items()):
                yield _identity(setting) | {"analysis": plan.name, "variance": variance, "cause": cause, "count": count}


def _reported(setting: Setting) -> list[Plan]:
    return [plan for plan in setting.plans if setting.reported in (None, plan.name)]


def _identity(setting: Setting) -> Row:
    return {"scenario": setting.scenario, "design": setting.design, "n": setting.n}


def _by_comparison(tally: Tally, truth: Truth, plan: Plan) -> dict[str, _ByComparison]:
    def if_known(values: Floats | float) -> Floats:
        return np.where(truth.is_known, values, np.nan)

    rates = {}
    estimates = {}
    for name, sums in tally.sums.items():
        if name.startswith("bias"):
            estimates[name] = _ByComparison(if_known(sums.mean), np.hypot(sums.error, truth.mc_se))
            estimates["sd" + name.removeprefix("bias")] = _standard_deviation(sums)
        elif name.startswith(("mean_se", "coverage")):
            estimates[name] = _ByComparison(sums.mean, sums.error)
        elif not name.startswith(WHOLE_TRIAL):
            rates[name] = _ByComparison(sums.mean, sums.error)
    null_holds = _ByComparison(if_known(truth.null_holds(plan).astype(float)), if_known(0.0))
    return rates | {"true_value": _ByComparison(truth.value, truth.mc_se), "null_holds": null_holds} | estimates


def _standard_deviation(sums: Sums) -> _ByComparison:
    with np.errstate(all="ignore"):
        sd = sums.error * sums.count / np.sqrt(sums.count - 1)
        return _ByComparison(sd, sd / np.sqrt(2 * (sums.count - 1)))
