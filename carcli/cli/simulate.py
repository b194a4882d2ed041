from pathlib import Path
from typing import Annotated

import typer

from carcli.cli import common
from carcli.cli.progress import simulation_progress
from carcli.errors import InputError

CHECKPOINT = "checkpoint.jsonl"


def simulate(
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    replicates: Annotated[int | None, typer.Option(metavar="N", help="Trials in each setting.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="In place of the spec's seed.")] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes.  [default: all cores]")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="URL", help="Run on this Dask scheduler's workers.")] = None,
    target_power: Annotated[
        float | None, typer.Option(metavar="P", help="Find the sample size that has this power.")
    ] = None,
    report: common.ReportOption = False,
    docx: common.DocxOption = False,
    write_trial: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Only write one simulated trial, as CSV.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="The scenario for --write-trial.  [default: the last]")
    ] = None,
    replicate: Annotated[
        int | None, typer.Option(metavar="N", help="The replicate for --write-trial.  [default: 1]")
    ] = None,
    look: Annotated[
        int | None, typer.Option(metavar="N", help="The look for --write-trial.  [default: the next]")
    ] = None,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Simulate type I error, power and more.

    An interrupted run resumes when the same command is run again.
    """
    from carcli.output import terminal
    from carcli.output.files.result_files import columns_of, csv_text, save_files
    from carcli.output.files.spec_files import spec_file
    from carcli.output.people.labelled import labelled
    from carcli.output.plots.simulation_plots import simulation_plots
    from carcli.output.summaries.simulation_summary import summary_blocks
    from carcli.output.words.simulation_conclusions import with_conclusions
    from carcli.simulation.running import Execution
    from carcli.simulation.simulate import simulate_study
    from carcli.simulation.trials.one_trial import simulated_trial
    from carcli.spec.overrides import load_with_flags

    loaded = load_with_flags(spec, {"replicates": replicates, "seed": seed})
    if write_trial:
        if write_trial.exists():
            raise InputError(
                f"--write-trial: {write_trial} exists, and could be real data. Remove it, or name another file."
            )
        trial = simulated_trial(*loaded, scenario, 1 if replicate is None else replicate, look)
        save_files(write_trial.parent, {write_trial.name: csv_text(columns_of(trial)).encode()})
        terminal.say(f"Wrote {len(trial):,} simulated patients to {write_trial}.")
        return
    if (scenario, replicate, look) != (None, None, None):
        raise InputError(
            "--scenario, --replicate and --look choose the trial for --write-trial. "
            "For the number of trials, use --replicates."
        )
    folder = common.out_folder(out, spec, "simulate")
    with simulation_progress() as progress:
        execution = Execution(workers, scheduler, folder / CHECKPOINT, progress, lambda notice: terminal.warn([notice]))
        results = with_conclusions(simulate_study(*loaded, execution, target_power))
    results, extras = common.with_extra_files(results, simulation_plots, report, docx)
    for name, content in results.specs.items():
        heading = f"The design that was found for {100 * (target_power or 0):g}% power."
        extras[name] = spec_file(content, heading, loaded[1], folder)
    common.deliver(results, folder, summary_blocks(labelled(results)), as_json, False, extras)
    (folder / CHECKPOINT).unlink(missing_ok=True)
    common.exit_on_warning(results, strict)
