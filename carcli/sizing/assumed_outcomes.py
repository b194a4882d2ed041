"""Outcomes for the simulation that confirms a size, with the assumed distribution in each arm.

A patient has a standard normal, part of which comes from the baseline, and the outcome is its quantile. So the
covariates change no arm's distribution. A count's mean is log-linear in that part instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from carcli.sizing.assumed import VALUES, Assumed
from carcli.sizing.assumed_baseline import Drawn, as_constant, in_expression
from carcli.sizing.fixed_design import explained_dispersion
from carcli.sizing.formula import Size
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Assume

_NORMALS = ndtri((np.arange(2000) + 0.5) / 2000)
_BETWEEN_VISITS = 0.5  # the correlation of what the baseline does not explain


@dataclass(frozen=True)
class OutcomeModel:
    """One analysis's."""

    plan: Plan  # as it is analysed
    assumed: Assumed
    size: Size
    explaining: Sequence[Drawn]
    columns: tuple[str, ...]  # at each visit
    at: int

    @property
    def parameter(self) -> str:
        return f"{self.plan.column}_{self.assumed.kind.removesuffix('s')}"

    def scenarios(self) -> tuple[list[float], list[float]]:
        """The parameter in each arm: with every effect at the margin, and as assumed."""
        assumed = self.assumed
        null = assumed.with_effects([assumed.margin] * len(assumed.effects)) if self.size.units else assumed
        return [_short(value) for value in getattr(null.given, assumed.kind)], list(
            map(_short, getattr(assumed.given, assumed.kind))
        )

    def expressions(self) -> dict[str, str]:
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
        """The outcome comes last."""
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
        """With looks, each of them cuts the follow-up."""
        outcome = self.plan.outcome
        ends = [f"max({self.size.duration:.6g} - uniform(0, {self.assumed.given.accrual or 0:g}), 0)"]
        ends = self._until_dropout(*([] if self.plan.looks or math.isnan(self.size.duration) else ends)) or ["1e100"]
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
            variance = min(math.log1p(explained) / self._seen, math.log1p(dispersion))
            mean += f" * exp({variance**0.5:.6g} * {self._score} - {variance / 2:.6g})"
            dispersion = (1 + dispersion) / math.exp(variance) - 1
        count = f"negative_binomial({mean}, {1 / dispersion:.6g})" if dispersion > 1e-9 else f"poisson({mean})"
        return drawn | {column: count}

    @property
    def _score(self) -> str:
        """A standard normal, to which each explaining column adds alike."""
        total = " + ".join(in_expression(column.latent) for column in self.explaining)
        return total if len(self.explaining) == 1 else f"({total}) / sqrt({len(self.explaining)})"

    @property
    def _seen(self) -> float:
        return float(np.mean([column.seen for column in self.explaining]))

    def _normal(self, noise: str) -> str:
        if not (explained := self.assumed.given.explained):
            return noise
        share = min(explained / self._seen / self._linear_share, 0.999)
        return f"({share**0.5:.6g} * {self._score} + {(1 - share) ** 0.5:.6g} * {noise})"

    @property
    def _linear_share(self) -> float:
        """Of the variance of a patient's influence: the part that is linear in their normal."""
        influence = _NORMALS
        if self.assumed.kind == "proportions":
            p = np.dot(self.assumed.shares, self.assumed.given.proportions)
            return float(np.exp(-(ndtri(p) ** 2)) / (2 * np.pi) / (p * (1 - p)))
        if self.assumed.is_timed:  # the martingale residual, if all are followed alike
            end = -math.log1p(-min(self.size.units / (self.size.n or 1) / self.assumed.with_outcome, 0.999))
            time = -np.log(ndtr(_NORMALS))
            influence = (time <= end) - np.minimum(time, end)
        return float(np.corrcoef(influence, _NORMALS)[0, 1] ** 2)


def _short(value: float) -> float:
    return float(f"{value:.10g}")


def _least(expressions: list[str]) -> str:
    return expressions[0] if len(expressions) == 1 else f"min({', '.join(expressions)})"


def _labelled(condition: str, event: str | None) -> str:
    if event in (None, "1"):
        return condition
    return f"where({condition}, {as_constant(str(event))}, {as_constant('1' if event == '0' else f'not {event}')})"


def without_effect(plan: Plan, ratio: tuple[int, ...]) -> Assumed:
    """Stands in for an outcome of which nothing is assumed, so that the spec can be simulated."""
    kind = VALUES[plan.outcome_type.name]
    alike = (0.5 if kind == "proportions" else 1.0,) * len(ratio)
    given = Assume(sd=1, dispersion=0, median=plan.horizon or 1).model_copy(update={kind: alike})
    return Assumed(plan, given, ratio)


def graded(plan: Plan) -> str:
    """An ordinal outcome with no effect."""
    levels = plan.outcome.levels
    grade = f"floor(uniform(0, {len(levels) or 5}))"
    return f"choose({grade}, {', '.join(map(as_constant, levels))})" if levels else grade
