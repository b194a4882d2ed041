"""Which stage is being allocated, and which earlier patients belong to it."""

from collections.abc import Sequence

import numpy as np

from carcli import limits
from carcli.arrays import Ints
from carcli.data.table import Table
from carcli.errors import InputError, Notices, quoted
from carcli.randomization.history import ARM, arm_column
from carcli.spec.sections.whole import Spec


def stage_column(spec: Spec) -> str:
    """The name of the column that holds each patient's stage."""
    return spec.stages.column if spec.stages else "stage"


def stage_to_allocate(spec: Spec, keep: Sequence[str] | None, given: int | None, notices: Notices) -> int:
    """The stage to allocate: 1 unless arms are kept, and otherwise the one `given`, or 2 by default."""
    last = spec.stages.count if spec.stages else limits.STAGES
    if keep is None:
        if given not in (None, 1):
            raise InputError("--stage: a later stage needs its arms. Name them with --keep.")
        return 1
    if given is None and spec.stages and last > 2:
        notices.add("stage_assumed", f"This was taken to be stage 2 of {last}. For another, give --stage.")
    if given is not None and not 2 <= given <= last:
        raise InputError(f"--stage: with --keep it must be from 2 to {last}, not {given}.")
    return given or 2


def inferred_stage(patients: Table, history: list[Table], spec: Spec, arms: Sequence[str]) -> int | None:
    """The stage that the data point to in a trial of three stages or more, or None if they do not say.

    The patients' own stage column decides. Without one it is the history's latest stage, or the stage after that if the
    latest is stage 1 or had arms that are now dropped.
    """
    if not spec.stages or spec.stages.count == 2:
        return None
    if (stated := _stages(patients, spec, 2)) is not None:
        return max(2, int(stated.max()))
    staged = [(past, stages) for past in history if (stages := _stages(past, spec, 2)) is not None]
    if not staged:
        return None
    past, stages = max(staged, key=lambda pair: pair[1].max())
    latest = int(stages.max())
    has_dropped_arms = (past.categories(arm_column(past, spec), arms).codes[stages == latest] >= len(arms)).any()
    if latest == 1 or has_dropped_arms:
        return latest + 1
    in_latest = sum(int((numbers == latest).sum()) for _, numbers in staged)
    if latest < spec.stages.count and spec.stages.sizes and in_latest >= spec.stages.sizes[latest - 1]:
        raise InputError(
            f"Stage {latest} has its planned patients. Give --stage {latest + 1}, or --stage {latest} to add to it."
        )
    return latest


def check_stage(table: Table, spec: Spec, stage: int) -> None:
    """Refuse patients who belong to another stage. When stage 1 is allocated, only warn of them."""
    stages = _stages(table, spec, stage)
    if stages is None or (stages == stage).all():
        return
    other = stages[stages != stage][0]
    if stage > 1:
        problem = f"--keep allocates stage {stage}, but these patients are in stage {other}. Leave them out."
        table.reject(stages == other, stage_column(spec), problem)
    problem = f"{table.name} has stage {other} patients, who were allocated as in stage 1."
    table.notices.add("stage_ignored", f"{problem} Allocate them on their own, with --keep.")


def rows_of_stage(past: Table, spec: Spec, stage: int, arms: Sequence[str]) -> Table:
    """The rows of a history that belong to this stage. Each stage starts afresh, so earlier stages are left out."""
    name = stage_column(spec)
    stages = _stages(past, spec, stage)
    if stages is None and stage > 1:
        if ARM in past and len(past.categories(ARM, arms).labels) > len(arms):  # a dropped arm shows it to be earlier
            return past.take(np.arange(0))
        raise InputError(f"{past.name}: needs a column {quoted(name)}, to tell stage {stage} patients from stage 1.")
    if stages is not None and (stages > stage).any():
        remedy = "Name the arms that go on with --keep." if stage == 1 else f"Give --stage {stages.max()}."
        past.reject(stages > stage, name, f"stage {stages.max()} has begun. {remedy}")
    return past if stages is None else past.take(np.flatnonzero(stages == stage))


def _stages(table: Table, spec: Spec, stage: int) -> Ints | None:
    """Each patient's stage (1, n), or None if the table does not give it.

    A column named stage is taken for the stage of the disease, unless the spec has stages or arms were kept.
    """
    if stage_column(spec) not in table or not (spec.stages or stage > 1):
        return None
    labels = spec.stages.labels if spec.stages else [str(number) for number in range(1, stage + 1)]
    return table.only(stage_column(spec), labels, "the stages").codes + 1
