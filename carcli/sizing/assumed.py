"""One analysis, together with everything that is assumed about its outcome."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from carcli.errors import KeyPath
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Assume, Dropout

VALUES = {"continuous": "means", "binary": "proportions", "count": "rates", "time_to_event": "hazard_ratios"}


@dataclass(frozen=True)
class Scale:
    """A link function, its inverse and its derivative. An effect is a difference on this scale."""

    of: Callable[[float], float]
    inverse: Callable[[float], float]
    slope: Callable[[float], float]


_SCALES = {
    "identity": Scale(float, float, lambda _: 1.0),
    "log": Scale(math.log, math.exp, lambda mean: 1 / mean),
    "logit": Scale(lambda p: math.log(p / (1 - p)), lambda x: 1 / (1 + math.exp(-x)), lambda p: 1 / (p * (1 - p))),
}


@dataclass(frozen=True)
class Assumed:
    """A plan, its checked `assume` section and the allocation ratio. The formulas read nothing else."""

    plan: Plan  # the hazard ratio stands in for an estimand at a horizon
    given: Assume
    ratio: tuple[int, ...]
    weight: float = 1.0  # the part of alpha at which it is sized
    efficiency: float = 1.0  # the relative efficiency of a design that has no formula, against the nearest formula

    def changed(self, **keys: Any) -> "Assumed":
        """Returns a copy with other values for these keys of `assume`."""
        return replace(self, given=self.given.model_copy(update=keys))

    def key(self, name: str) -> KeyPath:
        """Returns the path in the spec of a key of `assume`, for an error message."""
        return self.plan.key("assume", name)

    @property
    def alpha(self) -> float:
        """The significance level at which the analysis is sized, one-sided or two-sided as the plan is."""
        return self.plan.alpha * self.weight

    @property
    def tail(self) -> float:
        """The one-sided significance level at which the analysis is sized."""
        return self.plan.tail * self.weight

    @property
    def rule(self) -> StoppingRule:
        """The boundaries that `analyze` and `simulate` will apply, at this alpha weight."""
        return ClosedTest.of(self.plan).at(self.weight).rule

    @property
    def kind(self) -> str:
        """The key of `assume` that holds each arm's value, such as `means`."""
        return VALUES[self.plan.outcome_type.name]

    @property
    def values(self) -> tuple[float, ...]:
        """Each arm's value as the analysis will see it, after any lost outcomes have been counted as failures."""
        values: tuple[float, ...] = getattr(self.given, self.kind)
        if self.plan.missing.outcome != "failure":
            return values
        return tuple(p * (1 - self.lost) + self.lost * (self.plan.outcome.better == "lower") for p in values)

    @property
    def allocation(self) -> tuple[float, ...]:
        """Each arm's proportion of the patients."""
        return tuple(places / sum(self.ratio) for places in self.ratio)

    @property
    def scale(self) -> Scale:
        """The scale on which the effect is a difference."""
        return _SCALES["log" if self.is_timed else self.plan.measure.scale]

    @property
    def is_timed(self) -> bool:
        """Whether the outcome is a time to event, so that its information is counted in events."""
        return self.plan.outcome_type.is_censored

    @property
    def margin(self) -> float:
        """The effect under the null hypothesis, on the scale of the estimate."""
        return self.plan.inference.margin

    @property
    def effects(self) -> list[float]:
        """Each experimental arm's effect against the control, on the scale of the estimate."""
        control, *others = map(self.scale.of, self.values)
        return [value - control for value in others]

    @property
    def side(self) -> int:
        """It is +1 if the test looks for an effect above the margin, and -1 if it looks for one below."""
        if self.plan.outcome.better:
            return self.plan.direction
        return 1 if max((effect - self.margin for effect in self.effects), key=abs) > 0 else -1

    def with_effects(self, effects: list[float]) -> "Assumed":
        """Returns a copy in which the control is unchanged, and the analysis would see these effects."""
        control = self.values[0]
        seen = [control, *(self.scale.inverse(self.scale.of(control) + effect) for effect in effects)]
        if self.plan.missing.outcome == "failure":
            seen = [(p - self.lost * (self.plan.outcome.better == "lower")) / (1 - self.lost) for p in seen]
        return self.changed(**{self.kind: tuple(seen)})

    @property
    def under_null(self) -> "Assumed":
        """The same assumptions with every arm's effect at the margin."""
        return self.with_effects([self.margin] * (len(self.ratio) - 1))

    @property
    def shows_benefit(self) -> bool:
        """Whether some arm's effect is on the good side of the margin."""
        return max(self.side * (effect - self.margin) for effect in self.effects) > 1e-12

    @property
    def is_possible(self) -> bool:
        """Whether every proportion lies between 0 and 1, and every rate or hazard ratio is positive."""
        values = getattr(self.given, self.kind)
        return self.kind == "means" or all(
            0 < value < (1 if self.kind == "proportions" else math.inf) for value in values
        )

    @property
    def lost(self) -> float:
        """The proportion of outcomes that are lost. It is 0 if dropout is given as a hazard."""
        return self.given.dropout if isinstance(self.given.dropout, float) else 0.0

    @property
    def with_outcome(self) -> float:
        """The proportion of patients who are analysed."""
        return 1.0 if self.plan.missing.outcome == "failure" else 1 - self.lost

    @property
    def dropout_hazard(self) -> float:
        """The constant hazard of dropout, or 0 if dropout is not given by a time."""
        dropout = self.given.dropout
        return -math.log1p(-dropout.share) / dropout.by if isinstance(dropout, Dropout) else 0.0

    @property
    def unexplained(self) -> float:
        """The factor by which covariate adjustment, and any calibration to a simulation, multiply the variance."""
        return (1 - (self.given.explained or 0)) / self.efficiency

    @property
    def hazards(self) -> list[float]:
        """Each arm's constant hazard of the event."""
        assert self.given.median
        return [ratio * math.log(2) / self.given.median for ratio in self.values]
