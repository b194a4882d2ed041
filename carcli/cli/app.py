"""The `carcli` command. Command modules import the library inside their functions, so that --help is quick."""

import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

import typer

from carcli.cli import analyze, check, enroll, init, ledger, lists, randomize, schema, simulate, size
from carcli.errors import AnalysisError, CarcliError
from carcli.version import __version__

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    init.init,
    size.size,
    check.check,
    analyze.analyze,
    randomize.randomize,
    enroll.enroll,
    lists.lists,
    simulate.simulate,
    schema.schema,
):
    app.command()(command)
app.add_typer(ledger.app, name="ledger")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"carcli {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Size, randomize, analyse and simulate clinical trials from one YAML spec. Start with `carcli init`."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and turn any error into a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label must not fail on a narrow code page
    with suppress(ValueError):  # only the main thread may set a handler
        signal.signal(signal.SIGTERM, _terminate)
    try:
        app(arguments, prog_name="carcli")
    except CarcliError as error:
        _fail(str(error), error.exit_code)
    except MemoryError:
        _fail("There is not enough memory. Use fewer strata, covariates or workers.", AnalysisError.exit_code)
    except Exception:
        _fail(
            f"{traceback.format_exc()}This is a bug in carcli {__version__}. Please report it with the text above.", 1
        )


def _terminate(number: int, frame: object) -> None:
    """Exit by an exception, so that workers are stopped. Python's default would leave them running."""
    sys.exit(128 + number)


def _fail(message: str, code: int) -> None:
    from carcli.output.terminal import say

    say(message)
    sys.exit(code)
