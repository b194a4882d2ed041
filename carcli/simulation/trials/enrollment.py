"""One stage of a batch of simulated trials: patients arrive, are allocated, and respond."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carcli.arrays import Floats, Ints, per_patient, transposed
from carcli.data.frame import Frame
from carcli.data.measurements import read_features
from carcli.data.sample import Assignment
from carcli.inference.variance.covariances import Randomization
from carcli.randomization.imbalance import bootstrap_of_sample
from carcli.randomization.rule import Rule, allocate
from carcli.simulation.patients.patient_model import strata_of
from carcli.simulation.setting import Setting
from carcli.spec.sections.analysis import BootstrapSettings

BASELINE, RESPONSE, TIES, TIMING = range(4)  # a stage's random streams


@dataclass(frozen=True)
class Arrivals:
    """A stage's patients before allocation, in order of entry. Every analysis gets the same ones."""

    key: tuple[int, ...]  # of its random streams
    frame: Frame
    stratum: Ints
    uniforms: Floats
    entry: Floats
    features: Ints | None

    def of(self, rows: Ints) -> "Arrivals":
        """The patients of these trials alone."""
        if len(rows) == len(self.stratum):
            return self
        features = None if self.features is None else self.features[rows]
        return Arrivals(
            self.key, self.frame.indexed(rows), self.stratum[rows], self.uniforms[rows], self.entry[rows], features
        )


@dataclass(frozen=True)
class Enrolled:
    frame: Frame
    assignment: Assignment
    arm: Ints  # among the spec's arms
    uniforms: Floats
    entry: Floats
    rules: list[Rule]  # one for all replicates, or one for each

    def of(self, rows: Ints) -> "Enrolled":
        """Some of the trials, which share one rule."""
        return self if len(rows) == len(self.arm) else self._indexed(rows)

    def first(self, patients: Ints) -> "Enrolled":
        """Only the first so many (R,) have entered. Later patients had no part in their allocation."""
        shorter = self._indexed(np.s_[:, : patients.max()])
        entered = np.arange(patients.max()) < patients[:, None]
        return replace(shorter, assignment=replace(shorter.assignment, entered=entered))

    def _indexed(self, index: Any) -> "Enrolled":
        whole = self.assignment
        features = None if whole.features is None else transposed(transposed(whole.features)[index])
        assignment = replace(whole, arm=whole.arm[index], stratum=whole.stratum[index], features=features)
        return Enrolled(
            self.frame.indexed(index), assignment, self.arm[index], self.uniforms[index], self.entry[index], self.rules
        )


def arrivals(setting: Setting, key: tuple[int, ...], shape: tuple[int, int]) -> Arrivals:
    """Draws the baseline of (R, n) patients, and the random numbers that will allocate them."""
    random = setting.stream(*key, BASELINE)
    frame = setting.model.baseline(random, shape)
    entry = np.broadcast_to(0.0, shape)
    if setting.plans[0].schedule.is_monitored:
        frame, entry = setting.model.in_order_of_entry(frame, random)
    rule = setting.first_rule
    stratum = strata_of(frame, rule, setting.spec)
    return Arrivals(key, frame, stratum, random.random(shape), entry, read_features(frame, rule.scheme))


def enroll(setting: Setting, waiting: Arrivals, positions: Ints) -> Enrolled:
    """Allocate among the arms at `positions`, (1, arms) or (R, arms), and draw the responses."""
    spec = setting.spec
    stratum = waiting.stratum
    by_ratio = {rule.scheme.ratio: rule for arms, rule in setting.rules.items() if len(arms) == positions.shape[1]}
    first_rule, *other_rules = by_ratio.values()
    allocation = allocate(first_rule, stratum, waiting.uniforms, waiting.features)
    arm = allocation.arm
    rules = [first_rule]
    if other_rules:  # the arms kept differ in their ratio
        rules = [by_ratio[setting.rules[tuple(kept)].scheme.ratio] for kept in positions.tolist()]
        for other in other_rules:
            arm = np.where(
                [[rule is other] for rule in rules],
                allocate(other, stratum, waiting.uniforms, waiting.features).arm,
                arm,
            )
    probabilities = first_rule.probabilities
    is_every_arm = positions.shape[1] == len(spec.arms)
    labels = spec.arms if is_every_arm else (spec.arms[0], *(f"kept {k}" for k in range(1, positions.shape[1])))
    substudy = allocation.slot // len(labels) if probabilities and probabilities.substudies else None
    is_estimated = spec.design.propensity == "estimated"
    assignment = Assignment(
        labels, arm, stratum, first_rule.strata, probabilities, substudy, is_estimated, features=waiting.features
    )
    among_all = arm if is_every_arm else per_patient(positions, arm)
    frame = setting.model.respond(waiting.frame, among_all, setting.stream(*waiting.key, RESPONSE), substudy)
    return Enrolled(frame, assignment, among_all, waiting.uniforms, waiting.entry, rules)


def randomization_of(setting: Setting, enrolled: Enrolled, bootstrap: BootstrapSettings) -> Randomization:
    """With the setting's shared bootstraps, of the nearest size, or if it has none with one for each trial."""
    rules = enrolled.rules
    stratum = enrolled.assignment.stratum
    scheme = rules[0].scheme
    patients = enrolled.assignment.everyone.sum(axis=1)
    if not scheme.adaptive:
        return Randomization(scheme)
    shared = [candidate for (*_, settings), candidate in setting.bootstraps.items() if settings == bootstrap]
    if shared:
        has_ratio = np.array(
            [[candidate.rule.scheme.ratio == rule.scheme.ratio for candidate in shared] for rule in rules]
        )
        distance = np.where(has_ratio, np.abs(patients[:, None] - [candidate.patients for candidate in shared]), np.inf)
        used, of_replicate = np.unique(distance.argmin(axis=1), return_inverse=True)
        return Randomization(scheme, [shared[position] for position in used], of_replicate if len(used) > 1 else None)
    is_independent = bootstrap.pmf == "independent"
    features = enrolled.assignment.features
    each = [
        bootstrap_of_sample(
            rule,
            stratum[r, :n],
            is_independent,
            bootstrap.replicates,
            bootstrap.seed,
            None if features is None else features[r, :, :n],
        )
        for r, (rule, n) in enumerate(zip(rules * (len(stratum) // len(rules)), patients, strict=True))
    ]
    return Randomization(scheme, each, np.arange(len(each)))
