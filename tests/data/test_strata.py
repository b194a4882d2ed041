"""Strata from the factors' codes."""

import numpy as np
import pytest

from carcli.data.strata import Factor, observed_strata


@pytest.mark.parametrize("patients", [5, 40, 3000])
def test_the_strata_are_the_distinct_rows_in_order(patients):
    factors = [Factor(name, tuple(map(str, range(size)))) for name, size in zip("abc", (3, 9, 7), strict=True)]
    rows = np.random.default_rng(1).integers(0, [3, 5, 4], (patients, 3)) * [1, 2, 2]  # some levels never occur
    strata, stratum = observed_strata(factors, list(rows.T[:, None]), (1, patients))
    assert np.array_equal(strata.members, np.unique(rows, axis=0)) and np.array_equal(strata.members[stratum[0]], rows)
