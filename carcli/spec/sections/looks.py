"""The `looks` section. An analysis may override it key by key, so `checked` waits until they are merged."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from carcli import limits
from carcli.spec.sections.fields import KeyProblem, Positive, Section, one_or_more
from carcli.spec.sections.stopping import (
    SPENDING,
    BetaSpending,
    Count,
    Efficacy,
    HarmLevels,
    PValues,
    blank_as_none,
    check_lengths,
)

SCHEDULES = ("events", "patients", "times", "fractions")  # one of them says when the looks are


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("must increase: each is the total so far, as in [130, 260, 390].")
    for earlier, later in pairwise(values):
        if (later - earlier) * limits.LOOK_SPACING < earlier * (1 - 1e-9):
            problem = f"has looks at {earlier:.12g} and {later:.12g}, which are too close to tell apart."
            raise ValueError(f"{problem} Each must be at least {1 / limits.LOOK_SPACING:.1%} above the last. Keep one.")
    return values


def _not_falling(counts: tuple[int, ...]) -> tuple[int, ...]:
    if list(counts) != sorted(counts):
        raise ValueError("must increase: each is the total so far, as in [130, 260].")
    return counts


def _futility(given: Any) -> Any:
    return BetaSpending.model_validate(given) if isinstance(given, dict) else given


_FEW = Field(max_length=limits.LOOKS)
Counts = Annotated[tuple[Count, ...], one_or_more(int), AfterValidator(_increasing), _FEW]
Amounts = Annotated[tuple[Positive, ...], one_or_more(float), AfterValidator(_increasing), _FEW]
Figure = Annotated[float | None, BeforeValidator(blank_as_none)]


class Looks(Section):
    events: Counts = ()
    """For a time to event: the planned number of events at each look, the last included."""
    patients: Counts = ()
    """For other outcomes: the planned number of patients with an outcome at each look."""
    times: Amounts = ()
    """Or the calendar time of each look, in the outcome's unit. It needs `final_se`."""
    fractions: Amounts = ()
    """For `carcli size`, which finds the counts: each look's share of the last one's, ending at 1."""
    final_se: Positive | None = None
    """The standard error that is planned for the last look. Information is then (final_se / se)², and not a count."""
    held: Annotated[tuple[Count, ...], one_or_more(int), AfterValidator(_not_falling)] = ()
    """The counts at the looks already taken. The data are the next look. `analyze --previous` fills in all three."""
    held_z: Annotated[tuple[Figure, ...], one_or_more(float)] = ()
    """Their z statistics, positive for benefit. A look without one cannot have crossed a boundary."""
    held_se: Annotated[tuple[Annotated[Positive | None, BeforeValidator(blank_as_none)], ...], one_or_more(float)] = ()
    """With `final_se`: their standard errors."""
    efficacy: Annotated[Efficacy, SPENDING] = None
    """How alpha is spent. By default all of it is kept for the last look."""
    futility: Annotated[BetaSpending | PValues | None, BeforeValidator(_futility)] = None
    """Stop if the one-sided p-value is above this: one number, one for each interim, or beta spending. Not binding."""
    harm: HarmLevels | None = None
    """Stop if the one-sided p-value for harm is below this: one number, or one for each interim."""
    stop: Literal["primary", "all"] | None = None
    """Whether the trial ends once the primary hypothesis is decided, or all are. all if another has more looks."""

    @property
    def planned(self) -> tuple[int, ...]:
        """The counts, if the looks are planned by them."""
        return self.events or self.patients

    @property
    def unit(self) -> str:
        """The key that holds the planned counts."""
        return "events" if self.events else "patients"

    @property
    def count(self) -> int:
        """The number of looks, the last included."""
        return len(self.relative)

    @property
    def relative(self) -> tuple[float, ...]:
        """Each look's count or time, as a fraction of the last one's."""
        schedule = self.planned or self.times or self.fractions
        return tuple(value / schedule[-1] for value in schedule)

    @property
    def taken(self) -> int:
        """The number of looks that were held before these data."""
        return max(len(self.held), len(self.held_se))

    @property
    def held_information(self) -> tuple[float, ...]:
        """The information fraction at each look that was held. One without a standard error has none."""
        if self.final_se:
            return tuple((self.final_se / se) ** 2 if se else 0.0 for se in self.held_se)
        return tuple(count / self.planned[-1] for count in self.held)

    def check(self) -> None:
        """Refuses keys that contradict each other."""
        if sum(bool(getattr(self, key)) for key in SCHEDULES) != 1:
            raise KeyProblem(
                "events", "give the planned events, as in [130, 260, 390], the patients or the times; one of them."
            )
        if self.fractions and self.fractions[-1] != 1:
            raise KeyProblem("fractions", "must end at 1, as in [0.6, 1].")
        if self.times and not self.final_se:
            raise KeyProblem(
                "times", "do not measure the information. Add final_se, the standard error planned for the end."
            )
        futility = None if isinstance(self.futility, BetaSpending) else self.futility
        check_lengths(self.count, self.efficacy, futility=futility, harm=self.harm)
        self._check_history()

    def _check_history(self) -> None:
        if self.held_se and not self.final_se:
            raise KeyProblem("held_se", "is for looks with final_se. Add that, or remove this.")
        if self.taken and self.fractions:
            raise KeyProblem("fractions", "are only for carcli size. Once the trial runs, plan the events or patients.")
        if self.final_se and (len(self.held_se) != self.taken or len(self.held) not in (0, self.taken)):
            raise KeyProblem("held_se", f"must have the standard error of each of the {len(self.held)} looks in held.")
        if self.held_z and len(self.held_z) != self.taken:
            raise KeyProblem("held_z", f"has {len(self.held_z)} values for the {self.taken} looks in held.")
        if self.taken > self.count or max(self.held_information[:-1], default=0) >= 1:
            raise KeyProblem("held", "goes on after the last look. List only the looks before this one.")
