"""What a reader of a named analysis checks: proportional hazards, and the strata that say nothing."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.estimation.coefficients.cox import hazard_checks
from carcli.spec.plan import Plan

NOT_PROPORTIONAL = 0.01  # the level of the warning, and so how often proportional hazards get it


def hazard_rows(trial: Trial, result: StageResult) -> Iterator[Row]:
    """Grambsch and Therneau's test, wherever the estimand is a hazard ratio. It warns if that of the arms drifts.

    The log-rank's hazard ratio is marginal, so its check has no covariates.
    """
    plan = result.plan
    if plan.measure.name != "log_hazard_ratio":
        return
    with np.errstate(all="ignore"):
        checks = hazard_checks(
            result.sample.unadjusted() if plan.estimator.name == "logrank" else result.sample, ties=plan.model.ties
        )
    for term, statistic, df in checks:
        p = chdtrc(df, statistic)
        yield result.row(variable=term, statistic=statistic, df=df, p=p)
        if term == "arm" and p < NOT_PROPORTIONAL:
            trial.notices.add(
                "hazards_not_proportional", trial.sentence(result.stage, plan, _not_proportional(plan, p))
            )


def _not_proportional(plan: Plan, p: float) -> str:
    summary, measure = "The difference in restricted mean survival", "rmst_difference"
    if plan.outcome.competing:
        summary, measure = "The difference in cumulative incidence", "incidence_difference"
    return (
        f"the hazard ratio seems to change with time (p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}), so one ratio is "
        "an average that depends on the follow-up, and its test can miss a difference between curves that cross. "
        f"{summary} does not assume proportional hazards. "
        f"Add it as a further analysis, with estimand: {{measure: {measure}, horizon: ...}}."
    )


def strata_rows(result: StageResult) -> Iterator[Row]:
    """For each comparison that pools 2 by 2 tables, how many strata lack an arm, have no events or have only events."""
    arms = result.stage.assignment.arms
    for pair in result.contrasts.estimate.comparisons:
        if tables := pair.tables:
            patients = tables.n1 + tables.n0
            events = tables.events1 + tables.events0
            has_both = tables.weight > 0
            yield result.row(
                arm=arms[pair.arm],
                reference=arms[pair.reference],
                strata=int((patients > 0).sum()),
                with_one_arm=int(((patients > 0) & ~has_both).sum()),
                patients_left_out=int(patients[~has_both].sum()),
                without_events=int((has_both & (events == 0)).sum()),
                with_only_events=int((has_both & (events == patients)).sum()),
            )
