"""Whether a trial with cohorts did what each earlier interim asked for. They are replayed through the same test."""

import numpy as np

from carcli.analysis.deciding.whole_trial import claims_of
from carcli.analysis.trial import Trial
from carcli.errors import listed
from carcli.inference.sequential.sequential_test import Statistics
from carcli.spec.plan import Plan


def _after(stage: int, statistics: Statistics) -> Statistics:
    return {name: analyses[:stage] for name, analyses in statistics.items()}


def planned_size(trial: Trial, statistics: Statistics, plan: Plan, number: int) -> int | None:
    """The size that the plan, or the interim before it, asks of this cohort. The primary analysis sets the size."""
    sizes = plan.schedule.cohort_sizes
    if not sizes or number == 1 or plan is not trial.plans[0] or not plan.schedule.adaptation.resize:
        return sizes[number - 1] if sizes else None
    test = trial.tests[0]
    before = _after(number - 1, statistics)
    went_on = statistics[plan.name][number - 1].present
    return test.next_size(before, claims_of(test, before), went_on, trial.setup.scheme.ratio).item()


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
