from pathlib import Path
from typing import Annotated

import typer

from carcli.cli import common
from carcli.cli.progress import analysis_progress
from carcli.errors import InputError, Notices


def analyze(
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    data: common.DataOption = None,
    stage_complete: Annotated[
        bool, typer.Option("--stage-complete", help="Accept a stage that ended short of its planned size.")
    ] = False,
    previous: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The results of the look before, in place of looks.held.")
    ] = None,
    final: Annotated[
        bool, typer.Option("--final", help="Make this look the last, and spend what alpha is left.")
    ] = False,
    report: common.ReportOption = False,
    docx: common.DocxOption = False,
    details: Annotated[
        bool, typer.Option("--details", help="Also show every variance, the balance and the provenance.")
    ] = False,
    cutoff: Annotated[str | None, typer.Option(metavar="DATE", help="The data's cut-off, to be printed.")] = None,
    masked: Annotated[bool, typer.Option("--masked", help="Show the arms under codes.")] = False,
    key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where --masked keeps its codes.  [default: key.csv, with the results]"),
    ] = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Estimate and test the treatment effects.

    In a trial with stages or looks, also give the interim or the final decision.
    """
    from carcli.analysis.analyze import analyze_trial, raise_if_incomplete
    from carcli.output import terminal
    from carcli.output.files import masking_key
    from carcli.output.files.leaks import refuse_leaks
    from carcli.output.people.labelled import labelled
    from carcli.output.plots.standalone import standalone_plots
    from carcli.output.summaries.analysis_summary import summary_blocks
    from carcli.output.words.conclusions import with_conclusions
    from carcli.spec.overrides import load_with_flags

    if key and not masked:
        raise InputError("--key holds the codes for --masked. Add that flag, or leave this one out.")
    folder = common.out_folder(out, spec, "analyze-masked" if masked else "analyze")
    loaded, source = load_with_flags(spec, {"cutoff": cutoff})
    key = key or folder / masking_key.NAME
    about_key = Notices()
    codes = masking_key.codes_for(loaded, key, about_key) if masked else None
    terminal.warn(about_key)
    with analysis_progress():
        results = with_conclusions(
            analyze_trial(
                loaded,
                source,
                data,
                stage_complete,
                is_final=final,
                previous=previous,
                with_worst_case=report or docx,
                codes=codes,
            )
        )
    if previous:
        folder = _folder_for_look(previous, out, folder, results.provenance.get("look", {}).get("number", "next"))
    results, extras = common.with_extra_files(results, standalone_plots, report, docx)
    if codes:
        refuse_leaks(results, extras)
        masking_key.save(codes, key)
        terminal.say(f"The key to the codes is {key}. Keep it from whoever is to stay masked.")
        terminal.say("Codes hide names, not roles: effects are still against the control, which a reader can tell.")
    common.deliver(results, folder, summary_blocks(labelled(results), details), as_json, False, extras)
    raise_if_incomplete(results)
    common.exit_on_warning(results, strict)


def _folder_for_look(previous: Path, out: Path | None, usual: Path, number: object) -> Path:
    """The folder for this look's results, which must not be the one that holds the previous look's."""
    folder = out or usual.with_name(f"{usual.name}-look-{number}")
    if folder.resolve() == (previous if previous.is_dir() else previous.parent).resolve():
        raise InputError(f"--out: {folder} holds the look before, which would be lost. Choose another folder.")
    return folder
