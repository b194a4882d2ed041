"""One analysis of one stage of a real trial: a batch of one, with failures raised and warnings kept."""

from dataclasses import dataclass
from typing import Any

from carcli.analysis.trial import Stage, Trial
from carcli.data.sample import Sample
from carcli.errors import AnalysisError
from carcli.estimation.estimate import Finding
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_statsmodels import fit_statsmodels
from carcli.inference.contrasts import Contrasts, contrasts
from carcli.inference.variance import Randomization
from carcli.spec.models import VARIANCES
from carcli.spec.plan import Plan

Row = dict[str, Any]
_CAUSES = {
    "conventional": (
        "the outcome varies too little within arms, or the model fits it too closely. Use fewer covariates."
    ),
    "robust": (
        "the stratum-by-arm cells are too small, or hardly vary inside. "
        "Use inference.variance: corrected or conventional."
    ),
    "corrected": (
        "the strata explain almost all of the outcome. Use inference.variance: conventional, or adjust for the strata."
    ),
}


class Uncomputable(AnalysisError):
    """One analysis cannot be computed. The others still can."""

    def __init__(self, message: str, cause: str, stage: int) -> None:
        super().__init__(message)
        self.cause, self.stage = cause, stage


@dataclass(frozen=True)
class StageResult:
    plan: Plan
    stage: Stage
    sample: Sample
    design: Randomization
    contrasts: Contrasts

    def row(self, **columns: Any) -> Row:
        return {"analysis": self.plan.name, "stage": self.stage.number, **columns}

    def names(self, comparison: int) -> Row:
        pair, arms = self.contrasts.estimate.comparisons[comparison], self.stage.assignment.arms
        return {"arm": arms[pair.arm], "reference": arms[pair.reference]}


def analyse_stage(trial: Trial, plan: Plan, stage: Stage, sample: Sample, design: Randomization) -> StageResult:
    def stop_at(failures: tuple[Finding, ...]) -> None:
        for failure in failures:
            if failure.where[0]:
                raise Uncomputable(trial.sentence(stage, plan, failure.message), failure.code, stage.number)

    fitted = estimate(sample, plan, fit_statsmodels)
    stop_at(fitted.failures)
    result = contrasts(fitted, stage.assignment, design, plan)
    stop_at(result.failures)
    warnings = [warning for warning in fitted.warnings if warning.where[0]]
    for warning in warnings:
        trial.notices.add(warning.code, trial.sentence(stage, plan, warning.message))
    explained = False
    for gap in result.gaps:
        if gap.where[0] and not (explained and gap.code == "not_converged"):
            explained = True
            trial.notices.add(
                "effect_undefined", trial.sentence(stage, plan, f"an effect is left blank, because {gap.message}")
            )
    # Under separation the means are worth reporting even if nothing can be tested.
    may_go_untested = not trial.spec.stages and any(warning.code == "separation" for warning in warnings)
    for variance, usable in zip(VARIANCES, result.usable[:, 0], strict=True):
        if usable:
            continue
        cause = _CAUSES[variance if result.usable[0, 0] else "conventional"]
        message = trial.sentence(stage, plan, f"the {variance} variance is not positive: {cause}")
        if variance == plan.inference.variance and not may_go_untested:
            raise Uncomputable(message, "variance_not_positive", stage.number)
        trial.notices.add("variance_not_positive", f"{message} Its rows are left blank.")
    return StageResult(plan, stage, sample, design, result)
