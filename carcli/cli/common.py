"""Options and output that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from carcli.errors import InputError, Notice, listed, quoted
from carcli.results import Results

if TYPE_CHECKING:
    from carcli.output.blocks import Block
    from carcli.output.plots.figures import Plot
    from carcli.output.shown import ShownResults

AnyResults = TypeVar("AnyResults", bound=Results)

DEFAULT_SPEC = Path("trial.yaml")
WARNING_EXIT = 4

SpecArgument = Annotated[Path, typer.Argument(metavar="[SPEC]", help="The trial's YAML spec.")]
DataOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Use this file in place of the spec's data.")]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write.  [default: results/SPEC/COMMAND]")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]
StrictOption = Annotated[bool, typer.Option("--fail-on-warning", help="Exit with 4 if there is a warning.")]
ReportOption = Annotated[bool, typer.Option("--report", help="Also write report.html.")]
DocxOption = Annotated[bool, typer.Option("--docx", help="Also write the report for Word, as report.docx.")]
SeedOption = Annotated[
    int | None, typer.Option(metavar="N", help="By default drawn from the operating system, and recorded.")
]
KeepOption = Annotated[
    str | None, typer.Option(metavar="ARMS", help="Allocate a later stage, among the control and these arms.")
]
StageOption = Annotated[int | None, typer.Option(metavar="N", help="With --keep: which stage, if there are over two.")]


def out_folder(out: Path | None, spec: Path, command: str) -> Path:
    """The folder for a command's results, checked to be writable before any work is done."""
    from carcli.output.files.result_files import check_writable

    folder = out or Path("results") / spec.stem / command
    check_writable(folder)
    return folder


def comma_list(text: str) -> list[str]:
    """Split a flag's value at its commas."""
    return [part.strip() for part in text.split(",") if part.strip()]


def column_values(pairs: Iterable[str] | None) -> dict[str, str]:
    """Parse arguments of the form COLUMN=VALUE into a dictionary."""
    values: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{quoted(pair)} is not COLUMN=VALUE. Write, for example, sex=F.")
        if name.strip() in values:
            raise InputError(f"{quoted(name)} is given twice. Keep one.")
        values[name.strip()] = value
    return values


def with_extra_files(
    results: AnyResults, plots_of: Callable[[ShownResults], Iterable[Plot]], report: bool, docx: bool
) -> tuple[AnyResults, dict[str, bytes]]:
    """Render the plots and any reports. Return the results with any warning about fonts, and the files by name."""
    from carcli.output.people.labelled import labelled

    extras = {}
    undrawn = set[str]()
    for plot in plots_of(labelled(results)):
        extras[f"{plot.name}.png"] = plot.rendered("png", undrawn)
    if undrawn:
        message = (
            f"No installed font has {listed(sorted(undrawn), 6)}, so the PNG plots show boxes there. "
            "Install one that does, such as Noto Sans CJK, or give other names in labels."
        )
        results = replace(results, warnings=[*results.warnings, Notice("font_missing", message)])
    if report or docx:
        from carcli.output.report.content import report_content

        content = report_content(labelled(results))
    if report:
        from carcli.output.report.page import report_html

        extras["report.html"] = report_html(content)
    if docx:
        from carcli.output.report.word import report_docx

        extras["report.docx"] = report_docx(content)
    return results, extras


def deliver(
    results: Results,
    folder: Path,
    summary: Iterable[Block],
    as_json: bool,
    strict: bool,
    extras: Mapping[str, bytes] | None = None,
) -> None:
    """Write the files, then show the summary, the warnings and, last, the conclusion."""
    from carcli.output import terminal
    from carcli.output.files.result_files import save_results
    from carcli.output.people.labelled import labelled
    from carcli.output.summaries.analysis_summary import conclusion_blocks

    text, archive = save_results(results, folder, extras or {})
    if as_json:
        print(text, end="", flush=True)
    else:
        terminal.show(summary)
    terminal.warn(results.warnings)
    if archive:
        terminal.say(f"The earlier allocations in {folder} are kept in {archive}.")
    reports = " and ".join(name for name in extras or () if name.startswith("report."))
    terminal.say(f"Results are in {folder}{', with ' if reports else ''}{reports}.\n")
    if not as_json:
        terminal.show(conclusion_blocks(labelled(results)))
    exit_on_warning(results, strict)


def exit_on_warning(results: Results, strict: bool) -> None:
    """Under --fail-on-warning, exit with code 4 if there is a warning that the spec does not accept."""
    from carcli.output.terminal import say

    accepted = results.spec["accept_warnings"]
    codes = list(dict.fromkeys(notice.code for notice in results.warnings if notice.code not in accepted))
    if strict and codes:
        say(f"--fail-on-warning: failing on {listed(codes)}. To accept a warning, list its code in accept_warnings.")
        raise typer.Exit(WARNING_EXIT)
