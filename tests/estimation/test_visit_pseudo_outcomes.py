"""The pseudo-outcomes by level, for two visits of which only the last is missed, so that the fit has a closed form."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_close, estimated

N = 54
RANDOM = np.random.default_rng(8)
LEVEL, ARM = np.arange(N) // 18, 1 * (np.arange(N) % 3 > 0) ^ (np.arange(N) < 6)
CELL = 2 * LEVEL + ARM
FIRST = LEVEL * ARM + RANDOM.normal(size=N)
LAST = 3 + FIRST + LEVEL * ARM + RANDOM.normal(size=N)
SEEN = np.arange(N) % 5 >= 1 + ARM
DATA = pd.DataFrame({"arm": ARM, "y1": FIRST, "y2": np.where(SEEN, LAST, np.nan)})
KEYS = {"outcome": {"column": "y2", "type": "continuous", "earlier": ["y1"]}, "estimator": "mmrm"}
SIZES, OUTCOMES = (np.bincount(CELL, rows).reshape(3, 2) for rows in (None, SEEN))
*INTERCEPTS, SLOPE = np.linalg.lstsq(np.column_stack([np.eye(6)[CELL], FIRST])[SEEN], LAST[SEEN], rcond=None)[0]
FIRST_MEANS = np.bincount(CELL, FIRST) / SIZES.ravel()
LAST_MEANS = INTERCEPTS + SLOPE * FIRST_MEANS


def pseudo_outcomes(data=DATA, level=LEVEL, **keys):
    return estimated(data, **KEYS | keys).completed(level[None], 3)[0, 0]


def with_one_effect(cell_means):
    design = np.column_stack([np.eye(3)[LEVEL], ARM])
    return design @ np.linalg.lstsq(design, cell_means[CELL], rcond=None)[0]


def expected_squares(sizes, counts):
    """Of unit-variance outcomes about a baseline that weights the arms by their sizes, as they count in the effect."""
    arm = np.repeat([0, 1], counts.astype(int))
    residual_maker = np.eye(len(arm)) - (sizes / sizes.sum() / counts)[arm]
    return np.average((residual_maker**2).sum(axis=1), weights=1 / counts[arm] ** 2)


def test_under_mar_they_weight_the_residuals_about_one_effect_by_the_chance_of_being_seen():
    predicted = with_one_effect(LAST_MEANS) + SLOPE * (FIRST - with_one_effect(FIRST_MEANS))
    plain = predicted + SEEN * (SIZES / OUTCOMES).ravel()[CELL] * (LAST - predicted)
    widening = np.sqrt([expected_squares(n, n) / expected_squares(n, m) for n, m in zip(SIZES, OUTCOMES, strict=True)])
    assert_close(pseudo_outcomes(), LAST_MEANS[CELL] + widening[LEVEL] * (plain - LAST_MEANS[CELL]), 1e-4)


@pytest.mark.parametrize("assume", ["jump_to_reference", "copy_reference"])
def test_under_a_reference_based_assumption_each_level_has_its_own_effect(monkeypatch, assume):
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    before = FIRST_MEANS[CELL if assume == "jump_to_reference" else 2 * LEVEL]
    completed = np.where(SEEN, LAST, LAST_MEANS[2 * LEVEL] + SLOPE * (FIRST - before))
    found = pseudo_outcomes(estimator="conditional_mean", missing={"assume": assume})
    assert_close(*(np.diff(np.bincount(CELL, y).reshape(3, 2) / SIZES) for y in (found, completed)), 1e-4)


def test_a_cell_without_outcomes_has_none_and_nor_has_a_fit_that_runs_out_of_rounds(monkeypatch):
    assert (np.isnan(pseudo_outcomes(DATA.assign(y2=DATA.y2.mask(CELL == 3)))) == (CELL == 3)).all()
    monkeypatch.setattr("carcli.estimation.visits.by_level._ROUNDS", 1)
    assert np.isnan(pseudo_outcomes()).all()


def test_one_outcome_is_enough_for_a_cell():
    is_lost = (CELL == 3) & (np.arange(N) != np.flatnonzero(SEEN & (CELL == 3))[0])
    assert np.isfinite(pseudo_outcomes(DATA.assign(y2=DATA.y2.mask(is_lost)))).all()


def test_a_reference_based_assumption_needs_the_levels_controls_at_every_visit(monkeypatch):
    monkeypatch.setattr("carcli.estimation.visits.conditional_mean.MOST_FOR_JACKKNIFE", 0)
    data = DATA.assign(y1=DATA.y1.mask(CELL == 2))
    found = pseudo_outcomes(data, estimator="conditional_mean", missing={"assume": "copy_reference"})
    assert (np.isnan(found) == (LEVEL == 1)).all() and np.isfinite(pseudo_outcomes(data)).all()
