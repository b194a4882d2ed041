"""Allocation lists made in advance, one for each stratum."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from carcli import limits
from carcli.arrays import Ints
from carcli.data.patients import derive_strata, load_patients
from carcli.data.strata import Factor, all_strata, declared_levels, observed_strata, read_factors
from carcli.errors import InputError, Notices, SpecError, listed, quoted
from carcli.randomization import stream
from carcli.randomization.later_stages import stage_to_allocate
from carcli.randomization.rule import allocate
from carcli.randomization.setup import set_up
from carcli.results import Results, provenance
from carcli.spec.loading import Source
from carcli.spec.resolution import resolved_spec
from carcli.spec.sections.whole import Spec


def make_lists(
    spec: Spec,
    source: Source,
    per_stratum: int,
    seed: int | None = None,
    keep: Sequence[str] | None = None,
    redcap_group: str | None = None,
    stage: int | None = None,
) -> Results:
    """Make an allocation list for each stratum, with at least `per_stratum` entries and ending with a whole block.

    With `redcap_group`, which names the arm's column, the result is in the form of REDCap's allocation table.
    """
    notices = source.notices()
    seed = stream.seed_or_random(seed)
    stage = stage_to_allocate(spec, keep, stage, notices)
    with source.locating():
        setup = set_up(spec, source, notices)
        if setup.scheme.method not in ("cr", "strpb"):
            raise SpecError(
                ("design", "method"),
                f"lists are made for cr and strpb. Under {setup.scheme.method} the chances depend on who was enrolled "
                "before, or when, so allocate each patient on arrival with `carcli enroll`.",
            )
        positions = setup.continuing(keep)
        factors, inputs = _factors(spec, source, notices)
        strata = all_strata(factors)
        rule = setup.rule(observed_strata((), (), (1, 1))[0], positions)  # each list is a trial of one stratum
    sizes = np.array(rule.scheme.block_sizes if rule.scheme.method == "strpb" else [1])
    length = per_stratum + int(sizes.max()) - 1
    if per_stratum < 1 or length * len(strata) > limits.ROWS:
        raise InputError(
            f"--per-stratum: must be from 1 to {limits.ROWS // len(strata) - sizes.max():,} for {len(strata):,} strata."
        )
    # A stream for each stratum, so that a longer list or a new site leaves the other entries as they were.
    names = [f"list {stage} {json.dumps(strata.levels(s), sort_keys=True)}" for s in range(len(strata))]
    uniforms = np.stack([stream.uniforms(seed, name, 0, length) for name in names])
    allocation = allocate(rule, np.zeros(uniforms.shape, np.intp), uniforms)
    size = sizes[allocation.slot // rule.arms]
    block = np.stack([_block_numbers(row) for row in size])
    rows = block <= block[:, per_stratum - 1, None]  # a list ends with a whole block
    stratum, position = np.nonzero(rows)
    arm = np.array(spec.arms, object)[positions][allocation.arm[rows]]
    levels = {
        factor.name: np.array(factor.levels, object)[strata.members[stratum, f]] for f, factor in enumerate(factors)
    }
    if redcap_group is None:
        blocks = {"block": block[rows], "block_size": size[rows]} if rule.scheme.method == "strpb" else {}
        entries = {"stratum": stratum + 1, "position": position + 1, **blocks, "assigned_arm": arm}
    else:
        entries = {"redcap_randomization_number": np.arange(1, len(arm) + 1), redcap_group: arm}
        codes = [*spec.arms, *(level for factor in factors for level in factor.levels)]
        _check_redcap_names([redcap_group, *levels], codes, notices)
    if clash := next((name for name in entries if name in levels), None):
        raise InputError(f"The factor {quoted(clash)} has the name of one of the list's own columns. Rename it.")
    table = pd.DataFrame(levels | entries if redcap_group is None else entries | levels)
    resolved = resolved_spec(spec, rule.scheme.settings(), []) | {"arms": [spec.arms[k] for k in positions]}
    records = [*source.records(), *inputs]
    return Results("lists", {"lists": table}, list(notices), resolved, provenance(records, {"allocation": str(seed)}))


def _factors(spec: Spec, source: Source, notices: Notices) -> tuple[Sequence[Factor], list[dict[str, object]]]:
    """The factors with their levels, and the provenance of the data if any levels had to be read from them."""
    factors = [Factor(stratum.column, declared_levels(stratum, spec)) for stratum in spec.strata]
    undeclared = [index for index, factor in enumerate(factors) if not factor.levels]
    if not undeclared:
        return factors, []
    if spec.data.path is None or not source.path(spec.data.path).exists():
        name = factors[undeclared[0]].name
        raise SpecError(("strata", undeclared[0]), f"lists need its levels, as in {{column: {name}, levels: [a, b]}}.")
    table = load_patients(spec, source, None, notices)
    derive_strata(table, spec)
    names = listed(factors[index].name for index in undeclared)
    notices.add(
        "levels_from_data",
        f"The levels of {names} were taken from {table.name}. List them in strata, so that none is missed.",
    )
    return read_factors(table, spec)[0], table.records


def _block_numbers(sizes: Ints) -> Ints:
    starts = np.zeros(len(sizes), int)
    position = 0
    while position < len(sizes):
        starts[position] = 1
        position += sizes[position]
    return starts.cumsum()


def _check_redcap_names(fields: list[str], codes: list[str], notices: Notices) -> None:
    if odd := [code for code in codes if not re.fullmatch(r"[A-Za-z0-9_.-]+", code)]:
        message = (
            f"REDCap needs each field's raw codes, and {listed(map(quoted, odd))} cannot be. "
            "Write the codes in arms and levels."
        )
        notices.add("not_raw_codes", message)
    if odd := [field for field in fields if not re.fullmatch(r"[a-z][a-z0-9_]*", field)]:
        message = (
            f"REDCap's field names have only a to z, digits and underscores, so {listed(map(quoted, odd))} cannot "
            "be. Use the fields' own names in strata and --group-column."
        )
        notices.add("not_raw_codes", message)
