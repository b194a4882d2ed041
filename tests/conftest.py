import json
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from carcli.cli.app import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@dataclass
class Run:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, expect=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        done = Run(stop.value.code or 0, *capsys.readouterr())
        assert "Traceback" not in done.err, done.err
        assert expect is None or done.code == expect, done.err
        return done

    return run


@pytest.fixture
def rough_truth(monkeypatch):
    """Saves time where a simulation's true values are not the point."""
    monkeypatch.setattr("carcli.simulation.patients.truth._PATIENTS", 2_000)


@pytest.fixture
def small_batches(monkeypatch):
    """Saves time where each trial has a bootstrap of its own, and only a few are read."""
    monkeypatch.setattr("carcli.simulation.trials.batch._MOST_IN_BATCH", 8)


@pytest.fixture
def write(cli):
    """Writes trial.yaml and, if given, trial.csv."""

    def files(spec, data=None):
        if data is not None:
            data.to_csv("trial.csv", index=False)
            spec = spec | {"data": {"path": "trial.csv", **spec.get("data", {})}}
        Path("trial.yaml").write_text(json.dumps(spec, indent=1))

    return files
