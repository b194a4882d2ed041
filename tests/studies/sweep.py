"""Specs that between them hold every pair of features, on a model whose true effects have a closed form."""

import random
from itertools import combinations, product

import numpy as np
from scipy import integrate, optimize, special

PLATFORM_ONLY = ["ipw", "sipw", "aipw", "post_stratified", "adjusted_post_stratified"]
VISITS = ["mmrm", "conditional_mean"]
FEATURES = {  # the first level of each suits every other
    "outcome": ["continuous", "binary", "count", "time_to_event"],
    "estimand": [None, "log_risk_ratio", "log_odds_ratio", "rmst_difference", "survival_difference"],
    "estimator": [None, "dr_wls", "cox_score", "cox", "regression", "mantel_haenszel", *VISITS, *PLATFORM_ONLY],
    "covariates": [False, True],
    "design": ["cr", "strpb", "ps", "hh", "biased_coin", "urn", "platform", "measured"],
    "ratio": [1, 2],
    "subset": [None, "baseline", "substudy"],
    "missing": [False, True],
    "margin": [False, True],
    "direction": [1, -1],
    "stages": [False, True, "early"],
    "substudies": [None, "own", "A"],
}
DEFAULTS = {feature: levels[0] for feature, levels in FEATURES.items()}
ESTIMANDS = {
    "continuous": ["log_risk_ratio"],
    "binary": ["log_risk_ratio", "log_odds_ratio"],
    "count": ["log_risk_ratio"],
    "time_to_event": ["rmst_difference", "survival_difference"],
}
IN_A, HORIZON = (0.8, 0.3), 3  # each stratum's chance of sub-study A


def is_supported(case):
    """What the manual allows, written without looking at carcli's own rules."""
    is_time, estimator = case["outcome"] == "time_to_event", case["estimator"]
    if case["estimand"] not in (None, *ESTIMANDS[case["outcome"]]):
        return False
    if case["design"] == "platform":
        return not is_time and not case["stages"] and estimator in (None, *PLATFORM_ONLY)
    if estimator in PLATFORM_ONLY or case["substudies"] or case["subset"] == "substudy":
        return False
    if estimator in ("cox", "regression", "mantel_haenszel"):
        is_hazard = is_time and not case["estimand"]
        return {"cox": is_hazard, "regression": not is_time, "mantel_haenszel": case["outcome"] == "binary"}[estimator]
    if estimator in VISITS:
        return case["outcome"] == "continuous" and not case["estimand"]
    if estimator == "cox_score":
        return is_time and not case["estimand"] and not case["margin"]
    return not (estimator == "dr_wls" and is_time)


def pairs_in(case):
    return set(combinations(case.items(), 2))


def covering_cases():
    """Supported cases that hold every pair that one can hold, and one case for each pair that none can."""
    chance, candidates = random.Random(1), []
    constrained = ["outcome", "estimand", "estimator", "design", "subset", "margin", "stages", "substudies"]
    for levels in product(*(FEATURES[feature] for feature in constrained)):
        if is_supported(case := DEFAULTS | dict(zip(constrained, levels, strict=True))):
            candidates.append(
                case | {name: chance.choice(FEATURES[name]) for name in FEATURES if name not in constrained}
            )
    held = [pairs_in(case) for case in candidates]
    uncovered, chosen = set().union(*held), []
    refused = [
        DEFAULTS | dict(pair)
        for features in combinations(FEATURES, 2)
        for pair in product(*([(name, level) for level in FEATURES[name]] for name in features))
        if pair not in uncovered
    ]
    while uncovered:
        best = max(range(len(held)), key=lambda index: len(held[index] & uncovered))
        chosen.append(candidates[best])
        uncovered -= held[best]
    return chosen, refused


def name_of(case):
    return ",".join(f"{feature}={level}" for feature, level in case.items() if level != DEFAULTS[feature])


def spec_of(case):
    """Both experimental arms have the same effect, which differs between strata and between subsets."""
    is_time, is_platform, ratio = case["outcome"] == "time_to_event", case["design"] == "platform", case["ratio"]
    sign = case["direction"] * (-1 if is_time else 1)
    draw = {"continuous": "normal(4 * m, 1)", "binary": "bernoulli(m)", "count": "poisson(4 * m)"}.get(
        case["outcome"], "min(f, c)"
    )
    seen = "expit(2.5 - 1.5 * z - 0.5 * (arm > 0))" if case["estimator"] == "dr_wls" else "0.75"
    response = {"m": f"0.35 + 0.15 * z + 0.15 * x + {sign} * (arm > 0) * (0.08 + 0.15 * z + 0.08 * w)"}
    response |= {"f": "exponential(m)", "c": "uniform(2, 10)", "e": "f <= c"} if is_time else {}
    if case["estimator"] in VISITS:  # dropout depends on the earlier visit, which the last one follows
        response |= {"u": "normal(0, 0.7)", "y1": "normal(2 * m + u, 0.5)"}
        draw, seen = draw.replace("4 * m, 1", "4 * m + u, 0.7"), "expit(2.2 - y1)"
    if case["estimator"] == "regression" and case["outcome"] == "continuous" and case["estimand"]:
        draw = "gamma(4, 1 / m)"  # a Poisson fit needs outcomes that are not negative
    response["y"] = f"where(bernoulli({seen}), {draw}, missing)" if case["missing"] else draw
    better = (("longer", "shorter") if is_time else ("higher", "lower"))[case["direction"] < 0]
    design = {"method": case["design"], "ratio": [1, ratio, ratio]}
    if case["design"] == "measured":
        design |= {
            "method": "ps",
            "continuous": [{"column": "w", "mean": 0.6, "sd": 0.5}, {"column": "noise", "mean": 0, "sd": 1}],
        }
    if is_platform:
        design = {
            "method": "platform",
            "substudies": {"A": {"control": 1, "a": ratio}, "B": {"control": 1, "b": ratio}},
            "probabilities": [{"z": z, "x": "any", "A": share, "B": 1 - share} for z, share in enumerate(IN_A)],
        }
    spec = {
        "arms": ["control", "a", "b"],
        "strata": ["z", "x"],
        "design": design,
        "outcome": {"column": "y", "type": case["outcome"], "better": better, "event_column": "e" if is_time else None},
        "estimand": {
            "measure": case["estimand"],
            "horizon": HORIZON if case["estimand"] in ESTIMANDS["time_to_event"] else None,
        },
        "estimator": case["estimator"],
        "working_model": {"covariates": ["x", "noise"] if case["covariates"] else []},
        "missing": {"model_covariates": ["z"]} if case["estimator"] == "dr_wls" else {"outcome": "drop"},
        "subset": {"baseline": {"w": 1}, "substudy": {"substudy": "A"}, None: {}}[case["subset"]],
        "platform": {"substudies": case["substudies"]} if case["substudies"] else {},
        "inference": {
            "sides": 1,
            **_margin(case),
        },
        "simulation": {
            "n": 2400 if case["stages"] else 1600,
            "baseline": {"z": "bernoulli(0.5)", "x": "bernoulli(0.5)", "w": "bernoulli(0.6)", "noise": "normal(0, 1)"},
            "response": response,
        },
    }
    # The effect varies between patients, so the arms' covariances differ. With dropout that is informative, it matters.
    spec["working_model"]["by_arm"] = case["estimator"] in VISITS and case["missing"]
    spec["outcome"]["earlier"] = ["y1"] if case["estimator"] in VISITS else []
    if case["stages"] == "early":  # the arms are chosen on m, seen with noise
        response["marker"] = "normal(m, 1)"
        outcome = {"column": "marker", "type": "continuous", "event_column": None, "earlier": [], "better": "higher"}
        early = {"outcome": outcome, "estimand": "difference", "estimator": "standardized", "inference": {"margin": 0}}
        spec["analyses"] = {"primary": {}, "early": early | {"missing": {"outcome": "drop", "model_covariates": None}}}
    stages = {"sizes": [1400, 1000], "select_on": "early" if case["stages"] == "early" else None}
    return spec | ({"stages": stages} if case["stages"] else {})


def _margin(case):
    margin = (true_effect(case) if is_supported(case) else 0.1) if case["margin"] else 0
    return (
        {"margin_ratio": float(np.exp(margin))}
        if abs(margin) >= 1 and "ratio" in str(case["estimand"])
        else {"margin": margin}
    )


def true_effect(case):
    z, x, w = np.array(list(product((0, 1), repeat=3))).T
    share = np.where(w, 0.6, 0.4) * (w if case["subset"] == "baseline" else 1)
    share *= np.take(IN_A, z) if case["subset"] == "substudy" else 1
    share /= share.sum()
    is_time, control = case["outcome"] == "time_to_event", 0.35 + 0.15 * z + 0.15 * x
    treated = control + case["direction"] * (-1 if is_time else 1) * (0.08 + 0.15 * z + 0.08 * w)
    if case["estimator"] in ("cox", "regression", "mantel_haenszel"):
        return conditional_effect(case, control, treated, share, x, z)
    if is_time and not case["estimand"]:
        return limit_of_cox(control, treated, share, case["ratio"])
    mean = {
        "rmst_difference": lambda rate: (1 - np.exp(-HORIZON * rate)) / rate,
        "survival_difference": lambda rate: np.exp(-HORIZON * rate),
    }.get(case["estimand"], lambda m: m if case["outcome"] == "binary" else 4 * m)
    scale = {"log_risk_ratio": np.log, "log_odds_ratio": special.logit}.get(case["estimand"], float)
    return float(scale(share @ mean(treated)) - scale(share @ mean(control)))


def conditional_effect(case, control, treated, share, x, z):
    """The root of the expected estimating equations. The model has both experimental arms, which are alike."""
    scale = {"log_risk_ratio": "log", "log_odds_ratio": "logit"}.get(case["estimand"], "identity")
    if case["estimator"] == "mantel_haenszel":
        weight = np.bincount(2 * z + x, share)
        p0, p1 = (np.bincount(2 * z + x, share * mean) / weight for mean in (control, treated))
        up, down = (p1 * (1 - p0), p0 * (1 - p1)) if scale == "logit" else (p1, p0)
        return weight @ (up - down) if scale == "identity" else np.log(weight @ up / (weight @ down))
    mean, weight = np.append(control, treated), np.append(share, 2 * case["ratio"] * share)
    design = np.column_stack([np.repeat([0, 1], len(x)), np.tile(x, 2)][: 1 + case["covariates"]])
    if case["estimator"] == "cox":

        def score(t, beta):
            at_risk = weight * np.exp(design @ beta - mean * t)
            return (
                min(1, (10 - t) / 8) * (weight * mean * np.exp(-mean * t)) @ (design - at_risk @ design / at_risk.sum())
            )

        return optimize.fsolve(lambda beta: integrate.quad_vec(score, 0, 10, args=(beta,))[0], design[0] * 0.0)[0]
    scale = scale if case["estimand"] else {"binary": "logit", "count": "log"}.get(case["outcome"], scale)
    inverse, design = (
        {"identity": lambda eta: eta, "log": np.exp, "logit": special.expit}[scale],
        np.c_[design, np.ones(len(mean))],
    )
    mean = mean if case["outcome"] == "binary" else 4 * mean
    return optimize.fsolve(lambda beta: (weight * (mean - inverse(design @ beta))) @ design, np.zeros(design.shape[1]))[
        0
    ]


def limit_of_cox(control, treated, share, ratio):
    """The root of the expected partial-likelihood score (Struthers and Kalbfleisch)."""

    def score(t, theta):
        (s0, f0), (s1, f1) = ((share @ np.exp(-r * t), share @ (r * np.exp(-r * t))) for r in (control, treated))
        weighted = ratio * s1 * np.exp(theta)
        return min(1, (10 - t) / 8) * (ratio * f1 - weighted / (weighted + s0) * (ratio * f1 + f0))

    return optimize.brentq(lambda theta: integrate.quad(score, 0, 10, (theta,), points=[2])[0], -2, 2)
