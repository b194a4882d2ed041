"""What an earlier trial says about the nuisance parameters, and about the variance that the analysis would explain."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from carcli.analysis.trial import patients_by_analysis
from carcli.arrays import Floats, Ints, ratio_or_zero
from carcli.data.measurements import UNIT, read_features
from carcli.data.outcome_checks import outcome_doubts
from carcli.data.patients import is_long, read_main_file
from carcli.data.sample import Assignment, Sample, build_sample
from carcli.data.strata import observed_strata, read_factors
from carcli.data.table import Table
from carcli.errors import Notices, SpecError, quoted
from carcli.estimation.models.choice import working_model
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.estimation.models.glm import Glm
from carcli.estimation.models.predictions import Patients
from carcli.sizing.assumed import VALUES
from carcli.sizing.assumed_baseline import credits_design
from carcli.spec.catalog.estimators import ESTIMATORS
from carcli.spec.checks.after_randomization import adjusted_columns
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.loading import Source
from carcli.spec.plan import Plan
from carcli.spec.scheme import Scheme
from carcli.spec.sections.assume import Assume
from carcli.spec.sections.data import Data
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Text, find_label, label_key

_FOLDS = 10
_FEWEST = 20
_ONE_ARM = "everyone"


@dataclass(frozen=True)
class Pilot:
    """What was estimated from a pilot, and the records of the files that were read."""

    estimates: dict[str, Any]  # keys of `assume`
    summary: dict[str, Any]  # for the table `pilot`
    records: list[dict[str, Any]]


def read_pilot(spec: Spec, source: Source, plan: Plan, given: Assume, scheme: Scheme, notices: Notices) -> Pilot:
    """Estimates `explained` by cross-validation, and any nuisance parameter that the assumptions leave out.

    `explained` is one less the ratio of the mean squared held-out residuals with and without adjustment. Its confidence
    interval is by the delta method.
    """
    plan, table = _patients(spec, source, plan, str(given.pilot), notices)
    arms = Text(np.zeros(table.shape, np.intp), (_ONE_ARM,))
    if spec.data.arm in table or find_label(spec.data.arm, list(table.varying)) is not None:
        table.require(spec.data.arm, ("data", "arm"))
        arms = table.categories(spec.data.arm)
        table.complete(arms, spec.data.arm)
    strata, stratum = observed_strata(*read_factors(table, spec), table.shape)
    sample = build_sample(
        table, plan, Assignment(arms.labels, arms.codes, stratum, strata, features=read_features(table, scheme))
    )
    for code, message in outcome_doubts(table, plan, sample, spec.derive):
        notices.add(code, f"In the pilot: {message}")
    seen = sample.observed[0]
    if seen.sum() < _FEWEST:
        problem = f"has {seen.sum()} outcomes, and needs {_FEWEST}. Give the assumptions instead."
        raise SpecError(plan.key("assume", "pilot"), problem)
    if (by_arm := sample.outcomes_by_arm[0]).min() < 3:
        thin = quoted(arms.labels[by_arm.argmin()])
        problem = f"has under three outcomes in arm {thin}. Correct that name, or leave those patients out of the file."
        raise SpecError(plan.key("assume", "pilot"), problem)
    outcome = _influence(sample)
    if not np.ptp(outcome[seen]):
        raise SpecError(plan.key("assume", "pilot"), f"has no variation in {quoted(plan.column)}. Use other data.")
    fold = np.zeros(len(seen), np.intp)
    shuffled = np.lexsort((np.random.default_rng(plan.model.seed).random(len(seen)), arms.codes[0], ~seen))
    fold[shuffled] = np.arange(len(seen)) % _FOLDS
    indicators = np.eye(len(arms.labels))[arms.codes[0]]
    plain = _held_out(outcome[seen], indicators[seen], fold[seen])
    adjusted = _residuals(sample, plan, outcome, fold)[seen] if sample.covariates.names else plain
    if (balanced := _balanced(sample, plan, scheme)).size:
        adjusted = _held_out(adjusted, np.column_stack([indicators, balanced])[seen], fold[seen])
    ratio = np.mean(adjusted**2) / np.mean(plain**2)
    se = np.std(adjusted**2 - ratio * plain**2) / np.mean(plain**2) / math.sqrt(seen.sum())
    lower, estimate, upper = np.clip(1 - ratio + np.array([-1, 0, 1]) * ndtri(0.975) * se, 0, 0.99).round(3).tolist()
    limits_of_gain = {"explained": estimate, "explained_lower": lower, "explained_upper": upper}
    if given.dropout and plan.missing.outcome == "failure":
        # The formula will count the assumed dropout as failures, so the control's proportion must not hold any yet.
        recorded = replace(plan, missing=plan.missing.model_copy(update={"outcome": "drop"}))
        sample = build_sample(table, recorded, sample.assignment)
    nuisance, limits_of_sd = _nuisance(sample, plan, given, spec.arms[0])
    summary = {"patients": len(seen), "outcomes": int(seen.sum()), "estimated": " ".join([*nuisance, "explained"])}
    records = [record | {"role": "pilot"} for record in table.records]
    return Pilot(nuisance | {"explained": estimate}, summary | limits_of_gain | limits_of_sd, records)


def _patients(spec: Spec, source: Source, plan: Plan, path: str, notices: Notices) -> tuple[Plan, Table]:
    """Reads the pilot as the trial's own data would be, and returns the plan that suits it.

    One visit is enough. Patients without an outcome are left out, unless the plan counts them as failures.
    """
    rows = read_main_file(spec, source, source.path(path), notices)
    spec = spec.model_copy(update={"data": _settings_for(rows, spec, source, plan)})
    if_missing = "failure" if plan.missing.outcome == "failure" else "drop"
    missing = plan.missing.model_copy(update={"outcome": if_missing, "model_covariates": None})
    at_one_visit = replace(
        plan,
        estimator=ESTIMATORS["standardized"] if plan.estimator.uses_visits else plan.estimator,
        model=plan.model.model_copy(update={"covariates": plan.terms, "shared": ()}),
        missing=missing,
        subgroups=(),
    )
    (plan,), tables = patients_by_analysis(spec, source, rows, [at_one_visit], notices)
    table = tables[plan.name]
    if plan.missing.discard and str(plan.missing.first_visit_after) not in table:
        _note_unused(rows, "missing.discard", str(plan.missing.first_visit_after))
        plan = replace(plan, missing=missing.model_copy(update={"discard": False}))
    return plan, table


def _settings_for(rows: Table, spec: Spec, source: Source, plan: Plan) -> Data:
    """The spec's `data`, less what an extract of an earlier trial has no use for.

    The joined file describes this trial's patients, so another file is joined to it only for columns that it lacks.
    """
    data = spec.data
    used = [data.arm, *data.where, *plan.outcome.where, *plan.outcome_columns, *plan.subset, *spec.balanced_columns]
    used += [*adjusted_columns(plan), *spec.derive]
    sources = {key for name in used for key in ancestors(name, spec.derive)} - set(map(label_key, spec.derive))
    is_own_file = bool(data.path and source.path(data.path).resolve() == Path(rows.name).resolve())
    is_wanted = is_own_file or any(name not in rows for name in sources)
    if data.join and is_wanted and source.path(data.join.path).exists() and all(name in rows for name in data.join.by):
        return data
    for name in [name for name in data.where if name not in rows]:
        _note_unused(rows, "data.where", name)
    where = {name: values for name, values in data.where.items() if name in rows}
    has_id = is_long(spec) or (data.id is not None and data.id in rows)
    return data.model_copy(update={"join": None, "where": where, "id": data.id if has_id else None})


def _note_unused(rows: Table, key: str, column: str) -> None:
    message = f"The pilot {rows.name} has no column {quoted(column)}, so {key} leaves nothing out by it."
    rows.notices.add("unused_setting", f"{message} Add the column, unless the file holds only what would be analysed.")


def _influence(sample: Sample) -> Floats:
    """(n,): the outcome or, for a rate or a time to event, the events less those expected in the patient's arm."""
    (arm,) = sample.assignment.arm
    (outcome,) = sample.outcome
    if sample.exposure is not None:
        return outcome - (np.bincount(arm, outcome) / np.bincount(arm, sample.exposure[0]))[arm] * sample.exposure[0]
    if sample.event is None:
        return outcome
    residuals = np.zeros(len(arm))
    for rows in (sample.observed[0] & (arm == own) for own in np.unique(arm)):
        _, at_time, leaving = np.unique(outcome[rows], return_inverse=True, return_counts=True)
        hazard = np.bincount(at_time, sample.event[0, rows]) / np.cumsum(leaving[::-1])[::-1]  # Nelson and Aalen
        residuals[rows] = sample.event[0, rows] - np.cumsum(hazard)[at_time]
    return residuals


def _residuals(sample: Sample, plan: Plan, outcome: Floats, fold: Ints) -> Floats:
    """(n,): each patient's residual from the working model, fitted without that patient's fold."""
    (arm,) = sample.assignment.arm
    is_linear = sample.event is not None or sample.exposure is not None
    model = Glm("gaussian", "identity", False, fit_by_scoring) if is_linear else working_model(plan, fit_by_scoring)
    patients = replace(Patients.of(sample, sample.observed), outcome=outcome[None])
    residuals = np.zeros(len(arm))
    for held_out in [np.ones(len(arm), bool)] if plan.has_learner else (fold == number for number in range(_FOLDS)):
        fit = model(patients if plan.has_learner else replace(patients, weights=sample.observed & ~held_out))
        if failures := [failure.message for failure in fit.failures if failure.where.any()]:
            raise SpecError(plan.key("assume", "pilot"), f"is too small for the working model: {failures[0]}")
        residuals[held_out] = (outcome - fit.under_arm[0, arm, np.arange(len(arm))])[held_out]
    return residuals


def _balanced(sample: Sample, plan: Plan, scheme: Scheme) -> Floats:
    """(n, features): what the design balances or the analysis stratifies by. Minimization balances only margins."""
    assignment = sample.assignment
    (stratum,) = assignment.stratum
    codes = [] if sample.group is None else [sample.group[0]]
    if credits_design(plan, scheme):
        codes += list(assignment.strata.members[stratum].T) if scheme.method == "ps" else [stratum]
    measured = np.empty((len(stratum), 0))
    if assignment.features is not None and credits_design(plan, scheme):
        measured = assignment.features[0].T / UNIT
    return np.hstack([measured, *(np.eye(code.max() + 1)[code] for code in codes if code.any())])


def _held_out(outcome: Floats, columns: Floats, fold: Ints) -> Floats:
    """Residuals from least squares on the other folds."""
    residuals = np.zeros(len(outcome))
    for rows in (fold == number for number in range(_FOLDS)):
        residuals[rows] = outcome[rows] - columns[rows] @ np.linalg.lstsq(columns[~rows], outcome[~rows], rcond=None)[0]
    return residuals


def _nuisance(sample: Sample, plan: Plan, given: Assume, control: str) -> tuple[dict[str, Any], dict[str, float]]:
    """Estimates the keys of `assume` that are not given. Also returns the 95% limits of an estimated SD."""
    arms = sample.assignment.arms
    (arm,) = sample.assignment.arm
    (seen,) = sample.observed
    (outcome,) = sample.outcome
    exposure = seen * 1.0 if sample.exposure is None else sample.exposure[0]
    means = ratio_or_zero(np.bincount(arm, outcome), np.bincount(arm, exposure))
    expected = means[arm] * exposure
    kind = VALUES[plan.outcome_type.name]
    estimates: dict[str, Any] = {}
    limits = {"sd_lower": math.nan, "sd_upper": math.nan}
    if kind == "means" and not given.sd:
        df = seen.sum() - len(arms)
        squares = ((outcome - expected) ** 2).sum()
        estimates["sd"] = _quotable(math.sqrt(squares / df))
        limits = {
            name: math.sqrt(squares / chdtri(df, tail)) for name, tail in zip(limits, (0.025, 0.975), strict=True)
        }
    if kind == "rates" and given.dispersion is None:
        estimates["dispersion"] = _quotable(max(((outcome - expected) ** 2 - expected).sum() / (expected**2).sum(), 0))
    values = getattr(given, kind)
    wants_median = kind == "hazard_ratios" and not given.median and given.accrual is not None
    if values[0] == "pilot" or wants_median:
        position = 0 if len(arms) == 1 else find_label(control, arms)
        events = outcome if sample.event is None else sample.event[0]
        if position is None or not events[arm == position].any() or (kind == "proportions" and means[position] == 1):
            problem = f"needs an arm {quoted(control)}, or only one arm, whose outcomes vary."
            raise SpecError(plan.key("assume", "pilot"), f"{problem} Give the control's value instead.")
        if wants_median:
            estimates["median"] = _quotable(
                math.log(2) * outcome[arm == position].sum() / events[arm == position].sum()
            )
        else:
            estimates[kind] = (_quotable(means[position]), *values[1:])
    return estimates, limits


def _quotable(value: float) -> float:
    """Rounds to four digits, so that the size follows from the figure that the protocol quotes."""
    return float(f"{value:.4g}")
