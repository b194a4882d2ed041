"""Each test statistic on a few numbers, against SciPy, statsmodels and its published formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import assert_close, compared, estimated, raised
from scipy import optimize, special, stats
from statsmodels.stats.proportion import proportion_confint

from carcli.estimation.estimate import Comparison, Tables, arm_means
from carcli.estimation.profile_likelihood import ProfileLikelihood
from carcli.inference.small_samples import small_sample
from carcli.inference.statistics.corrected import effect_statistic, mean_intervals
from carcli.inference.statistics.exact import exact_statistics
from carcli.inference.statistics.likelihood_root import LikelihoodRoot
from carcli.inference.statistics.net_benefits import NetBenefitScore
from carcli.inference.statistics.proportions import ArmMeans, ProportionScore, restricted_mle, wilson_interval
from carcli.inference.statistics.rate_ratios import RateRatioScore
from carcli.inference.statistics.stratified import StratifiedScore
from carcli.inference.statistics.survival_scores import HazardRatioScore, SkewedScore
from carcli.inference.statistics.wald import EstimateAndSE, Quantities, Student, delta_method, normal_score
from carcli.inference.variance.covariances import Covariance
from carcli.inference.variance.shape import satterthwaite_df, shape_of, welch_df

DF = 17.0
LINKS = {"identity": (lambda p: p, lambda p: p), "log": (np.log, np.exp), "logit": (special.logit, special.expit)}
BINARY = {"column": "y", "type": "binary"}
COUNT = {"column": "y", "type": "count"}


def one(value):
    return np.array([[value]], float)


def estimates(value=0.0, se=1.0):
    return EstimateAndSE(one(value), one(se), np.ones((1, 1, 1)), np.ones(1, bool), one(DF))


def t_of(z, df=DF):
    return stats.t.isf(stats.norm.sf(np.ravel(z)[0]), df)


def side(position, mean, n):
    return ArmMeans(np.eye(2)[[position]], one(mean), one(n))


def likeliest(observed1, n1, observed0, n0, null, scale):
    """The two proportions with this effect that maximize the binomial likelihood, by a search."""
    link, inverse = LINKS[scale]
    low, high = (
        (0, 1) if scale == "logit" else np.clip([-null if scale == "identity" else 0, inverse(link(1) - null)], 0, 1)
    )

    def deviance(p0):
        p, observed = np.array([inverse(link(p0) + null), p0]), np.array([observed1, observed0])
        return -(special.xlogy(observed, p) + special.xlogy(1 - observed, 1 - p)) @ [n1, n0]

    p0 = optimize.minimize_scalar(deviance, bounds=(low, high), options={"xatol": 1e-10}).x
    return np.array([inverse(link(p0) + null), p0])


@pytest.mark.parametrize(("scale", "size"), [("identity", 0.35), ("log", 0.6), ("logit", 2.5)])
def test_the_restricted_estimates_maximize_the_likelihood(scale, size):
    for observed1, observed0 in [(0.3, 0.55), (0.9, 0.85), (0, 0.2), (1, 1), (0, 0)]:
        for null in (-size, 0, size):
            found = restricted_mle(one(observed1), one(10), one(observed0), one(20), null, scale=scale)
            expected = likeliest(observed1, 10, observed0, 20, null, scale)
            np.testing.assert_allclose(np.ravel(found), expected, atol=1e-6)


@pytest.mark.parametrize("scale", LINKS)
def test_the_score_of_two_proportions_is_pearsons_residual_scaled_for_the_variance(scale):
    """Miettinen and Nurminen's statistic is Pearson's at the restricted estimates, times (n - 1) / n."""
    observed, n = np.array([0.6, 0.25]), np.array([10, 20])
    covariance = Covariance(0.7 * np.diag(observed * (1 - observed) / (n - 1))[None])
    score = ProportionScore(estimates(), side(0, 0.6, 10), side(1, 0.25, 20), covariance, scale=scale)
    p = likeliest(0.6, 10, 0.25, 20, 0.2, scale)
    pearson = n @ ((observed - p) ** 2 / (p * (1 - p)))
    assert t_of(score.z(0.2)) == pytest.approx(np.sqrt(pearson * 29 / 30 / 0.7), rel=1e-5)
    without = replace(score, covariance=Covariance(np.zeros((1, 2, 2))))
    assert t_of(without.z(0.2)) == pytest.approx(np.sqrt(pearson * 29 / 30), rel=1e-5)


@pytest.mark.parametrize(("p", "effective"), [(0.3, 40), (0, 20), (1, 20)])
def test_wilsons_interval_has_the_effective_size(p, effective):
    found = wilson_interval(side(0, p, 20), one(p * (1 - p) / 19 / 2), one(stats.norm.isf(0.05)))
    assert_close(np.ravel(found), proportion_confint(p * effective, effective, 0.1, "wilson"))


@pytest.mark.parametrize(("dispersion", "counted"), [(2.5, 2.5), (0, 1)])
def test_the_score_of_a_rate_ratio_is_the_binomial_split_of_the_events(dispersion, counted):
    covariance = Covariance(dispersion * np.diag([1.5 / 8, 0.5 / 14])[None])
    score = RateRatioScore(estimates(), side(0, 1.5, 8), side(1, 0.5, 14), covariance)
    split = stats.binom(19, 1.3 * 8 / (1.3 * 8 + 14))
    assert t_of(score.z(np.log(1.3))) == pytest.approx((12 - split.mean()) / np.sqrt(counted * split.var()))
    assert not replace(score, arm=side(0, 0, 8)).is_untested.item()
    assert not replace(score, arm=side(0, 0.5, 8)).is_untested.item()
    assert replace(score, arm=side(0, 0, 8), reference=side(1, 0, 14)).is_untested.item()


@pytest.mark.parametrize(("scale", "null"), [("identity", 0.2), ("win_odds", np.log(1.2 / 0.8))])
def test_the_net_benefits_variance_is_carried_to_the_null_by_hanley_and_mcneils(scale, null):
    def hanley_mcneil(net):
        area = (1 + net) / 2
        q1, q2 = area / (2 - area), 2 * area**2 / (1 + area)
        return 4 * (area * (1 - area) + (10 - 1) * (q1 + q2 - 2 * area**2)) / (8 * 12)

    score = NetBenefitScore(estimates(), one(0.6), one(0.03), np.array([[[8.0, 12]]]), scale=scale)
    one_patient = 0.6**2 * (1 / 64 + 1 / 144)
    variance = hanley_mcneil(0.2) * (0.03 + one_patient) / (hanley_mcneil(0.6) + one_patient)
    assert t_of(score.z(null)) == pytest.approx(0.4 / np.sqrt(variance))


@pytest.mark.parametrize("scale", LINKS)
def test_the_stratified_score_has_its_exact_variance_at_the_restricted_estimates(scale):
    """The variance is found by going through every table. The last stratum lacks an arm."""
    tables = np.array([[4, 6, 2, 9], [1, 5, 3, 4], [2, 3, 0, 0.0]])
    null, ratio = 0.3, np.exp(0.3)

    def term(p1, p0):
        ratios = {"log": p1 - ratio * p0, "logit": p1 * (1 - p0) - ratio * p0 * (1 - p1)}
        return ratios.get(scale, p1 - p0 - null)

    total = variance = 0
    for events1, n1, events0, n0 in tables[:2]:
        p1, p0 = likeliest(events1 / n1, n1, events0 / n0, n0, null, scale)
        x1, x0 = np.arange(n1 + 1)[:, None], np.arange(n0 + 1)
        chances = stats.binom.pmf(x1, n1, p1) * stats.binom.pmf(x0, n0, p0)
        weight = n1 * n0 / (n1 + n0)
        total += weight * term(events1 / n1, events0 / n0)
        variance += weight**2 * (chances * term(x1 / n1, x0 / n0) ** 2).sum() * (n1 + n0) / (n1 + n0 - 1)
    score = StratifiedScore(estimates(), (Tables(*tables.T[:, None]),), one(0.8), scale=scale)
    assert t_of(score.z(null)) == pytest.approx(total / np.sqrt(0.8 * variance), rel=1e-5)


@pytest.mark.parametrize(
    ("scale", "n0", "is_tested"), [("identity", 4, True), ("log", 4, False), ("identity", 0, False)]
)
def test_strata_without_events_test_a_difference_and_no_ratio(scale, n0, is_tested):
    score = StratifiedScore(estimates(), (Tables(one(0), one(5), one(0), one(n0)),), one(1), scale=scale)
    assert score.is_untested.item() != is_tested
    np.testing.assert_allclose(score.z(0.0).item(), 0 if is_tested else np.nan)


def hall(t, skewness):
    return ((1 + skewness * t / 3) ** 3 - 1) / skewness + skewness / 6 if skewness else t


def curve(theta):
    p = special.expit(theta)
    return 14 - 20 * p, 20 * p * (1 - p)


@pytest.mark.parametrize(("null", "nearness"), [(-0.4, 0), (0, 0), (0.15, 0.25), (0.6, 1), (1.5, 1)])
def test_the_hazard_ratios_score_goes_from_the_log_rank_test_to_the_sandwich(null, nearness):
    """The adjusted score is 3 where the unadjusted one is 4, and is 0 at the estimate, 0.6."""
    log_rank = SkewedScore(estimates(3.0, 1.8), one(0.2))
    assert t_of(log_rank.z(0.5)) == pytest.approx(hall(2.5 / 1.8, 0.2))
    ends = np.array([[1, 1.8**2 / 5, 0.2], [curve(0.6)[0], 0.4**2 * curve(0.6)[1], 0]])
    of_covariates, dispersion, skewness = [1 - nearness, nearness] @ ends
    t = (curve(null)[0] - of_covariates) / np.sqrt(dispersion * curve(null)[1])
    found = HazardRatioScore(estimates(0.6, 0.4), log_rank, (curve,)).z(null)
    assert t_of(found) == pytest.approx(hall(t, skewness), abs=1e-9)


def test_an_infinite_hazard_ratio_keeps_the_log_ranks_adjustment_and_dispersion():
    score = HazardRatioScore(estimates(np.nan, np.nan), SkewedScore(estimates(3.0, 1.8), one(0.2)), (curve,))
    total, information = curve(0.3)
    assert t_of(score.z(0.3)) == pytest.approx(hall(total * 3 / 4 / np.sqrt(1.8**2 / 5 * information), 0.2))


def exact(table, scale="identity", sides=2, direction=1):
    events, sizes = np.array([table[2::-2]], float), np.array([table[3::-2]])
    estimate = arm_means(events / sizes, np.zeros((1, 2, 2)), np.zeros((1, 2, 1)), sizes)
    return exact_statistics(estimate, estimates(), scale=scale, sides=sides, direction=direction)


@pytest.mark.parametrize("table", [(7, 9, 4, 15), (1, 14, 4, 6), (0, 8, 5, 5)])
def test_fishers_p_values_are_scipys_and_the_melded_test_has_them_at_no_effect(table):
    counts = [[table[0], table[1] - table[0]], [table[2], table[3] - table[2]]]
    for direction, alternative in ((1, "greater"), (-1, "less")):
        found = stats.norm.sf(direction * exact(table, sides=1, direction=direction)[1].z(0.0).item())
        assert found == pytest.approx(stats.fisher_exact(counts, alternative).pvalue)
    z = np.sign(table[0] / table[1] - table[2] / table[3]) * stats.norm.isf(stats.fisher_exact(counts).pvalue / 2)
    melded, fisher = exact(table)
    assert [fisher.z(0.0).item(), melded.z(0.0).item(), melded.z(1e-7).item()] == pytest.approx([z] * 3, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "scale", "null"),
    [((7, 9, 4, 15), "identity", 0.1), ((25, 30, 1, 6), "log", 1.0), ((7, 9, 0, 15), "logit", 1.0)],
)
def test_the_melded_p_value_is_an_integral_over_two_beta_distributions(table, scale, null):
    events1, n1, events0, n0 = table
    link, inverse = LINKS[scale]
    upper = stats.beta.ppf((np.arange(2000) + 0.5) / 2000, events0 + 1, n0 - events0)
    p = stats.beta.cdf(inverse(link(upper) + null), events1, n1 - events1 + 1).mean()
    z = exact(table, scale, sides=1)[0].z(null).item()
    assert z == pytest.approx(max(stats.norm.isf(p), 0), abs=2e-3)
    assert exact((events0, n0, events1, n1), scale, sides=1)[0].z(-null).item() == pytest.approx(-z)


def test_only_the_melded_limit_that_faces_no_effect_moves_with_the_two_sided_test():
    both, single = (exact((7, 9, 4, 15), sides=sides)[0] for sides in (2, 1))
    assert both.z(0.9).item() == single.z(0.9).item() < 0 < single.z(0.1).item() < both.z(0.1).item()


@pytest.mark.parametrize("fails_below", [-np.inf, -1.6])
def test_the_likelihood_roots_limits_solve_the_scaled_deviance(fails_below):
    """A log rate of 0 from three Poisson events, with twice the model's variance. Wald's lower limit is -1.72."""

    def deviance(theta):
        return 6 * (np.exp(-theta) - 1 + theta)

    profile = ProfileLikelihood(lambda theta: np.where(theta < fails_below, np.nan, deviance(theta)), np.array([3.0]))
    root = LikelihoodRoot(estimates(0.0, np.sqrt(2 / 3)), (Comparison(1, 0, np.ones(1), profile=profile),))
    assert t_of(root.z(0.7)) == pytest.approx(-np.sqrt(deviance(0.7) / 2))
    assert t_of(root.z(-1e-5)) == pytest.approx(np.sqrt(deviance(-1e-5) / 2), rel=1e-3)
    limits = np.ravel(root.interval(0.025))
    assert limits[0] < 0 < limits[1] and deviance(limits) / 2 == pytest.approx([stats.t.isf(0.025, DF) ** 2] * 2)


def test_a_likelihood_that_levels_off_has_an_infinite_limit():
    profile = ProfileLikelihood(
        lambda theta: np.where(theta < 5, (theta - 5) ** 2, np.tanh(theta - 5) ** 2), np.ones(1)
    )
    root = LikelihoodRoot(estimates(5.0), (Comparison(1, 0, np.ones(1), profile=profile),))
    assert np.ravel(root.interval(0.025)) == pytest.approx([5 - stats.t.isf(0.025, DF), np.inf])


def test_students_statistic_and_its_normal_score():
    student = Student(estimates(1.5, 0.4), one(0))
    assert t_of(student.z(0.5)) == pytest.approx(2.5)
    assert np.ravel(student.interval(0.05)) == pytest.approx(stats.t.interval(0.9, DF, 1.5, 0.4))
    t = np.array([-50.0, 60])  # their tails underflow, and are those of the density to first order
    assert normal_score(t, np.array(1e4)) == pytest.approx(np.sign(t) * np.sqrt(-2 * stats.t.logpdf(t, 1e4)), rel=2e-3)


@pytest.mark.parametrize(("left", "is_usable"), [(2e-10, True), (5e-11, False), (-1, False), (np.inf, False)])
def test_a_variance_is_rounding_noise_below_a_fixed_part_of_the_conventional_one(left, is_usable):
    """The rule does not depend on the units of the parameters or of the effect."""
    conventional = np.diag([1e3, 3e3])[None]
    effect = Quantities(one(1), np.array([[[50.0, -50]]]))
    with np.errstate(invalid="ignore"):
        found = delta_method(effect, Covariance(left * conventional), conventional)
    assert found.usable.item() == is_usable
    np.testing.assert_allclose(found.se.item(), 50 * np.sqrt(4e3 * left) if is_usable else np.nan)


@pytest.mark.parametrize(
    ("size", "correlation", "is_usable"), [(2, -1, True), (2, -1.1, False), (3, -0.5, True), (3, -0.6, False)]
)
def test_correlations_that_no_variables_could_have_are_not_usable(size, correlation, is_usable):
    matrix = 4 * np.where(np.eye(size), 1.0, correlation)[None]
    found = delta_method(Quantities(np.ones((1, size)), np.eye(size)[None]), Covariance(matrix), matrix)
    assert found.usable.item() == is_usable
    assert_close(found.correlation[0], matrix[0] / 4 if is_usable else np.eye(size))


def arms(first, second):
    return pd.DataFrame({"arm": np.repeat([0, 1], [len(first), len(second)]), "y": np.r_[first, second] * 1.0})


SKEWED = arms([0, 1, 1, 2, 3, 5, 9, 30], [2, 3, 3, 4, 4, 5, 6, 6, 7, 9])


def test_the_shape_of_a_difference_of_means():
    by_arm = SKEWED.groupby("arm").y
    n = by_arm.transform("size")
    u = ((2 * SKEWED.arm - 1) * (SKEWED.y - by_arm.transform("mean")) / np.sqrt(n * (n - 1))).to_numpy()
    df = 3 * (u**2).sum() ** 2 / (u**4).sum() * 16 / 18
    estimate, gradient = estimated(SKEWED), np.array([[[-1.0, 1]]])
    shape = shape_of(estimate, gradient)
    assert [shape.df.item(), shape.skewness.item()] == pytest.approx([df, (u**3).sum() / (u**2).sum() ** 1.5])
    assert satterthwaite_df(u[None, None], one(18), one(16)).item() == pytest.approx(df)
    flat = replace(estimate, finite_sample=None, influence_values=np.ones((1, 2, 18)) * [[1], [2]])
    assert shape_of(flat, gradient).df.item() == 16
    assert welch_df(np.array([[[2.0, 18]]]), one(14)).item() == pytest.approx(1 / (0.9**2 / 1 + 0.1**2 / 15))


def test_a_means_interval_is_students_and_a_proportions_is_wilsons():
    found, _, plan = compared(SKEWED)
    options = {"tail": 0.05, "measure": plan.measure, "outcome_type": plan.outcome_type}
    lower, upper = mean_intervals(found.estimate, np.array([[3.0, 0.5]]), **options)
    y = SKEWED.y[:8]
    df = 3 * ((y - y.mean()) ** 2).sum() ** 2 / ((y - y.mean()) ** 4).sum() * 16 / 18
    assert [lower[0, 0], upper[0, 0]] == pytest.approx(stats.t.interval(0.9, df, y.mean(), 3))

    found, _, plan = compared(arms([0] * 8, [1, 1, 1] + [0] * 7), outcome=BINARY)
    options |= {"measure": plan.measure, "outcome_type": plan.outcome_type}
    limits = np.vstack(mean_intervals(found.estimate, np.array([[np.nan, np.sqrt(0.21 / 9)]]), **options))
    assert_close(limits, proportion_confint([0, 3], [8, 10], 2 * stats.norm.sf(stats.t.isf(0.05, 16)), "wilson"))
    assert np.isnan(mean_intervals(found.estimate, np.full((1, 2), np.nan), **options)[0]).tolist() == [[False, True]]


@pytest.mark.parametrize(("first", "second"), [([0, 1, 4, 2, 0, 7], [3, 9, 2, 5]), ([1] * 6, [3] * 4)])
def test_a_ratio_of_counts_has_the_quasi_poisson_score_even_if_neither_arm_varies(first, second):
    found, _, _ = compared(arms(first, second), outcome=COUNT, estimand="logrr")
    variance = stats.sem(first) ** 2 + stats.sem(second) ** 2
    dispersion = variance / (np.mean(first) / 6 + np.mean(second) / 4) or 1
    split = stats.binom(sum(first + second), 0.4)
    expected = (sum(second) - split.mean()) / np.sqrt(dispersion * split.var())
    assert t_of(found.under["corrected"].effects.z(0.0), 8) == pytest.approx(expected)


def test_ranks_have_brunner_and_munzels_error_and_a_test_where_the_arms_do_not_overlap():
    keys = {"outcome": {"column": "y", "type": "ordinal"}, "estimand": "net_benefit"}
    effects = compared(SKEWED, **keys)[0].under["corrected"].effects
    assert (effects.value / effects.se).item() == pytest.approx(stats.brunnermunzel(SKEWED.y[:8], SKEWED.y[8:])[0])
    assert [effects.variance.item(), effects.df.item()] == pytest.approx([effects.se.item() ** 2, 16 * 18 / 2])
    apart = compared(arms([1, 2, 3, 4], [5, 6, 7, 8]), **keys)[0].under["corrected"].effects
    assert t_of(apart.z(0.0), 24) == pytest.approx(1 / np.sqrt((4 + 4 + 1) / (3 * 16)))  # Wilcoxon's variance


def causes(data, **keys):
    return [warning.message.split(",")[0] for warning in small_sample(*compared(data, **keys)) if warning.where.item()]


@pytest.mark.parametrize(("n", "warns"), [(14, True), (16, False)])
def test_a_trial_is_small_under_thirty_degrees_of_freedom(n, warns):
    data = arms(np.arange(n) % 2, np.arange(n) % 2 * 1.1)
    assert causes(data) == ["there are few patients"] * warns
    assert causes(data, outcome={"column": "y", "type": "ordinal"}) == ["there are few patients"] * warns


@pytest.mark.parametrize(("skewness", "warns"), [(-0.11, True), (0.09, False)])
def test_an_estimate_is_skewed_beyond_twice_the_standard_error_of_its_skewness(skewness, warns):
    """On 49 degrees of freedom that is 0.1."""
    found, sample, plan = compared(SKEWED)
    tests = replace(found.under["corrected"], deciding=Student(replace(estimates(), df=one(49)), one(skewness)))
    assert len(raised(small_sample(replace(found, under={"corrected": tests}), sample, plan))) == warns


@pytest.mark.parametrize(
    ("events", "covariates", "warns"), [(14, 0, True), (15, 0, False), (46, 0, True), (19, 4, True), (20, 4, False)]
)
def test_events_are_few_under_five_in_the_smaller_arm_or_five_for_each_slope(events, covariates, warns):
    """A third of the 60 patients are in the smaller arm."""
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(60, 4)), columns=list("abcd"))
    data = data.assign(arm=1 * (np.arange(60) % 3 == 0), y=1 * (np.arange(60) < events))
    found = causes(data, outcome=BINARY, working_model={"covariates": list("abcd")[:covariates]})
    assert found == ["there are few events for the arms' sizes and the covariates"] * warns


@pytest.mark.parametrize(
    ("outcome", "estimand"), [(BINARY, "lor"), (COUNT, "logrr"), ({"column": "y", "type": "ordinal"}, "net_benefit")]
)
def test_a_score_test_with_a_negative_variance_is_not_usable(outcome, estimand):
    found, _, plan = compared(arms([0, 1, 1, 0, 0], [1, 1, 0, 1]), outcome=outcome, estimand=estimand)
    options = {"measure": plan.measure, "outcome_type": plan.outcome_type, "is_conditional": False, "has_margin": False}
    with np.errstate(all="ignore"):
        test = effect_statistic(found.estimate, found.effects, Covariance(-found.estimate.covariance), None, **options)
    assert not test.usable.item() and np.isnan(test.z(0.0).item())


def test_a_variance_is_noise_beside_the_largest_of_the_comparisons():
    matrix = np.diag([1, 1e-12])[None]
    assert not delta_method(Quantities(np.ones((1, 2)), np.eye(2)[None]), Covariance(matrix), matrix).usable.item()


def test_the_melded_test_against_a_reference_with_only_events_is_clopper_and_pearsons():
    """The reference's upper variable is then 1."""
    assert stats.norm.sf(exact((7, 9, 5, 5), sides=1)[0].z(-0.6).item()) == pytest.approx(stats.beta.cdf(0.4, 7, 3))
    assert stats.norm.sf(exact((1, 1, 3, 3), sides=1)[0].z(-0.9).item()) == pytest.approx(0.1)


def test_mantel_and_haenszels_test_is_the_cmh_score_on_both_arms_degrees_of_freedom():
    found = compared(arms([0, 1, 1, 0, 0, 0], [1, 1, 0, 1]), outcome=BINARY, estimator="mantel_haenszel")[0]
    tests, pearson = found.under["corrected"], stats.chi2_contingency([[2, 4], [3, 1]], correction=False).statistic
    assert [t_of(test.z(0.0), 8) for test in (tests.effects, tests.scores)] == pytest.approx(
        [(0.9 * pearson) ** 0.5] * 2
    )


def test_a_difference_of_proportions_has_an_error_if_either_arm_varies():
    for first, second in (([0] * 5, [1, 0, 0, 0]), ([1, 0, 0, 0], [0] * 5)):
        assert compared(arms(first, second), outcome=BINARY)[0].under["corrected"].effects.se.item() == pytest.approx(
            0.25
        )
