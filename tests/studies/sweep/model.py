"""A case's spec. Its model is harsh, and its null hypothesis only just holds.

Two strata z and x, and the subgroup factor g, are strongly prognostic. The effect varies with z and with the subset's
factor w, so no working model is right. The control has more spread, and at 1:2 the fewest patients. With `loss`, 10% of
controls and 40% of the others are lost, and the others are censored eight times as fast.
"""

import math

from studies.sweep.features import declared, has_stages

PREDICTOR = "-1.4 + 1.3 * z + 0.9 * x + 0.8 * g + treated * shift * (0.6 + 0.5 * z + 0.3 * w)"
SHARE_OF_W = 0.6
IN_A = (0.8, 0.3)  # the chance of sub-study A, by z
HORIZON, END, COMPETING = 0.8, 2.5, 0.4
GRADES = 5
GATE = 3.0  # the effect on a graph's other outcome
_QUICK = {
    "gradient_boosting": {"trees": 6, "learning_rate": 0.4},
    "random_forest": {"trees": 4},
    "lasso": {"penalties": 3},
}


def seen(case):
    """The chance of having an outcome, in the control and in the other arms, where it depends on nothing else."""
    return (0.9, 0.6) if case["loss"] else (1, 1)


def censoring(case):
    return (0.06, 0.48) if case["loss"] else (0.1, 0.1)


def latent_spread(case):
    """Of an ordinal outcome. Unequal spread is itself an effect on ranks, so it needs a margin."""
    return (1.2, 0.7) if case["margin"] else (1, 1)


def benefit(case):
    """The sign of a shift that helps. The predictor raises a hazard, and so shortens a time."""
    return (-1 if case["direction"] == "lower" else 1) * (-1 if declared(case)[0].is_censored else 1)


def _by_arm(values):
    return "choose(treated, {}, {})".format(*values)


def _response(case):
    """The expressions that draw y from eta, and the keys that describe it."""
    outcome, measure, estimator = declared(case)
    drawn, keys = {}, {}
    chance = "expit(2.6 - 1.7 * treated - z)" if estimator.models_missingness else _by_arm(seen(case))
    if outcome.is_censored:
        rate = _by_arm(censoring(case)) + (" * (0.3 + 2 * z)" if estimator.models_missingness else "")
        competes = measure.name == "incidence_difference"
        drawn = {"f": "exponential(exp(eta))", "c": f"min({END}, exponential({rate}))"}
        drawn |= {"o": f"exponential({COMPETING})"} if competes else {}
        drawn["e"] = "where(c < min(f, o), 0, 1 + (o < f))" if competes else "f <= c"
        value, chance = "min(f, c, o)" if competes else "min(f, c)", _by_arm(seen(case))
        keys = {"event_column": "e", "competing": [2] * competes}
    elif outcome.has_levels:
        value = f"floor(min(max(normal(eta + {GRADES / 2}, {_by_arm(latent_spread(case))}), 0), {GRADES - 1}))"
    elif outcome.family == "binomial":
        value = "bernoulli(expit(eta))"
    elif outcome.family == "poisson":
        drawn = {"years": "uniform(0.5, 1.5)" if measure.needs_exposure else "1"}
        value = f"negative_binomial(years * 4 * exp(eta / 2), {_by_arm((3, 30))})"
        keys = {"exposure": "years"} if measure.needs_exposure else {}
    elif measure.is_ratio:
        value = "4 * exp(eta / 2) * gamma({0}, {0})".format(_by_arm((6, 30)))
    else:
        value = f"normal(4 * exp(eta / 2), {_by_arm((2, 0.8))})"
    if estimator.uses_visits:
        drawn, value, keys = {"y1": value}, "y1 + normal(0, 1)", {"earlier": ["y1"]}
        if case.get("covariance") == "unstructured":  # which alone is right here, as dropout that depends on y1 needs
            chance = "expit(4 - 1.9 * treated - 0.35 * y1)"
    return drawn | {"y": f"where(bernoulli({chance}), {value}, missing)" if case["loss"] else value}, keys


def _analysis(case, outcome_keys, margin):
    outcome, measure, estimator = declared(case)
    better = (("longer", "shorter") if outcome.is_censored else ("higher", "lower"))[case["direction"] == "lower"]
    model = {
        "covariates": ["x", "noise"] if case["covariates"] or case["learner"] else [],
        "by_arm": case["by_arm"],
        "calibrate": "joint" if case["calibrate"] else None,
    }
    model |= {"stratify": ["z"]} if case["stratify"] else {}
    model |= {"covariance": case["covariance"]} if "covariance" in case else {}
    if case["learner"]:
        learner = case.get("learner_name", "lasso")
        model |= {"learner": learner, "tuning": _QUICK.get(learner, {}), "folds": 2}
    missing = {"outcome": "error" if estimator.accepts_missing_outcomes else "drop"}
    missing |= {"model_covariates": ["z"]} if estimator.models_missingness else {}
    missing |= {"assume": case.get("assume", "copy_reference")} if case["reference_based"] else {}
    platform = {"calibrate": case["calibrate_strata"], "population": case.get("population", "pairwise")}
    platform |= {"substudies": case["substudies"]} if case["substudies"] else {}
    if case["post_strata"]:
        platform["post_strata"] = ["z", "x"]
        model["covariates"] += [] if estimator.takes == "strata" else ["post_stratum"] * estimator.only_in_platform
    return {
        "outcome": {"column": "y", "type": outcome.name, "better": better} | outcome_keys,
        "estimand": {"measure": measure.name, "horizon": HORIZON if measure.needs_horizon else None},
        "estimator": estimator.name,
        "working_model": model,
        "missing": missing,
        "subset": {"baseline": {"w": 1}, "substudy": {"substudy": "A"}, None: {}}[case["subset"]],
        "subgroups": ["g"] * case["subgroups"],
        "platform": platform,
        "inference": {"exact": case["exact"]}
        | ({"margin_ratio": math.exp(margin)} if measure.is_ratio and margin else {"margin": margin}),
    }


def _design(case, arms):
    ratio = case["ratio"]
    if case["design"] == "platform":
        return {
            "method": "platform",
            "propensity": case.get("propensity", "known"),
            "substudies": {"A": {"control": 1, "a": ratio}, "B": {"control": 1, arms[-1]: ratio}},
            "probabilities": [{"z": z, "x": "any", "A": share, "B": 1 - share} for z, share in enumerate(IN_A)],
        }
    design = {"method": case["design"], "ratio": [1] + [ratio] * (len(arms) - 1)}
    measured = [{"column": "g", "mean": 0.5, "sd": 0.5}, {"column": "noise", "mean": 0, "sd": 1}]
    return design | ({"method": "ps", "continuous": measured} if case["design"] == "measured" else {})


def _interims(case, n):
    if case["interims"] == "looks":
        unit = "events" if declared(case)[0].is_censored else "patients"
        return {"looks": {unit: [130, 260], "efficacy": case.get("efficacy")}}
    if not has_stages(case):
        return {}
    stages = {key: case[key] for key in ("intersection", "combination", "select") if key in case}
    stages |= {"sizes": [n, 2 * n // 3], "select_on": "early" if case["interims"] == "select_on" else None}
    stages |= {"efficacy": case.get("efficacy")} if case.get("combination") == "inverse_normal" else {}
    return {"stages": stages | ({"resize": {"conditional_power": 0.8, "at_most": n}} if case.get("resize") else {})}


def _graph(case, arms):
    """The gate is always rejected, and hands the tested analysis the rest of alpha."""
    ends = [f"/{arm}" for arm in arms[1:]] if has_stages(case) else [""]
    return {
        "shares": {name + end: 0.5 / len(ends) for name in ("tested", "gate") for end in ends},
        "passes": {f"gate{end}": {f"tested{end}": 1} for end in ends},
    }


def spec_of(case, shifts=(0, 0), margin=0, seed=1):
    """`shifts` are those of the two levels of g. Both experimental arms are alike."""
    has_looks = case["interims"] == "looks"
    arms = ["control", "a", "b"][: 2 if has_looks else 3]
    n = round((720 if case["design"] == "platform" else 600) / (SHARE_OF_W if case["subset"] else 1))
    drawn, outcome_keys = _response(case)
    response = {"treated": "arm > 0", "shift": "choose(g, {}, {})".format(*shifts), "eta": PREDICTOR} | drawn
    analyses = {"tested": _analysis(case, outcome_keys, margin)}
    for name, value, is_wanted in (
        ("early", "normal(eta, 1)", case["interims"] == "select_on"),
        ("gate", f"normal({GATE} * treated, 1)", case["graph"]),
    ):
        if is_wanted:
            response[name] = value
            analyses[name] = {"outcome": {"column": name, "type": "continuous", "better": "higher"}}
            analyses[name] |= {"looks": {"patients": [100, 200]}} if has_looks else {}
    baseline = dict.fromkeys("zxg", "bernoulli(0.5)") | {"w": f"bernoulli({SHARE_OF_W})", "noise": "normal(0, 1)"}
    # Entry is slow beside follow-up, so a hazard ratio's true value is the same at each look.
    simulation = {"baseline": baseline, "response": response, "seed": seed}
    simulation |= {"entry": "uniform(0, 100)"} if has_looks else {}
    return {
        "arms": arms,
        "strata": ["z", "x"],
        "design": _design(case, arms),
        "inference": {
            "sides": 2 if case["direction"] == "two-sided" else 1,
            "variance": "corrected",
            "bootstrap": {"replicates": 500, "seed": seed},
        },
        "analyses": analyses,
        "simulation": simulation | ({} if has_stages(case) else {"n": n}),
        **_interims(case, n),
        **({"graph": _graph(case, arms)} if case["graph"] else {}),
    }
