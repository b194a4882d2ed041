"""The decision rule of a plan. `analyze` and `simulate` both decide through it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.inference.decision import AdjustedPValues, Decision, Rule
from carcli.inference.evidence import Evidence
from carcli.inference.multiplicity.p_values import settled
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.group_sequential import GroupSequential
from carcli.spec.plan import Plan


def rule_of(plan: Plan) -> Rule:
    if plan.looks:
        return group_sequential_of(plan)
    return closed_test_of(plan) if plan.stages else SingleStage(plan.alpha)


def closed_test_of(plan: Plan) -> ClosedTest:
    assert plan.stages
    return ClosedTest(plan.stages, plan.alpha, plan.direction)


def group_sequential_of(plan: Plan) -> GroupSequential:
    assert plan.looks
    return GroupSequential(plan.looks, plan.tail, plan.sides)


@dataclass(frozen=True)
class SingleStage:
    """Dunnett's single-step test."""

    alpha: float
    stages: int = 1

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        (only,) = evidence
        return Decision(
            is_final=np.ones_like(only.usable),
            rejected=self.rejected(evidence),
            rejected_unadjusted=only.p <= self.alpha,
            selected=only.present,
            tied=np.zeros_like(only.present),
            futile=np.zeros_like(only.usable),
            harm=np.zeros_like(only.present),
        )

    def rejected(self, evidence: Sequence[Evidence]) -> Bools:
        return settled([evidence[0].adjusted()], lambda p: p[0] <= self.alpha)

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues:
        (only,) = evidence
        adjusted = np.where(np.isnan(only.z), np.nan, only.adjusted().exact())
        return AdjustedPValues(adjusted, [adjusted], [np.fmin.reduce(adjusted, axis=1)])
