"""Enrolling against a ledger, its events, and what verification finds."""

import errno
import io
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pandas as pd
import pytest
from helpers import ROOT, spec, trial

import carcli
from carcli.randomization.ledger import store
from carcli.spec.loading import read_spec

PATIENTS = trial(36)[["id", "sex", "site", "age", "y"]]
STRATA = [{"column": "sex", "levels": ["F", "M"]}, {"column": "age", "cuts": [55]}]
LEDGER = Path("trial.db")
SEED = 987654321987654321


@pytest.fixture
def enroll(cli, write):
    write(spec(strata=STRATA, design="ps"))

    def one(patient, sex="F", age=40, *more, expect=0):
        return cli("enroll", "--ledger", LEDGER, "--id", patient, f"sex={sex}", f"age={age}", *more, expect=expect)

    return one


def exported(cli):
    return pd.read_csv(io.StringIO(cli("ledger", "export", LEDGER).out))


def sql(statement, *values):
    with closing(sqlite3.connect(LEDGER)) as connection, connection:
        return connection.execute(statement, values).fetchall()


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", ["cr", "urn", "ps", {"method": "hh", "ratio": [2, 1, 1]}, {"method": "strpb", "block_sizes": [3, 6]}]
)
def test_one_by_one_equals_the_batch_in_both_stages(cli, write, enroll, design):
    own = spec(strata=STRATA, design=design, stages={})
    write(own)
    for number, patient in enumerate(PATIENTS.itertuples()):
        if number == 22:
            cli("ledger", "open-stage", LEDGER, "--keep", "high")
        enroll(patient.id, patient.sex, patient.age, "--seed", SEED)
    stages = (
        carcli.randomize(own, PATIENTS[:22], seed=SEED),
        carcli.randomize(own, PATIENTS[22:], seed=SEED, keep="high"),
    )
    batch, ledger = pd.concat([stage.allocations for stage in stages]), exported(cli)
    assert ledger.arm.tolist() == batch.assigned_arm.tolist()
    assert ledger.stage.tolist() == [1] * 22 + [2] * 14
    assert (ledger.p_high - batch.p_high).abs().max() < 1e-9


def test_the_export_joins_to_outcomes(cli, write, enroll):
    for patient in PATIENTS.itertuples():
        enroll(patient.id, patient.sex, patient.age)
    cli("ledger", "export", LEDGER, "--out", "allocated.csv")
    PATIENTS[["id", "y"]][::-1].to_csv("outcomes.csv", index=False)
    own = spec(strata=STRATA, design="ps", inference={"variance": "conventional"})
    joined = carcli.analyze(own | {"data": {"path": "allocated.csv", "join": {"path": "outcomes.csv", "by": "id"}}})
    assert joined.effects.estimate.tolist() == pytest.approx(
        carcli.analyze(own, PATIENTS.assign(arm=exported(cli).arm)).effects.estimate.tolist()
    )


def test_a_retry_is_safe_and_other_values_are_refused(enroll):
    first = enroll("P1")
    before = LEDGER.read_bytes()
    again = enroll(" p1", "f", "40.0")
    assert again.out == first.out and "Already enrolled" in again.err
    assert "already enrolled, with age=40 sex=F" in enroll("P1", age=41, expect=2).err
    assert LEDGER.read_bytes() == before
    assert LEDGER.stat().st_mode & 0o777 == 0o600


def test_a_changed_design_is_refused_with_the_difference(write, enroll):
    enroll("P1")
    write(spec(strata=STRATA, design={"method": "ps", "p": 0.85}, title="Another title", estimand="logrr"))
    enroll("P2")
    write(spec(strata=STRATA, design={"method": "ps", "p": 0.7}))
    assert "design.p: 0.85 in the ledger, 0.7 in the spec" in enroll("P3", expect=2).err


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["sex=X", "age=40"], '"X" is not one of the levels'),
        (["sex=F"], "has no value for age"),
        (["sex=F", "age=NA"], "missing value"),
        (["sex=F", "age=old"], "is not a number"),
        (["sex=F", "agee=40"], 'Did you mean "age"'),
        (["sex=F", "40"], "is not COLUMN=VALUE"),
    ],
)
def test_bad_values_leave_the_ledger_as_it_was(cli, enroll, values, message):
    assert message in cli("enroll", "--ledger", LEDGER, "--id", "P2", *values, expect=2).err
    assert not LEDGER.exists()
    enroll("P1")
    before = LEDGER.read_bytes()
    assert message in cli("enroll", "--ledger", LEDGER, "--id", "P2", *values, expect=2).err
    assert LEDGER.read_bytes() == before


def test_locked_read_only_and_newer_ledgers(enroll, monkeypatch):
    enroll("P1")
    before = LEDGER.read_bytes()
    monkeypatch.setattr(store, "LOCK_WAIT_SECONDS", 0.05)
    with closing(sqlite3.connect(LEDGER, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert "is locked" in enroll("P2", expect=2).err
    LEDGER.chmod(0o400)
    assert "is read-only" in enroll("P2", expect=2).err
    assert LEDGER.read_bytes() == before
    LEDGER.chmod(0o600)
    sql("PRAGMA user_version = 4")
    assert "Upgrade carcli" in enroll("P2", expect=2).err


@pytest.mark.parametrize(
    "make", [lambda: LEDGER.write_text("id,arm\n" * 99), lambda: sql("CREATE TABLE records (x)"), LEDGER.touch]
)
def test_a_foreign_file_is_left_alone(cli, enroll, make):
    make()
    before = LEDGER.read_bytes()
    assert "is not a carcli ledger" in enroll("P1", expect=2).err
    assert "is not a carcli ledger" in cli("ledger", "verify", LEDGER, expect=2).err
    assert LEDGER.read_bytes() == before


def test_a_full_disk(cli, enroll, monkeypatch):
    enroll("P1")
    before, connect = LEDGER.read_bytes(), store._connect

    def cramped(path):
        connection = connect(path)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    monkeypatch.setattr(store, "_connect", cramped)
    done = enroll("P" * 5000, expect=2)
    assert "disk is full" in done.err and not done.out
    assert LEDGER.read_bytes() == before


def test_corrections_and_mistakes_are_added_and_change_no_allocation(cli, write, enroll):
    enroll("P1", "F", 40, "--seed", SEED)
    enroll("P2")
    before = sql("SELECT * FROM records")
    cli("ledger", "correct", LEDGER, "--id", "P1", "sex=M", "--reason", "typed wrongly")
    cli("ledger", "mistake", LEDGER, "--id", "P2", "--reason", "=not eligible")
    enroll("P3")
    assert sql("SELECT * FROM records")[:3] == before
    table = exported(cli)
    assert (table.sex.tolist(), table.corrected_sex.tolist()) == (["F", "F", "F"], ["M", "F", "F"])
    assert (table.mistake.tolist(), table.reasons[1]) == ([False, True, False], "'=not eligible")
    batch = carcli.randomize(spec(strata=STRATA, design="ps"), table[["sex", "age"]], seed=SEED).allocations
    assert table.p_low.tolist() == pytest.approx(batch.p_low.tolist())
    assert "marked_as_mistake" in enroll("P2").err
    assert "has no patient" in cli("ledger", "mistake", LEDGER, "--id", "P9", "--reason", "x", expect=2).err


def test_stage_two_opens_once(cli, enroll):
    enroll("P1")
    assert (
        cli("ledger", "open-stage", LEDGER, "--keep", "low").out
        == cli("ledger", "open-stage", LEDGER, "--keep", "LOW").out
    )
    assert "cannot be changed" in cli("ledger", "open-stage", LEDGER, "--keep", "high", expect=2).err


def test_an_amendment_may_add_a_level_and_nothing_else(cli, write, enroll):
    enroll("P1")
    wider = [{"column": "sex", "levels": ["X", "F", "M"]}, STRATA[1]]
    write(spec(strata=wider, design="hh"))
    assert "It cannot change" in cli("ledger", "amend", LEDGER, "--reason", "r", expect=2).err
    write(spec(strata=wider, design="ps"))
    cli("ledger", "amend", LEDGER, "--reason", "a third level")
    enroll("P2", "X")
    assert "4 records" in cli("ledger", "verify", LEDGER).out


def test_no_output_reveals_the_seed_or_the_rest_of_a_block(cli, write, enroll):
    write(spec(strata=STRATA, design={"method": "strpb", "block_sizes": [3, 6]}))
    runs = [enroll(f"P{number}", "F", 40, "--seed", SEED, "--json") for number in range(8)]
    runs += [cli("ledger", verb, LEDGER) for verb in ("verify", "export")] + [
        enroll("Q", "F", 40, "--seed", 1, expect=2)
    ]
    assert not any(str(SEED) in run.out + run.err for run in runs)
    assert not {"slot", "probabilities", "counts"} & set(json.loads(runs[0].out))
    assert exported(cli).p_low.isna().tolist() == [False] * 2 + [True] * 6


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            "UPDATE records SET body = replace(body, '\"40\"', '\"41\"') WHERE number > 2",
            'record 3 (patient "p2") is the first',
        ),
        ("UPDATE records SET time = '2001-01-01' WHERE number = 4", "record 4"),
        ("UPDATE records SET body = 'x' WHERE number = 1", "record 1"),
        ("DELETE FROM records WHERE number = 3", "record 3 is the first that differs: it is missing"),
        ("DELETE FROM counts WHERE record = 5", "record 5 does not match"),
    ],
)
def test_an_edited_record_is_found(cli, enroll, edit, message):
    for number in range(1, 5):
        enroll(f"P{number}")
    sql(edit)
    assert message in cli("ledger", "verify", LEDGER, expect=4).err
    assert not cli("ledger", "export", LEDGER, expect=4).out


def test_nothing_is_allocated_from_an_edited_record(enroll):
    enroll("P1")
    sql("UPDATE records SET body = replace(body, '[1]', '[0]') WHERE number = 2")
    assert "record 2 has been changed" in enroll("P2", expect=4).err


def test_replay_finds_a_changed_arm_whose_hash_was_renewed(cli, enroll):
    enroll("P1")
    first, second = (store.Record(*own) for own in sql("SELECT * FROM records"))
    text = json.dumps(second.body | {"arm": "low" if second.body["arm"] != "low" else "high"})
    sql(
        "UPDATE records SET body = ?, hash = ? WHERE number = 2",
        text,
        store._hash(first, 2, second.time, "enrollment", "p1", text),
    )
    assert "replaying the allocation gives another arm" in cli("ledger", "verify", LEDGER, expect=4).err


def test_a_noted_hash_exposes_a_rollback(cli, enroll):
    enroll("P1")
    earlier = LEDGER.read_bytes()
    noted = json.loads(enroll("P2", "F", 40, "--json").out)["hash"]
    cli("ledger", "verify", LEDGER, "--hash", noted[:16])
    LEDGER.write_bytes(earlier)
    assert "records were removed" in cli("ledger", "verify", LEDGER, "--hash", noted, expect=4).err


def test_a_format_1_ledger_still_replays_and_takes_patients(cli):
    stored = ROOT / "tests" / "stored"
    with closing(sqlite3.connect(LEDGER)) as connection:
        connection.executescript((stored / "ledger-1.sql").read_text())
    cli("enroll", stored / "spec-1.yaml", "--ledger", LEDGER, "--id", "new", "sex=F", "age=60")
    assert "replayed 7 allocations" in cli("ledger", "verify", LEDGER).out


def test_where_case_matters_a_retry_in_another_case_is_refused(cli, write):
    write(spec(strata=[{"column": "gene", "levels": ["AA", "Aa"]}], data={"case_sensitive": True}))
    cli("enroll", "--ledger", LEDGER, "--id", "P1", "gene=AA")
    assert "already enrolled" in cli("enroll", "--ledger", LEDGER, "--id", "P1", "gene=Aa", expect=2).err


@pytest.mark.parametrize("length", [0, 1, 15])
def test_a_hash_too_short_to_prove_anything_is_refused(cli, enroll, length):
    noted = json.loads(enroll("P1", "F", 40, "--json").out)["hash"]
    assert "at least 16" in cli("ledger", "verify", LEDGER, "--hash", noted[:length], expect=2).err


@pytest.mark.parametrize(("version", "arms"), [(1, "pphhhhhhpphpppphhphph"), (2, "hphphhhpphhpppphhphph")])
def test_stored_ledgers_keep_their_own_stage_2_blocks(cli, version, arms):
    """The arms' initials are those that each format's own release gave. Format 1 has blocks of 8, and format 2 of 4."""
    stored = ROOT / "tests" / "stored"
    with closing(sqlite3.connect(LEDGER)) as connection:
        connection.executescript((stored / f"ledger-{version}-stage-2.sql").read_text())
    for number in range(6, 27):
        cli("enroll", stored / "spec-2-1-2.yaml", "--ledger", LEDGER, "--id", f"P{number}", "sex=F")
    assert "".join(exported(cli).arm.str[0][6:]) == arms
    own = read_spec(stored / "spec-2-1-2.yaml")[0]
    own["design"] |= {"block_sizes": 10} if version == 1 else {}
    batch = carcli.randomize(own, pd.DataFrame({"sex": ["F"] * 24}), seed=5, keep="high")
    assert "".join(batch.allocations.assigned_arm.str[0][3:]) == arms
    again = carcli.randomize(batch.spec, pd.DataFrame({"sex": ["F"] * 24}), seed=5, keep="high")
    assert again.allocations.equals(batch.allocations)


def test_a_new_ledger_is_announced_and_the_spec_can_name_the_only_one(cli, write, enroll):
    assert "NEW LEDGER" in enroll("P1").err and "NEW LEDGER" not in enroll("P2").err
    assert "ledger: trial.db" in cli("enroll", "--id", "P3", "sex=F", "age=40", expect=2).err
    write(spec(strata=STRATA, design="ps", ledger="trial.db"))
    assert not json.loads(cli("enroll", "--id", "P3", "sex=F", "age=40", "--json").out)["created"]
    enroll("P4")
    assert "not this trial's" in cli("enroll", "--ledger", "trail.db", "--id", "P5", "sex=F", "age=40", expect=2).err
    assert len(exported(cli)) == 4 and not Path("trail.db").exists()


def test_a_disk_without_hard_links(cli, enroll, monkeypatch):
    def refuse(*paths):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    enroll("P1")
    assert not store.create(LEDGER, {})
    assert len(exported(cli)) == 1 and sorted(path.name for path in Path().iterdir()) == ["trial.db", "trial.yaml"]


def test_other_systems_get_a_full_sync_a_usable_address_and_the_true_cause(enroll, monkeypatch):
    enroll("P1")
    with store.opened(LEDGER, write=False) as ledger:
        assert ledger.connection.execute("PRAGMA fullfsync").fetchone() == (1,)
    assert store.uri_of(PureWindowsPath(r"\\server\share\a b.db")) == "file:////server/share/a%20b.db?mode=rw"
    monkeypatch.setattr(store, "uri_of", lambda path: "file://server/trial.db")
    refusal = enroll("P2", expect=2).err
    assert "invalid uri authority" in refusal and "damaged" not in refusal


def test_a_spec_in_a_code_page_is_flagged_before_its_labels_are_frozen(cli):
    Path("trial.yaml").write_bytes("arms: [placébo, actif]\ndesign: cr\n".encode("cp1252"))
    assert "encoding_guessed" in cli("check").err
    said = cli("enroll", "--ledger", LEDGER, "--id", "P1").err
    assert said.count("encoding_guessed") == 1 and said.index("encoding_guessed") < said.index("NEW LEDGER")
