"""The one decision of a whole trial. `analyze`, `simulate`, `size` and `check` all go through it.

A graph shares alpha among the trial's hypotheses, and a single plan or a hierarchy is a case of one. Each plan has a
closed test, which is held at the level that the graph has passed to it (Maurer and Bretz).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from carcli.arrays import Bools, Floats, Ints, all_along, any_along
from carcli.inference.multiplicity.alpha_passing import adjusted_p_values, weights_reached
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import NO_PRIORITY, Monitoring, monitor
from carcli.inference.sequential.outlook import next_size
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.spec.graph import Graph, graph_of_one
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule, stops_with_primary

Statistics = Mapping[str, Analyses]  # by plan


@dataclass(frozen=True)
class Claims:
    """What the graph has rejected so far, by plan. Arrays are (R, K)."""

    rejected: dict[str, Bools]
    weight: dict[str, Floats]  # the part of alpha that each comparison holds, or held when it was rejected


@dataclass(frozen=True)
class InterimDecision:
    """What R trials do after an analysis. Arrays are (R, K), over the comparisons of the plan that leads."""

    claims: Claims
    continuing: Bools  # the arms that go on, unless a stop for futility is obeyed
    stopped_for_efficacy: Bools
    harm: Bools
    futile: Bools  # (R,)


@dataclass(frozen=True)
class SequentialTest:
    graph: Graph
    members: tuple[Plan, ...]  # the graph's plans, the primary first
    leader: Plan  # the plan that chooses the arms: the primary, unless `select_on` names another

    @classmethod
    def of(cls, graph: Graph, plans: Sequence[Plan]) -> "SequentialTest":
        """The test of those of the plans that the graph holds."""
        members = tuple(plan for plan in plans if plan.name in graph.analyses)
        chosen_on = members[0].schedule.adaptation.select_on
        return cls(graph, members, next((plan for plan in plans if plan.name == chosen_on), members[0]))

    @property
    def schedules(self) -> list[Schedule]:
        """Those of the graph's plans."""
        return [plan.schedule for plan in self.members]

    @property
    def monitored(self) -> tuple[Plan, ...]:
        """The plans that have a say in stopping. Each has at a look, but only one can choose a new cohort's arms."""
        return self.members if self.leader.schedule.is_monitored else (self.leader,)

    @cached_property
    def closed_tests(self) -> dict[str, ClosedTest]:
        """Each plan's, with the whole of alpha.

        A graph of single doses allows for the other doses itself. Only a choice among them still needs the closure.
        """
        by_dose = {one.analysis for one in self.graph.hypotheses if one.comparison is not None}
        tests = {plan.name: ClosedTest.of(plan) for plan in (*self.members, self.leader)}
        return {
            name: test.in_one_step("none") if name in by_dose and not test.schedule.chooses_arms else test
            for name, test in tests.items()
        }

    def monitor(self, statistics: Statistics, priority: Floats = NO_PRIORITY) -> dict[str, Monitoring]:
        """What the rules for harm, futility and selection say of each plan that has a say in stopping."""
        return {
            plan.name: monitor(self.closed_tests[plan.name], statistics[plan.name], priority) for plan in self.monitored
        }

    def step(self, statistics: Statistics, claims: Claims, monitoring: Mapping[str, Monitoring]) -> InterimDecision:
        """Decides which arms go on, and whether the trial is futile.

        An arm stops if any monitored hypothesis crosses a boundary for harm. If the trial stops with its leading plan,
        an arm also stops once that plan has decided it, and that plan's futility is the trial's.
        """
        leading = monitoring[self.leader.name]
        rejected = claims.rejected.get(self.leader.name, np.zeros_like(leading.selected))
        harm = np.any([monitoring[plan.name].harm for plan in self.monitored], axis=0)
        continuing = leading.selected & ~harm
        futile = np.zeros_like(leading.futile)
        if stops_with_primary(self.schedules):
            continuing &= ~rejected & ~self._is_final(self.leader, statistics)
            futile = leading.futile
        if self.leader.schedule.is_monitored:
            # The trial needs some hypothesis that can still be rejected, and is futile if all of those are.
            is_open = {plan.name: self._is_open(plan, statistics, claims) for plan in self.members}
            has_hope = [any_along(arms, 1) & ~monitoring[name].futile for name, arms in is_open.items()]
            continuing &= np.any(list(is_open.values()), axis=0)
            futile = (futile | ~np.any(has_hope, axis=0)) & any_along(continuing, 1)
        return InterimDecision(claims, continuing, leading.selected & rejected, harm, futile)

    def claims(self, statistics: Statistics, usable: Mapping[str, Bools], replicates: int) -> Claims:
        """Passes alpha through the graph.

        `usable` (R,) marks the trials in which a plan can be tested. One without it claims and passes on nothing.
        The order of the rejections changes only the level at which each was made. That is reported of a single trial,
        so there the analyses are replayed in turn, and no level ever falls.
        """
        rejected = {plan.name: np.zeros((replicates, len(plan.pairs)), bool) for plan in self.members}

        def passes_on(count: int, j: int, weights: Floats) -> Bools:
            """Tests hypothesis j on the first `count` analyses, in the trials that give it a weight."""
            name, arms = self.graph.hypotheses[j].analysis, self.graph.hypotheses[j].arms
            if name not in usable:
                return np.zeros(replicates, bool)
            for weight in np.unique(weights[weights > 0]):
                at_weight = self.closed_tests[name].at(weight).rejected(statistics[name][:count])
                rejected[name][:, arms] |= at_weight[:, arms] & ((weights == weight) & usable[name])[:, None]
            return all_along((rejected[name] & self._is_benefit(name, statistics))[:, arms], 1)

        latest = max(map(len, statistics.values()), default=1)
        counts = range(1, latest + 1) if replicates == 1 else [latest]
        reached = weights_reached(self.graph, replicates, [partial(passes_on, count) for count in counts])
        weight = {name: np.zeros(marks.shape) for name, marks in rejected.items()}
        for j, hypothesis in enumerate(self.graph.hypotheses):
            weight[hypothesis.analysis][:, hypothesis.arms] = reached[:, j, None]
        return Claims(rejected, weight)

    def p_values(self, statistics: Statistics) -> dict[str, Floats]:
        """The smallest alpha at which each comparison of one trial is claimed, or NaN. Arrays are (K,), by plan."""
        alpha = {plan.name: plan.alpha for plan in self.members}
        own = {plan.name: np.full(len(plan.pairs), np.nan) for plan in self.members}
        to_pass = {name: np.full(p.shape, np.inf) for name, p in own.items()}
        for name in own.keys() & statistics.keys():
            own[name] = self.closed_tests[name].p_values(statistics[name]).adjusted[0] / alpha[name]
            to_pass[name] = np.where(self._is_benefit(name, statistics)[0] & ~np.isnan(own[name]), own[name], np.inf)
        hypotheses = self.graph.hypotheses
        in_graph = adjusted_p_values(
            self.graph,
            [own[one.analysis][one.arms] for one in hypotheses],
            np.array([to_pass[one.analysis][one.arms].max() for one in hypotheses]),
        )
        adjusted = {name: np.full(p.shape, np.nan) for name, p in own.items()}
        for one, p in zip(hypotheses, in_graph, strict=True):
            adjusted[one.analysis][one.arms] = np.minimum(p * alpha[one.analysis], 1)
        return {name: np.where(np.isnan(own[name]), np.nan, p) for name, p in adjusted.items()}

    def next_size(self, statistics: Statistics, claims: Claims, continuing: Bools, ratio: Sequence[int]) -> Ints:
        """(R,): the next cohort's size. A resized one is for the level that the leading plan holds."""
        name = self.leader.name
        return next_size(self.closed_tests[name], statistics[name], continuing, ratio, claims.weight.get(name, 1.0))

    def _is_open(self, plan: Plan, statistics: Statistics, claims: Claims) -> Bools:
        """(R, K): whether each comparison is not yet rejected, and has alpha and an analysis to come."""
        return (claims.weight[plan.name] > 0) & ~claims.rejected[plan.name] & ~self._is_final(plan, statistics)

    def _is_final(self, plan: Plan, statistics: Statistics) -> Bools:
        return self.closed_tests[plan.name].is_final(statistics[plan.name])[:, None]

    def _is_benefit(self, name: str, statistics: Statistics) -> Bools:
        """(R, K): whether a rejection would be a benefit. Only a test of an absolute z also rejects for harm."""
        first = statistics[name][0]
        plan = next(plan for plan in self.members if plan.name == name)
        if first.sides == 1 or not plan.outcome.better:
            return np.ones(first.z.shape, bool)
        return np.asarray(first.is_higher) == (plan.direction > 0)


def sequential_tests(graph: Graph, plans: Sequence[Plan]) -> list[SequentialTest]:
    """The graph's plans are one trial. Each other plan is tested as if it were a trial of its own."""
    graphs = [graph] if any(plan.name in graph.analyses for plan in plans) else []
    graphs += [graph_of_one(plan.name) for plan in plans if plan.name not in graph.analyses]
    return [SequentialTest.of(one, plans) for one in graphs]
