"""One analysis of one stage of a real trial: a batch of one, with failures raised and warnings kept."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from carcli.analysis.trial import Stage, Trial
from carcli.arrays import Floats, Ints
from carcli.data.sample import Sample
from carcli.errors import AnalysisError, listed, quoted
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import Diagnostic, Estimate
from carcli.estimation.models.fit_statsmodels import fit_statsmodels
from carcli.inference.contrasts import Contrasts, contrasts
from carcli.inference.sequential.stage_statistics import Analyses, StageStatistics, only_z, statistics_of
from carcli.inference.sequential.surrogate import with_unseen
from carcli.inference.sequential.timing import Timing
from carcli.inference.small_samples import beyond_the_exact_test, small_sample
from carcli.inference.variance.covariances import Randomization
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance

Row = dict[str, Any]
_CAUSES = {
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
        self.cause = cause
        self.stage = stage


@dataclass(frozen=True)
class StageResult:
    plan: Plan
    stage: Stage
    sample: Sample
    design: Randomization
    contrasts: Contrasts
    timing: Timing | None = None  # of a look

    @property
    def comparisons(self) -> Ints:
        """Which of the trial's comparisons this stage has."""
        return (
            np.array(self.stage.positions[1:]) - 1
            if self.plan.schedule.has_cohorts
            else np.arange(len(self.plan.pairs))
        )

    def with_estimate(self, fitted: Estimate) -> "StageResult":
        """The result for another estimate of the same patients, which may have a replicate for each imputation."""
        assignment = self.stage.assignment.repeated(len(fitted.value))
        return replace(self, contrasts=contrasts(fitted, assignment, self.design, self.plan))

    def row(self, **columns: Any) -> Row:
        """A row of a result table, led by the analysis and the stage."""
        return {"analysis": self.plan.name, "stage": self.stage.number, **columns}

    def rows(self, columns: dict[Variance, list[Row]], **leading: Any) -> Iterator[Row]:
        """A row for each comparison and variance, from `by_comparison` under each variance."""
        arms = self.stage.assignment.arms
        for k, pair in enumerate(self.contrasts.estimate.comparisons):
            for variance, by_pair in columns.items():
                yield self.row(
                    **leading, arm=arms[pair.arm], reference=arms[pair.reference], variance=variance, **by_pair[k]
                )


def by_comparison(**columns: NDArray[Any]) -> list[Row]:
    """Where a batch of one becomes plain values: arrays (1, K) or (1, K, m) to K rows of numbers or tuples."""
    plain = [
        [tuple(cell) if isinstance(cell, list) else cell for cell in batch[0].tolist()] for batch in columns.values()
    ]
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*plain, strict=True)]


def statistics_in(results: list[StageResult], variance: Variance, nulls: Floats | None = None) -> Analyses:
    """One plan's statistics at every analysis so far: of its deciding test, or against other `nulls`."""
    plan = results[0].plan
    analyses = [statistics_of(result.contrasts.under[variance], plan, result.comparisons, nulls) for result in results]
    for number, result in enumerate(results):
        if result.stage.unseen:
            unseen = np.isin(np.arange(1, len(plan.pairs) + 1), result.stage.unseen)[None]
            analyses[number] = with_unseen(analyses[number], unseen, results[0].design.scheme.ratio)
    return with_held_looks(plan, analyses[0], results[0].timing) if results[0].timing else analyses


def with_held_looks(plan: Plan, latest: StageStatistics | None, timing: Timing) -> Analyses:
    """The trial's earlier looks, of which at most z is known, and then this one, which may have no statistics."""
    replicates = len(latest.z) if latest else 1
    information, spending_time = (part.repeat(replicates, 0) for part in (timing.information, timing.spending_time))
    held = [*plan.schedule.held]
    analyses = []
    for count, was_due in enumerate(~np.isnan(timing.information[0]), 1):
        z = held.pop(0).z if was_due and held else None
        is_last = timing.is_last.item() if count == information.shape[1] else plan.schedule.has_ended and not held
        then = Timing(information[:, :count], spending_time[:, :count], np.full(replicates, is_last))
        analyses.append(only_z(np.full((replicates, len(plan.pairs)), z, float), plan.direction, then))
    return [*analyses[:-1], replace(latest, timing=then)] if latest else analyses


def stage_result(plan: Plan, stage: Stage, sample: Sample, design: Randomization) -> StageResult:
    """Estimates one plan on one stage's patients, and tests it under every variance."""
    fitted = estimate(sample, plan, fit_statsmodels)
    return StageResult(plan, stage, sample, design, contrasts(fitted, stage.assignment, design, plan))


def checked(trial: Trial, result: StageResult) -> StageResult:
    """Raises Uncomputable if the deciding variance has no test, and warns of every lesser doubt."""
    plan = result.plan
    stage = result.stage
    under = result.contrasts.under
    fitted = result.contrasts.estimate

    def warn(code: str, message: str) -> None:
        trial.notices.add(code, trial.sentence(stage, plan, message))

    def uncomputable(code: str, message: str) -> Uncomputable:
        """No warning is shown if nothing can be computed, so the error itself names a visit that may be the cause."""
        if rare := stage.tables[plan.name].rare_visits:
            stray = f"the visit {listed(map(quoted, rare))} may be unscheduled: list the scheduled ones in data.visits."
            message = f"{stray} With it, {message}"
        return Uncomputable(trial.sentence(stage, plan, message), code, stage.number)

    if failures := _that_occurred(under[plan.variance].failures):
        raise uncomputable(failures[0].code, failures[0].message)
    warnings = _that_occurred(
        (*fitted.warnings, *fitted.failures, *beyond_the_exact_test(result.contrasts, result.sample, plan))
    )
    for warning in (*warnings, *_that_occurred(small_sample(result.contrasts, result.sample, plan))[:1]):
        warn(warning.code, warning.message)
    for gap in _that_occurred(result.contrasts.gaps):
        warn("effect_undefined", f"an effect is left blank, because {gap.message}")
    # Under separation the means are worth reporting even if nothing can be tested.
    may_go_untested = not plan.schedule.chooses_arms and any(warning.code == "separation" for warning in warnings)
    for variance, tests in under.items():
        if tests.usable.item() or _that_occurred(tests.failures):
            continue
        message = f"the {variance} variance is not positive: {_why_not_positive(result, variance)}"
        if variance == plan.variance and not may_go_untested:
            raise uncomputable("variance_not_positive", message)
        warn("variance_not_positive", f"{message} Its rows are left blank.")
    return result


def _why_not_positive(result: StageResult, variance: Variance) -> str:
    under = result.contrasts.under
    if under["conventional"].usable.item():
        return _CAUSES[variance]
    cause = "the outcome varies too little within arms"
    if result.plan.measure.compares_ranks:
        cause = "the arms hardly overlap"
    if under["corrected"].usable.item():
        return f"{cause}. Use inference.variance: corrected, whose test needs none."
    if result.sample.covariates.names:
        return f"{cause}, or the model fits it too closely. Use fewer covariates."
    return f"{cause}. Check the outcome's column."


def _that_occurred(diagnostics: tuple[Diagnostic, ...]) -> list[Diagnostic]:
    return [diagnostic for diagnostic in diagnostics if diagnostic.where.item()]
