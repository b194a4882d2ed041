"""The sequence of analyses that tests a hypothesis. `stages` and `looks` are two spellings of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

from carcli.spec.sections.looks import Looks
from carcli.spec.sections.stages import Resize, Stages
from carcli.spec.sections.stopping import BetaSpending, Efficacy

ByInterim = tuple[float | None, ...] | None  # one value for all interims, or one for each


@dataclass(frozen=True)
class Adaptation:
    """What an interim may change: which arms go on, and the last cohort's size. By default it changes nothing."""

    keep: tuple[int, ...] = ()  # how many arms go on; all of them if this is empty
    select: Literal["max_z", "max_estimate"] = "max_z"
    select_on: str | None = None  # the analysis that ranks the arms, if it is named
    drop_above: ByInterim = None
    resize: Resize | None = None


@dataclass(frozen=True)
class HeldLook:
    """A look that an earlier run analysed, of which only these figures are known."""

    information_fraction: float
    count: int | None
    z: float | None  # positive for benefit


@dataclass(frozen=True)
class Schedule:
    """When a hypothesis is analysed, and what each analysis may decide. The defaults describe a fixed trial."""

    noun: Literal["analysis", "stage", "look"] = "analysis"  # what the manual and the tables call one of them
    planned_information: tuple[float, ...] = (1.0,)  # the information fraction at each
    planned_counts: tuple[int, ...] = ()  # the patients or events so far, if the plan gives them
    counts_events: bool = False
    times: tuple[float, ...] = ()  # or the calendar times
    final_se: float | None = None  # if it is given, the information fraction is (final_se / se)²
    combination: Literal["cumulative", "inverse_normal", "fisher"] = "cumulative"
    intersection: Literal["single_step", "dunnett", "simes", "bonferroni"] = "single_step"
    efficacy: Efficacy = None
    futility: BetaSpending | ByInterim = None
    harm: ByInterim = None
    adaptation: Adaptation = Adaptation()
    stop: Literal["primary", "all"] | None = None
    held: tuple[HeldLook, ...] = ()

    @property
    def count(self) -> int:
        """The number of analyses, the final one included."""
        return len(self.planned_information)

    @property
    def is_sequential(self) -> bool:
        """Whether the spec has `stages` or `looks`. A single event-driven look counts."""
        return self.noun != "analysis"

    @property
    def has_cohorts(self) -> bool:
        """Whether each analysis has new patients of its own. Otherwise one cohort's data accumulate."""
        return self.combination != "cumulative"

    @property
    def is_monitored(self) -> bool:
        """Whether the data are cut while one cohort is followed, so that what has been seen times each analysis."""
        return self.noun == "look"

    @property
    def chooses_arms(self) -> bool:
        """Whether an interim ranks the arms and says which go on, for which every arm needs a statistic."""
        return bool(self.adaptation.keep)

    @property
    def tests_at_interims(self) -> bool:
        """Whether an interim has an efficacy boundary and an adjusted p-value, if only an infinite boundary."""
        return self.is_monitored or bool(self.efficacy)

    @property
    def cohort_sizes(self) -> tuple[int, ...]:
        """The planned number of patients in each cohort, or nothing if there are no cohorts or no planned sizes."""
        totals = self.planned_counts if self.has_cohorts else ()
        return tuple(total - before for before, total in zip((0, *totals), totals, strict=False))

    @property
    def may_lose_arms(self) -> bool:
        """Whether fewer arms may go on than `keep` allows."""
        return bool(self.efficacy or self.harm or self.adaptation.drop_above)

    @property
    def has_ended(self) -> bool:
        """Whether the last look is among those that were held."""
        return len(self.held) >= self.count or any(look.information_fraction >= 1 for look in self.held)


def stops_with_primary(schedules: Sequence[Schedule]) -> bool:
    """Whether the trial ends once its primary hypothesis is decided. The primary's schedule comes first."""
    primary = schedules[0]
    is_longest = all(schedule.count <= primary.count for schedule in schedules)
    return primary.stop == "primary" or (primary.stop is None and is_longest)


def schedule_of(stages: Stages | None, looks: Looks | None) -> Schedule:
    """The schedule that either section spells, or a fixed trial's if there is neither."""
    if stages:
        return _of_stages(stages)
    return _of_looks(looks) if looks else Schedule()


def _of_stages(stages: Stages) -> Schedule:
    squared_weights = [weight**2 for weight in stages.weights] if stages.weights else stages.sizes or (1, 1)
    totals = list(accumulate(squared_weights))
    return Schedule(
        noun="stage",
        planned_information=tuple(total / totals[-1] for total in totals),
        planned_counts=tuple(accumulate(stages.sizes or ())),
        combination=stages.combination,
        intersection=stages.intersection,
        efficacy=stages.efficacy,
        futility=stages.futility,
        harm=stages.harm,
        adaptation=Adaptation(stages.keep, stages.select, stages.select_on, stages.drop_above, stages.resize),
        stop="primary",
    )


def _of_looks(looks: Looks) -> Schedule:
    """Calendar times say nothing of the information, so looks at them are planned at equal steps of it."""
    equal_steps = tuple(number / looks.count for number in range(1, looks.count + 1))
    blank = (None,) * looks.taken
    held = zip(looks.held_information, looks.held or blank, looks.held_z or blank, strict=True)
    return Schedule(
        noun="look",
        planned_information=equal_steps if looks.times else looks.relative,
        planned_counts=looks.planned,
        counts_events=bool(looks.events),
        times=looks.times,
        final_se=looks.final_se,
        efficacy=looks.efficacy,
        futility=looks.futility,
        harm=looks.harm,
        stop=looks.stop,
        held=tuple(HeldLook(*figures) for figures in held),
    )
