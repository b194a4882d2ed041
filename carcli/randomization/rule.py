"""The one allocation rule. Batches, the ledger, lists, the bootstrap and simulations all call `allocate`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.measurements import UNIT
from carcli.data.probabilities import Probabilities
from carcli.data.strata import Strata
from carcli.randomization import methods
from carcli.seam import allocation_work, work_of
from carcli.spec.scheme import MINIMIZATION, Scheme, whole_ratio

# A counter is the margin of factor 0, 1, ..., or one of these two.
OVERALL = -2
STRATUM = -1
_LARGEST_WEIGHT = 1000


@dataclass(frozen=True)
class Rule:
    """A design applied to a set of strata."""

    scheme: Scheme
    strata: Strata
    probabilities: Probabilities | None = None

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.scheme.ratio)

    @cached_property
    def arm_of_slot(self) -> Ints:
        """The arm of each slot. A slot is an arm together with a sub-study, a block size or a virtual arm."""
        arms = np.arange(self.arms)
        if self.probabilities:
            return np.tile(arms, self.probabilities.joint.shape[1])
        if self.scheme.method == "strpb":
            return np.tile(arms, len(self.scheme.block_sizes))
        return arms if self.scheme.method == "cr" else np.repeat(arms, self.scheme.ratio)  # equal virtual arms

    @cached_property
    def targets(self) -> Floats:
        """The target allocation proportions (strata, arms), which take no account of earlier patients."""
        ratio = np.array(self.scheme.ratio)
        return self.probabilities.by_arm if self.probabilities else np.tile(ratio / ratio.sum(), (len(self.strata), 1))

    @cached_property
    def _weights(self) -> tuple[int, ...]:
        """The weights as whole numbers, so that ties are exact. With features they are capped, to prevent overflow."""
        weights = whole_ratio((*self.scheme.weights, *(measured.weight for measured in self.scheme.measurements)))
        if self.scheme.measurements and max(weights) > _LARGEST_WEIGHT:
            return tuple(-(-weight * _LARGEST_WEIGHT // max(weights)) for weight in weights)
        return weights

    @cached_property
    def counters(self) -> dict[int, int]:
        """The weight of each imbalance that the design tracks: overall, within the stratum, or on a factor's margin.

        With continuous covariates the weights are scaled up, so that an indicator counts as a feature of one unit.
        """
        if not self.scheme.adaptive:
            return {}
        unit = UNIT**2 if self.scheme.measurements else 1
        of_counters = self._weights[: len(self.scheme.weights)]
        return {counter: weight * unit for counter, weight in enumerate(of_counters, OVERALL) if weight}

    @cached_property
    def feature_weights(self) -> Ints:
        """The weight of each feature of the continuous covariates, whose sums are the last rows of the state."""
        return np.repeat(np.array(self._weights[len(self.scheme.weights) :], np.intp), 2)

    @cached_property
    def rows(self) -> Ints:
        """The rows of the state that a patient in each stratum reads and updates, (strata, counters)."""
        strata = self.strata
        start = 0
        rows = np.empty((len(strata), len(self.counters)), np.intp)
        for position, counter in enumerate(self.counters):
            if counter == OVERALL:
                level = np.zeros(len(strata), int)
            else:
                level = np.arange(len(strata)) if counter == STRATUM else strata.members[:, counter]
            rows[:, position] = start + level
            start += level.max() + 1
        return rows

    def new_state(self) -> Ints:
        """The design's counts before any patient is allocated."""
        width = self.arms + 2 if self.scheme.method == "strpb" else len(self.arm_of_slot)
        return np.zeros((int(self.rows.max(initial=0)) + 1 + len(self.feature_weights), width), np.int64)


@dataclass(frozen=True)
class Allocation:
    """Each patient's slot and arm, and the probabilities with which the arm was drawn."""

    slot: Ints  # (R, n)
    arm: Ints
    probabilities: Floats  # (R, n, arms) if asked for


def allocate(
    rule: Rule,
    stratum: Ints,
    uniforms: Floats,
    features: Ints | None = None,
    *,
    with_probabilities: bool = False,
    given: Ints | None = None,
    state: Ints | None = None,
) -> Allocation:
    """Allocate R trials in patient order, from each patient's stratum and uniform number, both (R, n).

    `features` (R, features, n) are those of the design's continuous covariates. `given` fixes the slots of the first
    patients. Allocation continues from the counts in `state`, and updates them.
    """
    scheme = rule.scheme
    trials, n = stratum.shape
    patients = (np.asarray(stratum, np.intp), uniforms, np.asarray(() if given is None else given, np.intp))
    state = rule.new_state() if state is None else state
    probabilities = np.zeros((trials, n, rule.arms) if with_probabilities else (0, 0, 0))
    with work_of(allocated=allocation_work(trials, n, trials)):
        if scheme.method in MINIMIZATION:
            arm_of = tuple(rule.arm_of_slot.tolist())
            weights = tuple(rule.counters.values())
            features = np.ascontiguousarray(np.empty((trials, 0, n)) if features is None else features, np.intp)
            assert features.shape[1] == len(rule.feature_weights)
            measured = (features, rule.feature_weights)
            p = scheme.written.p
            slots = methods.minimization(*patients, arm_of, weights, rule.rows, *measured, p, state, probabilities)
        elif scheme.method == "strpb":
            blocks = np.outer(np.array(scheme.block_sizes) // sum(scheme.ratio), scheme.ratio)
            slots = methods.permuted_blocks(*patients, blocks, state, probabilities)
        elif scheme.method == "urn":
            urn = scheme.written.urn
            slots = methods.urn(*patients, rule.arm_of_slot, urn.initial, urn.added, state, probabilities)
        else:
            slots = methods.independent(*patients, _cumulative(rule))
            probabilities = rule.targets[stratum] if with_probabilities else probabilities
    return Allocation(slots, slots if len(rule.arm_of_slot) == rule.arms else rule.arm_of_slot[slots], probabilities)


def _cumulative(rule: Rule) -> Floats:
    by_slot = rule.probabilities.joint.reshape(len(rule.strata), -1) if rule.probabilities else rule.targets
    running = by_slot.cumsum(axis=1)
    return np.where(running >= running[:, -1:], 1.0, running)  # rounding must not leave room for a closed arm
