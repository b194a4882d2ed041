"""One batch of simulated trials, taken through the same estimation, inference and decision rule as a real one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from carcli.arrays import Bools, Ints
from carcli.data.sample import build_sample
from carcli.estimation.estimate import Finding, marked
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_compiled import fit_compiled
from carcli.inference.contrasts import contrasts
from carcli.inference.evidence import Evidence, evidence_of
from carcli.inference.rules import rule_of
from carcli.inference.small_samples import small_sample
from carcli.inference.variance import Randomization
from carcli.simulation.enrollment import TIES, Arrivals, Enrolled, arrivals, enroll, randomization_of
from carcli.simulation.setting import Setting
from carcli.simulation.truth import Truth
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import BootstrapSettings, Variance

_BATCH_PATIENTS = 125_000  # larger batches spread the cost of each NumPy call, until they fall out of the cache
_MOST_IN_BATCH = 250


@dataclass(frozen=True)
class StageRun:
    """Every replicate is simulated, but only those that `reached` this stage count."""

    enrolled: Enrolled
    patients: int
    reached: Bools  # (R,)
    evidence: dict[Variance, Evidence]
    at_truth: dict[Variance, Evidence]  # of the effects against their true values; empty if there are no effects
    failures: dict[Variance, tuple[Finding, ...]]
    is_small: Bools  # (R,): too small for even `corrected` to be sure of its level


@dataclass(frozen=True)
class Trials:
    """One analysis of a batch."""

    plan: Plan
    stages: list[StageRun]
    futile: Bools  # (R,): it stopped at an interim

    def usable(self, variance: Variance) -> Bools:
        """(R,): each stage that it reached has this variance, and each interim the deciding one."""
        usable = np.ones_like(self.futile)
        for stage in self.stages:
            usable &= stage.evidence[variance].usable | ~stage.reached
        for stage in self.stages[:-1]:
            usable &= stage.evidence[self.plan.variance].usable | ~stage.reached
        return usable


def batch_size(setting: Setting) -> int:
    """It fixes which random numbers a replicate gets, so it depends on the setting alone."""
    rule = setting.first_rule
    return int(np.clip(_BATCH_PATIENTS // max(*setting.sizes, len(rule.strata) * rule.arms), 1, _MOST_IN_BATCH))


def run_batch(setting: Setting, batch: int) -> Iterator[Trials]:
    """The analyses share their patients, and the first stage's allocation too."""
    waiting = [arrivals(setting, (batch, stage), (batch_size(setting), n)) for stage, n in enumerate(setting.sizes)]
    first = enroll(setting, waiting[0], np.arange(len(setting.spec.arms))[None])

    @cache
    def first_design(bootstrap: BootstrapSettings) -> Randomization:
        return randomization_of(setting, first, bootstrap)

    for plan, truth in zip(setting.plans, setting.truths, strict=True):
        everyone = np.ones(batch_size(setting), bool)
        opening = _analysed(first, first_design(plan.inference.bootstrap), plan, truth, None, everyone)
        yield _continued(setting, plan, truth, opening, waiting)


def _continued(setting: Setting, plan: Plan, truth: Truth, first: StageRun, waiting: list[Arrivals]) -> Trials:
    rule, stages, futile = rule_of(plan), [first], np.zeros_like(first.reached)
    for before, arriving in pairwise(waiting):
        latest = stages[-1].evidence[plan.variance]
        priority = setting.stream(*before.key, TIES).random(latest.z.shape)
        decision = rule.decide([stage.evidence[plan.variance] for stage in stages], priority)
        futile |= decision.futile & stages[-1].reached
        kept = np.nonzero(decision.selected)[1].reshape(len(futile), -1)
        enrolled = enroll(setting, arriving, np.column_stack([np.zeros(len(kept), np.intp), kept + 1]))
        design = randomization_of(setting, enrolled, plan.inference.bootstrap)
        stages.append(_analysed(enrolled, design, plan, truth, kept, stages[-1].reached & latest.usable & ~futile))
    return Trials(plan, stages, futile)


def _analysed(
    enrolled: Enrolled, design: Randomization, plan: Plan, truth: Truth, kept: Ints | None, reached: Bools
) -> StageRun:
    sample = build_sample(enrolled.frame, plan, enrolled.assignment)
    found = contrasts(estimate(sample, plan, fit_compiled), enrolled.assignment, design, plan)
    return StageRun(
        enrolled,
        enrolled.arm.shape[1],
        reached,
        {variance: evidence_of(tests, plan, kept) for variance, tests in found.under.items()},
        {
            variance: evidence_of(tests, plan, kept, truth.value)
            for variance, tests in found.under.items()
            if tests.effects
        },
        {variance: tests.failures for variance, tests in found.under.items()},
        marked(small_sample(found, sample, plan), len(reached)),
    )
