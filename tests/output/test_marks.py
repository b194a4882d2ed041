"""The first page and the subgroups' tables say what each figure rests on."""

import numpy as np
import pandas as pd
import pytest
from helpers import BINARY, HIGHER, SURVIVAL, seamless, spec, trial
from reading import report, table, terminal, text, two_arms

import carcli
from carcli.output.blocks import Box

DATA = trial().query("arm != 'low'").reset_index(drop=True)


def test_a_result_that_rests_on_an_assumed_direction_is_marked():
    analyses = {"score": {}, "time": {"outcome": SURVIVAL}}
    plan = two_arms(outcome=HIGHER | {"better": "lower"}, analyses=analyses, hierarchy=list(analyses))
    is_treated = DATA.arm == "high"
    cells, note = table(
        report(plan, DATA.assign(y=DATA.y - 3 * is_treated, time=DATA.time / (1 + 9 * is_treated))), "Result"
    )
    first, second = cells.Result
    assert first == "better" and second[:-1] == "better"
    assert f"{second[-1]} These results assume that better means a shorter time" in note


@pytest.mark.parametrize("labels", [{}, {"group": "Group", "skewed": "Long tail", "score": "The score"}])
def test_each_reason_for_care_has_its_own_mark(labels):
    random = np.random.default_rng(1)
    group = np.repeat(["plain", "skewed", "small"], [400, 400, 12])
    arm = np.tile(["placebo", "high"], len(group) // 2)
    y = np.where((group == "skewed") & (arm == "high"), random.exponential(3, len(arm)), random.normal(size=len(arm)))
    analyses = {"first": {}, "score": {"subgroups": ["group"]}}
    plan = two_arms(analyses=analyses, labels=labels, inference={"variance": "corrected"})
    cells, note = table(terminal(plan, pd.DataFrame({"arm": arm, "y": y, "group": group})), "Subgroup")
    assert [name.strip() for name in cells.Subgroup[2:]] == ["plain", f"{labels.get('skewed', 'skewed')} †", "small ‡"]
    assert "† These levels need care, because the estimate is skewed." in note
    assert "‡ These levels need care, because there are few patients" in note


def test_a_levels_warning_names_its_stage_once():
    data = seamless().assign(rare=lambda rows: rows.index % 12 == 0)
    results = carcli.analyze(spec(stages={"keep": 1}, subgroups=["rare"]), data)
    messages = [notice.message for notice in results.warnings if "subgroup" in notice.message]
    assert messages and all(message.lower().count("in stage") == 1 for message in messages)


@pytest.mark.parametrize(("planned", "words"), [(2, "missing or not yet due for"), (1, "is missing for")])
def test_an_outcome_may_not_be_due_at_an_interim(planned, words):
    data = DATA.assign(response=DATA.response.mask(DATA.index % 5 == 0))
    count = int(data.response.count())
    looks = {"patients": [count * (look + 1) for look in range(planned)], "efficacy": "obrien_fleming"}
    plan = two_arms(outcome=BINARY | {"better": "higher"}, missing={"outcome": "drop"}, looks=looks)
    assert words in text(report(plan, data))


def test_the_signs_of_harm_include_the_primary_analysis():
    plan = two_arms(outcome=HIGHER, analyses={"score": {}, "again": {}})
    blocks = report(plan, DATA.assign(y=DATA.y - 3 * (DATA.arm == "high")))
    (box,) = [block for block in blocks if isinstance(block, Box) and block.title == "Signs of harm"]
    assert [words.split(".")[0] for words in box.paragraphs] == [
        "Primary analysis (score)",
        "Supporting analysis (again)",
    ]
