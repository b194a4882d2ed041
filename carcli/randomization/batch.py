"""Allocates a file of patients, continuing from any earlier allocations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from carcli.arrays import Ints
from carcli.data.ids import unique_keys, warn_of_repeated_ids, warn_of_similar_ids
from carcli.data.measurements import read_features, warn_of_far_values
from carcli.data.patients import derive_strata, enrollment_order, expected_columns, load_patients, read_other_patients
from carcli.data.reading import DataLike, read_table
from carcli.data.strata import Strata, observed_strata, read_factors
from carcli.data.table import Table
from carcli.errors import InputError, Notices, quoted
from carcli.randomization import stream
from carcli.randomization.balance import balance_table, difference_rows
from carcli.randomization.history import ARM, SLOT, check_possible, earlier_slots, has_hidden_draws
from carcli.randomization.later_stages import (
    check_stage,
    inferred_stage,
    rows_of_stage,
    stage_column,
    stage_to_allocate,
)
from carcli.randomization.rule import allocate
from carcli.randomization.setup import set_up
from carcli.results import Results, provenance
from carcli.spec.loading import Source
from carcli.spec.resolution import resolved_spec
from carcli.spec.scheme import Scheme
from carcli.spec.sections.whole import Spec

SUBSTUDY = "assigned_substudy"


def randomize_patients(
    spec: Spec,
    source: Source,
    patients: DataLike | None = None,
    seed: int | None = None,
    history: Sequence[DataLike] = (),
    keep: Sequence[str] | None = None,
    stage: int | None = None,
) -> Results:
    """Allocate the patients in order of enrollment, and tabulate the balance that results.

    `history` holds earlier allocations to continue from. With `keep`, a later `stage` is allocated among the control
    and those arms. The result's rows are in the order of the file.
    """
    notices = source.notices()
    seed = stream.seed_or_random(seed)
    with source.locating():
        setup = set_up(spec, source, notices)
        positions = setup.continuing(keep)
        arms = tuple(spec.arms[position] for position in positions)
        if patients is None and spec.data.path is None:
            raise InputError("There are no patients to allocate. Give --patients FILE, or data.path in the spec.")
        table = load_patients(spec, source, None, notices) if patients is None else _read_all(patients, spec, notices)
        output = pd.DataFrame({name: table.cells(name) for name in table.columns})
        derive_strata(table, spec)
        table, order = _in_order(table, spec)
        files = [read_other_patients(past, "history", spec, spec.data, notices) for past in history]
        inferred = inferred_stage(table, files, spec, arms) if keep is not None and stage is None else None
        stage = stage_to_allocate(spec, keep, stage or inferred, notices)
        check_stage(table, spec, stage)
        earlier = [rows for past in files if len(rows := rows_of_stage(_in_order(past, spec)[0], spec, stage, arms))]
        _check_new_ids([*earlier, table], spec)
        rule_strata, stratum = _shared_strata([*earlier, table], spec)
        rule = setup.rule(rule_strata, positions)
        start = stratum.shape[1] - len(table)
        if rule.probabilities:
            rule.probabilities.check_covered(table, stratum[:, start:])
        uniforms = stream.uniforms(seed, stream.stage_stream(stage), 0, stratum.shape[1])[None]
        features = _features([*earlier, table], rule.scheme)
        warn_of_far_values(table, rule.scheme.measurements, notices)
        before = (stratum[:, :start], uniforms[:, :start], None if features is None else features[..., :start])
        given = earlier_slots(earlier, spec, rule, arms, *before, notices)
        allocation = allocate(rule, stratum, uniforms, features, with_probabilities=True, given=given)
        check_possible(earlier, allocation.probabilities[0, np.arange(start), allocation.arm[0, :start]])

    new = start + np.argsort(order)
    added = {ARM: np.array(arms, object)[allocation.arm[0, new]]}
    if rule.probabilities and rule.probabilities.substudies:
        added[SUBSTUDY] = np.array(rule.probabilities.substudies, object)[allocation.slot[0, new] // rule.arms]
    for position, arm in enumerate(spec.arms):
        added[f"p_{arm}"] = (
            allocation.probabilities[0, new, positions.index(position)] if position in positions else np.zeros(len(new))
        )
    if has_hidden_draws(rule):
        added[SLOT] = allocation.slot[0, new]
    if stage > 1 and stage_column(spec) not in table:
        added[stage_column(spec)] = np.full(len(new), stage)
    if clash := next((name for name in added if name in output), None):
        raise InputError(
            f"{table.name}: already has a column {quoted(clash)}. Rename it, or give that file as --history."
        )
    if isinstance(patients, pd.DataFrame):
        output = patients.copy()
    tables = {
        "allocations": output.assign(**added),
        "balance": balance_table(rule, arms, stratum, allocation.arm, stage),
    }
    if differences := difference_rows([*earlier, table], spec, arms, allocation.arm, stage):
        tables["differences"] = pd.DataFrame(differences)
    inputs = [*source.records(), *table.records, *setup.records()]
    inputs += [record for past in files for record in past.records]
    resolved = resolved_spec(spec, setup.scheme.settings(), [])
    origin = provenance(inputs, {"allocation": str(seed)})
    origin["allocated"] = {"stage": stage, "arms": list(arms), "design": rule.scheme.settings()}
    return Results("randomize", tables, list(notices), resolved, origin)


def _read_all(patients: DataLike, spec: Spec, notices: Notices) -> Table:
    """Read patients who are given directly. `data.where` and `data.join` apply only to the spec's own file."""
    table = read_table(patients, "patients", spec.data, expected_columns(spec), notices)
    if spec.data.id and spec.data.id in table:
        unique_keys(table, [spec.data.id], "Keep one row for each patient.")
    else:
        warn_of_repeated_ids(table)
    return table


def _in_order(table: Table, spec: Spec) -> tuple[Table, Ints]:
    order = enrollment_order(table, spec) if spec.data.order and spec.data.order in table else np.arange(len(table))
    return table.take(order), order


def _check_new_ids(tables: list[Table], spec: Spec) -> None:
    if not (name := spec.data.id):
        return
    with_ids = [table for table in tables if name in table]
    seen = set[tuple[str, ...]]()
    for table in with_ids if len(tables) > 1 else ():
        keys = unique_keys(table, [name], "Keep one row for each patient.")
        again = np.array([[key in seen for key in keys]])
        table.reject_cells(name, again, "was already allocated in the history. Leave this row out.")
        seen.update(keys)
    warn_of_similar_ids(with_ids, name)


def _shared_strata(tables: list[Table], spec: Spec) -> tuple[Strata, Ints]:
    """The strata that occur in any of the tables, and each patient's (1, n), one table after another."""
    factors = None
    levels = []
    for table in tables:
        factors, codes = read_factors(table, spec, factors)
        levels.append(codes)
    joined = [np.concatenate(codes, axis=1) for codes in zip(*levels, strict=True)]
    return observed_strata(factors or (), joined, (1, sum(map(len, tables))))


def _features(tables: list[Table], scheme: Scheme) -> Ints | None:
    by_table = [features for table in tables if (features := read_features(table, scheme)) is not None]
    return np.concatenate(by_table, axis=2) if by_table else None
