"""Whether a trial with cohorts did what each earlier interim asked for. They are replayed through the same test."""

import numpy as np

from carcli.analysis.deciding.whole_trial import claims_of
from carcli.analysis.trial import Trial
from carcli.errors import listed
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.sequential_test import Statistics
from carcli.spec.plan import Plan


def _after(stage: int, statistics: Statistics) -> Statistics:
    return {name: analyses[:stage] for name, analyses in statistics.items()}


def sizes_asked(trial: Trial, statistics: Statistics) -> tuple[int, ...]:
    """The size that the plan, or the interim before it, asks of each cohort so far. It is empty without `sizes`."""
    test = trial.tests[0]
    sizes = trial.schedule.cohort_sizes[: len(trial.stages)]
    cohorts = statistics.get(test.leader.name, ())
    if not trial.schedule.adaptation.resize or len(cohorts) < trial.schedule.count:
        return sizes
    before = _after(len(cohorts) - 1, statistics)
    resized = test.next_size(before, claims_of(test, before), cohorts[-1].present, trial.setup.scheme.ratio)
    return (*sizes[:-1], resized.item())


def interim_test(trial: Trial, statistics: Statistics, plan: Plan) -> ClosedTest | None:
    """The test by which this plan decided the first interim, at the level that it held then.

    There is none if another plan decided, or if the arms held different levels and those had a say.
    """
    test = trial.test_of(plan)
    if plan is not test.leader or not plan.schedule.chooses_arms:
        return None
    (weights,) = claims_of(test, _after(1, statistics)).weight.get(plan.name, np.ones((1, 1)))
    level_matters = plan.schedule.efficacy or plan.schedule.adaptation.resize
    return None if level_matters and np.ptp(weights) else test.closed_tests[plan.name].at(weights.max())


def check_interims(trial: Trial, statistics: Statistics) -> None:
    """Warns of ties at each interim so far, and of arms that went on against the rule."""
    test = trial.tests[0]
    plan = test.leader
    if not plan.schedule.chooses_arms or plan.name not in statistics:
        return
    arms = np.array(trial.spec.arms[1:])
    for stage in range(1, min(len(statistics[plan.name]), plan.schedule.count - 1) + 1):
        following = trial.stages[min(stage, len(trial.stages) - 1)]
        went_on = np.isin(np.arange(1, len(arms) + 1), following.positions)
        so_far = _after(stage, statistics)
        monitoring = test.monitor(so_far, went_on[None].astype(float))  # so either side of a tie follows the rule
        chosen = monitoring[plan.name]
        if chosen.tied.any():
            message = f"{' and '.join(arms[chosen.tied[0]])} are tied at the interim. Either choice follows the rule."
            trial.notices.add("tied_selection", trial.sentence(trial.stages[stage - 1], plan, message))
        if stage == len(trial.stages):
            continue
        (rejected,) = claims_of(test, so_far).rejected.get(plan.name, np.zeros_like(chosen.harm))
        if (crossed := rejected & went_on).any() or chosen.futile.item():
            what = (
                f"{listed(arms[crossed])} had crossed the efficacy" if crossed.any() else "it had crossed the futility"
            )
            message = f"The trial went on after stage {stage}, though {what} boundary. The closed test stays valid."
            trial.notices.add("after_boundary", message)
        if (harmful := chosen.harm[0] & went_on).any():
            message = f"{listed(arms[harmful])} went on after stage {stage}, though it crossed the harm boundary."
            trial.notices.add("after_boundary", message)
        if ((chosen.selected[0] != went_on) & ~rejected).any():
            message = (
                f"Stage {stage + 1} went on with {listed(arms[went_on])}, where the spec's rule picks "
                f"{listed(arms[chosen.selected[0]])}. The closed test is valid either way."
            )
            trial.notices.add("selection_differs", message)
