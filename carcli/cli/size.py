"""The command `carcli size`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from carcli.cli import common
from carcli.cli.progress import simulation_progress


def _flag(metavar: str, words: str) -> Any:
    return typer.Option(metavar=metavar, help=words)


def size(
    spec: Annotated[
        Path | None, typer.Argument(metavar="[SPEC]", help="A spec with an assume section.  [default: trial.yaml]")
    ] = None,
    means: Annotated[str | None, _flag("0,4", "Each arm's mean, the control first.")] = None,
    sd: Annotated[float | None, _flag("SD", "With --means.")] = None,
    proportions: Annotated[str | None, _flag("0.3,0.45", "Each arm's proportion.")] = None,
    rates: Annotated[str | None, _flag("1.2,0.9", "Each arm's rate of events.")] = None,
    dispersion: Annotated[float | None, _flag("K", "With --rates; 0 for Poisson counts.")] = None,
    hazard_ratios: Annotated[str | None, _flag("1,0.7", "Each arm's hazard over the control's.")] = None,
    median: Annotated[float | None, _flag("TIME", "The control's median.")] = None,
    accrual: Annotated[float | None, _flag("TIME", "How long patients take to enter.")] = None,
    follow_up: Annotated[float | None, _flag("TIME", "Of each patient or, for a time to event, of the last.")] = None,
    power: Annotated[str | None, _flag("P", "The power to reach.  [default: 0.9]")] = None,
    patients: Annotated[int | None, _flag("N", "A fixed enrollment.")] = None,
    events: Annotated[int | None, _flag("N", "A fixed number of events.")] = None,
    dropout: Annotated[str | None, _flag("SHARE", "Of the outcomes.")] = None,
    explained: Annotated[str | None, _flag("SHARE", "Of the variance, by covariates and strata.")] = None,
    ratio: Annotated[str | None, _flag("1:2", "The allocation ratio.")] = None,
    alpha: Annotated[float | None, _flag("P", "[default: 0.05, or 0.025 if one-sided]")] = None,
    sides: Annotated[int | None, _flag("1|2", "[default: 2, or 1 with looks]")] = None,
    margin: Annotated[float | None, _flag("X", "The null value of a difference.")] = None,
    margin_ratio: Annotated[float | None, _flag("X", "The null value of a ratio.")] = None,
    better: Annotated[str | None, _flag("WAY", "higher, lower, longer or shorter.")] = None,
    looks: Annotated[str | None, _flag("0.5,1", "Shares of the information, with O'Brien-Fleming spending.")] = None,
    confirm: Annotated[bool, typer.Option(help="Simulate the design that the formula gives.")] = True,
    replicates: Annotated[int | None, _flag("N", "Simulated trials.  [default: 5000, or fewer if large]")] = None,
    seed: Annotated[int | None, _flag("N", "Of the simulation.")] = None,
    workers: Annotated[int | None, _flag("N", "Local processes.  [default: all cores]")] = None,
    report: common.ReportOption = False,
    docx: common.DocxOption = False,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Find a sample size, or the power.

    Flags override the spec. With --means, --proportions, --rates or --hazard-ratios no spec is needed, and trial.yaml
    is not read unless it is named.
    """
    from carcli.output import terminal
    from carcli.output.files.spec_files import spec_file
    from carcli.output.people.labelled import labelled
    from carcli.output.plots.size_plot import size_plots
    from carcli.output.summaries.size_summary import first_answer, size_summary
    from carcli.output.words.protocol_paragraph import with_paragraphs
    from carcli.simulation.running import Execution
    from carcli.sizing.size import SPEC_FILE, Sizing
    from carcli.spec.from_flags import OUTCOME_FLAGS, plain_trial
    from carcli.spec.overrides import load_with_flags

    lists = {"means": means, "proportions": proportions, "rates": rates, "hazard_ratios": hazard_ratios, "looks": looks}
    flags: dict[str, Any] = {name: common.comma_list(text) if text else None for name, text in lists.items()}
    flags |= {"sd": sd, "dispersion": dispersion, "median": median, "accrual": accrual, "follow_up": follow_up}
    flags |= {"power": power, "patients": patients, "events": events, "dropout": dropout, "explained": explained}
    flags |= {"ratio": ratio, "alpha": alpha, "sides": sides, "margin": margin, "margin_ratio": margin_ratio}
    flags |= {"better": better}
    has_flags_only = spec is None and any(flags[name] for name in OUTCOME_FLAGS)
    spec = None if has_flags_only else spec or common.DEFAULT_SPEC
    folder = common.out_folder(out, spec or Path("plain"), "size")
    loaded, source = load_with_flags(spec, flags, plain_trial(flags) if has_flags_only else None)
    sizing = Sizing(loaded, source, replicates, seed)
    results = sizing.by_formula()
    if confirm:
        if not sizing.is_too_large:
            terminal.say(first_answer(labelled(results)))
        with simulation_progress() as progress:
            results = sizing.confirmed(Execution(workers, progress=progress))
    results, extras = common.with_extra_files(
        with_paragraphs(results), size_plots if report or docx else lambda _: (), report, docx
    )
    comment = "Written by carcli size. Its simulation draws patients from the assumptions."
    extras[SPEC_FILE] = spec_file(results.specs[SPEC_FILE], comment, source, folder)
    common.deliver(results, folder, size_summary(labelled(results)), as_json, False, extras)
    terminal.say(f"The next step: {folder / SPEC_FILE} is this design in full, for simulate, randomize and analyze.")
    common.exit_on_warning(results, strict)
