"""One batch of simulated trials, taken through the same estimation and inference as a real one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carcli.analysis.two_stages import interim
from carcli.arrays import Bools, Floats, Ints, per_patient
from carcli.data.frame import Frame
from carcli.data.sample import Assignment, build_sample
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_compiled import fit_compiled
from carcli.inference.contrasts import Contrasts, contrasts
from carcli.inference.variance import Randomization
from carcli.randomization.imbalance import bootstrap_of_sample
from carcli.randomization.kernel import Rule, allocate
from carcli.simulation.model import strata_of
from carcli.simulation.setting import Setting
from carcli.spec.plan import Plan

_BATCH_PATIENTS = 125_000  # larger batches spread the cost of each NumPy call, until they fall out of the cache
_MOST_IN_BATCH = 250
_BASELINE, _RESPONSE, _TIES = 0, 1, 2


@dataclass(frozen=True)
class Arrivals:
    """A stage's patients before allocation. Every analysis gets the same ones."""

    stage: int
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


@dataclass(frozen=True)
class Trials:
    """One analysis of a batch. The last three fields are for trials with stages."""

    plan: Plan
    stages: list[Enrolled]
    results: list[Contrasts]
    stage1_p: Floats | None = None
    kept: Ints | None = None
    futile: Bools | None = None


def batch_size(setting: Setting) -> int:
    """It fixes which random numbers a replicate gets, so it depends on the setting alone."""
    rule = setting.first_rule
    return int(np.clip(_BATCH_PATIENTS // max(*setting.sizes, len(rule.strata) * rule.arms), 1, _MOST_IN_BATCH))


def _arrivals(setting: Setting, batch: int, stage: int, replicates: int) -> Arrivals:
    random, shape = setting.stream(batch, stage, _BASELINE), (replicates, setting.sizes[stage])
    frame = setting.model.baseline(random, shape)
    return Arrivals(stage, frame, strata_of(frame, setting.first_rule, setting.spec), random.random(shape))


def run_batch(setting: Setting, batch: int, replicates: int | None = None) -> Iterator[Trials]:
    waiting = [
        _arrivals(setting, batch, stage, replicates or batch_size(setting)) for stage in range(len(setting.sizes))
    ]
    first, stages = _enroll(setting, batch, waiting[0], np.arange(len(setting.spec.arms))[None]), setting.spec.stages
    designs: dict[object, Randomization] = {}
    for plan in setting.plans:
        if plan.inference.bootstrap not in designs:
            designs[plan.inference.bootstrap] = _design(setting, first, plan)
        result = _analyse(first, plan, designs[plan.inference.bootstrap])
        if stages is None:
            yield Trials(plan, [first], [result])
            continue
        p, kept, futile = interim(
            result, plan, stages, setting.stream(batch, 0, _TIES).random(result.deciding.value.shape)
        )
        second = _enroll(setting, batch, waiting[1], np.column_stack([np.zeros(len(kept), int), kept + 1]))
        yield Trials(
            plan, [first, second], [result, _analyse(second, plan, _design(setting, second, plan))], p, kept, futile
        )


def _enroll(setting: Setting, batch: int, waiting: Arrivals, positions: Ints) -> Enrolled:
    """Allocate among the arms at `positions`, (1, arms) or (R, arms), and draw the responses."""
    spec, stratum = setting.spec, waiting.stratum
    by_ratio = {rule.scheme.ratio: rule for arms, rule in setting.rules.items() if len(arms) == positions.shape[1]}
    rules = list(by_ratio.values())
    allocation = allocate(rules[0], stratum, waiting.uniforms)
    arm = allocation.arm
    if len(rules) > 1:  # the arms kept differ in their ratio
        rules = [by_ratio[setting.rules[tuple(own)].scheme.ratio] for own in positions.tolist()]
        for other in list(by_ratio.values())[1:]:
            arm = np.where([[rule is other] for rule in rules], allocate(other, stratum, waiting.uniforms).arm, arm)
    chances, is_every_arm = rules[0].chances, positions.shape[1] == len(spec.arms)
    labels = spec.arms if is_every_arm else (spec.arms[0], *(f"kept {k}" for k in range(1, positions.shape[1])))
    substudy = allocation.slot // len(labels) if chances and chances.substudies else None
    assignment = Assignment(
        labels, arm, stratum, rules[0].strata, chances, substudy, spec.design.propensity == "estimated"
    )
    actual = arm if is_every_arm else per_patient(positions, arm)
    frame = setting.model.respond(waiting.frame, actual, setting.stream(batch, waiting.stage, _RESPONSE))
    return Enrolled(frame, assignment, actual, waiting.uniforms, rules)


def _analyse(enrolled: Enrolled, plan: Plan, design: Randomization) -> Contrasts:
    sample = build_sample(enrolled.frame, plan, enrolled.assignment)
    return contrasts(estimate(sample, plan, fit_compiled), enrolled.assignment, design, plan)


def _design(setting: Setting, enrolled: Enrolled, plan: Plan) -> Randomization:
    rules, own, stratum = enrolled.rules, plan.inference.bootstrap, enrolled.assignment.stratum
    scheme, n = rules[0].scheme, stratum.shape[1]
    if not scheme.adaptive:
        return Randomization(scheme)
    if (scheme.ratio, n, own) in setting.bootstraps:
        return Randomization(scheme, [setting.bootstraps[rule.scheme.ratio, n, own] for rule in rules])
    each = zip(rules * (len(stratum) // len(rules)), stratum, strict=True)
    return Randomization(
        scheme, [bootstrap_of_sample(*trial, own.pmf == "independent", own.replicates, own.seed) for trial in each]
    )
