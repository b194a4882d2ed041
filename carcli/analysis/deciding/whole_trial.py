"""One real trial through its sequential test, under one variance: what is claimed, and what each arm does next."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carcli.analysis.stage_result import StageResult, statistics_in, with_held_looks
from carcli.analysis.trial import Trial
from carcli.arrays import Bools, Floats
from carcli.inference.sequential.monitoring import Monitoring, monitor
from carcli.inference.sequential.sequential_test import Claims, InterimDecision, SequentialTest, Statistics
from carcli.inference.sequential.timing import Timing
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import Action, Advice, ArmVerdict

Analysed = Mapping[str, list[StageResult]]  # the plans that could be computed


def statistics_under(analysed: Analysed, variance: Variance | None = None) -> Statistics:
    """Each plan's statistics under this variance, or else under its own deciding one."""
    return {name: statistics_in(results, variance or results[0].plan.variance) for name, results in analysed.items()}


def with_pending(trial: Trial, statistics: Statistics, timings: Mapping[str, Timing]) -> Statistics:
    """Adds the plans that have no result at this look, whose earlier looks still count."""
    pending = [plan for plan in trial.plans if plan.name in timings and plan.name not in statistics]
    return {**statistics, **{plan.name: with_held_looks(plan, None, timings[plan.name]) for plan in pending}}


def claims_of(test: SequentialTest, statistics: Statistics) -> Claims:
    """The claims of one trial, in which every plan that has statistics can be tested."""
    return test.claims(statistics, dict.fromkeys(statistics, np.ones(1, bool)), 1)


@dataclass(frozen=True)
class Standing:
    """Where one of the trial's sequential tests stands. Every verdict is read from this."""

    trial: Trial
    test: SequentialTest
    statistics: Statistics
    deciding: Statistics  # under the deciding variance, which alone chooses the arms
    counts: Mapping[str, int]  # of events, or of patients with an outcome, in the first cohort
    untested: Collection[str]  # the plans that claim nothing, as they are unfinished or lack a variance

    @cached_property
    def tested(self) -> Statistics:
        """The statistics of the graph's plans that can claim."""
        names = [plan.name for plan in self.test.members if plan.name not in self.untested]
        return {name: self.statistics[name] for name in names if name in self.statistics}

    @cached_property
    def claims(self) -> Claims:
        """What is rejected, and at what level."""
        return claims_of(self.test, self.tested)

    @cached_property
    def graph_p(self) -> dict[str, Floats]:
        """The p-values that are adjusted for the whole graph."""
        return self.test.p_values(self.tested)

    @cached_property
    def monitoring(self) -> dict[str, Monitoring]:
        """What the rules for harm, futility and selection say of each plan."""
        return {name: self._monitoring(name) for name in self.test.closed_tests if name in self.statistics}

    @cached_property
    def decision(self) -> InterimDecision:
        """How the trial goes on. The plan that leads must have statistics."""
        return self.test.step(self.statistics, self.claims, self.monitoring)

    def steering(self, plan: Plan) -> Plan:
        """The plan whose decisions on the arms hold for this one. At the end, a choice of arms has no more say."""
        is_interim = len(self.trial.stages) < plan.schedule.count
        steering = self.test.leader if is_interim else self.test.members[0]
        return steering if plan.schedule.chooses_arms and steering.name in self.statistics else plan

    def continuing(self, plan: Plan) -> Bools:
        """(1, K): the arms that get more patients after this interim, unless a stop for futility is obeyed."""
        if self.test.leader.name in self.statistics:
            return self.decision.continuing
        return self.monitoring[plan.name].selected

    def follows(self, plan: Plan) -> bool:
        """Whether this is an interim at which the plan has no rules of its own, as another chooses the arms."""
        return plan.is_chosen_by_another and len(self.trial.stages) < plan.schedule.count

    def is_last(self, plan: Plan) -> bool:
        """Whether the plan has no later analysis, and nor has any other that is monitored with it."""
        together = self.test.monitored if plan in self.test.monitored else (plan,)
        return not self.follows(plan) and all(self._is_final(other) for other in together)

    def arms(self, plan: Plan) -> list[ArmVerdict]:
        """What becomes of each of the plan's comparisons, without any figures."""
        steering = self.monitoring[self.steering(plan).name]
        harm = steering.harm if self.follows(plan) else steering.harm | self.monitoring[plan.name].harm
        is_pending = self._is_pending(plan)
        cases: dict[Action, Bools] = {
            "efficacy": self.claims.rejected[plan.name],
            "harm": harm,
            "futile": steering.futile[:, None] & is_pending,
            "drop": ~steering.selected,
            "continue": is_pending,
        }
        names = self.trial.spec.arms
        return [
            ArmVerdict(
                names[arm],
                names[reference],
                action=next((action for action, holds in cases.items() if holds[0, k]), "not_rejected"),
                selected=bool(steering.selected[0, k]),
                tied=bool(steering.tied[0, k]),
            )
            for k, (arm, reference) in enumerate(plan.pairs)
        ]

    def advice(self) -> Advice:
        """What the whole trial does next."""
        decision = self.decision
        if decision.continuing.any():
            return "futile" if decision.futile.item() else "continue"
        if decision.harm.any():
            return "harm"
        has_claim = any(rejected.any() for rejected in self.claims.rejected.values())
        return "efficacy" if has_claim and not self.is_last(self.test.leader) else "end"

    def _is_pending(self, plan: Plan) -> Bools:
        """(1, K). After its own last analysis, a hypothesis can still be claimed if more alpha may pass to it."""
        is_final = not self.follows(plan) and self._is_final(plan)
        if plan.schedule.is_monitored:
            return self.decision.continuing & ~(is_final & (self.claims.weight[plan.name] == 1))
        is_over = is_final or not (
            self.continuing(plan).any() or self.monitoring[self.steering(plan).name].futile.item()
        )
        return np.full((1, len(plan.pairs)), not is_over)

    def _is_final(self, plan: Plan) -> bool:
        return self.test.closed_tests[plan.name].is_final(self.statistics[plan.name]).item()

    def _monitoring(self, name: str) -> Monitoring:
        """An arm that has left the trial after crossing a boundary for harm keeps that verdict."""
        test = self.test.closed_tests[name]
        analyses = self.statistics[name]
        *earlier, now = (monitor(test, analyses[:count]) for count in range(1, len(analyses) + 1))
        has_left_for_harm = np.any([interim.harm for interim in earlier], axis=0) & ~analyses[-1].present
        chosen = monitor(test, self.deciding[name]) if test.schedule.chooses_arms else now
        return replace(chosen, futile=now.futile, harm=now.harm | has_left_for_harm)
