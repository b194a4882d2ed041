"""When a stage is unfinished, and when `corrected` is a second opinion, on either side of each stated threshold."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, row
from scipy import stats

import carcli

PLAIN = {"arms": ["a", "b"], "design": "cr", "outcome": {"column": "y", "type": "continuous", "better": "higher"}}
EVERY_OTHER_PAIR = [position for position in range(200) if position % 4 < 2]


def patients(n, lacking=(), stage=1):
    y = np.resize([1.0, 1, -1, -1], n) + np.linspace(0, 0.1, n)
    y[list(lacking)] = np.nan
    return pd.DataFrame({"arm": np.resize(["a", "b"], n), "y": y, "stage": stage})


def evenly(start, count, end=200):
    """This many patients from `start` on, spread out, and never the last."""
    return np.linspace(start, end - 2, count).round().astype(int).tolist()


def analysed(data, **keys):
    return carcli.analyze(PLAIN | {"missing": {"outcome": "drop"}} | keys, data)


def is_withheld(data, sizes=(200, 200), **keys):
    results = analysed(data, stages={"sizes": sizes and list(sizes)}, **keys)
    withheld = results.verdicts["primary"].withheld
    assert bool(withheld) == ("stage_incomplete" in codes(results))
    return bool(withheld)


@pytest.mark.parametrize(
    ("n", "lacking", "expected"),
    [
        (180, [], False),
        (179, [], True),
        (200, range(180, 200), False),
        (200, range(179, 200), True),
        (190, range(180, 190), False),
        (190, range(179, 190), True),
        (200, EVERY_OTHER_PAIR, False),
        (200, [*EVERY_OTHER_PAIR, 2], True),
        (200, range(60), False),  # early losses are not still to come
        (200, evenly(170, 20), False),
        (200, evenly(170, 21), True),
        (200, evenly(80, 36), False),  # a rise to under a third is dropout
        (200, evenly(80, 44), True),
    ],
)
def test_a_stage_needs_nine_tenths_of_its_patients_and_half_of_their_outcomes(n, lacking, expected):
    assert is_withheld(patients(n, lacking)) == expected


def awaited(lacks):
    """The excess after the change point with the largest G statistic, if that is beyond chance."""
    best, excess = stats.chi2.isf(1e-5, 1), 0
    for cut in range(1, len(lacks)):
        table = np.array([np.bincount(part, minlength=2) for part in (lacks[:cut], lacks[cut:])])
        before, after = table[:, 1] / table.sum(axis=1)
        if after > max(before, 1 / 3):
            g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
            best, excess = (g, (after - before) * (len(lacks) - cut)) if g > best else (best, excess)
    return excess


@pytest.mark.parametrize(("start", "early", "late"), [(100, 20, 48), (100, 20, 51), (160, 32, 27), (160, 32, 29)])
def test_a_rise_counts_by_its_excess_over_earlier_dropout(start, early, late):
    data = patients(200, [*evenly(0, early, start - 3), *evenly(start, late)])
    expected = awaited(data.y.isna().to_numpy(int)) > 20
    assert expected == (late in (51, 29))
    assert is_withheld(data) == expected
    assert ("outcomes_pending" in codes(analysed(data))) == expected


@pytest.mark.parametrize(("lacking_before", "expected"), [(0, True), (80, False)])
def test_the_first_stage_shows_what_dropout_is_ordinary(lacking_before, expected):
    data = pd.concat([patients(200, evenly(0, lacking_before)), patients(200, evenly(0, 80), 2)])
    assert is_withheld(data) == expected


@pytest.mark.parametrize(("start", "lacking", "expected"), [(180, 10, False), (177, 11, True)])
def test_a_subset_stands_for_its_whole_stage(start, lacking, expected):
    data = patients(200, range(start, 200)).assign(half=np.resize([1, 1, 0, 0, 0, 0, 1, 1], 200))
    data = data.assign(y=data.y.mask(data.half == 0, 0))
    assert data.y.isna().sum() == lacking
    assert is_withheld(data, subset={"half": 1}) == expected


@pytest.mark.parametrize(("lacking", "expected"), [(evenly(0, 120), False), (range(179, 200), True)])
def test_without_planned_sizes_only_outcomes_to_come_count(lacking, expected):
    assert is_withheld(patients(200, lacking), sizes=None) == expected


@pytest.mark.parametrize(("n", "warns"), [(12, True), (20, True), (40, False)])
def test_a_corrected_interval_over_a_twentieth_wider_is_warned_of(n, warns):
    results = analysed(patients(n))
    wider = stats.t.isf(0.025, row(results.effects, "corrected").df) / stats.norm.isf(0.025) - 1
    messages = [own.message for own in results.warnings if own.code == "variance_matters"]
    assert [f"is {wider:.0%} wider" in message for message in messages] == [True] * warns
    assert results.verdicts["primary"].corrected is None
    assert "variance_matters" not in codes(analysed(patients(n), inference={"variance": "corrected"}))
