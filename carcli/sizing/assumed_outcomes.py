"""Outcomes for the simulation that confirms a size, with the assumed distribution in each arm.

Each patient has a latent standard normal, part of which comes from the baseline, and the outcome is the matching
quantile of the arm's distribution. So the covariates change no arm's distribution. For a count, the mean is
log-linear in the baseline part instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.sizing.assumed import VALUES, Assumed
from carcli.sizing.assumed_baseline import BaselineColumn, as_constant, in_expression
from carcli.sizing.fixed_design import explained_dispersion
from carcli.sizing.formula import Size
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Assume

_NORMALS = ndtri((np.arange(2000) + 0.5) / 2000)
_BETWEEN_VISITS = 0.5  # the correlation of what the baseline does not explain


@dataclass(frozen=True)
class OutcomeModel:
    """Writes the expressions that draw one analysis's outcome."""

    plan: Plan  # as it is analysed
    assumed: Assumed
    size: Size
    explaining: Sequence[BaselineColumn]
    columns: tuple[str, ...]  # the outcome's column at each visit
    at: int  # the position of the visit that is analysed

    @property
    def parameter(self) -> str:
        """The name of the scenarios' parameter that holds each arm's mean, proportion, rate or hazard ratio."""
        return f"{self.plan.column}_{self.assumed.kind.removesuffix('s')}"

    def values(self, under_null: bool = False) -> list[float]:
        """The parameter in each arm: as assumed, or with every effect at the margin."""
        assumed = self.assumed.under_null if under_null and self.size.units else self.assumed
        return [float(f"{value:.10g}") for value in getattr(assumed.given, assumed.kind)]

    def expressions(self) -> dict[str, str]:
        """The entries of `simulation.response` for this outcome, in the order in which they are drawn."""
        drawn = {}
        noise = "normal(0, 1)"
        if len(self.columns) > 1:
            drawn[self._name("patient")] = "normal(0, 1)"
            noise = (
                f"({_BETWEEN_VISITS**0.5:.6g} * {self._use('patient')} + normal(0, {(1 - _BETWEEN_VISITS) ** 0.5:.6g}))"
            )
        if self.assumed.lost:
            drawn[self._name("stays")] = "uniform(0, 1)"
        for visit, column in enumerate(self.columns):
            *helpers, (_, outcome) = self._drawn(column, self._normal(noise)).items()
            lost = self.assumed.lost * min((visit + 1) / (self.at + 1), 1)
            seen = f"where({self._use('stays')} >= {lost:.6g}, {outcome}, missing)" if lost else outcome
            drawn |= dict(helpers) | {column: seen}
        return drawn

    def _name(self, suffix: str) -> str:
        return f"{self.plan.column}_{suffix}"

    def _use(self, suffix: str) -> str:
        return in_expression(self._name(suffix))

    def _drawn(self, column: str, normal: str) -> dict[str, str]:
        """The expressions for the outcome at one visit. The outcome's own comes last."""
        value = in_expression(self.parameter)
        if self.assumed.kind == "means":
            return {column: f"{value} + {self.assumed.given.sd:.6g} * {normal}"}
        if self.assumed.kind == "proportions":
            return {column: _labelled(f"normal_cdf({normal}) < {value}", self.plan.outcome.event)}
        return self._time(normal, value) if self.assumed.is_timed else self._count(column, value)

    def _until_dropout(self, *limits: str) -> list[str]:
        hazard = self.assumed.dropout_hazard
        return [*limits, *[f"exponential({hazard:.6g})"] * bool(hazard)]

    def _time(self, normal: str, ratio: str) -> dict[str, str]:
        """The expressions for a time to event. With looks, follow-up is open-ended, because each look cuts it."""
        outcome = self.plan.outcome
        ends = [f"max({self.size.duration:.6g} - uniform(0, {self.assumed.given.accrual or 0:g}), 0)"]
        is_open_ended = self.plan.schedule.is_monitored or math.isnan(self.size.duration)
        ends = self._until_dropout(*([] if is_open_ended else ends)) or ["1e100"]
        event, end = self._use("event"), self._use("end")
        status = f"{event} > {end}" if outcome.censor_column else _labelled(f"{event} <= {end}", outcome.event)
        return {
            self._name("event"): f"-log(normal_cdf({normal})) / ({self.assumed.hazards[0]:.6g} * {ratio})",
            self._name("end"): _least(ends),
            str(outcome.event_column or outcome.censor_column): status,
            self.plan.column: f"min({event}, {end})",
        }

    def _count(self, column: str, rate: str) -> dict[str, str]:
        given = self.assumed.given
        exposure = self.plan.outcome.exposure
        drawn = {exposure: _least(self._until_dropout(f"{given.follow_up or 1:g}"))} if exposure else {}
        mean = f"{rate} * {in_expression(exposure)}" if exposure and self.plan.measure.needs_exposure else rate
        dispersion = given.dispersion or 0
        if explained := explained_dispersion(self.assumed):
            variance = min(math.log1p(explained) / self._r_squared, math.log1p(dispersion))
            mean += f" * exp({variance**0.5:.6g} * {self._score} - {variance / 2:.6g})"
            dispersion = (1 + dispersion) / math.exp(variance) - 1
        count = f"negative_binomial({mean}, {1 / dispersion:.6g})" if dispersion > 1e-9 else f"poisson({mean})"
        return drawn | {column: count}

    @property
    def _score(self) -> str:
        """The prognostic score: a standard normal to which each explaining column adds equally."""
        total = " + ".join(in_expression(column.latent) for column in self.explaining)
        return total if len(self.explaining) == 1 else f"({total}) / sqrt({len(self.explaining)})"

    @property
    def _r_squared(self) -> float:
        return float(np.mean([column.r_squared for column in self.explaining]))

    def _normal(self, noise: str) -> str:
        if not (explained := self.assumed.given.explained):
            return noise
        from_baseline = min(explained / self._r_squared / self._linear_proportion, 0.999)
        return f"({from_baseline**0.5:.6g} * {self._score} + {(1 - from_baseline) ** 0.5:.6g} * {noise})"

    @property
    def _linear_proportion(self) -> float:
        """The proportion of the variance of a patient's influence value that is linear in their latent normal."""
        influence = _NORMALS
        if self.assumed.kind == "proportions":
            # A lost outcome that counts as a failure is part of the variance, and no covariate predicts it.
            p = np.dot(self.assumed.allocation, self.assumed.given.proportions)
            analysed = np.dot(self.assumed.allocation, self.assumed.values)
            covariance = (1 - self.assumed.lost) / self.assumed.with_outcome * np.exp(-(ndtri(p) ** 2) / 2)
            return float(covariance**2 / (2 * np.pi) / (analysed * (1 - analysed)))
        if self.assumed.is_timed:  # the martingale residual, if all are followed alike
            end = -math.log1p(-min(self.size.units / (self.size.n or 1) / self.assumed.with_outcome, 0.999))
            time = -np.log(ndtr(_NORMALS))
            influence = (time <= end) - np.minimum(time, end)
        return float(np.corrcoef(influence, _NORMALS)[0, 1] ** 2)


def _least(expressions: list[str]) -> str:
    return expressions[0] if len(expressions) == 1 else f"min({', '.join(expressions)})"


def _labelled(condition: str, event: str | None) -> str:
    if event in (None, "1"):
        return condition
    return f"where({condition}, {as_constant(str(event))}, {as_constant('1' if event == '0' else f'not {event}')})"


def without_effect(plan: Plan, ratio: tuple[int, ...]) -> Assumed:
    """Assumptions of no effect for an outcome that has none, so that the spec can still be simulated."""
    kind = VALUES[plan.outcome_type.name]
    alike = (0.5 if kind == "proportions" else 1.0,) * len(ratio)
    given = Assume(sd=1, dispersion=0, median=plan.horizon or 1).model_copy(update={kind: alike})
    return Assumed(plan, given, ratio)


def ordinal_without_effect(plan: Plan) -> str:
    """The expression for an ordinal outcome whose levels are equally common in every arm."""
    levels = plan.outcome.levels
    grade = f"floor(uniform(0, {len(levels) or 5}))"
    return f"choose({grade}, {', '.join(map(as_constant, levels))})" if levels else grade
