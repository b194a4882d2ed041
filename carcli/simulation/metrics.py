"""What is recorded of each simulated trial, as sums that can be added across batches."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli.analysis.two_stages import stage_test
from carcli.arrays import Bools, Floats, Ints
from carcli.inference import combination
from carcli.inference.contrasts import Contrasts, extremeness, wald_p
from carcli.inference.dunnett import max_tail
from carcli.randomization.imbalance import cell_counts, deviations, margin_deviations
from carcli.randomization.kernel import allocate
from carcli.simulation.setting import Setting
from carcli.simulation.trials import Enrolled, Trials
from carcli.simulation.truth import Truth
from carcli.spec.models import VARIANCES, Stages
from carcli.spec.plan import Plan

Metrics = dict[str, Floats]  # each broadcasts to (3, R) for the whole trial or (3, R, K) by comparison; NaN is left out


@dataclass
class Tally:
    """`sums` maps a metric to the count, sum and sum of squares, (3, variances) or (3, variances, K)."""

    sums: dict[str, Floats]
    causes: Counter[str]  # of failures, as "variance cause"

    def __iadd__(self, other: "Tally") -> "Tally":
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        self.causes.update(other.causes)
        return self


def tally_trials(setting: Setting, trials: Trials, truth: Truth, count: int) -> Tally:
    """Of the first `count` replicates."""
    plan, stages, first = trials.plan, setting.spec.stages, trials.results[0]
    if stages is None:
        usable, reached = first.usable, [np.ones(first.failed.shape, bool)]
        metrics = _single_stage(first, plan) | {"mean_n": np.full(usable.shape, setting.n)}
    else:
        usable, reached, metrics = _two_stages(trials, stages, setting.sizes)
        metrics |= {
            f"{name}_stage2": values
            for name, values in _second_stage_estimates(trials, reached[1] & usable, truth).items()
        }
        metrics |= _bound_coverage(trials, stages, reached[1] & usable, truth)
    if first.effects:
        metrics["effect_undefined"] = first.usable[..., None] & np.isnan(first.effects.value)
    for name in ("reject", "reject_unadjusted"):
        metrics[name] = metrics[name] & usable[..., None]
    metrics |= _estimates(first, plan, first.usable[..., None], truth.value)
    rejected: Bools = metrics["reject"]
    metrics |= {"reject_any": rejected.any(axis=2), "failed": ~usable}
    unknown = np.nan if np.isnan(truth.value).any() else 0
    metrics["familywise_error"] = (rejected & truth.null_holds(plan)).any(axis=2) + unknown
    causes = _causes(trials, reached, ~usable & (np.arange(usable.shape[1]) < count))
    return Tally({name: _sums(values, count) for name, values in metrics.items()}, causes)


def tally_design(setting: Setting, enrolled: Enrolled, count: int) -> Tally:
    """Stage 1's largest imbalances, and the success of always guessing the likeliest next arm."""
    rule, stratum = setting.first_rule, enrolled.assignment.stratum[:count]
    allocation = allocate(rule, stratum, enrolled.uniforms[:count], with_chances=True)
    d = deviations(cell_counts(rule, stratum, allocation.arm), rule)
    margins = [np.abs(margin_deviations(d, rule, f)).max(axis=(1, 2)) for f in range(len(rule.strata.factors))]
    overall = np.abs(d.sum(axis=1)).max(axis=1)
    metrics = {
        "overall_imbalance": overall,
        "margin_imbalance": np.max(margins or [overall], axis=0),
        "stratum_imbalance": np.abs(d).max(axis=(1, 2)),
        "correct_guesses": np.maximum.reduce([allocation.chances[..., k] for k in range(rule.arms)]).mean(axis=1),
    }
    return Tally({name: _sums(values[None], count)[:, 0] for name, values in metrics.items()}, Counter())


def _sums(values: Floats, count: int) -> Floats:
    values = np.moveaxis(values[:, :count], 1, -1).astype(float, order="C")
    absent = np.isnan(values)
    values[absent] = 0
    return np.array([count - absent.sum(axis=-1), values.sum(axis=-1), (values * values).sum(axis=-1)])


def _single_stage(result: Contrasts, plan: Plan) -> Metrics:
    z, correlation = result.deciding.z, result.deciding.correlation
    p = wald_p(z, plan)
    # Dunnett's p-value lies between p and Kp, so it is needed only where those two disagree.
    certain = z.shape[2] * p <= plan.alpha
    bound = np.where((p <= plan.alpha) & ~certain, extremeness(z, plan), np.nan)
    return {
        "reject": certain | (max_tail(bound, correlation[:, :, None], plan.sides, plan.alpha) <= plan.alpha),
        "reject_unadjusted": p <= plan.alpha,
    }


def _two_stages(trials: Trials, stages: Stages, sizes: tuple[int, ...]) -> tuple[Bools, list[Bools], Metrics]:
    assert trials.stage1_p is not None and trials.kept is not None and trials.futile is not None
    plan, (first, second), kept = trials.plan, trials.results, trials.kept
    deciding = plan.deciding
    stopped = trials.futile[deciding] & first.usable[deciding]
    continued = first.usable[deciding] & ~stopped
    usable = first.usable & first.usable[deciding] & (second.usable | stopped)

    tests = [stage_test(result, plan) for result in (first, second)]
    p = [trials.stage1_p, combination.intersections(tests[1], stages.intersection)]
    closed = combination.closed_test(p[0], p[1], kept, stages)
    if stages.intersection == "dunnett":
        alone = [own[..., -1] for own in p]
    else:
        alone = [max_tail(test.z.max(axis=-1), test.correlation, 1) for test in tests]
    arms = first.deciding.z.shape[2]
    own_p2 = _by_arm(wald_p(second.deciding.z, plan), kept, arms)
    unadjusted = combination.combine(wald_p(first.deciding.z, plan), own_p2, stages)
    every = np.ones(usable.shape, bool)
    metrics = {
        "reject": (closed.p_combined <= plan.alpha) & continued[:, None],
        "reject_unadjusted": (unadjusted <= plan.alpha) & continued[:, None],
        "selected": ~np.isnan(_by_arm(np.zeros((3, *kept.shape)), kept, arms)) & continued[:, None],
        "reject_stage1": (alone[0] <= plan.alpha) & usable,
        "reject_stage2": (alone[1] <= plan.alpha) & usable & continued,
        "stopped_for_futility": every & stopped,
        "mean_n": every * (sizes[0] + sizes[1] * continued),
    }
    return usable, [every[0], continued], metrics


def _by_arm(values: Floats, kept: Ints, arms: int) -> Floats:
    """Spread (3, R, kept) over all experimental arms, with NaN for those dropped."""
    spread = np.full((*values.shape[:2], arms), np.nan)
    np.put_along_axis(spread, kept[None], values, axis=2)
    return spread


def _estimates(result: Contrasts, plan: Plan, counted: Bools, true_value: Floats) -> Metrics:
    if result.effects is None:
        return {}
    error = np.where(counted, result.effects.value - np.nan_to_num(true_value), np.nan)
    se = np.where(counted, result.effects.se, np.nan)
    covered = (np.abs(error) <= -ndtri(plan.tail) * se) + 0 * error + 0 * true_value
    return {"bias": error, "mean_se": se, "coverage": covered}


def _second_stage_estimates(trials: Trials, counted: Bools, truth: Truth) -> Metrics:
    assert trials.kept is not None
    found = _estimates(trials.results[1], trials.plan, counted[..., None], truth.value[trials.kept])
    return {name: _by_arm(values, trials.kept, len(truth.value)) for name, values in found.items()}


def _bound_coverage(trials: Trials, stages: Stages, counted: Bools, truth: Truth) -> Metrics:
    """A bound covers the true value exactly when that value is not rejected, so no bound need be found."""
    first, second, kept = trials.results[0].effects, trials.results[1].effects, trials.kept
    if first is None or second is None or kept is None:
        return {}
    z = [
        np.take_along_axis((first.value - truth.value) / first.se, kept[None], axis=2),
        (second.value - truth.value[kept]) / second.se,
    ]
    correlations = [own.correlation[:, :, None] for own in (first, second)]
    p = combination.simultaneous_p([trials.plan.direction * own for own in z], correlations, stages)
    covered = np.where(counted[..., None] & ~np.isnan(z[0] + z[1]), p > trials.plan.alpha, np.nan)
    return {"bound_coverage": _by_arm(covered, kept, len(truth.value)), "bound_coverage_any": covered.min(axis=2)}


def _causes(trials: Trials, reached: list[Bools], failed: Bools) -> Counter[str]:
    """Each failed replicate (3, R) is put down to the first thing that went wrong in it."""
    causes: Counter[str] = Counter()
    if not failed.any():
        return causes
    deciding = trials.plan.deciding
    for stage, (result, in_stage) in enumerate(zip(trials.results, reached, strict=True)):
        no_variance = ~result.usable | (~result.usable[deciding] & (stage < len(reached) - 1))
        for code, where in (
            *((found.code, found.where) for found in result.failures),
            ("variance_not_positive", no_variance),
        ):
            blamed = failed & where & in_stage
            causes.update(
                {f"{name} {code}": int(n) for name, n in zip(VARIANCES, blamed.sum(axis=1), strict=True) if n}
            )
            failed = failed & ~blamed
    return causes
