from enum import StrEnum
from typing import Annotated

import typer

from carcli.cli import common


class Format(StrEnum):
    csv = "csv"
    redcap = "redcap"


def lists(
    per_stratum: Annotated[
        int, typer.Option(metavar="N", help="At least this many in each list; the last block is whole.")
    ],
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    form: Annotated[Format, typer.Option("--format", help="redcap writes REDCap's allocation table.")] = Format.csv,
    group_column: Annotated[
        str, typer.Option(metavar="NAME", help="REDCap's column for the arm; older projects use the field's name.")
    ] = "redcap_randomization_group",
    seed: common.SeedOption = None,
    keep: common.KeepOption = None,
    stage: common.StageOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Write allocation lists in advance.

    Each stratum gets a list of its own, under cr or strpb. If design.block_sizes has several sizes, each block's size
    is drawn at random.
    """
    from carcli.output.summaries.allocation_summary import lists_blocks
    from carcli.randomization.lists import make_lists
    from carcli.spec.loading import load_spec

    folder = common.out_folder(out, spec, "lists")
    kept = None if keep is None else common.comma_list(keep)
    redcap_group = group_column if form is Format.redcap else None
    results = make_lists(*load_spec(spec), per_stratum, seed, kept, redcap_group, stage)
    common.deliver(results, folder, lists_blocks(results), as_json, strict)
