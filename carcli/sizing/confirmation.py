"""A written spec's power and type I error by simulation, and the search for a size where there is no formula."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from carcli.errors import Notices
from carcli.seam import work_of
from carcli.simulation.running import Execution, allocation_work_of, run_settings
from carcli.simulation.search.power_curve import Power, find_size
from carcli.simulation.study import Study
from carcli.simulation.tallying.metrics import WHOLE_TRIAL
from carcli.simulation.tallying.tallies import Tallies
from carcli.sizing.written_spec import ANY_CLAIM, ASSUMED, Content
from carcli.spec.loading import Source, validate
from carcli.spec.plan import Plan

Rate = tuple[float, float]  # with its Monte Carlo error


@dataclass(frozen=True)
class Simulator:
    source: Source
    execution: Execution

    def claims(self, content: Content, scenario: str, replicates: int | None = None) -> dict[str, Rate]:
        """The chance of each of the graph's claims, and of `ANY_CLAIM`, under the deciding variance."""
        with threadpool_limits(1):
            study = Study(validate(content, self.source), self.source, Notices())
            members = [replace(plan, subgroups=()) for plan in study.plans if plan.name in study.graph.analyses]
            (chosen,) = (one for one in study.scenarios if one.name == scenario)
            setting = study.bare_setting(chosen, study.setups[0], study.totals[0], members)
            replicates = replicates or study.settings.replicates
            with work_of(allocated=allocation_work_of(setting, replicates)):
                setting = study.with_bootstraps(setting, chosen)
            (tallies,) = run_settings([setting], replicates, self.execution)

        def rate(plan: Plan, *metrics: str) -> Rate:
            sums = tallies[Tallies.key(plan.name, plan.variance)].sums
            first = next(sums[WHOLE_TRIAL + metric] for metric in metrics if WHOLE_TRIAL + metric in sums)
            return first.mean.item(), first.error.item()

        by_name = {plan.name: rate(plan, "reject_in_hierarchy", "reject") for plan in members}
        return {ANY_CLAIM: rate(members[0], "reject_any_in_graph", "reject")} | by_name


def searched(
    simulator: Simulator,
    content_at: Callable[[int], Content],
    targets: dict[str, float],
    start: int,
    step: int,
    tail: float,
) -> tuple[int, dict[str, Rate]]:
    """The smallest size tried at which every claim has its power, and their powers there."""
    aim = max(targets.values())
    tried: dict[int, dict[str, Rate]] = {}
    in_full = content_at(start)["simulation"]["replicates"]

    def weakest(size: int, replicates: int) -> Power:
        content = content_at(size)
        at_this_size = content["simulation"]["replicates"]  # by default, a larger trial has fewer
        trials = at_this_size if replicates == in_full else min(replicates, at_this_size)
        rates = tried[size] = simulator.claims(content, ASSUMED, trials)
        return Power(size, *min((rates[name][0] - target + aim, rates[name][1]) for name, target in targets.items()))

    size = find_size(weakest, start, max(4 * step, start // 10), step, aim, tail, in_full).n
    return size, tried[size]
