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
    z_harm: float  # where two rules for harm read the same z, the higher boundary. Otherwise that of the key `harm`
    time: float
    z_mirrored: float  # the lower boundary of a two-sided test


@dataclass(frozen=True)
class NominalTest:
    """The rule rejects if `p` is at most `threshold`. Both have the plan's sides."""

    p: float = math.nan  # before any adjustment; with stages, the closed test's combined p-value
    threshold: float = math.nan  # 0 if it has no alpha
    analysis_number: int = 0  # the look or stage that they are of, if the trial has any


@dataclass(frozen=True)
class Interval:
    """An estimate and its confidence limits."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class ArmVerdict:
    """The verdict on one comparison. NaN stands for a figure that does not apply, or cannot be computed."""

    arm: str
    reference: str
    action: Action
    selected: bool
    tied: bool
    is_higher: bool = False  # than the null value
    z: float = math.nan  # its own, at the latest analysis if that was due. It is positive for benefit
    se: float = math.nan
    p: float = math.nan  # adjusted
    p_by_stage: tuple[float, ...] = ()
    z_by_stage: tuple[float, ...] = ()  # what is held against each efficacy boundary
    z_for_harm: float = math.nan  # what the key `harm` reads
    z_mirrored: float = math.nan  # what is held against the lower boundary of a two-sided test
    nominal: NominalTest = NominalTest()
    alpha: float = math.nan  # in a graph: the level that it has reached
    stage_rejected: int = 0  # the number of its own stage or look that rejects it
    is_update: bool = False  # an earlier analysis rejected it, and that verdict stands
    harm: Harm | None = None
    conditional_power: float = math.nan
    p_needed: tuple[float, ...] = ()  # in cohorts 2, 3, ..., each known from the interim before it
    bound: float = math.nan  # with cohorts: the simultaneous one, on the side of benefit
    median_unbiased: Interval | None = None  # if a look has just stopped the trial

    @property
    def rejected(self) -> bool:
        """Whether its null hypothesis is rejected, by now."""
        return self.action == "efficacy"

    @property
    def goes_on(self) -> bool:
        """Whether the arm goes on, if a stop for futility is not obeyed."""
        return self.selected and self.action in ("continue", "futile")


@dataclass(frozen=True)
class Look:
    """Where one plan's comparisons stand at a look."""

    count: int  # of events, or of patients with an outcome
    is_due: bool  # these data are one of this plan's own looks
    is_last: bool  # it has had its own last look
    information: tuple[float, ...]  # the information fraction at its own looks so far
    boundary: float = math.inf  # for efficacy
    futility_p: float = math.nan  # the one-sided p-value above which this look is futile


@dataclass(frozen=True)
class Verdict:
    """The verdict on one plan, under one variance."""

    arms: tuple[ArmVerdict, ...]
    stage: int  # the latest stage or look in the data
    is_last: bool  # that the plan has
    futile: bool  # at the latest interim
    p_overall: tuple[float, ...]  # of no effect in any arm, after each analysis
    boundaries: tuple[Boundary, ...] = ()  # at the level that it has reached
    assumes_direction: bool = False
    n_next: int | None = None
    sizes_asked: tuple[int, ...] = ()  # of each cohort so far, by the plan or by the interim that resized it
    look: Look | None = None
    stopped_at: str | None = None  # the earlier analysis at which a hierarchy stopped
    is_in_graph: bool = False  # it shares alpha, so its p-values are the graph's
    only_describes: bool = False  # it is of a trial with looks, and has none of its own
    is_awaited: bool = False  # the arms were chosen on another analysis, and this one's outcomes are still to come
    advice: Advice | None = None  # on the primary analysis of a graph with looks: what the trial does next
    withheld: str | None = None  # why none of this may be acted on
    corrected: "Verdict | None" = None  # the verdict under that variance, if it is another

    @property
    def is_final(self) -> bool:
        """Whether no arm goes on: the plan has ended, or every arm that was selected has stopped."""
        return not any(arm.goes_on for arm in self.arms)

    @property
    def present_boundary(self) -> Boundary | None:
        """The boundaries at the latest of its own analyses, if it has any."""
        number = len(self.look.information) if self.look else self.stage
        return self.boundaries[number - 1] if self.boundaries and number else None

    @property
    def is_update(self) -> bool:
        """Whether earlier looks decided every comparison, so that these data only add to them."""
        return bool(self.look) and all(arm.is_update for arm in self.arms)

    @property
    def actions(self) -> tuple[Action, ...]:
        """Each arm's action. Two verdicts agree if these do."""
        return tuple(arm.action for arm in self.arms)


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisResults(Results):
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by analysis, under its deciding variance
    secrets: tuple[str, ...] = ()  # of a masked trial: the names that no file may hold
