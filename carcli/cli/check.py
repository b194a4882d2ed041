from carcli.cli import common


def check(
    spec: common.SpecArgument = common.DEFAULT_SPEC,
    data: common.DataOption = None,
    as_json: common.JsonOption = False,
    strict: common.StrictOption = False,
) -> None:
    """Check the spec and its data.

    The planned analysis is described, and no outcome is shown by arm.
    """
    from carcli.output import terminal
    from carcli.output.files.result_files import json_text
    from carcli.output.people.labelled import labelled
    from carcli.output.summaries.allocation_summary import check_blocks
    from carcli.simulation.check_spec import check_spec
    from carcli.spec.loading import load_spec

    results = check_spec(*load_spec(spec), data)
    if as_json:
        print(json_text(results), end="")
    else:
        terminal.show(check_blocks(labelled(results)))
    terminal.warn(results.warnings)
    terminal.say(f"{spec}{' and its data are' if 'flow' in results.tables else ' is'} valid.")
    common.exit_on_warning(results, strict)
