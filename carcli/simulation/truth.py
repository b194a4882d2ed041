"""True effects, from a large draw of the same patients under each arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.data.frame import Frame
from carcli.data.outcomes import read_outcome
from carcli.data.patients import selected
from carcli.data.sample import Assignment, build_sample
from carcli.errors import Notices
from carcli.estimation.estimate import on_scale
from carcli.estimation.estimators import estimate
from carcli.estimation.fit_compiled import fit_compiled
from carcli.estimation.populations import concurrent_strata
from carcli.inference.contrasts import effects_of
from carcli.randomization.kernel import Rule
from carcli.simulation.model import PatientModel, strata_of
from carcli.spec.labels import Text, Value, as_text
from carcli.spec.models import Missing, Spec
from carcli.spec.plan import Plan

_PATIENTS = 50_000  # in each part; the spread between parts gives the Monte Carlo error
_PARTS, _SURVIVAL_PARTS = 40, 16


@dataclass(frozen=True)
class Truth:
    """(K,): one value for each comparison, NaN if it is unknown."""

    value: Floats
    mc_se: Floats

    def null_holds(self, plan: Plan) -> Bools:
        """A true value within four Monte Carlo errors of the margin is taken to be on it."""
        gap, tolerance = plan.direction * (self.value - plan.inference.margin), 4 * self.mc_se + 1e-9
        return (np.abs(gap) if plan.sides == 2 else gap) <= tolerance


def true_effects(
    spec: Spec, plans: Sequence[Plan], model: PatientModel, rule: Rule, random: np.random.Generator, notices: Notices
) -> tuple[Truth, ...]:
    targets = [repr((p.outcome, p.subset, p.measure, p.horizon, p.model.stratify, p.pairs)) for p in plans]
    distinct = dict(zip(targets, plans, strict=True))
    parts: dict[str, list[Floats]] = {target: [] for target in distinct}
    for _ in range(_SURVIVAL_PARTS if all(plan.is_survival for plan in plans) else _PARTS):
        baseline, seed = model.baseline(random, (1, _PATIENTS)), random.integers(2**63)
        stratum = strata_of(baseline, rule, spec)
        # With the same random numbers under each arm, arms that are alike differ by exactly 0.
        frames = [
            model.respond(baseline, np.full(baseline.shape, k), np.random.default_rng(seed), True)
            for k in range(rule.arms)
        ]
        for target, plan in distinct.items():
            with np.errstate(all="ignore"):
                parts[target].append((_survival if plan.is_survival else _means)(frames, stratum, plan, rule))
    truths = []
    for target, plan in zip(targets, plans, strict=True):
        truths.append(_pooled(np.array(parts[target]), plan))
        if np.isnan(truths[-1].value).any():
            message = (
                f"{plan.name}: a true value is undefined, so bias, coverage and familywise error are left blank. "
                "Check that the estimand exists, and write a lost outcome as where(observed, value, missing)."
            )
            notices.add("true_value_unknown", message)
    return tuple(truths)


def _pooled(parts: Floats, plan: Plan) -> Truth:
    """`parts` holds effects (parts, K) for a time to event, and otherwise pairs of means (parts, K, 2)."""
    with np.errstate(all="ignore"):
        value, deviations = parts.mean(axis=0), parts
        if not plan.is_survival:
            scaled, slope = on_scale(value, plan.measure)
            value, deviations = scaled[:, 0] - scaled[:, 1], (parts * slope) @ [1, -1]
        error = deviations.std(axis=0, ddof=1) / np.sqrt(len(parts))
    known = np.isfinite(value)
    return Truth(np.where(known, value, np.nan), np.where(known, error, np.nan))


def _means(frames: list[Frame], stratum: Floats, plan: Plan, rule: Rule) -> Floats:
    eligible = [selected(frame, plan.subset, plan.key("subset"), allow_missing=False) for frame in frames]
    outcomes = [read_outcome(frame, plan, rows)[0] for frame, rows in zip(frames, eligible, strict=True)]
    means = []
    for pair in plan.compared(rule.arms):
        inside = concurrent_strata(rule.chances, pair)[stratum] if rule.chances else True
        means.append(
            [np.where(rows, outcomes[k], 0).sum() / rows.sum() for k in pair for rows in [eligible[k] & inside]]
        )
    return np.array(means)


def _survival(frames: list[Frame], stratum: Floats, plan: Plan, rule: Rule) -> Floats:
    """The unadjusted estimator on one huge trial, in the design's ratio and with the model's censoring."""
    ratio = rule.scheme.ratio
    counts = [_PATIENTS * share // max(ratio) for share in ratio]
    arm = np.repeat(np.arange(rule.arms), counts)[None]
    stacked = Frame(
        {name: _stacked([frame.columns[name] for frame in frames], counts) for name in frames[0].columns}, arm.shape
    )
    assignment = Assignment(
        tuple(map(str, range(rule.arms))), arm, np.hstack([stratum[:, :n] for n in counts]), rule.strata
    )
    plain = replace(
        plan,
        estimator="kaplan_meier" if plan.horizon else "logrank",
        model=plan.model.model_copy(update={"covariates": ()}),
        missing=Missing(outcome="drop"),
    )
    fitted = estimate(build_sample(stacked, plain, assignment), plain, fit_compiled)
    failed = any(failure.where[0] for failure in fitted.failures)
    return effects_of(fitted, plan.measure)[0][0] + (np.nan if failed else 0)


def _stacked(values: list[Value], counts: list[int]) -> Value:
    if not isinstance(values[0], Text):
        return np.hstack([np.asarray(value)[:, :n] for value, n in zip(values, counts, strict=True)])
    texts = list(map(as_text, values))
    labels = tuple(dict.fromkeys(label for text in texts for label in text.labels))
    codes = [text.lookup([labels.index(label) for label in text.labels], -1) for text in texts]
    return Text(np.hstack([own[:, :n] for own, n in zip(codes, counts, strict=True)]), labels)
