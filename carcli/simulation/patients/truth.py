"""True effects, from a large draw of the same patients under each arm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
from carcli.spec.text.labels import Value, concatenated, label_key, take

_PATIENTS = 50_000  # in each part; the spread between parts gives the Monte Carlo error
_PARTS = 40
_SURVIVAL_PARTS = 16


@dataclass(frozen=True)
class Truth:
    """(K,): one value for each comparison, NaN if it is unknown."""

    value: Floats
    mc_se: Floats

    @classmethod
    def unknown(cls, plan: Plan) -> "Truth":
        return cls(np.full(len(plan.pairs), np.nan), np.full(len(plan.pairs), np.nan))

    @property
    def is_known(self) -> Bools:
        return ~np.isnan(self.value)

    def null_holds(self, plan: Plan) -> Bools:
        """A true value within four Monte Carlo errors of the margin is taken to be on it."""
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
    """With looks at events, the `trial_size` says what share of patients have had one when follow-up is cut."""
    targets = complete_models(plans, model, rule.arms, notices)
    parts: dict[str, list[Floats]] = {key: [] for key in targets}
    for _ in range(
        _SURVIVAL_PARTS if all(plan.outcome_type.is_censored or _is_a_limit(plan) for plan in plans) else _PARTS
    ):
        baseline = model.baseline(random, (1, _PATIENTS))
        patients = _Patients(
            baseline, strata_of(baseline, rule, spec), rule, int(random.integers(2**63)), trial_size, {}
        )
        for key, target in targets.items():
            with np.errstate(all="ignore"):
                parts[key].append(_of_kind(target.plan)(patients, target))
    truths = tuple(_pooled(np.array(parts[_estimand(plan)]), plan) for plan in plans)
    for plan, truth in zip(plans, truths, strict=True):
        if not truth.is_known.all():
            _warn_unknown(plan, notices)
    return truths


def complete_models(plans: Sequence[Plan], model: PatientModel, arms: int, notices: Notices) -> dict[str, "_Target"]:
    """One for each distinct estimand."""
    targets = {key: _target(plan, model, arms) for key, plan in {_estimand(plan): plan for plan in plans}.items()}
    for plan in plans:
        if _needs_failure_times(plan) and not (targets[_estimand(plan)].uncensored or _is_stated(plan, model)):
            _warn_unknown(plan, notices)
    return targets


def _estimand(plan: Plan) -> str:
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
            plan.looks and (plan.looks.events[-1:], plan.looks.times[-1:]),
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
    plan: Plan
    complete: PatientModel  # no outcome is lost
    uncensored: PatientModel | None = None  # for a time to event: its time is the event's


def _target(plan: Plan, model: PatientModel, arms: int) -> _Target:
    complete = without_loss(replace(model, replaced=model.settings.truth), plan, arms)
    return _Target(plan, complete, without_censoring(complete, plan, arms) if _needs_failure_times(plan) else None)


def _is_a_limit(plan: Plan) -> bool:
    """A conditional ratio, or an effect with competing events, is whatever its estimator tends to."""
    return bool(plan.outcome.competing) or (plan.estimator.is_conditional and plan.measure.is_ratio)


def _needs_failure_times(plan: Plan) -> bool:
    return plan.outcome_type.is_censored and not _is_a_limit(plan)


def _is_stated(plan: Plan, model: PatientModel) -> bool:
    """Whether `simulation.truth` has a say in this outcome. Censoring that is then not recognized is taken as is."""
    definitions = {**model.derive, **model.settings.response}
    sources = {key for column in plan.outcome_columns for key in ancestors(column, definitions)}
    return bool(sources & set(map(label_key, model.settings.truth)))


@dataclass(frozen=True)
class _Patients:
    baseline: Frame
    stratum: Ints
    rule: Rule
    seed: int
    trial_size: int
    _drawn: dict[str, list[Frame]]

    def under_each_arm(self, model: PatientModel, probabilities: Probabilities | None = None) -> list[Frame]:
        """With the same random numbers under each arm, arms that are alike differ by exactly 0."""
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
        """Drawn as the design would, given the patient's stratum and this arm."""
        running = probabilities.joint[:, :, arm].cumsum(axis=1)[self.stratum]
        point = np.random.default_rng([self.seed, 3]).random(self.stratum.shape) * running[..., -1]
        return (running < point[..., None]).sum(axis=2)


def _of_kind(plan: Plan) -> Callable[[_Patients, _Target], Floats]:
    if plan.outcome_type.is_censored or _is_a_limit(plan):
        return _of_a_huge_trial
    return _ranks if plan.measure.compares_ranks else _means


def _pooled(parts: Floats, plan: Plan) -> Truth:
    """`parts` holds effects (parts, K), or pairs of means (parts, K, 2)."""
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


def _means(patients: _Patients, target: _Target) -> Floats:
    plan = target.plan
    probabilities = patients.rule.probabilities
    entering = np.ones(len(patients.rule.strata))  # each stratum's chance of being in the chosen sub-studies
    if probabilities and plan.subset_substudies:
        chosen = probabilities.positions(plan.subset_substudies, plan.key("subset"))
        entering = probabilities.joint[:, chosen].sum(axis=(1, 2))
        probabilities = probabilities.given(chosen)
    frames = patients.under_each_arm(target.complete, probabilities)
    eligible, outcomes = _outcomes(frames, plan)
    means = np.empty((len(plan.pairs), 2))
    for position, pair in enumerate(plan.pairs):
        in_population = (entering * concurrent_strata(probabilities, plan, pair) if probabilities else entering)[
            patients.stratum
        ]
        for side, k in enumerate(pair):
            weights = eligible[k] * in_population
            units = 1.0 if outcomes[k].exposure is None else np.asarray(outcomes[k].exposure)
            total, per = (np.where(weights > 0, weights * values, 0).sum() for values in (outcomes[k].value, units))
            means[position, side] = total / per
    return means


def _outcomes(frames: list[Frame], plan: Plan) -> tuple[list[Bools], list[Outcomes]]:
    eligible = [selected(frame, plan.baseline_subset, plan.key("subset"), allow_missing=False) for frame in frames]
    return eligible, [read_outcome(frame, plan, rows) for frame, rows in zip(frames, eligible, strict=True)]


def _ranks(patients: _Patients, target: _Target) -> Floats:
    eligible, outcomes = _outcomes(patients.under_each_arm(target.complete), target.plan)
    controls, *others = (np.sort(in_arm.value[rows]) for in_arm, rows in zip(outcomes, eligible, strict=True))
    net = [
        (np.searchsorted(controls, treated, "left") + np.searchsorted(controls, treated, "right")).mean()
        / len(controls)
        - 1
        if not np.isnan(treated[-1] + controls[-1])
        else np.nan
        for treated in others
    ]
    return on_scale(np.array(net), target.plan.measure)[0]


def _of_a_huge_trial(patients: _Patients, target: _Target) -> Floats:
    """In the design's ratio. A marginal effect gets the unadjusted estimator, and censoring that cannot bias it."""
    plan = target.plan
    rule = patients.rule
    frames = patients.under_each_arm(target.complete)
    unknown = np.full(rule.arms - 1, np.nan)
    counts = [_PATIENTS * share // max(rule.scheme.ratio) for share in rule.scheme.ratio]
    arm = np.repeat(np.arange(rule.arms), counts)[None]
    columns = {name: _stacked([frame.columns[name] for frame in frames], counts) for name in frames[0].columns}
    stratum = np.hstack([patients.stratum[:, :n] for n in counts])
    plain = replace(
        plan,
        missing=plan.missing.model_copy(update={"outcome": "drop"})
        if plan.missing.outcome == "error"
        else plan.missing,
    )
    if not plan.estimator.is_conditional:
        unadjusted = plan.model.model_copy(update={"covariates": ()})
        plain = replace(
            plain, estimator=suited_to(plan.measure.name, False, plan.outcome_type.name)[0], model=unadjusted
        )
    assignment = Assignment(tuple(map(str, range(rule.arms))), arm, stratum, rule.strata)
    sample = build_sample(Frame(columns, arm.shape), plain, assignment)
    if (sample.observed != sample.eligible).any() or (
        _needs_failure_times(plan) and not (target.uncensored or _is_stated(plan, target.complete))
    ):
        return unknown
    if target.uncensored:
        failures = [frame.numbers(plan.column) for frame in patients.under_each_arm(target.uncensored)]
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
    if plan.looks and sample.event is not None and not plan.horizon:
        entries = target.complete.entry(patients.baseline, np.random.default_rng([patients.seed, 2]))
        entry = np.hstack([entries[:, :n] for n in counts])
        day = np.array(plan.looks.times[-1:])
        if plan.looks.events:
            day = Calendar(entry, sample).at_count(round(plan.looks.events[-1] / patients.trial_size * arm.size)).day
        sample = censored_at(sample, entry, day)
    fitted = estimate(sample, plain, fit_by_scoring)
    effects, _ = effects_of(fitted, plan)
    return unknown if marked(fitted.failures, 1).item() else effects.value.ravel()


def _independent_censoring(observed: Floats, failure: Floats, uniforms: Floats) -> Floats:
    """Censoring times that have nothing to do with prognosis, but leave as many patients at risk as the model's."""
    times = np.sort(observed)
    at_risk, event_free = (len(times) - np.searchsorted(np.sort(exits), times) for exits in (observed, failure))
    uncensored = np.minimum.accumulate(at_risk / event_free)
    return times[np.searchsorted(-uncensored, -uniforms, side="right") - 1]


def _stacked(values: list[Value], counts: list[int]) -> Value:
    return concatenated([take(value, np.arange(n)[None]) for value, n in zip(values, counts, strict=True)])
