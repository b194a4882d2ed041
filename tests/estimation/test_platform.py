"""Platform trials: populations, estimators, allocation and amendments."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import BINARY, codes, row, spec
from scipy import stats

import carcli
from carcli.spec.catalog.estimators import suited_to

ARMS = ["c", "a", "b"]
ROWS = [
    {"window": 1, "kind": "any", "c": 0.5, "a": 0.5, "b": 0},
    {"window": 2, "kind": "p", "c": 0.5, "a": 0.125, "b": 0.375},
    {"window": 2, "kind": "q", "c": 0.5, "a": 0, "b": 0.5},
]
SUBSTUDIES = {
    "method": "platform",
    "substudies": {"A": ["c", "a"], "B": ["c", "b"]},
    "probabilities": [
        {"window": own["window"], "kind": own["kind"], "A": 2 * own["a"], "B": 2 * own["b"]} for own in ROWS
    ],
}


def platform(rows=ROWS, **keys):
    return spec(
        **{"arms": ARMS, "strata": ["window", "kind"], "design": {"method": "platform", "probabilities": rows}} | keys
    )


def patients(n=900):
    random = np.random.default_rng(1)
    data = pd.DataFrame(
        {"window": random.integers(1, 3, n), "kind": random.choice(["p", "q"], n), "x": random.normal(size=n)}
    )
    data = carcli.randomize(platform(design=SUBSTUDIES), data, seed=1).allocations
    data = data.rename(columns={"assigned_arm": "arm", "assigned_substudy": "substudy"})
    y = 2 * data.window + data.x + 0.3 * (data.arm != "c") + random.normal(size=n)
    return data.assign(y=y, response=y > 3, visits=random.poisson(np.exp(y / 4)))


DATA = patients()
ECE = DATA[DATA.p_a > 0]


def by_hand(estimator, arm, chance, rows=True):
    """The mean of one arm in the population of a vs c, as section 4 writes it."""
    own = (ECE.arm == arm) & rows
    adjusts = "aipw" in estimator or "adjusted" in estimator
    prediction = smf.ols("y ~ x", ECE[own]).fit().predict(ECE) if adjusts else 0 * ECE.y
    weights = own / (
        own.groupby(ECE.p_a).transform("mean") if "post" in estimator else 1 if estimator == "naive" else chance
    )
    return (weights * (ECE.y - prediction)).sum() / (
        len(ECE) if estimator in ("ipw", "aipw") else weights.sum()
    ) + prediction.mean()


@pytest.mark.parametrize("estimator", [estimator.name for estimator in suited_to("difference", True, "binary")])
def test_estimates_by_hand_in_the_whole_population_and_in_a_sub_study(estimator):
    keys = {"estimator": estimator, "working_model": {"covariates": ["x"]}}
    found = row(carcli.analyze(platform(**keys), DATA).effects, arm="a")
    assert (found.n, found.estimate) == pytest.approx(
        (len(ECE), by_hand(estimator, "a", ECE.p_a) - by_hand(estimator, "c", 0.5))
    )
    own = row(
        carcli.analyze(platform(design=SUBSTUDIES, platform={"substudies": "own"}, **keys), DATA).effects, arm="a"
    )
    assert (own.n, own.estimate) == pytest.approx(
        (len(ECE), by_hand(estimator, "a", ECE.p_a) - by_hand(estimator, "c", ECE.p_a, ECE.substudy == "A"))
    )


def test_sipw_is_weighted_least_squares_and_its_correlation_comes_from_the_shared_controls():
    results, influences = carcli.analyze(platform(estimator="sipw"), DATA), []
    for arm in ("a", "b"):
        own = DATA[(DATA[f"p_{arm}"] > 0) & DATA.arm.isin([arm, "c"])].assign(
            treated=lambda d, arm=arm: 1.0 * (d.arm == arm)
        )
        weights = 1 / own[f"p_{arm}"].where(own.treated == 1, 0.5)
        fit = smf.wls("y ~ treated", own, weights=weights).fit()
        # S1.4 divides by the population's size, where the sandwich would divide by the sum of the weights.
        influence = (2 * own.treated - 1) * weights * fit.resid / (DATA[f"p_{arm}"] > 0).sum()
        found = row(results.effects, arm=arm)
        assert (found.estimate, found.se) == pytest.approx((fit.params.treated, np.linalg.norm(influence)))
        influences.append(influence.reindex(DATA.index, fill_value=0))
    found, rho = row(results.effects, arm="a"), np.corrcoef(influences)[0, 1]
    inside = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], seed=1).cdf(
        [abs(found.z)] * 2, lower_limit=[-abs(found.z)] * 2
    )
    assert rho > 0.05 and found.p_dunnett == pytest.approx(1 - inside, abs=1e-5)


@pytest.mark.parametrize("estimator", ["sipw", "aipw", "saipw", "post_stratified", "adjusted_post_stratified"])
def test_shifting_the_outcome_changes_nothing(estimator):
    own = platform(estimator=estimator, working_model={"covariates": ["x"]})
    pd.testing.assert_frame_equal(
        *(carcli.analyze(own, DATA.assign(y=DATA.y + shift)).effects for shift in (0, 1e6)), rtol=1e-6
    )


def test_estimators_that_must_coincide():
    def estimates(**keys):
        return carcli.analyze(platform(**keys), DATA).effects.estimate.tolist()

    model, estimated = {"covariates": ["x"]}, {"method": "platform", "probabilities": ROWS, "propensity": "estimated"}
    assert estimates(working_model=model, platform={"calibrate": True}) == pytest.approx(
        estimates(estimator="adjusted_post_stratified", working_model=model)
    )
    assert estimates(estimator="ipw", design=estimated) == pytest.approx(
        estimates(estimator="post_stratified", platform={"post_strata": ["window", "kind"]})
    )
    assert estimates(design=SUBSTUDIES) == pytest.approx(estimates())


@pytest.mark.parametrize(
    ("outcome", "estimand"), [(BINARY, "log_odds_ratio"), ({"column": "visits", "type": "count"}, "log_risk_ratio")]
)
def test_other_outcomes_and_listed_pairs(outcome, estimand):
    pairs = {"comparisons": [["b", "a"], ["c", "a"]]}
    results = carcli.analyze(
        platform(outcome=outcome, estimand=estimand, platform=pairs, working_model={"covariates": ["x"]}), DATA
    )
    found, (b, a) = (
        row(results.effects, arm="b", reference="a"),
        (row(results.means, comparison="b vs a", arm=arm).estimate for arm in "ba"),
    )
    assert found.n == ((DATA.window == 2) & (DATA.kind == "p")).sum()
    assert found.ratio == pytest.approx(b / a * ((1 - a) / (1 - b) if outcome is BINARY else 1))


def test_the_population_and_the_weighted_baseline_are_described(cli, write):
    write(platform(estimator="naive", inference={"sides": 1, "margin": -3}), DATA)
    done = cli("analyze", "--out", "out")
    shown = " ".join(done.out.split())
    assert (
        f"{len(ECE)} patients are in its population" in shown and "a was not open to them (window=2, kind=q)" in shown
    )
    assert "biased_estimator" in done.err and "non-inferior to c with a difference of -3 as the margin" in shown
    baseline = pd.read_csv("out/baseline.csv", dtype={"level": str}).query(
        "comparison == 'a vs c' and arm == 'a' and level == '2'"
    )
    own = ECE[ECE.arm == "a"]
    assert baseline["mean"].tolist() == pytest.approx(
        [(own.window == 2).mean(), np.average(own.window == 2, weights=1 / own.p_a)]
    )


def test_outcomes_outside_the_sub_study_may_be_blinded():
    own = platform(
        design=SUBSTUDIES,
        platform={"substudies": ["A"], "comparisons": [["a", "c"]]},
        working_model={"covariates": ["x"]},
    )
    blinded = carcli.analyze(own, DATA.assign(y=DATA.y.where(DATA.substudy == "A")))
    assert blinded.effects.equals(carcli.analyze(own, DATA).effects) and not codes(blinded)


def test_allocation_follows_the_table():
    for (window, kind), own in DATA.groupby(["window", "kind"]):
        expected = ROWS[0 if window == 1 else 1 + (kind == "q")]
        for arm in ARMS:
            assert (own[f"p_{arm}"] == expected[arm]).all()
            assert stats.binomtest((own.arm == arm).sum(), len(own), expected[arm]).pvalue > 0.001
    assert set(zip(DATA.substudy, DATA.arm, strict=True)) == {("A", "a"), ("A", "c"), ("B", "b"), ("B", "c")}


def test_a_new_window_and_arm_are_a_recorded_amendment(cli, write):
    def design(arms, cuts, rows):
        write(platform(rows, arms=arms, strata=[{"column": "day", "cuts": cuts}]))

    def enroll(patient, day, expect=0):
        return cli("enroll", "--ledger", "l.db", "--id", patient, f"day={day}", expect=expect)

    first, later = {"day": 1, "c": 0.5, "a": 0.5}, {"day": 2, "c": 0, "a": 0, "b": 1}
    design(["c", "a"], ["2030-01-01"], [first])
    enroll("P1", "2025-03-01")
    assert "has no row for day=2" in enroll("P2", "2030-01-01", expect=2).err
    design(ARMS, ["2025-02-01"], [first, later])
    assert (
        'change the stratum or the probabilities of patient "P1"'
        in cli("ledger", "amend", "l.db", "--reason", "r", expect=2).err
    )
    design(ARMS, ["2025-06-01"], [first, later])
    assert "carcli ledger amend" in enroll("P2", "2025-06-01", expect=2).err
    cli("ledger", "amend", "l.db", "--reason", "b opens")
    assert enroll("P2", "2025-06-01").out == "P2: b\n"
    assert pd.read_csv(io.StringIO(cli("ledger", "export", "l.db").out)).p_b.tolist() == [0, 1]


def test_a_sub_study_ledger_equals_the_batch(cli, write):
    write(platform(design=SUBSTUDIES))
    for number, patient in DATA[:12].iterrows():
        done = cli(
            "enroll",
            "--ledger",
            "l.db",
            "--seed",
            1,
            "--id",
            number,
            f"window={patient.window}",
            f"kind={patient.kind}",
        )
        assert done.out == f"{number}: {patient.arm} (sub-study {patient.substudy})\n"


def test_the_table_can_be_a_file(tmp_path):
    pd.DataFrame(ROWS).assign(remark="planned").to_csv(tmp_path / "p.csv", index=False, sep=";", decimal=",")
    assert carcli.analyze(platform(tmp_path / "p.csv"), DATA).effects.equals(carcli.analyze(platform(), DATA).effects)


@pytest.mark.parametrize(
    ("own", "data", "message"),
    [
        (platform([*ROWS[:2], ROWS[2] | {"b": 0.4}]), DATA, "row 3: the probabilities sum to 0.9"),
        (platform([*ROWS[:2], ROWS[2] | {"a": -0.1, "b": 0.6}]), DATA, 'row 3, column "a": "-0.1" is not from 0 to 1'),
        (platform(ROWS[:2]), DATA, r"rows \d+.*no row for window=2, kind=q"),
        (platform([*ROWS, ROWS[0] | {"kind": "q"}]), DATA, "rows 1, 4: window=1, kind=q is given twice"),
        (
            platform(),
            DATA.assign(arm=DATA.arm.mask(DATA.index == DATA.window.idxmin(), "b")),
            r'row \d+, column "arm": "b" had probability 0',
        ),
        (
            platform(platform={"comparisons": [["a", "b"]]}),
            DATA.query("window == 1 or kind == 'q'"),
            "a vs b: these arms were never open together",
        ),
        (
            platform(estimator="post_stratified", platform={"post_strata": ["kind"]}),
            DATA,
            "a vs c: probabilities vary within the post-stratum kind=p",
        ),
        (
            platform(design=SUBSTUDIES, platform={"substudies": ["A"], "comparisons": [["b", "c"]]}),
            DATA,
            "b vs c: positivity fails",
        ),
        (platform(design=SUBSTUDIES, platform={"substudies": "own"}), DATA.drop(columns="substudy"), "data.substudy"),
        (platform(estimator="standardized"), DATA, "does not suit a platform design"),
    ],
    ids=range(10),
)
def test_bad_input(own, data, message):
    with pytest.raises(carcli.InputError, match=message):
        carcli.analyze(own, data)


def test_a_post_stratum_with_one_patient_in_an_arm():
    sparse = DATA.drop(DATA.query("window == 2 and arm == 'a'").index[1:])
    with pytest.raises(
        carcli.AnalysisError, match='a vs c: the post-stratum .*0.125.* fewer than two patients in arm "a"'
    ):
        carcli.analyze(platform(estimator="post_stratified"), sparse)


def test_a_written_trial_has_no_patient_whom_the_table_lacks(cli, write):
    baseline = {"window": "1 + bernoulli(0.5)", "kind": 'where(bernoulli(0.5), "p", "q")'}
    write(platform(ROWS[:2], simulation={"n": 100, "baseline": baseline, "response": {"y": "normal(0, 1)"}}))
    assert "no row for window=2, kind=q" in cli("simulate", "--write-trial", "one.csv", expect=2).err
