"""What a real trial's visits must have, and a sign that dropouts' outcomes were carried forward."""

import numpy as np

from carcli.analysis.trial import Stage, Trial
from carcli.data.outcome_checks import outcome_doubts
from carcli.data.sample import Sample
from carcli.data.visits import Visits
from carcli.errors import SpecError, quoted
from carcli.spec.plan import Plan


def checked_sample(trial: Trial, plan: Plan, stage: Stage) -> Sample:
    """The plan's sample, with warnings of doubtful outcomes. An arm with none at the analysed visit is refused."""
    sample = stage.sample(plan)
    for code, message in outcome_doubts(stage.tables[plan.name], plan, sample, trial.spec.derive):
        trial.notices.add(code, trial.sentence(stage, plan, message))
    if sample.visits is None:
        return sample
    (seen,) = sample.visits.seen
    is_whole_trial = stage.number == 1 and not (plan.subset or trial.schedule.is_monitored)  # or the fit says so
    for k, arm in enumerate(stage.assignment.arms) if is_whole_trial else ():
        if not seen[stage.assignment.arm[0] == k, plan.at].any():
            key = ("data", "visits") if trial.spec.data.visit else plan.key("outcome", "earlier")
            problem = f"no patient in arm {quoted(arm)} has an outcome at {quoted(plan.visits[plan.at])}"
            raise SpecError(key, f"{problem}, so its mean there is unknown. Check the data, or analyse another visit.")
    if _seems_carried_forward(sample.visits):
        message = (
            f"the last two visits have the same {plan.column} far more often than the first two, as if values were "
            "carried forward. If they were, the result rests on made-up outcomes: leave them blank."
        )
        trial.notices.add("carried_forward", trial.sentence(stage, plan, message))
    return sample


def _seems_carried_forward(visits: Visits) -> bool:
    """Values at either end of the scale do not count, since patients stay there."""
    (outcomes,) = visits.outcomes
    (seen,) = visits.seen
    is_inside = (
        seen & (outcomes > outcomes[seen].min(initial=np.inf)) & (outcomes < outcomes[seen].max(initial=-np.inf))
    )
    repeats = (is_inside[:, 1:] & (outcomes[:, 1:] == outcomes[:, :-1]) & seen[:, :-1]).sum(axis=0)
    return bool(repeats[-1] > 2 * repeats[0] + 3 * np.sqrt(repeats[0] + repeats[-1]))
