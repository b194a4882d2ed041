"""One scenario, design and size, ready to simulate."""

from dataclasses import dataclass

import numpy as np

from carcli.inference.trial_rule import TrialRule
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.rule import Rule
from carcli.simulation.patients.patient_model import PatientModel, stream
from carcli.simulation.patients.truth import Truth
from carcli.spec.graph import Graph, graph_of_one
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import BootstrapSettings
from carcli.spec.sections.whole import Spec

_ALLOCATIONS_IN_AN_ANALYSIS = 10  # by cost


@dataclass(frozen=True)
class Setting:
    """All that a worker needs."""

    spec: Spec
    plans: tuple[Plan, ...]
    scenario: str
    model: PatientModel
    design: str
    sizes: tuple[int, ...]
    rules: dict[tuple[int, ...], Rule]  # by the positions of the arms in use
    bootstraps: dict[tuple[tuple[int, ...], int, BootstrapSettings], Bootstrap]  # by ratio, stage size and setting
    truths: tuple[Truth, ...]
    graph: Graph
    fingerprint: str  # of everything that its results depend on
    reported: str | None = None  # in a search, the one analysis whose figures are wanted

    @property
    def n(self) -> int:
        return sum(self.sizes)

    @property
    def largest_sizes(self) -> tuple[int, ...]:
        stages = self.plans[0].stages
        return (*self.sizes[:-1], stages.resize.at_most) if stages and stages.resize else self.sizes

    @property
    def work(self) -> int:
        """About how many patients are analysed in one trial, over all its analyses, looks and bootstraps."""
        looks = max(plan.looks.count if plan.looks else 1 for plan in self.plans)
        bootstraps_each_trial = self.first_rule.scheme.adaptive and not self.bootstraps
        allocations = self.plans[0].inference.bootstrap.replicates if bootstraps_each_trial else 0
        return self.n * looks * (len(self.plans) + allocations // _ALLOCATIONS_IN_AN_ANALYSIS)

    @property
    def has_learner(self) -> bool:
        return any(plan.has_learner for plan in self.plans)

    @property
    def first_rule(self) -> Rule:
        return self.rules[tuple(range(len(self.spec.arms)))]

    @property
    def trial_rules(self) -> list[TrialRule]:
        """The graph's analyses are one trial. Each other analysis steers a trial of its own."""
        together = TrialRule.of(self.graph, self.plans)
        others = [
            TrialRule(graph_of_one(plan.name), (plan,)) for plan in self.plans if plan.name not in self.graph.analyses
        ]
        return [together, *others] if together.members else others

    def truth_of(self, plan: Plan) -> Truth:
        return self.truths[[other.name for other in self.plans].index(plan.name)]

    def stream(self, *key: int) -> np.random.Generator:
        """Designs share their random numbers, which sharpens comparisons. Scenarios and sizes do not."""
        return stream(self.model.settings.seed, f"{self.scenario}/{self.sizes}", *key)
