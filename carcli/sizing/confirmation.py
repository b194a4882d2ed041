"""A written spec's power and type I error by simulation, and the search for a size where there is no formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from carcli.errors import Notices
from carcli.seam import work_of
from carcli.simulation.running import Execution, allocation_work_of, run_settings
from carcli.simulation.search.power_curve import Power, find_size
from carcli.simulation.search.sized_spec import Content
from carcli.simulation.study import Study
from carcli.simulation.tallying.tallies import Mean
from carcli.sizing.written_spec import ASSUMED, own_scenario
from carcli.spec.loading import Source, validate
from carcli.spec.plan import Plan


@dataclass(frozen=True)
class Simulated:
    """What the simulated trials of one scenario showed, under the deciding variance."""

    claims: dict[str, Mean]  # by analysis of the graph
    any_rejection: Mean
    mean_patients: float


@dataclass(frozen=True)
class Simulator:
    """Simulates the graph's analyses in a spec that `size` has written."""

    source: Source
    execution: Execution

    def as_assumed(self, content: Content, replicates: int | None = None) -> Simulated:
        """Simulates the assumptions. An analysis that has a scenario of its own takes its power from that."""
        found = self.run(content, ASSUMED, replicates)
        for name in found.claims:
            if own_scenario(name) in content["simulation"]["scenarios"]:
                found.claims[name] = self.run(content, own_scenario(name), replicates).claims[name]
        return found

    def run(self, content: Content, scenario: str, replicates: int | None = None) -> Simulated:
        """Simulates one scenario, without the true values and the subgroups, which a size does not need."""
        with threadpool_limits(1):
            study = Study(validate(content, self.source), self.source, Notices())
            members = [replace(plan, subgroups=()) for plan in study.plans if plan.name in study.graph.analyses]
            (chosen,) = (one for one in study.scenarios if one.name == scenario)
            setting = study.bare_setting(chosen, study.setups[0], study.totals[0], members)
            replicates = replicates or study.settings.replicates
            with work_of(allocated=allocation_work_of(setting, replicates)):
                setting = study.with_bootstraps(setting, chosen)
            (tallies,) = run_settings([setting], replicates, self.execution)
        metrics = {plan.name: tallies.whole_trial(plan) for plan in members}
        claims = {plan.name: _chance_of_claim(metrics[plan.name], plan, replicates) for plan in members}
        primary = metrics[members[0].name]
        return Simulated(claims, primary.get("reject_any_in_graph", primary["reject"]), primary["mean_n"].value)


def _chance_of_claim(metrics: dict[str, Mean], plan: Plan, replicates: int) -> Mean:
    if "reject_in_hierarchy" in metrics or not plan.is_mirrored:
        return metrics.get("reject_in_hierarchy", metrics["reject"])
    # With two mirrored tests, `reject` also counts a rejection for harm.
    chance = min(sum(stop.value for name, stop in metrics.items() if name.startswith("efficacy_")), 1)
    return Mean(chance, math.sqrt(chance * (1 - chance) / replicates))


def search_by_simulation(
    simulator: Simulator,
    content_at: Callable[[int], Content],
    targets: dict[str, float],
    start: int,
    step: int,
    tail: float,
) -> tuple[int, Simulated]:
    """Finds the smallest size tried at which every claim has its target power, and returns what was simulated there."""
    aim = max(targets.values())
    tried: dict[int, Simulated] = {}
    in_full = content_at(start)["simulation"]["replicates"]

    def weakest(size: int, replicates: int) -> Power:
        content = content_at(size)
        at_this_size = content["simulation"]["replicates"]  # by default, a larger trial has fewer
        trials = at_this_size if replicates == in_full else min(replicates, at_this_size)
        tried[size] = simulator.as_assumed(content, trials)
        claims = tried[size].claims
        return Power(
            size, *min((claims[name].value - goal + aim, claims[name].mc_se) for name, goal in targets.items())
        )

    size = find_size(weakest, start, max(4 * step, start // 10), step, aim, tail, in_full).n
    return size, tried[size]
