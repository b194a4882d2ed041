"""The one decision of a whole trial, above each analysis's own rule. `analyze` and `simulate` share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats, all_along
from carcli.inference.decision import Decision
from carcli.inference.evidence import Evidence
from carcli.inference.multiplicity.alpha_passing import adjusted_p_values, shares_reached
from carcli.inference.rules import group_sequential_of, rule_of
from carcli.spec.graph import Graph, Hypothesis
from carcli.spec.look_plans import stops_with_primary
from carcli.spec.plan import Plan

_NO_PRIORITY = np.zeros(())

EvidenceByAnalysis = Mapping[str, Sequence[Evidence]]


@dataclass(frozen=True)
class Claims:
    """By analysis. Arrays are (R, K)."""

    rejected: dict[str, Bools]
    share: dict[str, Floats]  # of alpha, that it has reached


@dataclass(frozen=True)
class Course:
    """What follows a look. Arrays are (R,)."""

    may_go_on: Bools  # unless a stop for futility is obeyed
    futile: Bools
    harm: Bools
    decisions: dict[str, Decision]  # each analysis's own, as if it had all of alpha


@dataclass(frozen=True)
class TrialRule:
    graph: Graph
    members: tuple[Plan, ...]  # the graph's analyses, the primary first

    @classmethod
    def of(cls, graph: Graph, plans: Sequence[Plan]) -> "TrialRule":
        return cls(graph, tuple(plan for plan in plans if plan.name in graph.analyses))

    def claims(self, evidence: EvidenceByAnalysis, usable: Mapping[str, Bools]) -> Claims:
        """An analysis without `evidence` claims nothing, and passes nothing on."""
        replicates = len(next(iter(usable.values())))
        rejected = {plan.name: np.zeros((replicates, len(plan.pairs)), bool) for plan in self.members}

        def passes_on(j: int, shares: Floats) -> Bools:
            hypothesis = self.graph.hypotheses[j]
            plan = self._plan(hypothesis)
            if plan.name not in evidence:
                return np.zeros(replicates, bool)
            arms = arms_of(hypothesis)
            for share in np.unique(shares[shares > 0]):
                at_share = rejected_at(at_level(plan, share), evidence[plan.name], hypothesis.comparison is not None)
                rejected[plan.name][:, arms] |= at_share[:, arms] & ((shares == share) & usable[plan.name])[:, None]
            return all_along((rejected[plan.name] & _is_benefit(plan, evidence[plan.name]))[:, arms], 1)

        reached = shares_reached(self.graph, replicates, passes_on)
        share = {name: np.zeros(marks.shape) for name, marks in rejected.items()}
        for j, hypothesis in enumerate(self.graph.hypotheses):
            share[hypothesis.analysis][:, arms_of(hypothesis)] = reached[:, j, None]
        return Claims(rejected, share)

    def p_values(self, evidence: EvidenceByAnalysis) -> dict[str, Floats]:
        """Of one trial, (K,) by analysis: the smallest alpha at which each comparison is claimed, or NaN."""
        by_analysis = {name: _own_p(self._named(name), of_analysis) for name, of_analysis in evidence.items()}
        of_arms, to_pass = [], []
        for hypothesis in self.graph.hypotheses:
            plan = self._plan(hypothesis)
            p = by_analysis.get(plan.name, np.full(len(plan.pairs), np.nan))
            is_benefit = _is_benefit(plan, evidence[plan.name])[0] if plan.name in evidence else False
            if hypothesis.comparison is not None and not plan.stages and plan.name in evidence:
                p = np.where(np.isnan(p), np.nan, evidence[plan.name][0].p[0])
            of_arms.append(p[arms_of(hypothesis)] / plan.alpha)
            to_pass.append(np.where(is_benefit & ~np.isnan(p), p / plan.alpha, np.inf)[arms_of(hypothesis)].max())
        adjusted = {plan.name: np.full(len(plan.pairs), np.nan) for plan in self.members}
        shares_of_alpha = adjusted_p_values(self.graph, of_arms, np.array(to_pass))
        for hypothesis, own_p, share in zip(self.graph.hypotheses, of_arms, shares_of_alpha, strict=True):
            plan = self._plan(hypothesis)
            adjusted[plan.name][arms_of(hypothesis)] = np.where(
                np.isnan(own_p), np.nan, np.minimum(share * plan.alpha, 1)
            )
        return adjusted

    def course(self, evidence: EvidenceByAnalysis, claims: Claims) -> Course:
        """With looks. Harm to any hypothesis stops the trial. It goes on for one that has alpha and a look to come."""
        decisions = {plan.name: rule_of(plan).decide(evidence[plan.name], _NO_PRIORITY) for plan in self.members}
        is_open = {name: ~claims.rejected[name][:, 0] & ~decision.is_final for name, decision in decisions.items()}
        has_alpha = [is_open[name] & (claims.share[name][:, 0] > 0) for name in decisions]
        has_hope = [may & ~decision.futile for may, decision in zip(has_alpha, decisions.values(), strict=True)]
        harm = np.any([decision.harm[:, 0] for decision in decisions.values()], axis=0)
        may_go_on = np.any(has_alpha, axis=0) & ~harm
        futile = ~np.any(has_hope, axis=0)
        if stops_with_primary(self.members):
            primary = self.members[0].name
            may_go_on &= is_open[primary]
            futile |= decisions[primary].futile
        return Course(may_go_on, may_go_on & futile, harm, decisions)

    def _plan(self, hypothesis: Hypothesis) -> Plan:
        return self._named(hypothesis.analysis)

    def _named(self, name: str) -> Plan:
        return next(plan for plan in self.members if plan.name == name)


def at_level(plan: Plan, share: float) -> Plan:
    return plan if share >= 1 else replace(plan, alpha=plan.alpha * float(share))


def arms_of(hypothesis: Hypothesis) -> slice:
    return slice(None) if hypothesis.comparison is None else slice(hypothesis.comparison, hypothesis.comparison + 1)


def rejected_at(plan: Plan, evidence: Sequence[Evidence], is_one_dose: bool) -> Bools:
    """In a single stage the graph alone allows for the other doses. With stages, selection needs the closed test."""
    return evidence[0].p <= plan.alpha if is_one_dose and not plan.stages else rule_of(plan).rejected(evidence)


def _is_benefit(plan: Plan, evidence: Sequence[Evidence]) -> Bools:
    """(R, K): whether a rejection would be one."""
    if plan.sides == 1 or plan.looks or not plan.outcome.better:
        return np.ones(evidence[0].z.shape, bool)
    return np.asarray(evidence[0].is_higher) == (plan.direction > 0)


def _own_p(plan: Plan, evidence: Sequence[Evidence]) -> Floats:
    if plan.looks:  # Maurer and Bretz
        return np.array([group_sequential_of(plan).sequential_p(evidence)])
    return rule_of(plan).p_values(evidence).adjusted[0]
