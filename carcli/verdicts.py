"""What was decided about one real trial, as plain values. Tables and sentences only read it."""

import math
from dataclasses import dataclass, field
from typing import Literal

from carcli.results import Results

Action = Literal["efficacy", "continue", "drop", "futile", "harm", "not_rejected"]
Advice = Literal["continue", "efficacy", "futile", "harm", "end"]


@dataclass(frozen=True)
class Harm:
    """A plain interval that lies wholly on the side of harm. The figures are NaN if only a score test shows it."""

    stage: int | None  # None for all the stages pooled
    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Boundary:
    """The boundaries of one stage or look. The fields are the columns of the table `boundaries`, and one-sided."""

    look: int
    information: float
    alpha_spent: float
    z_efficacy: float
    p_efficacy: float
    count: int | None
    p_futility: float
    z_harm: float
    time: float


@dataclass(frozen=True)
class NominalTest:
    """The rule rejects if `p` is at most `threshold`. Both have the plan's sides."""

    p: float = math.nan  # before any adjustment; with stages, the closed test's combined p-value
    threshold: float = math.nan  # 0 if it has no alpha
    analysis_number: int = 0  # the look or stage that they are of, if the trial has any


@dataclass(frozen=True)
class ArmVerdict:
    """NaN stands for a figure that does not apply, or cannot be computed."""

    arm: str
    reference: str
    action: Action
    selected: bool
    tied: bool
    is_higher: bool = False  # than the null value
    p: float = math.nan  # adjusted
    p_by_stage: tuple[float, ...] = ()
    harm: Harm | None = None
    conditional_power: float = math.nan
    alpha: float = math.nan  # in a graph: the level that it has reached
    nominal: NominalTest = NominalTest()
    stage_rejected: int = 0  # the number of its own stage or look that rejects it
    z_by_stage: tuple[float, ...] = ()  # what is held against each boundary
    p_needed: tuple[float, ...] = ()  # in stages 2, 3, ..., each known from the interim before it
    bound: float = math.nan  # the simultaneous one, on the side of benefit

    @property
    def rejected(self) -> bool:
        return self.action == "efficacy"

    @property
    def goes_on(self) -> bool:
        """If a stop for futility is not obeyed."""
        return self.selected and self.action in ("continue", "futile")


@dataclass(frozen=True)
class LookVerdict:
    count: int
    z: float  # positive for benefit
    boundary: float
    estimate: float = math.nan  # median-unbiased; this and the limits are NaN until the trial stops
    lower: float = math.nan
    upper: float = math.nan
    crossed_before: int = 0  # the earlier look whose verdict stands, if one crossed the efficacy boundary
    is_due: bool = True  # these data are one of this analysis's own looks
    is_last: bool = False  # it has had its own last look
    information: tuple[float, ...] = ()  # at its own looks so far
    se: float = math.nan
    futility_p: float = math.nan  # the one-sided p-value above which this look is futile


@dataclass(frozen=True)
class Verdict:
    arms: tuple[ArmVerdict, ...]
    stage: int  # the latest stage or look in the data
    is_last: bool  # that the plan has
    futile: bool  # at the latest interim
    p_overall: tuple[float, ...]  # after each stage
    boundaries: tuple[Boundary, ...] = ()  # at the level that it has reached
    assumes_direction: bool = False
    n_next: int | None = None
    look: LookVerdict | None = None
    stopped_at: str | None = None  # the earlier analysis at which a hierarchy stopped
    is_in_graph: bool = False  # it shares alpha, so its p-values are the graph's
    only_describes: bool = False  # it is of a trial with looks, and has none of its own
    is_awaited: bool = False  # the arms were chosen on another analysis, and this one's outcomes are still to come
    advice: Advice | None = None  # on the primary analysis of a graph with looks: what the trial does next
    withheld: str | None = None  # why none of this may be acted on
    corrected: "Verdict | None" = None  # the verdict under that variance, if it is another

    @property
    def is_final(self) -> bool:
        """The plan has ended, or every arm that was selected has stopped for efficacy."""
        return not any(arm.goes_on for arm in self.arms)

    @property
    def actions(self) -> tuple[Action, ...]:
        """Two verdicts agree if these do."""
        return tuple(arm.action for arm in self.arms)


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisResults(Results):
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by analysis, under its deciding variance
    secrets: tuple[str, ...] = ()  # of a masked trial: the names that no file may hold
