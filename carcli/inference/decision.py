"""What a decision rule is, and what it returns. `rules.py` chooses a plan's rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from carcli.arrays import Bools, Floats
from carcli.inference.evidence import Evidence


@dataclass(frozen=True)
class Decision:
    """The verdict on R trials after the same number of stages or looks. Arrays are (R, K), by comparison."""

    is_final: Bools  # (R,): the plan has no later analysis
    rejected: Bools  # by now
    rejected_unadjusted: Bools  # as if it were the only comparison
    selected: Bools  # at an interim it is among the best, and at the end it is still there
    tied: Bools
    futile: Bools  # (R,)
    harm: Bools  # it has crossed a boundary for harm

    @property
    def continuing(self) -> Bools:
        """The arms that go on, unless a stop for futility is obeyed."""
        return self.selected & ~self.rejected & ~self.harm & ~self.is_final[:, None]


@dataclass(frozen=True)
class AdjustedPValues:
    """The figures behind a Decision. Arrays are (R, K)."""

    adjusted: Floats  # NaN while no rejection is possible
    by_stage: list[Floats]  # of the intersection that sets the adjusted p-value
    overall: list[Floats]  # (R,), after each stage: of no effect in any arm. Futility rules read it
    hardest: Sequence[Floats] = ()  # after each stage: the combined p-value of the arm's hardest open intersection
    needed: Sequence[Floats] = ()  # after each interim: the next stage's p-value that is enough to reject


class Rule(Protocol):
    """How a trial is decided. Each method takes the evidence of the stages so far."""

    @property
    def stages(self) -> int:
        """How many are planned."""

    def decide(self, evidence: Sequence[Evidence], priority: Floats) -> Decision:
        """`priority` (R, K) breaks ties between arms."""

    def rejected(self, evidence: Sequence[Evidence]) -> Bools:
        """(R, K): only that part of the decision."""

    def p_values(self, evidence: Sequence[Evidence]) -> AdjustedPValues: ...
