"""One analysis, with overrides applied and defaults filled in. `resolution.py` makes it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from carcli.errors import KeyPath, SpecError, listed, quoted, suggestion
from carcli.spec.catalog.estimators import Estimator
from carcli.spec.catalog.outcome_types import Measure, OutcomeType
from carcli.spec.schedule import Schedule, schedule_of
from carcli.spec.sections.analysis import (
    LEARNERS,
    Inference,
    Missing,
    Outcome,
    Platform,
    Variance,
    WorkingModel,
)
from carcli.spec.sections.data import Stratum
from carcli.spec.sections.looks import Looks
from carcli.spec.sections.stages import Stages
from carcli.spec.text.labels import find_label


@dataclass(frozen=True)
class Plan:
    """Everything that is specified about one analysis of one outcome."""

    name: str
    column: str
    outcome: Outcome
    outcome_type: OutcomeType
    model: WorkingModel
    family: str
    link: str
    measure: Measure
    horizon: float | None
    estimator: Estimator
    missing: Missing
    subset: dict[str, tuple[str, ...]]
    substudy_column: str | None  # the key of `subset`, if any, that chooses a platform's sub-studies
    subgroups: tuple[Stratum, ...]
    inference: Inference  # its `margin` is on the scale of the estimate
    sides: int
    alpha: float
    in_platform: bool  # the design is a platform, so each comparison has its own population
    platform: Platform
    pairs: tuple[tuple[int, int], ...]  # the (arm, reference) comparisons
    stages: Stages | None
    looks: Looks | None
    visits: tuple[str, ...] = ()  # their names, if the outcome has any
    visit_columns: tuple[str, ...] = ()  # where a frame holds the outcome at each
    at: int = 0  # the position of the one that is analysed, whose column is `column`
    only_describes: bool = False  # the trial has looks, and they are not this outcome's
    assumes_direction: bool = False  # the spec does not clearly say which way is better

    def key(self, *path: str | int) -> KeyPath:
        """Returns the path in the spec of one of this analysis's keys, for an error message."""
        return ("analyses", self.name, *path)

    @cached_property
    def schedule(self) -> Schedule:
        """The sequence of analyses, whether the spec writes it as stages, as looks or not at all."""
        return schedule_of(self.stages, self.looks)

    @property
    def is_mirrored(self) -> bool:
        """Whether it is two one-sided tests at half of alpha each, as a two-sided sequence of analyses must be."""
        return self.sides == 2 and self.schedule.is_sequential

    @property
    def harm_reads_another_z(self) -> bool:
        """Whether the key `harm` reads a z other than the test's, which is combined, exact or against a margin."""
        return bool(self.schedule.harm and (self.schedule.has_cohorts or self.inference.margin or self.inference.exact))

    @property
    def direction(self) -> int:
        """It is +1 if a larger effect is better, and otherwise -1. A longer time means a smaller hazard ratio."""
        more_is_better = self.outcome.better not in ("lower", "shorter")
        return 1 if self.measure.is_of_benefit or more_is_better == self.measure.rises_with_outcome else -1

    @property
    def variance(self) -> Variance:
        """The variance on which the conclusion rests."""
        return self.inference.variance

    @property
    def tail(self) -> float:
        """The probability beyond each end of an interval."""
        return self.alpha / self.sides

    @property
    def has_learner(self) -> bool:
        """Whether the working model is a cross-fitted learner, and not a generalized linear model."""
        return self.model.learner in LEARNERS

    @property
    def unadjusted(self) -> "Plan":
        """The same analysis without covariates. It keeps its strata."""
        model = WorkingModel(stratify=self.model.stratify, covariance=self.model.covariance)
        return replace(self, model=model, missing=self.missing.model_copy(update={"model_covariates": None}))

    @property
    def terms(self) -> tuple[str, ...]:
        """The working model's covariate terms. Those with one slope for all visits come last."""
        return (*self.model.covariates, *self.model.shared)

    @property
    def is_conditional(self) -> bool:
        """Whether the effect is conditional on covariates or strata, and not marginal."""
        return bool(self.model.stratify or (self.estimator.is_conditional and self.estimator.adjusts and self.terms))

    @property
    def score_tests_no_effect(self) -> bool:
        """Whether the score statistic tests the hypothesis of no effect.

        It does not when it replaces an infinite estimate in a test of a margin, nor under Fisher's exact test, whose z
        is of one tail.
        """
        return not self.inference.exact and (self.estimator.score_decides or not self.inference.margin)

    @property
    def count_is_information(self) -> bool:
        """Whether the planned counts are proportional to the information, or the looks use a standard error instead."""
        if self.schedule.final_se:
            return True
        return self.measure.count_is_information and not self.estimator.uses_visits

    @property
    def is_chosen_by_another(self) -> bool:
        """Whether another analysis selects the arms. This one may then lack interim outcomes, or a dropped arm's."""
        return bool(self.stages and self.stages.select_on not in (None, self.name))

    def turned_margin(self) -> Inference:
        """Returns `inference` with its margin converted from the spec's scale to the estimate's, or back.

        A spec's margin always has a higher outcome as the larger effect. The odds of a better level run the other way
        if lower is better.
        """
        if self.measure.is_of_benefit and self.outcome.better == "lower" and self.inference.margin:
            return self.inference.model_copy(update={"margin": -self.inference.margin})
        return self.inference

    def at_visits(self, visits: tuple[str, ...], columns: tuple[str, ...]) -> "Plan":
        """Returns the plan with these visits and their columns, set to analyse outcome.at or else the last visit."""
        at = len(visits) - 1 if self.outcome.at is None else find_label(self.outcome.at, visits)
        if at is None:
            problem = f"{quoted(self.outcome.at)} is not one of the visits ({listed(visits, 30)})."
            raise SpecError(self.key("outcome", "at"), problem + suggestion(str(self.outcome.at), visits))
        return replace(self, visits=visits, visit_columns=columns, at=at, column=columns[at])

    def eligible_for(self, pair: tuple[int, int]) -> tuple[int, ...]:
        """Lists the arms that must have been open to a platform's patient who is in this comparison's population."""
        return (
            tuple(sorted({arm for compared in self.pairs for arm in compared}))
            if self.platform.population == "common"
            else pair
        )

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The outcome's column, followed by that of its event indicator or its exposure if it has one."""
        status = self.outcome.event_column or self.outcome.censor_column
        other = (
            status if self.outcome_type.is_censored else self.outcome.exposure if self.measure.needs_exposure else None
        )
        return (self.column, other) if other else (self.column,)

    @property
    def baseline_subset(self) -> dict[str, tuple[str, ...]]:
        """The conditions of `subset` on who the patients are, as opposed to where they were randomized."""
        return {name: values for name, values in self.subset.items() if name != self.substudy_column}

    @property
    def subset_substudies(self) -> tuple[str, ...]:
        """The sub-studies of a platform that `subset` chooses, if any."""
        return self.subset[self.substudy_column] if self.substudy_column else ()

    def settings(self) -> dict[str, Any]:
        """Returns this analysis as it would be written in full in a spec."""
        glm = {"family": self.family, "link": self.link} if self.outcome_type.family and not self.has_learner else {}
        unused = {} if self.has_learner else dict.fromkeys(("folds", "seed", "tuning"))
        unused |= {} if self.estimator.reads_ties else {"ties": None}
        unused |= {} if self.estimator.uses_visits else {"covariance": None}
        sections = {
            "outcome": self.outcome,
            "working_model": self.model.model_copy(update=glm | unused),
            "missing": self.missing,
            "inference": self.turned_margin().model_copy(update={"sides": self.sides, "alpha": self.alpha}),
            **({"platform": self.platform} if self.in_platform else {}),
        }
        return {
            "estimand": {"measure": self.measure.name, **({"horizon": self.horizon} if self.horizon else {})},
            "estimator": self.estimator.name,
            "subset": {column: list(values) for column, values in self.subset.items()},
            **({"looks": self.looks.model_dump(mode="json", exclude={"stop"})} if self.looks else {}),
            "subgroups": [factor.model_dump(mode="json") for factor in self.subgroups],
            **{name: section.model_dump(mode="json", exclude_none=True) for name, section in sections.items()},
        }
