"""Whether a stage has finished. A verdict on part of one is an unplanned look, which the error rate does not cover."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, xlogy

from carcli.analysis.trial import Trial
from carcli.arrays import Bools, Numbers
from carcli.data.sample import Sample
from carcli.inference.sequential.timing import ENOUGH
from carcli.spec.plan import Plan

_FEWEST_OUTCOMES = 0.5  # as a share of the patients; any fewer are not ordinary dropout
_MOST_DROPOUT = 1 / 3  # among the latest patients, a larger share without an outcome may be still to come
_BY_CHANCE = 1e-5  # for any one place at which that share seems to rise


def shortfall(trial: Trial, plan: Plan, samples: Sequence[Sample], planned: int | None) -> str | None:
    """How the last of these stages falls short of its plan, if it does. That is also added to the warnings."""
    counts_its_outcomes = plan.schedule.is_monitored and plan.missing.outcome != "failure"
    if trial.stage_complete or plan.only_describes or counts_its_outcomes:
        return None
    sample = samples[-1]
    number = len(samples)
    randomized = sample.lost.size
    lost = int(sample.lost.sum())
    awaited = _pipeline_patients([(stage.lost[stage.lost | stage.observed]) for stage in samples])
    awaited *= randomized / sample.eligible.sum()
    remedy = "If it has ended for a reason unrelated to the results, run analyze with --stage-complete."
    if not plan.schedule.has_cohorts:
        if randomized - awaited < ENOUGH * randomized:
            message = (
                f"the latest patients lack {plan.column} far more often than the rest. If their outcomes are still to "
                f"come, this is an unplanned look, which the error rate does not cover. {remedy}"
            )
            trial.notices.add("outcomes_pending", trial.sentence(None, plan, message))
        return None
    problem = f"stage {number} has {randomized:,} {f'of its {planned:,} planned ' if planned else ''}patients"
    if randomized >= ENOUGH * (planned or randomized):
        has_most = not planned or (sample.observed & ~sample.lost).sum() >= _FEWEST_OUTCOMES * sample.eligible.sum()
        if randomized - awaited >= ENOUGH * (planned or randomized) and has_most:
            return None
        problem += f", but {lost:,} of them have no {plan.column}"
    trial.notices.add(
        "stage_incomplete", trial.sentence(None, plan, f"there is no verdict, because {problem}. {remedy}")
    )
    return problem


def _pipeline_patients(lacks_by_stage: Sequence[Bools]) -> float:
    """How many of the last stage's patients, in order of enrollment, seem to have an outcome still to come.

    If the latest patients all lack an outcome, those are the pipeline patients. A few early outcomes must not hide
    them, so a change point is also sought, after which outcomes are lacking far more often than before. The patients
    after it who lack one, less those whom ordinary dropout explains, are then counted too.
    """
    lacks = np.concatenate(lacks_by_stage)
    in_last_stage = len(lacks_by_stage[-1])
    at_end = min(len(lacks) - 1 - np.flatnonzero(~lacks).max(initial=-1), in_last_stage)
    later = np.arange(1, min(in_last_stage, len(lacks) - 1) + 1)
    if not len(later):
        return float(at_end)
    later_lacking = np.cumsum(lacks[::-1])[: len(later)]
    earlier = len(lacks) - later
    earlier_lacking = lacks.sum() - later_lacking
    gain = _log_likelihood(later_lacking, later) + _log_likelihood(earlier_lacking, earlier)
    gain -= _log_likelihood(lacks.sum(keepdims=True), np.array([len(lacks)]))
    excess = later_lacking - later * earlier_lacking / earlier
    is_rise = (2 * gain > chdtri(1, _BY_CHANCE)) & (excess > 0) & (later_lacking > _MOST_DROPOUT * later)
    return float(max(at_end, excess[np.where(is_rise, gain, -1).argmax()] if is_rise.any() else 0))


def _log_likelihood(lacking: Numbers, patients: Numbers) -> Numbers:
    return xlogy(lacking, lacking / patients) + xlogy(patients - lacking, 1 - lacking / patients)
