"""Each type of outcome and its estimands, declared once. Validation, reading, true values and wording consult this."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from carcli.spec.catalog.declarations import Implementation


@dataclass(frozen=True)
class Measure:
    """An estimand. In its texts, {column}, {response}, {event}, {horizon} and the like stand for the analysis's own."""

    name: str
    heading: str  # of a column of effects
    words: str  # completes "The estimand is ..."
    quantity: str  # what is higher in one arm than in another
    scale: Literal["identity", "log", "logit", "win_odds"] = "identity"  # on which the effect is a difference of means
    is_ratio: bool = False  # the effect is a logarithm, and is shown as a ratio
    is_proportion: bool = False  # each arm's mean lies within 0 and 1
    needs_horizon: bool = False
    needs_exposure: bool = False
    compares_ranks: bool = False  # it comes from two arms' whole distributions, and lies within -1 and 1 before `scale`
    rises_with_outcome: bool = True
    is_of_benefit: bool = False  # its sign follows outcome.better, so that a larger effect is always better
    mean_heading: str = "Mean"

    @property
    def plain(self) -> str:
        """The name of the estimand to suggest where this ratio is undefined."""
        return "net_benefit" if self.compares_ranks else "rate_difference" if self.needs_exposure else "difference"

    @property
    def count_is_information(self) -> bool:
        """Whether information is proportional to a look's count of patients or events.

        It is not for a rate, whose information grows with exposure, nor at a horizon, where it grows with follow-up.
        """
        return not (self.needs_exposure or self.needs_horizon)

    def largest(self, horizon: float | None) -> float:
        """Returns the bound that the size of an effect cannot reach, which may be infinite."""
        if self.is_ratio:
            return math.inf
        return 1 if self.is_proportion or self.compares_ranks else horizon or math.inf


@dataclass(frozen=True)
class OutcomeType:
    """A type of outcome: how it is read, which estimands it has, and how a benefit is worded."""

    name: str
    reader: Implementation  # (frame, plan, rows) -> data.outcomes.Outcomes
    measures: tuple[Measure, ...]  # the first is the default
    family: str | None  # of the default working model. None if the estimators choose their own
    benefits: tuple[str, str] = ("higher {column}", "lower {column}")  # completes "better means ..."
    directions: tuple[str, ...] = ("higher", "lower")
    is_censored: bool = False  # a time, with a column that says whether it ended in the event
    counts_events: bool = False
    has_levels: bool = False

    def measure(self, name: str) -> Measure:
        """Finds one of this type's estimands by its name."""
        return next(measure for measure in self.measures if measure.name == name)


_DIFFERENCE = Measure("difference", "Difference", "the difference in mean {column}", "mean {column}")
_RATIO = Measure(
    "log_risk_ratio", "Ratio of means", "the {marginal} ratio of mean {column}", "mean {column}", "log", is_ratio=True
)
_PROPORTION = "the proportion with {response}"
_RISK = Measure("difference", "Difference", f"the difference in {_PROPORTION}", _PROPORTION, is_proportion=True)
_RISK_RATIO = replace(
    _RISK,
    name="log_risk_ratio",
    heading="Risk ratio",
    words=f"the {{marginal}} ratio of {_PROPORTION}",
    scale="log",
    is_ratio=True,
)
_ODDS_RATIO = replace(
    _RISK_RATIO,
    name="log_odds_ratio",
    heading="Odds ratio",
    words="the {marginal} odds ratio of {response}",
    scale="logit",
)
_HAZARD_RATIO = Measure(
    "log_hazard_ratio",
    "Hazard ratio",
    "the {marginal} hazard ratio for {event}",
    "the hazard of {event}",
    is_ratio=True,
    rises_with_outcome=False,
)
_RESTRICTED_MEAN = Measure(
    "rmst_difference",
    "Difference in restricted mean up to {horizon}",
    "the difference in the restricted mean time to {event}, up to {horizon}",
    "the restricted mean time to {event} up to {horizon}",
    needs_horizon=True,
    mean_heading="Restricted mean up to {horizon}",
)
_SURVIVAL = Measure(
    "survival_difference",
    "Difference in event-free probability at {horizon}",
    "the difference in the chance of being free of {event} at {horizon}",
    "the chance of being free of {event} at {horizon}",
    is_proportion=True,
    needs_horizon=True,
    mean_heading="Event-free at {horizon}",
)

_INCIDENCE = Measure(
    "incidence_difference",
    "Difference in cumulative incidence by {horizon}",
    "the difference in the cumulative incidence of {event} by {horizon}",
    "the cumulative incidence of {event} by {horizon}",
    is_proportion=True,
    needs_horizon=True,
    rises_with_outcome=False,
    mean_heading="Cumulative incidence by {horizon}",
)
_RATE = "{column} per unit of {exposure}"
_RATE_DIFFERENCE = Measure(
    "rate_difference", "Rate difference", f"the difference in {_RATE}", _RATE, needs_exposure=True, mean_heading="Rate"
)
_RATE_RATIO = replace(
    _RATE_DIFFERENCE,
    name="log_rate_ratio",
    heading="Rate ratio",
    words=f"the {{marginal}} ratio of {_RATE}",
    scale="log",
    is_ratio=True,
)
_NET_BENEFIT = Measure(
    "net_benefit",
    "Net benefit",
    "the net benefit in {column}: the chance that a treated patient ranks {above} a control, less that of the reverse",
    "{column}",
    compares_ranks=True,
)
_WIN_ODDS = replace(
    _NET_BENEFIT,
    name="log_win_odds",
    heading="Win odds",
    words="the odds that a treated patient ranks {above} a control in {column}, with ties split evenly",
    scale="win_odds",
    is_ratio=True,
)

_COMMON_ODDS = Measure(
    "log_odds_ratio",
    "Odds ratio",
    "the {marginal} common odds ratio of {better} level of {column}",
    "{column}",
    "logit",
    is_ratio=True,
    is_of_benefit=True,
)

OUTCOME_TYPES = {
    declared.name: declared
    for declared in (
        OutcomeType("continuous", "carcli.data.outcomes:measurements", (_DIFFERENCE, _RATIO), "gaussian"),
        OutcomeType(
            "binary",
            "carcli.data.outcomes:responses",
            (_RISK, _RISK_RATIO, _ODDS_RATIO),
            "binomial",
            benefits=("more patients with {response}", "fewer patients with {response}"),
            counts_events=True,
        ),
        OutcomeType(
            "count",
            "carcli.data.outcomes:counts",
            (_DIFFERENCE, _RATIO, _RATE_RATIO, _RATE_DIFFERENCE),
            "poisson",
            benefits=("more {column}", "fewer {column}"),
            counts_events=True,
        ),
        OutcomeType(
            "ordinal",
            "carcli.data.outcomes:grades",
            (_NET_BENEFIT, _WIN_ODDS, _COMMON_ODDS),
            None,
            benefits=("{higher}", "lower {column}"),
            has_levels=True,
        ),
        OutcomeType(
            "time_to_event",
            "carcli.data.outcomes:times",
            (_HAZARD_RATIO, _RESTRICTED_MEAN, _SURVIVAL, _INCIDENCE),
            None,
            benefits=("a longer time to {event}", "a shorter time to {event}"),
            directions=("longer", "shorter", "higher", "lower"),
            is_censored=True,
            counts_events=True,
        ),
    )
}


def measures_by_name() -> dict[str, Measure]:
    """Returns one estimand of each name, for questions that do not depend on the type of outcome."""
    return {measure.name: measure for declared in OUTCOME_TYPES.values() for measure in declared.measures}
