"""The specs that `carcli init` starts from."""

from importlib.resources import files
from pathlib import Path

from carcli.errors import InputError, listed, quoted, suggestion

TEMPLATES = ("single-stage", "seamless", "survival", "event-driven", "oncology", "missing", "visits", "platform")


def write_template(name: str, folder: Path) -> tuple[Path, Path]:
    """Write a template as trial.yaml, and one trial simulated from it as trial.csv. Nothing is overwritten."""
    from carcli.output.files.result_files import columns_of, csv_text, save_files
    from carcli.simulation.trials.one_trial import simulated_trial
    from carcli.spec.loading import load_spec
    from carcli.spec.text.yaml_text import parse_yaml

    if name not in TEMPLATES:
        raise InputError(f"--template: {quoted(name)} is not one of {listed(TEMPLATES)}.{suggestion(name, TEMPLATES)}")
    spec = folder / "trial.yaml"
    data = folder / "trial.csv"
    for path in (spec, data):
        if path.exists():
            raise InputError(f"{path} exists already. Remove it, or name another folder: carcli init DIR")
    text = files(__name__).joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    trial = simulated_trial(*load_spec(parse_yaml(text, name)[0]))
    save_files(folder, {spec.name: text.encode(), data.name: csv_text(columns_of(trial)).encode()})
    return spec, data
