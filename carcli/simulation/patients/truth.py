"""The true values of the estimands, from the potential outcomes of a large simulated population."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from carcli.arrays import Bools, Floats, Ints
from carcli.data.filters import selected
from carcli.data.frame import Frame
from carcli.data.outcomes import Outcomes, read_outcome
from carcli.data.probabilities import Probabilities
from carcli.data.sample import Assignment, build_sample
from carcli.errors import Notices
from carcli.estimation.dispatch import estimate
from carcli.estimation.estimate import marked, on_scale
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.platform.populations import concurrent_strata
from carcli.inference.contrasts import effects_of
from carcli.randomization.rule import Rule
from carcli.simulation.patients.complete_data import without_censoring, without_loss
from carcli.simulation.patients.patient_model import PatientModel, strata_of
from carcli.simulation.trials.calendar import Calendar, censored_at
from carcli.spec.catalog.estimators import suited_to
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Value, concatenated, label_key

_PATIENTS = 50_000  # in each part; the spread between parts gives the Monte Carlo error
_PARTS = 40
_SURVIVAL_PARTS = 16


@dataclass(frozen=True)
class Truth:
    """The true effect of each of K comparisons and its Monte Carlo standard error, both (K,) and NaN if unknown."""

    value: Floats
    mc_se: Floats

    @classmethod
    def unknown(cls, plan: Plan) -> "Truth":
        """NaN for every comparison of the plan."""
        return cls(np.full(len(plan.pairs), np.nan), np.full(len(plan.pairs), np.nan))

    @property
    def is_known(self) -> Bools:
        """Whether each comparison's true effect could be computed."""
        return ~np.isnan(self.value)

    def null_holds(self, plan: Plan) -> Bools:
        """Whether each null hypothesis is true. An effect within four Monte Carlo errors of the margin is on it."""
        gap = plan.direction * (self.value - plan.inference.margin)
        tolerance = 4 * self.mc_se + 1e-9
        return (np.abs(gap) if plan.sides == 2 else gap) <= tolerance


def true_effects(
    spec: Spec,
    plans: Sequence[Plan],
    model: PatientModel,
    rule: Rule,
    random: np.random.Generator,
    notices: Notices,
    trial_size: int = 1,
) -> tuple[Truth, ...]:
    """The true effects of each plan, averaged over several large draws of patients.

    When looks are timed by events, `trial_size` gives the proportion of patients who have had one by the last look.
    """
    targets = complete_models(plans, model, rule.arms, notices)
    parts: dict[str, list[Floats]] = {key: [] for key in targets}
    for _ in range(_SURVIVAL_PARTS if all(map(_needs_an_estimator, plans)) else _PARTS):
        baseline = model.baseline(random, (1, _PATIENTS))
        patients = _Population(baseline, strata_of(baseline, rule, spec), rule, int(random.integers(2**63)), trial_size)
        for key, target in targets.items():
            with np.errstate(all="ignore"):
                parts[key].append(_true_values(patients, target))
    truths = tuple(_pooled(np.array(parts[_estimand_key(plan)]), plan) for plan in plans)
    for plan, truth in zip(plans, truths, strict=True):
        if not truth.is_known.all():
            _warn_unknown(plan, notices)
    return truths


def complete_models(plans: Sequence[Plan], model: PatientModel, arms: int, notices: Notices) -> dict[str, "_Target"]:
    """The complete-data model of each distinct estimand. It warns of any whose failure times cannot be recovered."""
    targets = {key: _target(plan, model, arms) for key, plan in {_estimand_key(plan): plan for plan in plans}.items()}
    for plan in plans:
        if _lacks_failure_times(plan, targets[_estimand_key(plan)]):
            _warn_unknown(plan, notices)
    return targets


def _estimand_key(plan: Plan) -> str:
    """Text that is the same for plans with the same true values, so that those are computed once."""
    return repr(
        (
            plan.outcome,
            plan.subset,
            plan.missing.outcome == "failure",
            plan.missing.discard and plan.missing.first_visit_after,
            plan.measure.name,
            plan.horizon,
            plan.model.stratify,
            plan.estimator.is_conditional and (plan.estimator.name, plan.model, plan.family),
            plan.pairs,
            _depends_on_cutoff(plan) and (plan.schedule.planned_counts[-1:], plan.schedule.times[-1:]),
            plan.platform.population,
        )
    )


def _warn_unknown(plan: Plan, notices: Notices) -> None:
    message = (
        f"{plan.name}: a true value is unknown, so bias, coverage and familywise error are left blank. Check "
        "that the estimand exists. Write a lost outcome as where(observed, value, missing) and a censored "
        "time as min(failure, censoring), or give the complete outcome in simulation.truth."
    )
    notices.add("true_value_unknown", message)


@dataclass(frozen=True)
class _Target:
    """An estimand, with the complete-data models that define its true value."""

    plan: Plan
    complete: PatientModel  # no outcome is lost
    uncensored: PatientModel | None = None  # for a time to event: its time is the event's


def _target(plan: Plan, model: PatientModel, arms: int) -> _Target:
    complete = without_loss(replace(model, replaced=model.settings.truth), plan, arms)
    return _Target(plan, complete, without_censoring(complete, plan, arms) if _needs_failure_times(plan) else None)


def _is_probability_limit(plan: Plan) -> bool:
    """Whether the true value is defined as the estimator's limit, as for a conditional ratio or competing events."""
    return bool(plan.outcome.competing) or (plan.estimator.is_conditional and plan.measure.is_ratio)


def _needs_an_estimator(plan: Plan) -> bool:
    return plan.outcome_type.is_censored or _is_probability_limit(plan)


def _depends_on_cutoff(plan: Plan) -> bool:
    """Whether the estimand covers follow-up until the last look, having no horizon of its own."""
    return plan.schedule.is_monitored and plan.outcome_type.is_censored and not plan.horizon


def _needs_failure_times(plan: Plan) -> bool:
    return plan.outcome_type.is_censored and not _is_probability_limit(plan)


def _lacks_failure_times(plan: Plan, target: _Target) -> bool:
    return _needs_failure_times(plan) and not (target.uncensored or _is_stated(plan, target.complete))


def _is_stated(plan: Plan, model: PatientModel) -> bool:
    """Whether `simulation.truth` affects this outcome. Any censoring that is not recognized is then left in place."""
    definitions = {**model.derive, **model.settings.response}
    sources = {key for column in plan.outcome_columns for key in ancestors(column, definitions)}
    return bool(sources & set(map(label_key, model.settings.truth)))


@dataclass(frozen=True)
class _Population:
    """One large draw of baseline columns, whose responses are drawn once for each model that asks."""

    baseline: Frame
    stratum: Ints
    rule: Rule
    seed: int
    trial_size: int
    _drawn: dict[str, list[Frame]] = field(default_factory=dict)

    def potential_outcomes(self, model: PatientModel, probabilities: Probabilities | None = None) -> list[Frame]:
        """The patients' columns under each arm. Common random numbers make equal arms differ by exactly 0."""
        probabilities = probabilities if model.uses_substudy else None
        key = repr((model.rewritten, list(model.settings.response), probabilities and probabilities.joint.tolist()))
        if key not in self._drawn:
            self._drawn[key] = [
                model.respond(
                    self.baseline,
                    np.full(self.baseline.shape, k),
                    np.random.default_rng(self.seed),
                    self._substudy(probabilities, k) if probabilities else None,
                )
                for k in range(self.rule.arms)
            ]
        return self._drawn[key]

    def _substudy(self, probabilities: Probabilities, arm: int) -> Ints:
        """Draw each patient's sub-study from its conditional distribution, given their stratum and this arm."""
        running = probabilities.joint[:, :, arm].cumsum(axis=1)[self.stratum]
        point = np.random.default_rng([self.seed, 3]).random(self.stratum.shape) * running[..., -1]
        return (running < point[..., None]).sum(axis=2)


def _true_values(patients: _Population, target: _Target) -> Floats:
    if _needs_an_estimator(target.plan):
        return _large_trial_estimates(patients, target)
    return _rank_effects(patients, target) if target.plan.measure.compares_ranks else _mean_outcomes(patients, target)


def _pooled(parts: Floats, plan: Plan) -> Truth:
    """Average the parts, which hold effects (parts, K) or pairs of means (parts, K, 2).

    The Monte Carlo error of a contrast of means comes from the delta method.
    """
    with np.errstate(all="ignore"):
        value = parts.mean(axis=0)
        deviations = parts
        if parts.ndim == 3:
            scaled, slope = on_scale(value, plan.measure)
            value = scaled[:, 0] - scaled[:, 1]
            deviations = (parts * slope) @ [1, -1]
        error = deviations.std(axis=0, ddof=1) / np.sqrt(len(parts))
    known = np.isfinite(value)
    return Truth(np.where(known, value, np.nan), np.where(known, error, np.nan))


def _mean_outcomes(patients: _Population, target: _Target) -> Floats:
    """The mean outcome, or the rate, under the two arms of each comparison in its own population, (K, 2)."""
    plan = target.plan
    probabilities = patients.rule.probabilities
    entering = np.ones(len(patients.rule.strata))  # each stratum's chance of being in the chosen sub-studies
    if probabilities and plan.subset_substudies:
        chosen = probabilities.positions(plan.subset_substudies, plan.key("subset"))
        entering = probabilities.joint[:, chosen].sum(axis=(1, 2))
        probabilities = probabilities.given(chosen)
    frames = patients.potential_outcomes(target.complete, probabilities)
    eligible, outcomes = _outcomes(frames, plan)
    means = np.empty((len(plan.pairs), 2))
    for position, pair in enumerate(plan.pairs):
        by_stratum = entering * concurrent_strata(probabilities, plan, pair) if probabilities else entering
        in_population = by_stratum[patients.stratum]
        for side, k in enumerate(pair):
            weights = eligible[k] * in_population
            units = 1.0 if outcomes[k].exposure is None else np.asarray(outcomes[k].exposure)
            total, per = (np.where(weights > 0, weights * values, 0).sum() for values in (outcomes[k].value, units))
            means[position, side] = total / per
    return means


def _outcomes(frames: list[Frame], plan: Plan) -> tuple[list[Bools], list[Outcomes]]:
    eligible = [selected(frame, plan.baseline_subset, plan.key("subset"), allow_missing=False) for frame in frames]
    return eligible, [read_outcome(frame, plan, rows) for frame, rows in zip(frames, eligible, strict=True)]


def _rank_effects(patients: _Population, target: _Target) -> Floats:
    eligible, outcomes = _outcomes(patients.potential_outcomes(target.complete), target.plan)
    controls, *others = (np.sort(in_arm.value[rows]) for in_arm, rows in zip(outcomes, eligible, strict=True))
    return on_scale(np.array([_net_benefit(treated, controls) for treated in others]), target.plan.measure)[0]


def _net_benefit(treated: Floats, controls: Floats) -> float:
    """P(treated > control) - P(treated < control) from two sorted samples, or NaN if either has a missing value."""
    if np.isnan(treated[-1] + controls[-1]):
        return np.nan
    twice_the_wins = np.searchsorted(controls, treated, "left") + np.searchsorted(controls, treated, "right")
    return twice_the_wins.mean() / len(controls) - 1


def _large_trial_estimates(patients: _Population, target: _Target) -> Floats:
    """The estimates (K,) from one very large trial in the design's allocation ratio.

    A marginal effect is estimated without adjustment, under censoring that is independent of the outcome.
    """
    plan = target.plan
    rule = patients.rule
    frames = patients.potential_outcomes(target.complete)
    unknown = np.full(rule.arms - 1, np.nan)
    counts = [_PATIENTS * part // max(rule.scheme.ratio) for part in rule.scheme.ratio]
    arm = np.repeat(np.arange(rule.arms), counts)[None]
    columns = {name: _stacked([frame.columns[name] for frame in frames], counts) for name in frames[0].columns}
    stratum = np.hstack([patients.stratum[:, :n] for n in counts])
    plain = plan
    if plan.missing.outcome == "error":
        plain = replace(plain, missing=plan.missing.model_copy(update={"outcome": "drop"}))
    if not plan.estimator.is_conditional:
        estimator = suited_to(plan.measure.name, False, plan.outcome_type.name)[0]
        plain = replace(plain, estimator=estimator, model=plan.model.model_copy(update={"covariates": ()}))
    assignment = Assignment(tuple(map(str, range(rule.arms))), arm, stratum, rule.strata)
    sample = build_sample(Frame(columns, arm.shape), plain, assignment)
    if (sample.observed != sample.eligible).any() or _lacks_failure_times(plan, target):
        return unknown
    if target.uncensored:
        failures = [frame.numbers(plan.column) for frame in patients.potential_outcomes(target.uncensored)]
        ends = [np.full(failure.shape, np.inf) for failure in failures]
        if not plan.horizon:  # unless hazards are proportional, their ratio depends on how long follow-up lasts
            uniforms = np.random.default_rng([patients.seed, 1]).random(_PATIENTS)
            ends = [
                _independent_censoring(frame.numbers(plan.column)[0], failure[0], uniforms)[None]
                for frame, failure in zip(frames, failures, strict=True)
            ]
        failure, end = (np.asarray(_stacked(list(by_arm), counts)) for by_arm in (failures, ends))
        time = np.where(sample.observed, np.minimum(failure, end), 0)
        sample = replace(sample, outcome=time, event=sample.observed & (failure <= end))
    if _depends_on_cutoff(plan):
        entries = target.complete.entry(patients.baseline, np.random.default_rng([patients.seed, 2]))
        entry = np.hstack([entries[:, :n] for n in counts])
        day = np.array(plan.schedule.times[-1:])
        if events := plan.schedule.planned_counts:
            day = Calendar(entry, sample).at_count(round(events[-1] / patients.trial_size * arm.size)).day
        sample = censored_at(sample, entry, day)
    fitted = estimate(sample, plain, fit_by_scoring)
    effects, _ = effects_of(fitted, plan)
    return unknown if marked(fitted.failures, 1).item() else effects.value.ravel()


def _independent_censoring(observed: Floats, failure: Floats, uniforms: Floats) -> Floats:
    """Draw censoring times that are independent of prognosis, but leave as many patients at risk as the model does."""
    times = np.sort(observed)
    at_risk, event_free = (len(times) - np.searchsorted(np.sort(exits), times) for exits in (observed, failure))
    uncensored = np.minimum.accumulate(at_risk / event_free)
    return times[np.searchsorted(-uncensored, -uniforms, side="right") - 1]


def _stacked(values: list[Value], counts: list[int]) -> Value:
    return concatenated([value[:, :n] for value, n in zip(values, counts, strict=True)])
