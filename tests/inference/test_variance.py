"""The design variance, against the formulas written out with whole matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import ARMS, QUICK, codes, row, spec, trial
from scipy.linalg import block_diag

import carcli


def written_out(data, results, analysed):
    """The three variances of high - placebo, unadjusted, from the imbalance covariance that was reported."""
    kept = data[analysed]
    sign, by_arm = kept.arm.map({"placebo": -1, "low": 0, "high": 1}), kept.groupby("arm").y
    a = (sign * (kept.y - by_arm.transform("mean")) / by_arm.transform("size")).reindex(data.index, fill_value=0)
    stratum = "sex=" + data.sex + ", site=" + data.site
    cells = pd.MultiIndex.from_product([sorted(set(stratum)), ARMS])
    mean, count, within = (a.groupby([stratum, data.arm]).agg(name).reindex(cells) for name in ("mean", "size", "var"))
    pooled = (within * (count - 1)).groupby(level=1).transform("sum") / (count - 1).groupby(level=1).transform("sum")
    noise, mean = (within.where(count > 1, pooled) / count).fillna(0).to_numpy(), mean.fillna(0).to_numpy()
    share = data.arm.value_counts(normalize=True)[ARMS].to_numpy()
    complete = block_diag(*(n * (np.diag(share) - np.outer(share, share)) for n in stratum.value_counts().sort_index()))
    design = results.imbalance_covariance.covariance.to_numpy().reshape(len(cells), -1) * len(data)
    conventional = (by_arm.var() / by_arm.size())[["placebo", "high"]].sum()
    saved = complete - design
    inflation = np.sqrt(by_arm.size() / (by_arm.size() - 1))[cells.get_level_values(1)].to_numpy()  # for leverage
    under_design = conventional - (inflation * mean) @ saved @ (inflation * mean)
    corrected = min(under_design + np.diag(saved) @ (inflation**2 * noise), max(conventional, under_design))
    return conventional, conventional - mean @ complete @ mean, conventional - mean @ saved @ mean, corrected


@pytest.mark.parametrize("design", ["strpb", "hh", "biased_coin", "ps", "urn"])
@pytest.mark.parametrize("subset", [{}, {"group": "in"}])
def test_the_three_variances(design, subset):
    data = trial(120, design=design)
    with_tiny_cells = data.site.mask(data.index < 4, "c")
    data = data.assign(group=np.where(data.x > -0.5, "in", "out"), site=with_tiny_cells)
    results = carcli.analyze(spec(design=design, subset=subset, inference=QUICK), data)
    conventional, bounded, bootstrapped, corrected = written_out(data, results, (data.group == "in") | (not subset))
    expected = [conventional, bootstrapped if design in ("ps", "urn") else bounded, corrected]
    assert (results.effects.query("arm == 'high'").se ** 2).tolist() == pytest.approx(expected)
    assert "small_cells" in codes(results)


def test_under_complete_randomization_all_three_are_equal():
    results = carcli.analyze(spec(design="cr"), trial(design="cr"))
    assert results.effects.se.round(12).groupby(results.effects.arm).nunique().max() == 1 and not results.warnings


def test_the_gains_add_up():
    data = trial()
    adjusted, plain = (carcli.analyze(spec(working_model={"covariates": own}), data) for own in (["x"], []))
    gain, variance = row(adjusted.gains, arm="high"), row(adjusted.effects, arm="high").se ** 2
    assert gain.base == pytest.approx(row(plain.effects, "conventional", arm="high").se ** 2)
    assert gain.base - gain.covariate_part - gain.design_part == pytest.approx(variance)
    assert gain.covariate_percent + gain.design_percent == pytest.approx(100 * (1 - variance / gain.base))
    assert len(data) + gain.covariate_patients + gain.design_patients == pytest.approx(len(data) * gain.base / variance)
    assert min(gain.covariate_percent, gain.design_percent) > 5


@pytest.mark.slow
def test_under_minimization_the_robust_variance_can_be_the_larger():
    """Zhao et al., section 2.5: an interaction of the factors, under a weak preference."""
    design = {"method": "ps", "p": 0.65}
    data = trial(4000, arms=ARMS[:2], design=design)
    data["y"] += 30 * ((data.sex == "F") ^ (data.site == "a"))
    results = carcli.analyze(spec(arms=ARMS[:2], design=design, inference={"bootstrap": {"replicates": 12_000}}), data)
    assert row(results.gains).design_part < 0


def test_the_three_choices_of_pmf(tmp_path):
    data = trial(400, design="cr").query("not (sex == 'F' and site == 'a' and age > 33)")
    pd.DataFrame({"sex": list("FFFFFFMMM"), "site": list("aaaaababz")}).to_csv(tmp_path / "more.csv")
    female, first = (data.sex == "F").mean(), (data.site == "a").mean()
    for pmf, share in (
        ("empirical", ((data.sex == "F") & (data.site == "a")).mean()),
        ("independent", female * first),
        ({"path": tmp_path / "more.csv"}, 5 / 9),
    ):
        # An urn that barely adapts is complete randomization, whose variance is known.
        urn = {"method": "urn", "urn": {"initial": 10_000}}
        table = carcli.analyze(
            spec(design=urn, inference={"bootstrap": {"pmf": pmf, "replicates": 6000}}), data
        ).imbalance_covariance
        assert len(table) == 12**2
        assert table.covariance[0] == pytest.approx(share * 2 / 9, rel=0.07)


@pytest.mark.parametrize("design", ["strpb", "ps", "hh", "urn", {"method": "cr", "ratio": [2, 1, 1]}])
def test_balance_that_the_declared_design_would_not_give(design):
    own = spec(design=design, inference={"bootstrap": {"replicates": 500}})
    assert not carcli.analyze(own, trial(design=design)).warnings
    lopsided = trial(design={"method": "cr", "ratio": [1, 2, 2]} if design == "urn" else "cr")
    assert "implausible_balance" in codes(carcli.analyze(own, lopsided))


def test_a_variance_that_is_not_positive_is_never_a_number():
    data = pd.DataFrame(
        {"sex": list("FFFFFMMMMM"), "site": "a", "arm": list("aaaababbbb"), "y": [0, 0, 0, 0, 0, 9, 9, 9, 9, 9.1]}
    )
    with pytest.raises(carcli.AnalysisError, match="robust variance is not positive.*corrected"):
        carcli.analyze(spec(arms=["a", "b"]), data)
    results = carcli.analyze(spec(arms=["a", "b"], inference={"variance": "conventional"}), data)
    assert row(results.effects)[["se", "z", "p_wald", "ci_lower"]].isna().all() and "variance_not_positive" in codes(
        results
    )
