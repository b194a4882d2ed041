"""The re-randomization test: keep the patients, their order and their outcomes, and allocate again."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.errors import SpecError
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_compiled import fit_compiled
from carcli.inference.contrasts import contrasts, extremeness
from carcli.randomization.kernel import allocate
from carcli.spec.models import VARIANCES

_BATCH_PATIENTS = 100_000
_TIE = 1e-6  # a statistic this close to the observed one is as extreme; the two fits agree far more closely


def rerandomization_rows(result: StageResult, trial: Trial) -> Iterator[Row]:
    plan, assignment, rule = result.plan, result.stage.assignment, result.stage.rule
    total = plan.inference.rerandomizations
    if not total:
        return
    if (result.sample.analysed != result.sample.observed).any() and plan.pairs:
        raise SpecError(
            plan.key("inference", "rerandomizations"), "needs the outcomes of every sub-study. Remove this key."
        )
    z = result.contrasts.deciding.z
    observed, random = extremeness(z, plan) - _TIE, np.random.default_rng([plan.inference.bootstrap.seed, 1])
    own, largest, failed = np.zeros(z.shape), np.zeros(z.shape), 0
    batch = max(1, _BATCH_PATIENTS // max(assignment.arm.size, len(assignment.strata) * rule.arms))
    for done in range(0, total, batch):
        stratum = np.repeat(assignment.stratum, min(batch, total - done), axis=0)
        allocation = allocate(rule, stratum, random.random(stratum.shape))
        substudy = None if assignment.substudy is None else allocation.slot // rule.arms
        again = replace(assignment, arm=allocation.arm, stratum=stratum, substudy=substudy)
        found = contrasts(estimate(result.sample.reallocated(again), plan, fit_compiled), again, result.design, plan)
        # An allocation that cannot be analysed counts as extreme, which keeps the test valid.
        is_tested = found.usable[..., None] & ~np.isnan(found.deciding.z)
        statistic = np.where(is_tested, extremeness(found.deciding.z, plan), np.inf)
        own += (statistic >= observed).sum(axis=1, keepdims=True)
        largest += (statistic.max(axis=2, keepdims=True) >= observed).sum(axis=1, keepdims=True)
        failed += int((~is_tested[plan.deciding].all(axis=1)).sum())
    if failed:
        message = f"{failed:,} of {total:,} re-randomizations could not be analysed, and count against the effect."
        trial.notices.add("failed_rerandomizations", trial.sentence(result.stage, plan, message))
    p, adjusted = (np.where(np.isnan(z), np.nan, (1 + count) / (1 + total))[:, 0] for count in (own, largest))
    for k, (v, variance) in product(range(z.shape[2]), enumerate(VARIANCES)):
        yield result.row(
            test="rerandomization",
            **result.names(k),
            variance=variance,
            z=z[v, 0, k],
            p=p[v, k],
            p_dunnett=adjusted[v, k],
            p_mc_se=np.sqrt(p[v, k] * (1 - p[v, k]) / total),
            p_dunnett_mc_se=np.sqrt(adjusted[v, k] * (1 - adjusted[v, k]) / total),
        )
