import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from carcli.cli import common


def enroll(
    patient: Annotated[str, typer.Option("--id", metavar="ID", help="The patient's identifier.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SPEC] COLUMN=VALUE...", help="The spec, trial.yaml by default, and the patient's values."
        ),
    ] = None,
    ledger: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The ledger, created on first use.  [default: the spec's]")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="For rehearsals. A real trial leaves it out and gets a secret one.")
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Allocate one patient in a running trial.

    The allocation is on disk before it is printed. Repeating a command is safe: it gives the same arm.
    """
    from carcli.data.strata import condition
    from carcli.output import terminal
    from carcli.randomization.ledger import events, store
    from carcli.spec.loading import load_spec

    pairs = list(arguments or ())
    names_spec = pairs and ("=" not in pairs[0] or pairs[0].endswith((".yaml", ".yml")))
    loaded, source = load_spec(Path(pairs.pop(0)) if names_spec else common.DEFAULT_SPEC)
    about_spec = list(source.notices())
    terminal.warn(about_spec)  # before any of its labels is recorded
    done = events.enroll(loaded, source, ledger, patient, common.column_values(pairs), seed)
    if done.created:
        advice = "" if loaded.ledger else " Name the ledger in the spec, as in ledger: trial.db, and no other is used."
        terminal.say(
            f"NEW LEDGER CREATED: {ledger or source.path(str(loaded.ledger))}. This patient starts a new trial.\n"
            f"If the trial is already running, do not use this allocation: enroll in its own ledger.{advice}"
        )
    if as_json:
        print(json.dumps(asdict(done), indent=2))
    else:
        substudy = f" (sub-study {done.substudy})" if done.substudy else ""
        print(terminal.printable(f"{done.id}: {done.arm}{substudy}"), flush=True)
    terminal.warn(notice for notice in done.warnings if notice not in about_spec)
    stratum = "".join(f", {condition(name, level)}" for name, level in done.levels.items())
    terminal.say(
        f"{'Already enrolled as' if done.repeated else 'Saved as'} record {done.record} (stage "
        f"{done.stage}{stratum}), hash {done.hash[: store.SHORT_HASH]}."
    )
