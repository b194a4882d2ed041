"""`--target-power`: a search for each scenario with a true effect, each design and each analysis."""

import math
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from carcli import limits
from carcli.analysis.stage_result import Row
from carcli.errors import InputError
from carcli.randomization.setup import Setup
from carcli.simulation.patients.scenarios import Scenario
from carcli.simulation.running import Execution, run_settings
from carcli.simulation.search.power_curve import Power, find_size
from carcli.simulation.search.sized_spec import sized_spec
from carcli.simulation.setting import Setting
from carcli.simulation.study import Study
from carcli.simulation.tallying.tallies import Mean, Tallies
from carcli.spec.plan import Plan

_TRIALS_FOR_SE = 100
Run = tuple[Setting, Tallies]


@dataclass(frozen=True)
class FoundDesign:
    """The design that one search found."""

    runs: list[Run]  # at that size, with the effect and without
    row: Row  # of the table `sample_size`
    spec: dict[str, Any]  # the design, written as a spec


def search_sizes(study: Study, execution: Execution, target: float) -> list[FoundDesign]:
    """Finds a size with the target power for every scenario, design and analysis that has a true effect."""
    if not max(plan.alpha for plan in study.plans) < target < 1:
        raise InputError(f"--target-power: must be above alpha and below 1, as in 0.9, not {target:g}.")
    results = []
    for scenario, setup, plan in product(study.scenarios, study.setups, study.plans):
        search = _Search(study, execution, scenario, setup, plan)
        if search.can_succeed():
            power = search.run(target)
            nulls = search.nulls()
            runs = [search.runs[power.n], *(search.at(null, power.n, study.settings.replicates) for null in nulls)]
            spec = sized_spec(study.spec, setup, runs[0][0], nulls)
            results.append(FoundDesign(runs, search.row(power, target, runs[1:]), spec))
    if not results:
        raise InputError(
            "--target-power: no scenario is known to have a true effect, so no size gives that power. "
            "Add one to simulation.scenarios."
        )
    return results


@dataclass(frozen=True)
class _Search:
    """The search for one analysis's size, under one scenario and design."""

    study: Study
    execution: Execution
    scenario: Scenario
    setup: Setup
    plan: Plan
    runs: dict[int, Run] = field(default_factory=dict)  # by size

    @property
    def needed_plans(self) -> list[Plan]:
        """The analyses that the claim rests on: the whole graph's, if it is in it."""
        names = self.study.graph.analyses if self.plan.name in self.study.graph.analyses else [self.plan.name]
        return [replace(plan, subgroups=()) for plan in self.study.needed_for(names)]

    @property
    def claim(self) -> str:
        """The name of the metric that is the chance of this analysis's claim."""
        graph = self.study.graph
        is_shared = graph.is_shared or self.study.spec.hierarchy
        return "reject_in_hierarchy" if is_shared and self.plan.name in graph.analyses else "reject"

    def can_succeed(self) -> bool:
        """Whether the analysis has a true effect, as has every step before it in a hierarchy."""
        truths = zip(self.study.plans, self.study.truths(self.scenario, self.setup), strict=True)
        is_real = {plan.name: truth.is_known & ~truth.null_holds(plan) for plan, truth in truths}
        if not is_real[self.plan.name].any():
            return False
        order = self.study.spec.hierarchy
        for step in order[: order.index(self.plan.name)] if self.plan.name in order else ():
            if not is_real[step].all():
                message = f"{self.where}: no size is enough, because {step} comes first and has no effect."
                self.study.notices.add("power_not_reached", message)
                return False
        return True

    @property
    def where(self) -> str:
        """Names the search, for a warning."""
        return f"{self.scenario.name}, {self.setup.scheme.name}, {self.plan.name}"

    def run(self, target: float) -> Power:
        """Searches, and warns if no size reaches the target."""
        study = self.study
        counts = self.plan.schedule.planned_counts
        parts = study.schedule.cohort_sizes or ((counts[0], study.totals[0]) if counts else (1,))
        smallest = math.ceil(4 * len(study.spec.arms) * sum(parts) / min(parts))
        step = sum(self.setup.scheme.ratio)
        power = find_size(
            self.power_at, self.start(target), smallest, step, target, self.plan.tail, study.settings.replicates
        )
        if power.value < target:
            study.notices.add(
                "power_not_reached", f"{self.where}: power is still {power.value:.3f} with {power.n:,} patients."
            )
        return power

    def start(self, target: float) -> int:
        """The first size to try: the normal formula's, from the true effect and the standard error in a few trials."""
        n = self.study.totals[0]
        setting, tallies = self.at(self.scenario, n, _TRIALS_FOR_SE)
        sums = tallies[Tallies.key(self.plan.name, self.plan.variance)].sums
        if "mean_se" not in sums:
            return n
        z = np.fmax.reduce(
            np.abs(setting.truth_of(self.plan).value - self.plan.inference.margin) / sums["mean_se"].mean
        )
        z *= math.sqrt(setting.n / setting.sizes[0])  # the standard error is stage 1's
        growth = ((ndtri(target) - ndtri(self.plan.tail)) / z) ** 2
        return round(min(n * growth, limits.SIMULATED_PATIENTS)) if growth > 0 else n

    def power_at(self, n: int, replicates: int) -> Power:
        """Simulates the scenario at this size, and keeps the run."""
        self.runs[n] = self.at(self.scenario, n, replicates)
        return Power(n, *self.metric(self.runs[n], self.claim))

    def at(self, scenario: Scenario, n: int, replicates: int) -> Run:
        """Simulates any scenario at this size."""
        setting = self.study.setting(scenario, self.setup, n, self.needed_plans)
        (tallies,) = run_settings([setting], replicates, self.execution)
        return replace(setting, reported=self.plan.name), tallies

    def metric(self, run: Run, name: str) -> Mean:
        """One metric of the whole trial, under the deciding variance."""
        return run[1].whole_trial(self.plan)[name]

    def nulls(self) -> list[Scenario]:
        """The scenarios in which no arm works. Failing that, this one with the control's parameters in every arm."""
        study = self.study
        position = self.study.plans.index(self.plan)

        def is_null(scenario: Scenario) -> bool:
            return bool(study.truths(scenario, self.setup)[position].null_holds(self.plan).all())

        nulls = list(filter(is_null, study.scenarios)) or list(filter(is_null, [self.scenario.without_effects()]))
        if not nulls:
            message = (
                "No scenario is without an effect, so the type I error is not shown. Add one to simulation.scenarios."
            )
            study.notices.add("no_null_scenario", message)
        return nulls

    def row(self, power: Power, target: float, null_runs: list[Run]) -> Row:
        """The row of `sample_size`. Its type I error is the largest among the null scenarios."""
        setting, _ = self.runs[power.n]
        schedule = next(plan.schedule for plan in setting.plans if plan.name == self.plan.name)
        events = schedule.planned_counts[-1] if schedule.counts_events else math.nan
        if self.plan.outcome_type.is_censored and not schedule.counts_events:
            events = round(self.metric(self.runs[power.n], "mean_events").value)
        error, error_mc_se = max((self.metric(run, self.claim) for run in null_runs), default=(math.nan, math.nan))
        return {
            "scenario": self.scenario.name,
            "design": setting.design,
            "analysis": self.plan.name,
            "variance": self.plan.variance,
            "target_power": target,
            "n": setting.n,
            "n_stage1": setting.sizes[0],
            "n_stage2": sum(setting.sizes[1:2]),
            "power": power.value,
            "mc_se": power.mc_se,
            "events": events,
            "schedule": " ".join(
                map(str, schedule.cohort_sizes or schedule.planned_counts or schedule.times or setting.sizes)
            ),
            "type_one_error": error,
            "type_one_error_mc_se": error_mc_se,
        }
