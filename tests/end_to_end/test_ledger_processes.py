"""The ledger under real processes: racing, and being killed."""

import signal
import subprocess
import sys

import pandas as pd
import pytest
from helpers import spec

import carcli

SPEC = spec(strata=[{"column": "sex", "levels": ["F", "M"]}], design="ps")
ENROLL = """
import sys
from carcli.cli.app import main
for number in range(int(sys.argv[1]), int(sys.argv[2])):
    try:
        main(["enroll", "--ledger", "trial.db", "--id", f"P{number}", f"sex={'FM'[number % 2]}", "--seed", "3"])
    except SystemExit as stop:
        assert not stop.code
"""
DIE = """
import os, signal
from carcli.output import terminal
from carcli.randomization.ledger.store import Store
def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)
def append_and_die(self, *arguments, append=Store.append):
    self.connection.execute("PRAGMA cache_size = 1")  # so that uncommitted pages reach the file
    die(append(self, *arguments))
"""


@pytest.mark.long
def test_eight_processes_enroll_200_patients_at_once(cli, write):
    write(SPEC)
    # The ranges overlap, so some patients are also enrolled twice at once, and all race to create the file.
    commands = [[sys.executable, "-c", ENROLL, str(start), str(min(start + 30, 200))] for start in range(0, 200, 25)]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) for command in commands
    ]
    outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0] * 8, outputs
    cli("ledger", "export", "trial.db", "--out", "out")
    ledger = pd.read_csv("out/ledger.csv")
    assert sorted(ledger.id) == sorted(f"P{number}" for number in range(200))
    assert {line for out, _ in outputs for line in out.splitlines()} == set(ledger.id + ": " + ledger.arm)
    assert ledger.arm.equals(carcli.randomize(SPEC, ledger[["sex"]], seed=3).allocations.assigned_arm.rename("arm"))


@pytest.mark.parametrize(("moment", "kept"), [("Store.append = append_and_die", 1), ("terminal.printable = die", 2)])
def test_a_process_killed_before_or_after_its_commit(cli, write, moment, kept):
    write(SPEC)
    cli("enroll", "--ledger", "trial.db", "--id", "P0", "sex=F", "--seed", 3)
    killed = subprocess.run([sys.executable, "-c", DIE + moment + ENROLL, "1", "2"], capture_output=True, text=True)
    assert (killed.returncode, killed.stdout) == (-signal.SIGKILL, "")
    assert f"replayed {kept} allocation" in cli("ledger", "verify", "trial.db").out
    expected = carcli.randomize(SPEC, pd.DataFrame({"sex": ["F", "M"]}), seed=3).allocations.assigned_arm[1]
    assert cli("enroll", "--ledger", "trial.db", "--id", "P1", "sex=M").out == f"P1: {expected}\n"
