"""One scenario, design and size, ready to simulate."""

from dataclasses import dataclass

import numpy as np

from carcli.inference.sequential.sequential_test import SequentialTest, sequential_tests
from carcli.randomization.imbalance import Bootstrap
from carcli.randomization.rule import Rule
from carcli.simulation.patients.patient_model import PatientModel, stream
from carcli.simulation.patients.truth import Truth
from carcli.spec.graph import Graph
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
        """The planned number of patients."""
        return sum(self.sizes)

    @property
    def largest_sizes(self) -> tuple[int, ...]:
        """The most patients that each cohort may have."""
        resize = self.plans[0].schedule.adaptation.resize
        return (*self.sizes[:-1], resize.at_most) if resize else self.sizes

    @property
    def work(self) -> int:
        """About how many patients are analysed in one trial, over all its analyses, looks and bootstraps."""
        looks = max(plan.schedule.count for plan in self.plans) // len(self.sizes)  # at each cohort
        bootstraps_each_trial = self.first_rule.scheme.adaptive and not self.bootstraps
        allocations = self.plans[0].inference.bootstrap.replicates if bootstraps_each_trial else 0
        return self.n * looks * (len(self.plans) + allocations // _ALLOCATIONS_IN_AN_ANALYSIS)

    @property
    def has_learner(self) -> bool:
        """Whether any plan fits a learner, which is slow."""
        return any(plan.has_learner for plan in self.plans)

    @property
    def first_rule(self) -> Rule:
        """The allocation rule among all the arms."""
        return self.rules[tuple(range(len(self.spec.arms)))]

    @property
    def tests(self) -> list[SequentialTest]:
        """The sequential test of the graph, and one for each other plan, which steers a trial of its own."""
        return sequential_tests(self.graph, self.plans)

    def truth_of(self, plan: Plan) -> Truth:
        """The true values of a plan's effects."""
        return self.truths[[other.name for other in self.plans].index(plan.name)]

    def stream(self, *key: int) -> np.random.Generator:
        """The random numbers of this key. Designs share them, to sharpen comparisons. Scenarios and sizes do not."""
        return stream(self.model.settings.seed, f"{self.scenario}/{self.sizes}", *key)
