"""`--target-power`: a search for each scenario with a true effect, each design and each analysis."""

import math
from dataclasses import dataclass, field
from itertools import product

from carcli.analysis.stage_result import Row
from carcli.errors import InputError
from carcli.randomization.setup import Setup
from carcli.simulation.metrics import WHOLE_TRIAL
from carcli.simulation.running import Execution, run_settings
from carcli.simulation.sample_size import Power, find_size
from carcli.simulation.scenarios import Scenario
from carcli.simulation.setting import Setting
from carcli.simulation.study import Study
from carcli.simulation.tallies import Tallies
from carcli.spec.plan import Plan

Run = tuple[Setting, Tallies]


def sized_runs(study: Study, execution: Execution, target: float) -> tuple[list[Run], list[Row]]:
    """The run at each size found, and the rows of sample_size."""
    if not max(plan.alpha for plan in study.plans) < target < 1:
        raise InputError(f"--target-power: must be above alpha and below 1, as in 0.9, not {target:g}.")
    runs, rows = [], []
    for scenario, setup in product(study.scenarios, study.setups):
        for plan, truth in zip(study.plans, study.truths(scenario, setup), strict=True):
            if (truth.is_known & ~truth.null_holds(plan)).any():
                search = _Search(study, execution, scenario, setup, plan)
                found = search.run(target)
                runs.append(search.runs[found.n])
                rows.append(search.row(found, target))
    if not rows:
        raise InputError(
            "--target-power: no scenario is known to have a true effect, so no size gives that power. "
            "Add one to simulation.scenarios."
        )
    return runs, rows


@dataclass(frozen=True)
class _Search:
    study: Study
    execution: Execution
    scenario: Scenario
    setup: Setup
    plan: Plan
    runs: dict[int, Run] = field(default_factory=dict)  # by size

    def run(self, target: float) -> Power:
        study, shares = self.study, self.study.planned_sizes or (1,)
        smallest = math.ceil(4 * len(study.spec.arms) * sum(shares) / min(shares))
        step = sum(self.setup.scheme.ratio)
        found = find_size(
            self.power_at, study.totals[0], smallest, step, target, self.plan.tail, study.settings.replicates
        )
        if found.value < target:
            where = f"{self.scenario.name}, {self.setup.scheme.name}, {self.plan.name}"
            study.notices.add(
                "power_not_reached", f"{where}: power is still {found.value:.3f} with {found.n:,} patients."
            )
        return found

    def power_at(self, n: int, replicates: int) -> Power:
        setting = self.study.setting(self.scenario, self.setup, n, self.plan)
        (tallies,) = run_settings([setting], replicates, self.execution)
        self.runs[n] = setting, tallies
        rejections = tallies[Tallies.key(self.plan.name, self.plan.variance)].sums[WHOLE_TRIAL + "reject"]
        return Power(n, rejections.mean.item(), rejections.error.item())

    def row(self, found: Power, target: float) -> Row:
        setting, _ = self.runs[found.n]
        return {
            "scenario": self.scenario.name,
            "design": setting.design,
            "analysis": self.plan.name,
            "variance": self.plan.variance,
            "target_power": target,
            "n": found.n,
            "n_stage1": setting.sizes[0],
            "n_stage2": setting.n - setting.sizes[0],
            "power": found.value,
            "mc_se": found.mc_se,
        }
