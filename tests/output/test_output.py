"""Files, exit codes and the terminal."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ARMS, BINARY, SURVIVAL, seamless, spec, trial

import carcli
from carcli.cli.app import main

HOSTILE = ["=1+1", "<script>x</script>", "[red]\x1b[2J$a^$"]


def snapshot(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_csv_json_and_python_give_the_same_tables(cli, write):
    write(spec(stages={}, outcome=BINARY, estimand="logrr"), seamless())
    done = cli("analyze", "--json")
    folder = Path("results/trial/analyze")
    assert done.out == (folder / "results.json").read_text()
    stored, results = json.loads(done.out), carcli.analyze("trial.yaml")
    assert stored["format_version"] == 1 and list(stored["tables"]) == list(results.tables)
    assert [own["sha256"] for own in stored["provenance"]["inputs"]] == [
        hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in ("trial.yaml", "trial.csv")
    ]
    for name in ("effects", "means", "combined", "gains"):
        numbers = results[name].select_dtypes("float")
        for other in (
            pd.read_csv(folder / f"{name}.csv", dtype=object),
            pd.DataFrame(stored["tables"][name]),
        ):
            assert other[numbers.columns].astype(float).equals(numbers)


@pytest.mark.slow
def test_the_same_inputs_give_the_same_bytes_from_anywhere(cli, write, monkeypatch):
    write(spec(outcome=SURVIVAL, design="ps"), trial(design="ps"))
    cli("analyze", "--report", "--out", "first")
    monkeypatch.chdir("first")
    cli("analyze", "../trial.yaml", "--report", "--out", "../second")
    assert snapshot(".") == snapshot("../second") and {"survival.png", "curves.csv", "report.html"} <= set(
        snapshot(".")
    )


@pytest.mark.parametrize("keys", [{"stages": {}}, {"outcome": SURVIVAL, "inference": {"rerandomizations": 99}}])
def test_the_summary_fits_80_columns_and_ends_in_the_conclusion(cli, write, keys):
    long = {arm: f"{arm} dose of the investigational product, twice daily" for arm in ARMS}
    write(spec(arms=list(long.values()), **keys), seamless().replace(long))
    shown = cli("analyze").out
    assert max(map(len, shown.splitlines())) <= 80 and "…" not in shown
    assert " ".join(shown.split()).endswith(carcli.analyze("trial.yaml").conclusions[0])


def test_a_failed_run_leaves_earlier_results_whole(cli, write, monkeypatch):
    write(spec(), trial())
    cli("analyze", "--out", "out")
    before = snapshot("out")
    write(spec(), trial().assign(y=1))
    cli("analyze", "--out", "out", expect=3)
    write(spec(), trial(seed=2))
    calls = iter(range(3))

    def fills_up(descriptor):
        if next(calls, None) is None:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fills_up)
    assert "No space left" in cli("analyze", "--out", "out", expect=2).err
    assert snapshot("out") == before and len(list(Path("out").iterdir())) == len(before)


def test_a_rerun_removes_its_own_stale_tables_and_nothing_else(cli, write):
    write(spec(stages={}), seamless())
    cli("analyze", "--out", ".", "--report")
    write(spec(), trial())
    cli("analyze", "--out", ".")
    assert {"combined.csv", "report.html"}.isdisjoint(snapshot(".")) and "trial.csv" in snapshot(".")
    assert "is not a folder" in cli("analyze", "--out", "trial.csv/x", expect=2).err


def test_analysing_into_the_folder_of_the_allocations_keeps_them_and_their_seed(cli, write):
    write(spec(), trial())
    cli("randomize", "--out", "out")
    before = snapshot("out")
    cli("analyze", "--out", "out")
    assert snapshot("out/earlier-1") == before and snapshot("out")["allocations.csv"] == before["allocations.csv"]


def test_warnings_go_to_stderr_and_can_fail_the_run(cli, write):
    write(spec(), trial(60))
    for command in ("analyze", "check"):
        assert "[small_cells]" in cli(command).err and "corrected" in cli(command, "--fail-on-warning", expect=4).err
    assert Path("results/trial/analyze/effects.csv").exists()
    with pytest.warns(carcli.CarcliWarning, match="corrected"):
        carcli.analyze("trial.yaml")


def test_check_shows_nothing_that_depends_on_outcomes_by_arm(cli, write):
    data = trial().assign(y=lambda d: d.y.mask(d.index < 9))
    shown = []
    for own in (data, data.assign(y=data.y.sample(frac=1, random_state=1).to_numpy())):
        write(spec(missing={"outcome": "drop"}), own)
        shown.append((cli("check").out, json.loads(cli("check", "--json").out)["tables"]))
    assert shown[0] == shown[1] and "The estimand is" in shown[0][0]
    write({"arms": ["a", "b"], "design": "urn"})
    assert "Wei's urn" in cli("check").out and not Path("results").exists()


def test_labels_stay_text_and_negative_numbers_stay_numbers(cli, write):
    data = (
        trial().replace(dict(zip(ARMS, HOSTILE, strict=True))).assign(sex=lambda d: d.sex.map({"F": "-1", "M": "@x"}))
    )
    write(spec(arms=HOSTILE, outcome=SURVIVAL), data)
    shown = cli("analyze", "--out", "out").out
    assert "\x1b" not in shown and "[red]\\x1b[2J" in shown
    effects, balance = (pd.read_csv(f"out/{name}.csv", dtype=str) for name in ("effects", "balance"))
    assert set(effects.reference) == {"'=1+1"} and effects.estimate.str.startswith("-").all()
    assert {"-1", "'@x"} <= set(balance.level)
    cli("randomize", "--out", "allocated")
    assert (
        len(carcli.analyze(spec(arms=HOSTILE, data={"arm": "assigned_arm"}), "allocated/allocations.csv").effects) == 6
    )


def test_a_bug_exits_with_1_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr("carcli.spec.loading.load_spec", None)
    with pytest.raises(SystemExit, match="1"):
        main(["check"])
    assert "This is a bug in carcli" in capsys.readouterr().err


def test_without_a_spec_or_with_a_bad_flag(cli):
    assert "carcli init" in cli("analyze", expect=2).err
    assert "--replicates" in cli("simulate", "--replicates", "many", expect=2).err
    assert cli("--version").out == f"carcli {carcli.__version__}\n"


def test_help_imports_nothing_heavy():
    code = "import sys, carcli.cli.app; print({'numpy', 'pandas', 'pydantic', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
