"""The re-randomization test: keep the patients, their order and their outcomes, and allocate again."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from carcli import progress
from carcli.analysis.stage_result import Row, StageResult, by_comparison
from carcli.analysis.trial import Trial
from carcli.errors import SpecError
from carcli.estimation.dispatch import estimate
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.inference.contrasts import Contrasts, contrasts, extremeness
from carcli.randomization.rule import allocate
from carcli.seam import allocation_work, work_of
from carcli.spec.sections.analysis import Variance

_BATCH_PATIENTS = 100_000
_TIE = 1e-6  # a statistic this close to the observed one is as extreme; the two fits agree far more closely


def rerandomization_rows(result: StageResult, trial: Trial) -> Iterator[Row]:
    """Each comparison's re-randomization p-value under each variance, if the plan asks for the test.

    Of B new allocations, let b give a statistic at least as extreme as the observed one. Then p = (1 + b) / (1 + B).
    The p-value that allows for several arms counts the most extreme of each allocation's statistics.
    """
    plan = result.plan
    total = result.plan.inference.rerandomizations
    if not total:
        return iter(())
    if (result.sample.analysed != result.sample.observed).any() and plan.in_platform:
        problem = "needs the outcomes of every sub-study. Remove this key."
        raise SpecError(plan.key("inference", "rerandomizations"), problem)
    observed = {variance: tests.deciding.z(0.0) for variance, tests in result.contrasts.under.items()}
    as_extreme, largest_as_extreme = (
        {variance: np.zeros(z.shape) for variance, z in observed.items()} for _ in range(2)
    )
    failed = 0
    for reallocated in _reallocations(result, total):
        for variance, tests in reallocated.under.items():
            # An allocation that cannot be analysed counts as extreme, which keeps the test valid.
            z = tests.deciding.z(0.0)
            is_tested = tests.usable[:, None] & ~np.isnan(z)
            statistic = np.where(is_tested, extremeness(z, plan), np.inf)
            threshold = extremeness(observed[variance], plan) - _TIE
            as_extreme[variance] += (statistic >= threshold).sum(axis=0)
            largest_as_extreme[variance] += (statistic.max(axis=1, keepdims=True) >= threshold).sum(axis=0)
            failed += int((~is_tested.all(axis=1)).sum()) if variance == plan.variance else 0
    if failed:
        message = f"{failed:,} of {total:,} re-randomizations could not be analysed, and count against the effect."
        trial.notices.add("failed_rerandomizations", trial.sentence(result.stage, plan, message))

    def columns(variance: Variance) -> list[Row]:
        z = observed[variance]
        p, adjusted = (
            np.where(np.isnan(z), np.nan, (1 + count[variance]) / (1 + total))
            for count in (as_extreme, largest_as_extreme)
        )
        p_error, adjusted_error = (np.sqrt(value * (1 - value) / total) for value in (p, adjusted))
        return by_comparison(
            z=z, p=p, p_dunnett=adjusted, p_mc_se=p_error, p_dunnett_mc_se=adjusted_error, df=np.full(z.shape, np.nan)
        )

    return result.rows({variance: columns(variance) for variance in observed}, test="rerandomization")


def _reallocations(result: StageResult, total: int) -> Iterator[Contrasts]:
    plan = result.plan
    assignment = result.stage.assignment
    rule = result.stage.rule
    random = np.random.default_rng([plan.inference.bootstrap.seed, 1])
    batch = max(1, _BATCH_PATIENTS // max(assignment.arm.size, len(assignment.strata) * rule.arms))
    for done in range(0, total, batch):
        progress.report("Re-randomizing", done, total)
        again = assignment.repeated(min(batch, total - done))
        with work_of(
            allocated=allocation_work(total, assignment.arm.size, batch), analysed=total * assignment.arm.size
        ):
            allocation = allocate(rule, again.stratum, random.random(again.stratum.shape), again.features)
            substudy = None if assignment.substudy is None else allocation.slot // rule.arms
            again = replace(again, arm=allocation.arm, substudy=substudy)
            fitted = estimate(result.sample.reallocated(again), plan, fit_by_scoring)
            reallocated = contrasts(fitted, again, result.design, plan)
        yield reallocated
    progress.report("Re-randomizing", total, total)
