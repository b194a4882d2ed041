"""Whether a stage has finished. A verdict on part of one is an unplanned look, which the error rate does not cover."""

import numpy as np

from carcli.analysis.trial import Stage, Trial
from carcli.data.sample import Sample
from carcli.spec.plan import Plan

ENOUGH = 0.9  # of the planned size
_FEWEST_OUTCOMES = 0.5  # as a share of the patients; any fewer are not ordinary dropout


def shortfall(trial: Trial, plan: Plan, stage: Stage, sample: Sample, planned: int | None) -> str | None:
    """How the stage falls short of its plan, if it does. That is also added to the warnings."""
    if trial.stage_complete or planned is None:
        return None
    randomized = len(stage.table)
    last_outcome = np.flatnonzero(sample.observed[0]).max(initial=0)
    awaited = int(sample.lost[0, last_outcome:].sum())  # the latest patients, none of whom has an outcome yet
    problem = f"stage {stage.number} has {randomized:,} of its {planned:,} planned patients"
    if randomized >= ENOUGH * planned:
        if (
            randomized - awaited >= ENOUGH * planned
            and sample.observed.sum() >= _FEWEST_OUTCOMES * sample.eligible.sum()
        ):
            return None
        problem += f", but {int(sample.lost.sum()):,} of them have no {plan.column}"
    remedy = "If it has ended for a reason unrelated to the results, run analyze with --stage-complete."
    trial.notices.add("stage_incomplete", f"There is no verdict, because {problem}. {remedy}")
    return problem
