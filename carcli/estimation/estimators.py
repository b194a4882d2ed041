"""The table of estimators. A new one is a module and an entry here."""

from collections.abc import Callable

import numpy as np

from carcli.data.sample import Sample
from carcli.estimation.cox_score import cox_score
from carcli.estimation.dr_wls import dr_wls
from carcli.estimation.estimate import Estimate
from carcli.estimation.glm import Solver
from carcli.estimation.kaplan_meier import kaplan_meier
from carcli.estimation.logrank import logrank
from carcli.estimation.platform import platform
from carcli.estimation.standardized import standardized
from carcli.spec.plan import PLATFORM_ESTIMATORS, Plan

ESTIMATORS: dict[str, Callable[[Sample, Plan, Solver], Estimate]] = {
    "standardized": standardized,
    "dr_wls": dr_wls,
    "logrank": logrank,
    "cox_score": cox_score,
    "kaplan_meier": kaplan_meier,
    **dict.fromkeys(PLATFORM_ESTIMATORS, platform),
}


def estimate(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    with np.errstate(all="ignore"):  # a replicate that cannot be computed is listed among the failures
        return ESTIMATORS[plan.estimator](sample, plan, solver)
