"""Everything that an estimator sees of one stage of R trials."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from carcli import limits
from carcli.arrays import Bools, Floats, Ints, Numbers, array_by_array, group_sums
from carcli.data.covariates import CovariateReader, Covariates, lacks_baseline
from carcli.data.filters import selected
from carcli.data.frame import Frame
from carcli.data.outcomes import Outcomes, read_outcome
from carcli.data.probabilities import Probabilities
from carcli.data.strata import Factor, Strata, looks_measured, observed_strata
from carcli.data.visits import Visits, read_visits
from carcli.errors import KeyPath, SpecError, quoted
from carcli.spec.catalog.estimators import suited_to
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import POST_STRATUM


@dataclass(frozen=True)
class Assignment:
    """Who was randomized to what. Arrays are (R, n)."""

    arms: tuple[str, ...]
    arm: Ints
    stratum: Ints
    strata: Strata
    probabilities: Probabilities | None = None  # a platform's probabilities
    substudy: Ints | None = None
    estimates_probabilities: bool = False
    entered: Bools | None = None  # who is in the trial, if a batch's trials differ in size or arms are left out
    features: Ints | None = None  # (R, features, n): of the measurements that the design balances
    as_randomized: "Assignment | None" = None  # the assignment to all arms, if this one leaves some out

    @cached_property
    def cell(self) -> Ints:
        """Each patient's cell (R, n), which numbers the combinations of stratum and arm."""
        return self.stratum * len(self.arms) + self.arm

    @cached_property
    def cell_counts(self) -> Floats:
        """The number of patients (R, strata, arms) in each cell."""
        counts = group_sums(self.cell, len(self.strata) * len(self.arms), self.everyone)
        return counts.reshape(len(counts), -1, len(self.arms))

    @cached_property
    def everyone(self) -> Bools:
        """Marks the patients (R, n) who are in the trial."""
        return np.ones(self.arm.shape, bool) if self.entered is None else self.entered

    def repeated(self, count: int) -> "Assignment":
        """Copies a single trial into `count` identical replicates."""
        of_patients = ("arm", "stratum", "substudy", "entered", "features")
        arrays: dict[str, Any] = {
            name: values.repeat(count, axis=0) for name in of_patients if (values := getattr(self, name)) is not None
        }
        return replace(self, **arrays, as_randomized=self.as_randomized and self.as_randomized.repeated(count))

    def among(self, arms: Sequence[int]) -> "Assignment":
        """Keeps only these arms, and renumbers them in this order, so that the first is the control."""
        position = np.zeros(len(self.arms), np.intp)
        position[list(arms)] = range(len(arms))
        labels = tuple(self.arms[arm] for arm in arms)
        return replace(self, arms=labels, arm=position[self.arm], entered=np.isin(self.arm, arms), as_randomized=self)

    def count(self, rows: Numbers | None = None) -> Floats:
        """Counts the patients (R, arms) in each arm or, if `rows` (R, n) is given, sums it in each arm."""
        return self.cell_counts.sum(axis=1) if rows is None else group_sums(self.arm, len(self.arms), rows)


@dataclass(frozen=True)
class Sample:
    """The data of one analysis, as arrays (R, n) of every randomized patient. The outcome is 0 unless `observed`."""

    assignment: Assignment
    eligible: Bools  # in the subset
    analysed: Bools
    observed: Bools  # analysed, and with an outcome
    lost: Bools  # in the subset, and without an outcome that the analysis would have used
    imputed: Bools
    outcome: Floats
    event: Bools | None
    covariates: Covariates
    missingness_covariates: Covariates
    group: Ints | None  # the analysis stratum of a time to event, or a platform's own post-stratum
    groups: Strata | None
    exposure: Floats | None  # of a rate; 0 where it is not `observed`
    adjusts_for_post_strata: bool  # each comparison's post-strata are to be added to the covariates
    competing: Bools | None = None  # the time ended in an event that prevents this one
    visits: Visits | None = None  # for an estimator that uses them. They count only where a patient is `analysed`

    @cached_property
    def outcomes_by_arm(self) -> Floats:
        """The number of observed outcomes (R, arms) in each arm."""
        is_everyone = np.array_equal(self.observed, self.assignment.everyone)
        return self.assignment.count(None if is_everyone else self.observed)

    @property
    def informative(self) -> Bools:
        """Marks the patients whom a look counts: those with the event, or for other outcomes those with an outcome."""
        return self.observed if self.event is None else self.event

    @property
    def ended(self) -> Bools:
        """Marks the patients whose time ended in the event or a competing one, and so was not censored."""
        assert self.event is not None
        return self.event if self.competing is None else self.event | self.competing

    def unadjusted(self) -> "Sample":
        """Returns the same sample without any covariates."""
        none = self.covariates.emptied()
        return replace(self, covariates=none, missingness_covariates=none, adjusts_for_post_strata=False)

    def within(self, rows: Bools) -> "Sample":
        """Analyses only the marked patients. The covariates stay as they were coded and imputed for everyone."""
        narrowed: dict[str, Any] = {
            name: values * rows
            for name in ("eligible", "analysed", "observed", "lost", "outcome", "event", "exposure", "competing")
            if (values := getattr(self, name)) is not None
        }
        return replace(self, **narrowed)

    def reallocated(self, assignment: Assignment) -> "Sample":
        """Repeats the patients of a single trial under each of R other allocations, for a re-randomization test."""

        def repeated(value: Any) -> Any:
            return array_by_array([value], lambda only: only[0].repeat(len(assignment.arm), axis=0))

        of_patients = [field.name for field in fields(self) if field.name not in ("assignment", "groups")]
        return replace(self, assignment=assignment, **{name: repeated(getattr(self, name)) for name in of_patients})


def build_sample(frame: Frame, plan: Plan, assignment: Assignment, among: Bools | bool = True) -> Sample:
    """Reads a plan's outcome, covariates and strata from the data. `among` narrows its subset, as to a subgroup."""
    estimator = plan.estimator
    eligible, assignment = _in_subset(frame, plan, assignment)
    eligible &= among
    # Outside the chosen sub-studies a platform uses covariates only, so outcomes there may still be blinded.
    needed = eligible & _in_substudies(frame, plan, assignment)
    outcomes = read_outcome(frame, plan, needed)
    observed = _observed(frame, plan, outcomes, needed)
    analysed = _analysed(frame, plan, eligible, observed)

    if plan.model.covariates and not estimator.adjusts:
        frame.notices.add("unused_setting", f"{plan.name}: {estimator.name} does not use working_model.covariates.")
    reader = CovariateReader(frame, plan, eligible, analysed)
    covariates, for_missingness = _covariates(reader, frame, plan)
    visits = None
    if estimator.uses_visits:
        by_visit = reader.read(plan.model.covariates, plan.key("working_model")) if plan.model.shared else covariates
        visits = read_visits(frame, plan, needed, len(covariates.names) - len(by_visit.names))
    if plan.model.calibrate and (strata := len(assignment.strata)) > limits.MODEL_COLUMNS:
        raise SpecError(plan.key("working_model", "calibrate"), f"cannot fit {strata:,} strata. Remove this key.")
    groups, group = _groups(frame, plan, assignment, analysed)
    return Sample(
        assignment=assignment,
        eligible=eligible,
        analysed=analysed,
        observed=observed,
        lost=needed & (~observed if outcomes.filled is None else outcomes.filled),
        imputed=reader.imputed,
        outcome=outcomes.value if observed.all() else np.where(observed, outcomes.value, 0.0),
        event=None if outcomes.event is None else observed & (outcomes.event == 1),
        covariates=covariates,
        missingness_covariates=for_missingness,
        group=group,
        groups=groups,
        exposure=None if outcomes.exposure is None else np.where(observed, outcomes.exposure, 0.0),
        adjusts_for_post_strata=estimator.adjusts and any(_is_post_stratum(term, frame, plan) for term in plan.terms),
        competing=None if outcomes.competing is None else observed & outcomes.competing,
        visits=visits,
    )


def _analysed(frame: Frame, plan: Plan, eligible: Bools, observed: Bools) -> Bools:
    """Marks the patients who stay in the analysis.

    A platform keeps those without an outcome. Its arms lose outcomes from different strata, so dropping those patients
    would tilt its population.
    """
    if plan.estimator.accepts_missing_outcomes or plan.platform.substudies:
        return eligible
    if not plan.in_platform or (observed == eligible).all():
        return observed
    return observed | eligible & ~lacks_baseline(frame, plan)


def _is_post_stratum(term: str, frame: Frame, plan: Plan) -> bool:
    """Whether this covariate stands for a platform's post-strata. A real column of that name takes precedence."""
    return plan.in_platform and term == POST_STRATUM and term not in frame


def _covariates(reader: CovariateReader, frame: Frame, plan: Plan) -> tuple[Covariates, Covariates]:
    """Reads the covariates of the working model, and those of the model for being observed."""
    terms = [term for term in plan.terms if not _is_post_stratum(term, frame, plan)]
    covariates = reader.read(terms if plan.estimator.adjusts else (), plan.key("working_model", "covariates"))
    if not plan.estimator.models_missingness or plan.missing.model_covariates is None:
        return covariates, covariates
    return covariates, reader.read(plan.missing.model_covariates, plan.key("missing", "model_covariates"))


def _in_subset(frame: Frame, plan: Plan, assignment: Assignment) -> tuple[Bools, Assignment]:
    """Marks the plan's subset. Choosing sub-studies also makes the probabilities conditional on being in one."""
    eligible = selected(frame, plan.baseline_subset, plan.key("subset"), allow_missing=False)
    if assignment.entered is not None:
        eligible &= assignment.entered
    if not plan.subset_substudies:
        return eligible, assignment
    probabilities, substudy = _substudies_of(frame, assignment, plan.key("subset"))
    chosen = probabilities.positions(plan.subset_substudies, plan.key("subset"))
    return eligible & np.isin(substudy, chosen), replace(assignment, probabilities=probabilities.given(chosen))


def _observed(frame: Frame, plan: Plan, outcomes: Outcomes, needed: Bools) -> Bools:
    observed = needed
    for name, values in zip(plan.outcome_columns, outcomes.columns, strict=True):
        if plan.missing.outcome == "error" and not plan.estimator.accepts_missing_outcomes:
            frame.complete(values, name, needed, _remedy_for_missing(plan))
        else:
            observed = observed & ~np.isnan(values)
    return observed


def _remedy_for_missing(plan: Plan) -> str:
    suited = suited_to(plan.measure.name, plan.in_platform, plan.outcome_type.name)
    names = [
        other.name for other in suited if other.accepts_missing_outcomes and (plan.visits or not other.uses_visits)
    ]
    others = f", or use estimator: {' or '.join(names)}" if names else ""
    failure = " or {outcome: failure}" if plan.outcome.type == "binary" else ""
    where = f"That is at the visit {quoted(plan.outcome.at)}. " if plan.outcome.at else ""
    return f"{where}Fill them in, set missing: {{outcome: drop}}{failure}{others}."


def _in_substudies(frame: Frame, plan: Plan, assignment: Assignment) -> Bools | bool:
    chosen = plan.platform.substudies
    key = plan.key("platform", "substudies")
    if not chosen:
        return True
    probabilities, substudy = _substudies_of(frame, assignment, key)
    if chosen == ("own",) and "own" not in probabilities.substudies:
        return True
    return np.isin(substudy, probabilities.positions(chosen, key))


def _substudies_of(frame: Frame, assignment: Assignment, key: KeyPath) -> tuple[Probabilities, Ints]:
    if not assignment.probabilities or not assignment.probabilities.substudies:
        raise SpecError(key, "needs the design in sub-study form. Add design.substudies.")
    if assignment.substudy is None:
        raise SpecError(key, f"needs each patient's sub-study. Name that column of {frame.name} in data.substudy.")
    return assignment.probabilities, assignment.substudy


def _groups(frame: Frame, plan: Plan, assignment: Assignment, rows: Bools) -> tuple[Strata, Ints] | tuple[None, None]:
    """Finds the analysis strata or post-strata that the plan names, if any. A stratification factor keeps its cuts."""
    if not (names := (*plan.model.stratify, *plan.platform.post_strata)):
        return None, None
    key = plan.key("working_model", "stratify") if plan.model.stratify else plan.key("platform", "post_strata")
    categorical = [frame.find(name) for name in plan.model.categorical]
    factors = []
    codes = []
    stratified = [frame.find(factor.name) for factor in assignment.strata.factors]
    for name in names:
        frame.require(name, key)
        if frame.find(name) in stratified:
            position = stratified.index(frame.find(name))
            factors.append(assignment.strata.factors[position])
            codes.append(assignment.strata.members[assignment.stratum, position])
            continue
        text = frame.categories(name)
        frame.complete(text, name, rows)
        if frame.find(name) not in categorical and looks_measured(text):
            problem = f"{quoted(name)} has {len(text.labels):,} different values, like a measurement or an ID."
            remedy = "Group it under derive or, if they are codes, list it in working_model.categorical."
            raise SpecError(key, f"{problem} {remedy}")
        factors.append(Factor(name, text.labels))
        codes.append(np.maximum(text.codes, 0))
    return observed_strata(factors, codes, frame.shape)
