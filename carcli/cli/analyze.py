from carcli.cli import common


def analyze(
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    data: common.DataOption = None,
    report: common.ReportOption = False,
    out: common.OutOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Estimate and test the effects.

    With stages, also give the interim or the final decision.
    """
    from carcli.analysis.analyze import analyze_trial
    from carcli.output.analysis_plots import standalone_plots
    from carcli.output.analysis_summary import summary_blocks
    from carcli.spec.loading import load_spec

    folder = common.out_folder(out, spec, "analyze")
    results = analyze_trial(*load_spec(spec), data)
    extras = common.extra_files(results, standalone_plots(results), report)
    common.deliver(results, folder, summary_blocks(results), as_json, strict, extras)
