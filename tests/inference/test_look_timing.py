"""When a hypothesis with fewer looks than the trial is due, on either side of each threshold that the manual gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, row

import carcli

PLAIN = {"arms": ["placebo", "drug"], "design": "cr", "outcome": {"type": "continuous", "better": "higher"}}


def data(**outcomes):
    """400 patients, of whom the first so many have each outcome. Neither shows an effect."""
    noise = np.tile([1.0, 1, -1, -1], 100)
    columns = {name: np.where(np.arange(400) < count, noise, np.nan) for name, count in outcomes.items()}
    return pd.DataFrame({"arm": np.tile(["placebo", "drug"], 200), **columns})


def second(count, held=(), own_held=(), planned=(100, 200), final=False):
    """The primary has four looks, and the second hypothesis two."""
    looks = {"patients": [100, 200, 300, 400], "held": list(held), "efficacy": "pocock"}
    own = {"patients": list(planned), "held": list(own_held)}
    analyses = {"a": {"outcome": {"column": "a"}}, "b": {"outcome": {"column": "b"}, "looks": own}}
    spec = PLAIN | {"analyses": analyses, "looks": looks, "graph": {"holm": ["a", "b"]}, "missing": {"outcome": "drop"}}
    return carcli.analyze(spec, data(a=100 * len(held) + 100, b=count), final=final).verdicts["b"].look


@pytest.mark.parametrize(
    ("count", "keys", "information", "is_last"),
    [
        (49, {}, (), False),
        (50, {}, (0.25,), False),
        (199, {}, (0.995,), False),
        (200, {}, (1.0,), True),
        (20, {"final": True}, (0.1,), True),
        (20, {"held": [100]}, (), False),
        (20, {"held": [100, 200]}, (0.1,), False),
        (179, {"held": [100], "own_held": [100]}, (0.5,), False),
        (180, {"held": [100], "own_held": [100]}, (0.5, 0.9), True),
        (120, {"held": [100, 200, 300], "own_held": [100]}, (0.5, 0.6), True),
        (119, {"held": [100], "own_held": [80], "planned": [80, 160, 400]}, (0.2,), False),
        (120, {"held": [100], "own_held": [80], "planned": [80, 160, 400]}, (0.2, 0.3), False),
        (300, {"held": [100, 200], "own_held": [100, 200]}, (0.5, 1.0), True),
    ],
)
def test_a_hypothesis_waits_for_its_own_looks(count, keys, information, is_last):
    look = second(count, **keys)
    assert look.information == pytest.approx(information) and look.is_last == is_last
    assert look.is_due == (len(information) > len(keys.get("own_held", ())))


def alone(count, final=False, **looks):
    spec = PLAIN | {"analyses": {"a": {"outcome": {"column": "a"}}}, "looks": {"efficacy": "pocock"} | looks}
    return carcli.analyze(spec, data(a=400)[:count], final=final)


@pytest.mark.parametrize(
    ("count", "keys", "warning"),
    [
        (148, {}, None),
        (152, {}, "nearer to a later one"),
        (296, {"held": [100]}, None),
        (304, {"held": [100]}, "nearer to a later one"),
        (364, {"held": [100, 200]}, None),
        (356, {"held": [100, 200]}, "the last look, with 356 of the 400"),
        (380, {"held": [100, 200], "final": True}, None),
        (380, {"held": [100], "final": True}, "the last look, with 380 of the 400"),
        (200, {"held": [100], "final_se": 0.05, "held_se": [0.1]}, "no more information"),
        (200, {"held": [100], "final_se": 0.05, "held_se": [0.2]}, None),
    ],
)
def test_a_look_that_strays_from_the_plan_is_warned_of(count, keys, warning):
    results = alone(count, patients=[100, 200, 400], **keys)
    messages = [own.message for own in results.warnings if own.code == "look_differs"]
    assert [warning in message for message in messages] == [True] if warning else not messages


def test_at_a_calendar_time_information_is_the_squared_ratio_of_standard_errors():
    results = alone(400, times=[1, 2, 10], final_se=0.08)
    assert results.boundaries.information[0] == pytest.approx((0.08 / row(results.effects).se) ** 2)
    assert "look_differs" not in codes(results)


@pytest.mark.parametrize(("times", "is_due"), [([1, 3], True), ([2, 3], False)])
def test_with_times_a_hypothesis_is_due_at_its_own(times, is_due):
    own = {"times": times, "final_se": 0.05}
    analyses = {"a": {"outcome": {"column": "a"}}, "b": {"outcome": {"column": "b"}, "looks": own}}
    looks = {"times": [1, 2, 3], "final_se": 0.05, "efficacy": "pocock"}
    spec = PLAIN | {"analyses": analyses, "looks": looks, "graph": {"holm": ["a", "b"]}}
    assert row(carcli.analyze(spec, data(a=400, b=400)).sequential, analysis="b").due == is_due
