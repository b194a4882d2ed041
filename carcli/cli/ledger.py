from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from carcli.cli import common
from carcli.errors import InputError, counted

if TYPE_CHECKING:
    from carcli.randomization.ledger.store import Record

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Verify, export or add an event to a ledger.")

Ledger = Annotated[Path, typer.Argument(metavar="FILE", help="The ledger.")]
Patient = Annotated[str, typer.Option("--id", metavar="ID", help="The patient's identifier.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why. It is kept in the record.")]


@app.command()
def verify(
    ledger: Ledger,
    known_hash: Annotated[
        str | None,
        typer.Option("--hash", metavar="HASH", help="A hash noted earlier, which must still be in the chain."),
    ] = None,
) -> None:
    """Check the hashes and replay every allocation."""
    from carcli.randomization.ledger import audit

    replay = audit.verify(ledger, known_hash)
    print(
        f"Verified {counted(replay.last.number, 'record')} and replayed {counted(len(replay.patients), 'allocation')}."
    )
    print(f"Last hash: {replay.last.hash}")


@app.command()
def export(
    ledger: Ledger,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A .csv file, or a folder for ledger.csv.  [default: stdout]")
    ] = None,
) -> None:
    """Verify a ledger and write its allocations as CSV."""
    from carcli.output import terminal
    from carcli.output.files import result_files
    from carcli.randomization.ledger import audit

    text = result_files.csv_text(audit.export(ledger))
    if out is None:
        shown = terminal.printable(text.replace("\r\n", "\n")) if sys.stdout.isatty() else text
        sys.stdout.buffer.write(shown.encode())
        return
    path = out if out.suffix.lower() == ".csv" else out / "ledger.csv"
    if path.exists() and path.samefile(ledger):
        raise InputError("--out: is the ledger itself. Choose another file.")
    result_files.save_files(path.parent, {path.name: text.encode()})
    terminal.say(f"Wrote {path}.")


@app.command("open-stage")
def open_stage(
    ledger: Ledger,
    keep: Annotated[str, typer.Option(metavar="ARMS", help="The experimental arms that go on.")],
    stage: Annotated[
        int | None, typer.Option(metavar="N", help="Which stage.  [default: the next in the plan]")
    ] = None,
) -> None:
    """Open the next stage with the arms that were kept."""
    from carcli.randomization.ledger import events

    record = events.open_stage(ledger, common.comma_list(keep), stage)
    kept = ", ".join(record.body["keep"])
    _print_saved(f"Stage {record.body.get('stage', 2)} is open to the control and {kept}.", record)


@app.command()
def correct(
    ledger: Ledger,
    values: Annotated[list[str], typer.Argument(metavar="COLUMN=VALUE...", help="The right values.")],
    patient: Patient,
    reason: Reason,
) -> None:
    """Record a patient's true stratum."""
    from carcli.randomization.ledger import events

    record = events.correct(ledger, patient, common.column_values(values), reason)
    _print_saved(f"Corrected {patient}. The allocation stands.", record)


@app.command()
def mistake(ledger: Ledger, patient: Patient, reason: Reason) -> None:
    """Mark an enrollment as a mistake."""
    from carcli.randomization.ledger import events

    _print_saved(f"Marked {patient} as a mistake. The allocation stands.", events.mark_mistake(ledger, patient, reason))


@app.command()
def amend(ledger: Ledger, reason: Reason, spec: common.SpecArgument = common.DEFAULT_SPEC) -> None:
    """Adopt the spec's new levels, windows or arms."""
    from carcli.output import terminal
    from carcli.randomization.ledger import events
    from carcli.spec.loading import load_spec

    loaded, source = load_spec(spec)
    terminal.warn(source.notices())
    record, changes = events.amend(loaded, source, ledger, reason)
    _print_saved("\n".join(["Amended the design:", *changes]), record)


def _print_saved(message: str, record: Record) -> None:
    from carcli.output.terminal import printable
    from carcli.randomization.ledger.store import SHORT_HASH

    print(printable(message))
    print(f"Saved as record {record.number}, hash {record.hash[:SHORT_HASH]}.")
