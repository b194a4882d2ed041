"""The interim and the final decision of a seamless trial."""

from collections.abc import Iterator

import numpy as np

from carcli.analysis.stage_result import Row, StageResult
from carcli.analysis.trial import Trial
from carcli.arrays import Bools, Floats, Ints
from carcli.errors import listed
from carcli.inference import combination
from carcli.inference.combination import StageTest
from carcli.inference.contrasts import Contrasts
from carcli.spec.models import VARIANCES, Stages
from carcli.spec.plan import Plan


def stage_test(result: Contrasts, plan: Plan) -> StageTest:
    return StageTest(plan.direction * result.deciding.z, result.deciding.correlation)


def _merits(result: Contrasts, plan: Plan, stages: Stages) -> Floats:
    estimate = plan.direction * result.effects.value if result.effects else None
    return combination.merits(stage_test(result, plan).z[plan.deciding], estimate, stages)


def interim(result: Contrasts, plan: Plan, stages: Stages, priority: Floats) -> tuple[Floats, Ints, Bools]:
    """Stage 1's intersection p-values (3, R, 2^K), the arms to keep (R, keep), and futility (3, R)."""
    p = combination.intersections(stage_test(result, plan), stages.intersection)
    kept = combination.select_arms(_merits(result, plan, stages), stages.keep, priority)
    return p, kept, p[..., -1] > (stages.futility or 1)


def tied_arms(trial: Trial, first: StageResult, stages: Stages) -> list[str]:
    """The arms between which the rule cannot choose, if there are any."""
    merit = _merits(first.contrasts, first.plan, stages)[0]
    tied = combination.tied_for_last_place(merit, stages.keep)
    places = stages.keep - (merit[~tied] > merit[tied][0]).sum()
    return [arm for arm, own in zip(trial.spec.arms[1:], tied, strict=True) if own] if tied.sum() > places else []


def combined_rows(trial: Trial, results: list[StageResult], stages: Stages, is_complete: bool) -> Iterator[Row]:
    plan, first = results[0].plan, results[0].contrasts
    arms, is_final = trial.spec.arms[1:], len(results) == 2
    went_on = np.isin(
        np.arange(1, len(arms) + 1), results[-1].stage.positions
    )  # so either side of a tie follows the rule
    p1, kept, futile = interim(first, plan, stages, went_on.astype(float))
    if tied := tied_arms(trial, results[0], stages):
        message = f"{' and '.join(tied)} are tied at the interim. Either choice follows the rule."
        trial.notices.add("tied_selection", trial.sentence(results[0].stage, plan, message))
    worst_p1 = combination.largest_containing(p1)
    if is_final:
        planned, kept = kept, np.array([results[1].stage.positions[1:]]) - 1
        if plan is trial.plans[0] and planned.tolist() != kept.tolist():
            message = (
                f"Stage 2 went on with {listed(arms[k] for k in kept[0])}, where the spec's rule picks "
                f"{listed(arms[k] for k in planned[0])}. The closed test is valid either way."
            )
            trial.notices.add("selection_differs", message)
        second = combination.intersections(stage_test(results[1].contrasts, plan), stages.intersection)
        closed = combination.closed_test(p1, second, kept, stages)
    for k, arm in enumerate(arms):
        selected = k in kept[0]
        for v, variance in enumerate(VARIANCES):
            usable = is_complete and all(result.contrasts.usable[v, 0] for result in results)
            row: Row = {
                "analysis": plan.name,
                "arm": arm,
                "variance": variance,
                "selected": selected if is_complete or is_final else None,
            }
            row |= {"p_stage1": worst_p1[v, 0, k], "p_stage2": np.nan, "p_combined": np.nan, "rejected": None}
            row |= {"simultaneous_lower": np.nan, "simultaneous_upper": np.nan, "p_stage2_needed": np.nan}
            row |= {"p_stage1_global": p1[v, 0, -1], "futile": bool(futile[v, 0]) if usable else None}
            if usable and selected:
                row["p_stage2_needed"] = float(combination.stage2_p_needed(worst_p1[v, 0, k], plan.alpha, stages))
            if usable and is_final:
                p = closed.p_combined[v, 0, k]
                row |= {"p_stage1": closed.p_stage1[v, 0, k], "p_combined": p, "rejected": bool(p <= plan.alpha)}
                if selected:
                    row["p_stage2"] = closed.p_stage2[v, 0, k]
                    row |= _bound(results, v, (k, kept[0].tolist().index(k)), stages)
            yield row


def _bound(results: list[StageResult], v: int, positions: tuple[int, int], stages: Stages) -> Row:
    """The bound on the side of benefit, from Wald's statistic alone. The other side is unbounded."""
    plan, estimates, se, correlations = results[0].plan, [], [], []
    for result, k in zip(results, positions, strict=True):
        effects = result.contrasts.effects
        if effects is None or np.isnan(effects.value[0, k]):
            return {}
        estimates.append(plan.direction * effects.value[0, k])
        se.append(effects.se[v, 0, k])
        correlations.append(effects.correlation[v, 0])
    bound = combination.simultaneous_bound(np.array(estimates), np.array(se), correlations, plan.alpha, stages)
    return {"simultaneous_lower" if plan.direction > 0 else "simultaneous_upper": plan.direction * bound}
