"""One stage of a batch of simulated trials: patients arrive, are allocated, and respond."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Floats, Ints, per_patient
from carcli.data.frame import Frame
from carcli.data.sample import Assignment
from carcli.inference.variance import Randomization
from carcli.randomization.imbalance import bootstrap_of_sample
from carcli.randomization.kernel import Rule, allocate
from carcli.simulation.model import strata_of
from carcli.simulation.setting import Setting
from carcli.spec.sections.analysis import BootstrapSettings

BASELINE, RESPONSE, TIES = range(3)  # a stage's random streams


@dataclass(frozen=True)
class Arrivals:
    """A stage's patients before allocation. Every analysis gets the same ones."""

    key: tuple[int, ...]  # of its random streams
    frame: Frame
    stratum: Ints
    uniforms: Floats


@dataclass(frozen=True)
class Enrolled:
    frame: Frame
    assignment: Assignment
    arm: Ints  # among the spec's arms
    uniforms: Floats
    rules: list[Rule]  # one for all replicates, or one for each


def arrivals(setting: Setting, key: tuple[int, ...], shape: tuple[int, int]) -> Arrivals:
    random = setting.stream(*key, BASELINE)
    frame = setting.model.baseline(random, shape)
    return Arrivals(key, frame, strata_of(frame, setting.first_rule, setting.spec), random.random(shape))


def enroll(setting: Setting, waiting: Arrivals, positions: Ints) -> Enrolled:
    """Allocate among the arms at `positions`, (1, arms) or (R, arms), and draw the responses."""
    spec, stratum = setting.spec, waiting.stratum
    by_ratio = {rule.scheme.ratio: rule for arms, rule in setting.rules.items() if len(arms) == positions.shape[1]}
    first_rule, *other_rules = by_ratio.values()
    allocation = allocate(first_rule, stratum, waiting.uniforms)
    arm, rules = allocation.arm, [first_rule]
    if other_rules:  # the arms kept differ in their ratio
        rules = [by_ratio[setting.rules[tuple(kept)].scheme.ratio] for kept in positions.tolist()]
        for other in other_rules:
            arm = np.where([[rule is other] for rule in rules], allocate(other, stratum, waiting.uniforms).arm, arm)
    probabilities, is_every_arm = first_rule.probabilities, positions.shape[1] == len(spec.arms)
    labels = spec.arms if is_every_arm else (spec.arms[0], *(f"kept {k}" for k in range(1, positions.shape[1])))
    substudy = allocation.slot // len(labels) if probabilities and probabilities.substudies else None
    is_estimated = spec.design.propensity == "estimated"
    assignment = Assignment(labels, arm, stratum, first_rule.strata, probabilities, substudy, is_estimated)
    among_all = arm if is_every_arm else per_patient(positions, arm)
    frame = setting.model.respond(waiting.frame, among_all, setting.stream(*waiting.key, RESPONSE))
    return Enrolled(frame, assignment, among_all, waiting.uniforms, rules)


def randomization_of(setting: Setting, enrolled: Enrolled, bootstrap: BootstrapSettings) -> Randomization:
    """With the setting's shared bootstraps if it has them, and otherwise with one for each trial."""
    rules, stratum = enrolled.rules, enrolled.assignment.stratum
    scheme, n = rules[0].scheme, stratum.shape[1]
    if not scheme.adaptive:
        return Randomization(scheme)
    if (scheme.ratio, n, bootstrap) in setting.bootstraps:
        return Randomization(scheme, [setting.bootstraps[rule.scheme.ratio, n, bootstrap] for rule in rules])
    trials = zip(rules * (len(stratum) // len(rules)), stratum, strict=True)
    is_independent = bootstrap.pmf == "independent"
    return Randomization(
        scheme, [bootstrap_of_sample(*trial, is_independent, bootstrap.replicates, bootstrap.seed) for trial in trials]
    )
