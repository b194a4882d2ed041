from typing import Annotated

import typer

from carcli.cli import common
from carcli.cli.progress import analysis_progress


def analyze(
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    data: common.DataOption = None,
    stage_complete: Annotated[
        bool, typer.Option("--stage-complete", help="Accept a stage that ended short of its planned size.")
    ] = False,
    report: common.ReportOption = False,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Estimate and test the effects.

    With stages, also give the interim or the final decision.
    """
    from carcli.analysis.analyze import analyze_trial, raise_if_incomplete
    from carcli.output.analysis_plots import standalone_plots
    from carcli.output.analysis_summary import summary_blocks
    from carcli.output.conclusions import with_conclusions
    from carcli.spec.loading import load_spec

    folder = common.out_folder(out, spec, "analyze")
    with analysis_progress():
        results = with_conclusions(analyze_trial(*load_spec(spec), data, stage_complete, with_worst_case=report))
    extras = common.extra_files(results, standalone_plots(results), report)
    common.deliver(results, folder, summary_blocks(results), as_json, False, extras)
    raise_if_incomplete(results)
    common.exit_on_warning(results.warnings, strict)
