"""Opening a third stage, in a batch and in a ledger."""

import pandas as pd
import pytest
from helpers import codes, spec, trial

import carcli

FOUR = ["placebo", "low", "mid", "high"]
PLAN = spec(arms=FOUR, stages={"sizes": [12, 12, 12], "keep": [2, 1]})
KEPT = [None, ["mid", "high"], ["high"]]
PATIENTS = [trial(12, seed)[["id", "sex", "site"]] for seed in (1, 2, 3)]


def batches():
    history = []
    for stage, (patients, keep) in enumerate(zip(PATIENTS, KEPT, strict=True), 1):
        allocated = carcli.randomize(PLAN, patients, seed=5, history=history, keep=keep).allocations
        assert stage == 1 or set(allocated.stage) == {stage}
        history.append(allocated.assign(stage=stage))
    return history


def test_a_ledger_allocates_each_stage_as_a_batch_does(cli, write):
    write(PLAN)
    for patients, keep in zip(PATIENTS, KEPT, strict=True):
        for _ in range(2 if keep else 0):  # a retry opens nothing
            cli("ledger", "open-stage", "t.db", "--keep", ",".join(keep))
        for patient in patients.itertuples():
            cli(
                "enroll",
                "--ledger",
                "t.db",
                "--seed",
                5,
                "--id",
                patient.id,
                f"sex={patient.sex}",
                f"site={patient.site}",
            )
        if keep == KEPT[1]:
            assert "cannot return" in cli("ledger", "open-stage", "t.db", "--keep", "low", expect=2).err
    cli("ledger", "export", "t.db", "--out", "all.csv")
    exported, expected = pd.read_csv("all.csv"), pd.concat(batches())
    assert (
        exported.arm.tolist() == expected.assigned_arm.tolist() and exported.stage.tolist() == expected.stage.tolist()
    )
    assert "cannot be changed" in cli("ledger", "open-stage", "t.db", "--keep", "mid", expect=2).err


def test_a_stage_that_cannot_be_told_is_asked_for():
    assert codes(carcli.randomize(PLAN, PATIENTS[2], keep="high")) == ["stage_assumed"]
    with pytest.raises(carcli.InputError, match="--stage 3, or --stage 2"):
        carcli.randomize(PLAN, PATIENTS[2], history=batches()[:2], keep=KEPT[1])
    assert set(carcli.randomize(PLAN, PATIENTS[2], history=batches()[:2], keep=KEPT[1], stage=3).allocations.stage) == {
        3
    }
