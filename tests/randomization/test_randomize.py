"""`carcli randomize` and `carcli lists`."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import codes, spec, trial

import carcli
from carcli.randomization import stream

PATIENTS = trial(120)[["id", "sex", "site", "age"]]
LEVELS = [{"column": "sex", "levels": ["F", "M"]}, {"column": "site", "levels": [1, 2, 3]}]
DESIGNS = ["cr", "urn", {"method": "hh", "ratio": [2, 1, 1]}, {"method": "strpb", "block_sizes": [3, 6]}]
# Ledgers replay only while these hold. Never update them.
FROZEN_NUMBERS = [0.9195404906586316, 0.545028506466035]
FROZEN_ARMS = [
    ("cr", "ABCBCBCCAAACABBAABAAACCAABCBAC"),
    ("ps", "ABCCCBCCABACABBABABCCABACABABC"),
    ("biased_coin", "ABCBCBCCAABCACCAABBCABCBACABBC"),
    ("urn", "ABCBCBCCAAACABCAABAAACBABCBBAC"),
    ({"method": "hh", "ratio": [2, 1, 1]}, "ABCACBBBAACCABAAAABCACABAAAACC"),
    ({"method": "strpb", "block_sizes": [3, 6]}, "BCBACCBAABACACBBBAACBCBABCCCAC"),
]


def test_the_stream_is_frozen():
    assert stream.uniforms(2026, "stage 1", 255, 2).tolist() == FROZEN_NUMBERS
    digest = hashlib.shake_256(b"carcli/1/2026/stage 1/1").digest(8)
    assert FROZEN_NUMBERS[1] == (int.from_bytes(digest) >> 11) / 2**53


@pytest.mark.parametrize(("design", "expected"), FROZEN_ARMS)
def test_allocations_are_frozen(design, expected):
    patients = pd.DataFrame({"sex": list("FMMFF") * 6, "site": list("aab") * 10})
    arms = carcli.randomize(spec(arms=["A", "B", "C"], design=design), patients, seed=2026).allocations.assigned_arm
    assert "".join(arms) == expected


def test_flags_alone_are_enough_and_the_drawn_seed_repeats_the_allocation(cli):
    PATIENTS.to_csv("p.csv", index=False)
    command = ["randomize", "--design", "ps", "--patients", "p.csv", "--strata", "sex,site", "--arms", "A,B"]
    shown = cli(*command).out
    assert all(word in shown for word in ("Overall", "Margin", "Stratum"))
    first = pd.read_csv("results/p/randomize/allocations.csv")
    assert list(first) == [*PATIENTS, "assigned_arm", "p_A", "p_B"]
    seed = json.loads(Path("results/p/randomize/results.json").read_text())["provenance"]["seeds"]["allocation"]
    cli(*command, "--seed", seed, "--out", "again")
    assert pd.read_csv("again/allocations.csv").equals(first)
    assert "are kept in" in cli(*command).err
    assert pd.read_csv("results/p/randomize/earlier-1/allocations.csv").equals(first)
    assert not pd.read_csv("results/p/randomize/allocations.csv").equals(first)


def test_flags_override_the_spec_and_take_the_blame(cli, write):
    write(
        spec(strata=["sex", {"column": "age", "cuts": [50]}], design={"method": "strpb", "block_sizes": [9]}), PATIENTS
    )
    done = json.loads(cli("randomize", "--design", "hh", "--strata", "age", "--ratio", "2:1:1", "--json").out)
    assert (done["spec"]["design"]["ratio"], done["spec"]["strata"][0]["cuts"], done["warnings"]) == (
        [2, 1, 1],
        ["50"],
        [],
    )
    assert "--ratio: has 2 values for 3 arms" in cli("randomize", "--ratio", "2:1", expect=2).err
    assert "--design: must be one of" in cli("randomize", "--design", "minimise", expect=2).err


def test_balance_counts_what_was_allocated():
    results = carcli.randomize(spec(design="cr"), PATIENTS, seed=1)
    margin = results.balance.query("factor == 'sex'").set_index(["level", "arm"])
    counts = results.allocations.groupby(["sex", "assigned_arm"]).size()
    assert margin.n.to_dict() == counts.to_dict()
    assert margin.imbalance.tolist() == pytest.approx((margin.n - margin.total / 3).tolist())


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("dropped", [[], ["design_slot"]])
def test_continuing_from_history_equals_one_batch(design, dropped):
    whole = carcli.randomize(spec(design=design), PATIENTS, seed=5)
    history = [
        part.drop(columns=dropped, errors="ignore") for part in (whole.allocations[:20], whole.allocations[20:53])
    ]
    rest = carcli.randomize(spec(design=design), PATIENTS[53:], seed=5, history=history)
    assert rest.allocations.equals(whole.allocations[53:]) and rest.balance.equals(whole.balance)


def test_history_from_another_seed_or_system():
    blocks = spec(design=DESIGNS[3])
    past = carcli.randomize(blocks, PATIENTS[:50], seed=1).allocations
    assert (
        carcli.randomize(blocks, PATIENTS[50:], seed=2, history=past)
        .balance.query("scope == 'stratum'")
        .imbalance.abs()
        .max()
        < 1.34
    )
    with pytest.raises(carcli.InputError, match="does not show its block sizes"):
        carcli.randomize(blocks, PATIENTS[50:], seed=2, history=past.drop(columns="design_slot"))
    foreign = PATIENTS[:12].assign(arm="low")
    with pytest.raises(carcli.InputError, match="could not have made this allocation"):
        carcli.randomize(spec(), PATIENTS[50:], history=foreign)
    assert carcli.randomize(spec(design="ps"), PATIENTS[50:], history=foreign).allocations.p_low.iloc[
        0
    ] == pytest.approx(0.075)
    assert codes(carcli.randomize(spec(design=DESIGNS[2]), PATIENTS[50:], history=foreign)) == ["history_approximated"]
    with pytest.raises(carcli.InputError, match="already allocated"):
        carcli.randomize(blocks | {"data": {"id": "id"}}, PATIENTS[49:], history=past)


def test_stage_two_starts_afresh_among_the_kept_arms():
    design = spec(design={"method": "strpb", "block_sizes": [6]})
    second = carcli.randomize(design, PATIENTS, seed=1, keep="high")
    assert set(second.allocations.assigned_arm) == {"placebo", "high"} and not second.allocations.p_low.any()
    assert second.balance.query("scope == 'stratum'").imbalance.abs().max() <= 1  # blocks of four
    history = [trial(31, seed=9).assign(stage=1), second.allocations[:40]]
    assert carcli.randomize(design, PATIENTS[40:], seed=1, keep=["high"], history=history).allocations.equals(
        second.allocations[40:]
    )
    first = carcli.randomize(design, trial(31, seed=9), seed=1).allocations
    assert carcli.randomize(design, PATIENTS, seed=1, keep="high", history=first).allocations.equals(second.allocations)
    with pytest.raises(carcli.InputError, match="stage 2 has begun"):
        carcli.randomize(design | {"stages": {}}, PATIENTS[40:], history=history)
    with pytest.raises(carcli.InputError, match='Did you mean "high"'):
        carcli.randomize(design, PATIENTS, keep="hihg")


def test_an_order_column_sets_the_order_and_the_rows_stay_in_place():
    own, numbered = spec(design="ps", data={"order": "number"}), PATIENTS.assign(number=PATIENTS.index)
    shuffled = carcli.randomize(own, numbered.sample(frac=1, random_state=1), seed=1).allocations
    assert not shuffled.number.is_monotonic_increasing
    assert shuffled.sort_index().equals(carcli.randomize(own, numbered, seed=1).allocations)


def test_strata_are_codes_and_a_value_on_a_cut_goes_up():
    patients = pd.DataFrame({"sex": ["a.b", "a"], "site": ["c", "b.c"], "age": [49.9, 50]})
    assert carcli.randomize(spec(), patients).balance.query("scope == 'stratum'").total.max() == 1
    margins = carcli.randomize(spec(strata=[{"column": "age", "cuts": [50, 60]}]), patients).balance.query(
        "scope == 'margin'"
    )
    assert margins.groupby("level").n.sum().to_dict() == {"<50": 1, "50 to <60": 1, ">=60": 0}


@pytest.mark.parametrize(
    ("strata", "change", "message"),
    [
        (["age"], {}, "Cut it, as in {column: age, cuts"),
        (["id"], {}, "like a measurement or an ID"),
        (["sex"], {"sex": lambda d: d.sex.mask(d.index == 4)}, 'row 5, column "sex": has 1 missing value'),
        ([{"column": "sex", "levels": ["F", "Male"]}], {}, '"M" is not one of the levels'),
        (["sex"], {"assigned_arm": "low"}, "give that file as --history"),
    ],
)
def test_bad_patients(strata, change, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.randomize(spec(strata=strata), PATIENTS.assign(**change))


def test_lists_are_whole_balanced_blocks_and_stable_when_extended(cli, write):
    def made(strata, count):
        write(spec(strata=strata, design={"method": "strpb", "ratio": [2, 1, 1], "block_sizes": [4, 8]}))
        cli("lists", "--per-stratum", count, "--seed", 7, "--out", "out")
        return pd.read_csv("out/lists.csv")

    short = made(LEVELS, 30)
    assert short.groupby("stratum").size().between(30, 37).all() and short.stratum.nunique() == 6
    assert set(short.block_size) == {4, 8}
    for _, block in short.groupby(["stratum", "block"]):
        assert (block.assigned_arm.value_counts() * 4 / block.block_size.iloc[0]).to_dict() == {
            "placebo": 2,
            "low": 1,
            "high": 1,
        }
    longer = made([LEVELS[0], {"column": "site", "levels": [0, 1, 2, 3]}], 60)
    assert len(short.merge(longer, on=["sex", "site", "position", "assigned_arm"])) == len(short)


def test_redcap_table(cli, write):
    write(spec(arms=[0, 1], strata=LEVELS, design="cr"))
    cli("lists", "--per-stratum", 5, "--format", "redcap", "--out", "out", "--fail-on-warning")
    table = pd.read_csv("out/lists.csv")
    assert list(table) == ["redcap_randomization_number", "redcap_randomization_group", "sex", "site"]
    assert (
        len(table) == 30
        and table.redcap_randomization_number.is_unique
        and set(table.redcap_randomization_group) == {0, 1}
    )
    cli("lists", "--per-stratum", 5, "--format", "redcap", "--group-column", "trt", "--out", "out")
    assert list(pd.read_csv("out/lists.csv"))[1] == "trt"


@pytest.mark.parametrize(
    ("keys", "count", "message"),
    [({"design": "ps"}, 5, "carcli enroll"), ({}, 5, "need its levels"), ({"strata": LEVELS}, 0, "--per-stratum")],
)
def test_lists_that_cannot_be_made(cli, write, keys, count, message):
    write(spec(**keys))
    assert message in cli("lists", "--per-stratum", count, expect=2).err
