"""What a reader of a named analysis checks: proportional hazards, and the strata that say nothing."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from carcli.analysis.stage_result import Row, StageResult
from carcli.estimation.coefficients.cox import hazard_checks


def hazard_rows(result: StageResult) -> Iterator[Row]:
    with np.errstate(all="ignore"):
        checks = hazard_checks(result.sample, result.plan) if result.plan.estimator.name == "cox" else []
    for term, statistic, df in checks:
        yield result.row(variable=term, statistic=statistic, df=df, p=chdtrc(df, statistic))


def strata_rows(result: StageResult) -> Iterator[Row]:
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
