"""The search for a size: what it may change, what its power is of, and the spec that it writes."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import HIGHER, metric, row

import carcli

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("rough_truth")]
PLAIN = {
    "arms": ["placebo", "drug"],
    "design": "cr",
    "outcome": HIGHER,
    "simulation": {
        "replicates": 1000,
        "n": 100,
        "response": {"y": "normal(effect, 1)", "w": "normal(effect, 1)"},
        "scenarios": {"works": {"effect": [0, 0.4]}},
    },
}
RESIZED = {"sizes": [30, 30], "combination": "inverse_normal", "resize": {"conditional_power": 0.9, "at_most": 80}}
HIERARCHY = {"hierarchy": ["first", "second"], "analyses": {"first": {}, "second": {"outcome": {"column": "w"}}}}


@pytest.mark.parametrize(
    "keys", [{"stages": RESIZED}, {"looks": {"patients": [50, 100], "efficacy": "pocock"}}, HIERARCHY]
)
def test_the_spec_that_is_written_gives_what_was_reported(cli, write, keys):
    pd.DataFrame({"x": [1, 2]}).to_csv("pilot.csv", index=False)
    write(PLAIN | keys | {"simulation": PLAIN["simulation"] | {"baseline_from": "pilot.csv"}})
    cli("simulate", "--target-power", 0.9, "--workers", 1, "--report", "--out", "out")
    assert "at 50 and 100" not in Path("out/report.html").read_text()
    for size in pd.read_csv("out/sample_size.csv").itertuples():
        again = carcli.simulate(f"out/{size.spec}", workers=1)
        claim = "reject_in_hierarchy" if "hierarchy" in keys else "reject"
        power, error = (
            metric(again, claim, analysis=size.analysis, scenario=name).value
            for name in again.spec["simulation"]["scenarios"]
        )
        assert [power, error] == pytest.approx([size.power, size.type_one_error]) and power >= 0.9
        if "stages" in keys:
            assert again.spec["stages"]["resize"]["at_most"] == 80 and size.n_stage2 == 30 < size.n_stage1


def test_the_cap_holds_at_every_size():
    results = carcli.simulate(
        PLAIN | {"stages": RESIZED, "simulation": PLAIN["simulation"] | {"n": [60, 400]}}, workers=1
    )
    assert metric(results, "mean_n", n=400).value == 400


def test_power_in_a_hierarchy_is_that_of_the_claim():
    results = carcli.simulate(PLAIN | HIERARCHY, workers=1)
    claim = row(results.operating, metric="reject_in_hierarchy", arm="any", analysis="second").value
    assert claim < 0.35 and f"The power is {claim:.1%} to" in results.conclusions[0]


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="reads Linux's list of processes")
def test_workers_end_with_the_command(write):
    def in_group(leader):
        stats = [
            path.read_text().rpartition(")")[2].split() for path in Path("/proc").glob("[0-9]*/stat") if path.exists()
        ]
        return [stat for stat in stats if int(stat[2]) == leader and stat[0] != "Z"]

    write(PLAIN)
    command = [sys.executable, "-m", "carcli", "simulate", "--replicates", "50000000", "--workers", "2", "--out", "out"]
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            while not Path("out/checkpoint.jsonl").exists():
                assert process.poll() is None
                time.sleep(0.1)
            process.terminate()
            assert process.wait(30) == 128 + signal.SIGTERM
            deadline = time.monotonic() + 10
            while in_group(process.pid) and time.monotonic() < deadline:
                time.sleep(0.1)
            assert not in_group(process.pid)
        finally:
            if in_group(process.pid):
                os.killpg(process.pid, signal.SIGKILL)
