"""One analysis with all that is assumed of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from carcli.errors import KeyPath
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Assume, Dropout

VALUES = {"continuous": "means", "binary": "proportions", "count": "rates", "time_to_event": "hazard_ratios"}


@dataclass(frozen=True)
class Scale:
    """On which an effect is a difference."""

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
    plan: Plan  # at the level that it starts with. An estimand at a horizon is stood in for by the hazard ratio
    given: Assume
    ratio: tuple[int, ...]
    efficiency: float = 1.0  # of a design that has no formula, against this nearest one

    def changed(self, **keys: Any) -> "Assumed":
        return replace(self, given=self.given.model_copy(update=keys))

    def key(self, name: str) -> KeyPath:
        return self.plan.key("assume", name)

    @property
    def kind(self) -> str:
        """The key that has each arm's value."""
        return VALUES[self.plan.outcome_type.name]

    @property
    def values(self) -> tuple[float, ...]:
        """As the analysis will see them: a lost outcome may count as a failure."""
        values: tuple[float, ...] = getattr(self.given, self.kind)
        if self.plan.missing.outcome != "failure":
            return values
        return tuple(p * (1 - self.lost) + self.lost * (self.plan.outcome.better == "lower") for p in values)

    @property
    def shares(self) -> tuple[float, ...]:
        return tuple(share / sum(self.ratio) for share in self.ratio)

    @property
    def scale(self) -> Scale:
        return _SCALES["log" if self.is_timed else self.plan.measure.scale]

    @property
    def is_timed(self) -> bool:
        return self.plan.outcome_type.is_censored

    @property
    def margin(self) -> float:
        return self.plan.inference.margin

    @property
    def effects(self) -> list[float]:
        control, *others = map(self.scale.of, self.values)
        return [value - control for value in others]

    @property
    def side(self) -> int:
        """+1 if the test is to find a larger effect than the margin."""
        if self.plan.outcome.better:
            return self.plan.direction
        return 1 if max((effect - self.margin for effect in self.effects), key=abs) > 0 else -1

    def with_effects(self, effects: list[float]) -> "Assumed":
        control = self.values[0]
        seen = [control, *(self.scale.inverse(self.scale.of(control) + effect) for effect in effects)]
        if self.plan.missing.outcome == "failure":
            seen = [(p - self.lost * (self.plan.outcome.better == "lower")) / (1 - self.lost) for p in seen]
        return self.changed(**{self.kind: tuple(seen)})

    @property
    def is_possible(self) -> bool:
        values = getattr(self.given, self.kind)
        return self.kind == "means" or all(
            0 < value < (1 if self.kind == "proportions" else math.inf) for value in values
        )

    @property
    def lost(self) -> float:
        """The share of outcomes."""
        return self.given.dropout if isinstance(self.given.dropout, float) else 0.0

    @property
    def with_outcome(self) -> float:
        """The share of patients who count."""
        return 1.0 if self.plan.missing.outcome == "failure" else 1 - self.lost

    @property
    def dropout_hazard(self) -> float:
        dropout = self.given.dropout
        return -math.log1p(-dropout.share) / dropout.by if isinstance(dropout, Dropout) else 0.0

    @property
    def unexplained(self) -> float:
        return (1 - (self.given.explained or 0)) / self.efficiency

    @property
    def hazards(self) -> list[float]:
        assert self.given.median
        return [ratio * math.log(2) / self.given.median for ratio in self.values]
