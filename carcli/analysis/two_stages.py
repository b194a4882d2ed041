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


def interim(result: Contrasts, plan: Plan, stages: Stages) -> tuple[Floats, Ints, Bools]:
    """Stage 1's intersection p-values (3, R, 2^K), the arms to keep (R, keep), and futility (3, R)."""
    test, deciding = stage_test(result, plan), plan.deciding
    p = combination.intersections(test, stages.intersection)
    merit = plan.direction * result.effects.value if result.effects else None
    return p, combination.select_arms(test.z[deciding], merit, stages), p[..., -1] > (stages.futility or 1)


def combined_rows(trial: Trial, results: list[StageResult], stages: Stages) -> Iterator[Row]:
    plan, first = results[0].plan, results[0].contrasts
    p1, kept, futile = interim(first, plan, stages)
    arms, is_final = trial.spec.arms[1:], len(results) == 2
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
            usable = all(result.contrasts.usable[v, 0] for result in results)
            row: Row = {"analysis": plan.name, "arm": arm, "variance": variance, "selected": selected}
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
    """The bound on the side of benefit. The other side is unbounded."""
    plan, tests, z, se = results[0].plan, [], [], []
    for result, k in zip(results, positions, strict=True):
        if result.contrasts.effects is None:
            return {}
        test = stage_test(result.contrasts, plan)
        tests.append(StageTest(test.z[v, 0], test.correlation[v, 0]))
        z.append(test.z[v, 0, k])
        se.append(result.contrasts.effects.se[v, 0, k])
    shift = combination.simultaneous_shift((tests[0], tests[1]), np.array(z), np.array(se), plan.alpha, stages)
    return {
        "simultaneous_lower" if plan.direction > 0 else "simultaneous_upper": plan.inference.margin
        + plan.direction * shift
    }
