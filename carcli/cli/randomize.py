from pathlib import Path
from typing import Annotated

import typer

from carcli.cli import common


def randomize(
    spec: Annotated[
        Path | None, typer.Argument(metavar="[SPEC]", help="The trial's YAML spec.  [default: trial.yaml]")
    ] = None,
    design: Annotated[str | None, typer.Option(metavar="METHOD", help="cr, strpb, ps, hh, biased_coin or urn.")] = None,
    patients: Annotated[Path | None, typer.Option(metavar="FILE", help="By default the spec's data.")] = None,
    arms: Annotated[str | None, typer.Option(metavar="A,B", help="The arms, the control first.")] = None,
    strata: Annotated[str | None, typer.Option(metavar="C1,C2", help="The columns to balance.")] = None,
    ratio: Annotated[str | None, typer.Option(metavar="2:1", help="The allocation ratio.")] = None,
    p: Annotated[
        float | None, typer.Option("--p", metavar="P", help="The chance of the arm that balances best.")
    ] = None,
    block_sizes: Annotated[str | None, typer.Option(metavar="4,6", help="Block sizes, drawn at random.")] = None,
    seed: common.SeedOption = None,
    history: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Earlier allocations. Repeat it, oldest first.")
    ] = None,
    keep: common.KeepOption = None,
    stage: common.StageOption = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Allocate a file of patients in row order.

    Flags override the spec. No spec is needed if --design, --patients, --arms and --strata are all given, and
    trial.yaml is then read only if it is named.
    """
    from carcli.output.summaries.allocation_summary import randomize_blocks
    from carcli.randomization.batch import randomize_patients
    from carcli.spec.overrides import load_with_flags

    has_flags = design and patients and arms and (strata is not None or not common.DEFAULT_SPEC.exists())
    if spec is None and not has_flags and (common.DEFAULT_SPEC.exists() or not (design or patients or arms)):
        spec = common.DEFAULT_SPEC
    folder = common.out_folder(out, spec or patients or common.DEFAULT_SPEC, "randomize")
    lists = {"arms": arms, "strata": strata, "block_sizes": block_sizes}
    flags = {"design": design, "ratio": ratio, "p": p} | {
        name: common.comma_list(text) for name, text in lists.items() if text is not None
    }
    kept = None if keep is None else common.comma_list(keep)
    results = randomize_patients(*load_with_flags(spec, flags), patients, seed, history or (), kept, stage)
    common.deliver(results, folder, randomize_blocks(results), as_json, strict)
