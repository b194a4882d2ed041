"""A resolved spec in words: the design, the estimand, and a methods section for an analysis plan."""

import math
from collections.abc import Collection
from typing import Any

from carcli.output.blocks import in_words
from carcli.spec.labels import label_key

Section = dict[str, Any]
RATIO_NAMES = {"log_risk_ratio": "Risk ratio", "log_odds_ratio": "Odds ratio", "log_hazard_ratio": "Hazard ratio"}
_DESIGNS = {
    "cr": "complete randomization",
    "strpb": "permuted blocks",
    "ps": "Pocock-Simon minimization",
    "hh": "Hu and Hu's design",
    "biased_coin": "a biased coin",
    "urn": "Wei's urn",
    "platform": "a platform's table of probabilities",
}
_ESTIMATORS = {
    "standardized": "standardization over a working model",
    "dr_wls": "doubly robust weighted least squares",
    "logrank": "the log-rank score",
    "cox_score": "Lin and Wei's robust Cox score test, which gives no estimate",
    "kaplan_meier": "the Kaplan-Meier method",
    "naive": "the naive comparison of means, which is biased",
    "ipw": "inverse probability weighting",
    "sipw": "stabilized inverse probability weighting",
    "aipw": "augmented inverse probability weighting",
    "saipw": "stabilized augmented inverse probability weighting",
    "post_stratified": "post-stratification",
    "adjusted_post_stratified": "covariate-adjusted post-stratification",
}
_VARIANCES = {
    "conventional": "Standard errors do not rely on the working model, and treat assignments as independent.",
    "robust": "Standard errors do not rely on the working model, and account for the randomization.",
    "corrected": "Standard errors do not rely on the working model, account for the randomization, and include "
    "carcli's correction for small strata, which is supported by simulation and is not a published method.",
}
_REFERENCES = {
    "yi": "Yi and Xia. Model-robust inference for seamless II/III trials with covariate adaptive randomization.",
    "wang": (
        "Wang et al. Model-robust inference for clinical trials that improve precision by stratified randomization "
        "and adjustment for additional baseline variables."
    ),
    "zhao": (
        "Zhao, Song, Jiang and Tu. Consistent covariance estimation for stratum imbalances under minimization "
        "method for covariate-adaptive randomization."
    ),
    "qian": "Qian et al. From estimands to robust inference of treatment effects in platform trials.",
    "ye": "Ye, Shao and Yi. Covariate-adjusted log-rank test: guaranteed efficiency gain and universal applicability.",
}


def design_words(spec: Section, design: Section | None = None, assumed: Collection[str] = ()) -> str:
    """`assumed` names settings that nobody stated."""
    design = design or spec["design"]
    method, factors = design["method"], [stratum["column"] for stratum in spec["strata"]]
    words = _DESIGNS[method]
    if method == "strpb":
        sizes = " or ".join(map(str, design.get("block_sizes") or [2 * sum(design["ratio"])]))
        words += f" (of an assumed size of {sizes})" if "block_sizes" in assumed else f" of {sizes}"
    if "p" in design:
        words += f" (p = {design['p']:g}{' is assumed' if 'p' in assumed else ''})"
    if factors and method != "cr":
        link = {"ps": "on", "hh": "on", "platform": "for each combination of"}.get(method, "within strata of")
        words += f" {link} {in_words(factors)}"
    return words + (f", in the ratio {':'.join(map(str, design['ratio']))}" if "ratio" in design else "")


def effect_name(analysis: Section) -> str:
    """The heading of a column of effects. Log ratios are shown as ratios."""
    measure = analysis["estimand"]["measure"]
    if measure == "log_risk_ratio" and analysis["outcome"]["type"] != "binary":
        return "Ratio of means"
    return RATIO_NAMES.get(measure, "Difference")


def better_side(analysis: Section) -> str | None:
    """Whether a higher or a lower effect is better, if the spec says."""
    if "better" not in analysis["outcome"]:
        return None
    more_is_better = analysis["outcome"]["better"] in ("higher", "longer")
    return "higher" if more_is_better != (analysis["estimand"]["measure"] == "log_hazard_ratio") else "lower"


def estimand_words(spec: Section, analysis: Section) -> str:
    outcome, estimand = analysis["outcome"], analysis["estimand"]
    column, measure = outcome["column"], estimand["measure"]
    mean = (
        f"the proportion with {column} = {outcome.get('event', 1)}" if outcome["type"] == "binary" else f"mean {column}"
    )
    kind = "stratified" if analysis["working_model"]["stratify"] else "marginal"
    effect = {
        "difference": f"the difference in {mean}",
        "log_risk_ratio": f"the ratio of {mean}",
        "log_odds_ratio": f"the marginal odds ratio of {column} = {outcome.get('event', 1)}",
        "log_hazard_ratio": f"the {kind} hazard ratio for {column}",
        "rmst_difference": f"the difference in the mean of {column} restricted to {estimand.get('horizon', 0):g}",
        "survival_difference": (
            f"the difference in the chance of being event-free at {column} = {estimand.get('horizon', 0):g}"
        ),
    }[measure]
    pairs = analysis.get("platform", {}).get("comparisons")
    versus = (
        in_words(f"{arm} against {reference}" for arm, reference in pairs)
        if pairs
        else f"{in_words(spec['arms'][1:])} against {spec['arms'][0]}"
    )
    who = "all patients who could have been given either arm" if "platform" in analysis else "all randomized patients"
    subset = []
    for name, values in analysis["subset"].items():
        if "platform" in analysis and label_key(name) == label_key(spec["data"]["substudy"]):
            who = f"the patients randomized into sub-study {' or '.join(values)}, and not the whole platform's"
        else:
            subset.append(f"{name} = {' or '.join(values)}")
    return f"The estimand is {effect}, for {versus}, among {who}{' with ' + in_words(subset) if subset else ''}."


def estimator_words(analysis: Section) -> str:
    model, estimator = analysis["working_model"], analysis["estimator"]
    adjusts = model["covariates"] and estimator not in ("naive", "ipw", "sipw", "post_stratified")
    if estimator == "standardized" and not adjusts:
        return "It is estimated from the arms' own means, without covariates."
    words = f"It is {'tested' if estimator == 'cox_score' else 'estimated'} by {_ESTIMATORS[estimator]}"
    if adjusts:
        slopes = ", slopes by arm" if model["by_arm"] or "platform" in analysis else ""
        kind = f" ({model['family'].replace('_', ' ')}, {model['link']} link{slopes})" if "family" in model else ""
        words += f", adjusting for {in_words(model['covariates'])}{kind}"
    if model["stratify"]:
        words += f", stratified by {in_words(model['stratify'])}"
    if chosen := analysis.get("platform", {}).get("substudies"):
        words += f", with outcomes from {'its own sub-study' if chosen == ['own'] else in_words(chosen)} only"
    return words + "."


def testing_words(spec: Section, analysis: Section) -> str:
    inference, stages = analysis["inference"], spec.get("stages")
    words = f"Tests are {'two' if inference['sides'] == 2 else 'one'}-sided at {100 * inference['alpha']:g}%"
    if inference["sides"] == 1:
        words += f", for a {better_side(analysis)} {effect_name(analysis).lower()}"
    if inference["margin"] and analysis["estimand"]["measure"] in RATIO_NAMES:
        words += f", against a ratio of {math.exp(inference['margin']):.4g} as the margin"
    elif inference["margin"]:
        words += f", against a margin of {inference['margin']:g}"
    words += f", with the {inference['variance']} variance"
    if not stages:
        return words + (" and Dunnett's adjustment for multiplicity." if len(spec["arms"]) > 2 else ".")
    merit = "z statistic" if stages["select"] == "max_z" else "estimate"
    kept = "the arm" if stages["keep"] == 1 else f"the {stages['keep']} arms"
    selects = stages["keep"] < len(spec["arms"]) - 1
    words += f". After stage 1, {f'{kept} with the best {merit}' if selects else 'every arm'} will go on"
    words += " with the control" if selects else ""
    if "futility" in stages:
        words += f", unless the stage 1 p-value is above {stages['futility']:g} (non-binding)"
    combination = "Fisher's" if stages["combination"] == "fisher" else "the inverse normal"
    return (
        f"{words}. The stages are analysed separately and joined in a closed test, with "
        f"{stages['intersection'].capitalize()} tests of intersections and {combination} combination."
    )


def methods_paragraph(spec: Section, analysis: Section, assumed: Collection[str] = ()) -> str:
    inference, missing, method = analysis["inference"], analysis["missing"], spec["design"]["method"]
    designs = spec.get("simulation", {}).get("designs", ())
    allocation = "each of the designs above" if len(designs) > 1 else design_words(spec, assumed=assumed)
    if len(designs) > 1:
        method = next((own["method"] for own in designs if own["method"] != "cr"), method)
    sentences = [
        f"Patients are allocated to {in_words(spec['arms'])} by {allocation}.",
        estimand_words(spec, analysis),
        estimator_words(analysis),
        _VARIANCES["conventional" if method in ("cr", "platform") else inference["variance"]],
    ]
    bootstrapped = {"robust": ("ps", "urn"), "corrected": ("ps", "urn", "strpb", "hh", "biased_coin")}
    if method in bootstrapped.get(inference["variance"], ()) and not designs:
        sentences.append(
            "The covariance of the imbalances is estimated from "
            f"{inference['bootstrap']['replicates']:,} bootstrap allocations."
        )
    if analysis["estimator"] == "dr_wls":
        predictors = missing.get("model_covariates", analysis["working_model"]["covariates"])
        sentences.append(
            "Outcomes are assumed missing at random, and being observed is modelled by logistic "
            f"regression on {in_words(['arm', *predictors])}."
        )
    elif missing["outcome"] == "drop":
        sentences.append(
            "Patients without an outcome are left out, which assumes that they are missing completely at random."
        )
    if missing["covariates"] == "impute":
        sentences.append("A missing covariate is replaced by its median or mode over all arms.")
    sentences.append(testing_words(spec, analysis))
    if inference["rerandomizations"]:
        sentences.append(
            f"A re-randomization test with {inference['rerandomizations']:,} allocations supports the analysis."
        )
    return " ".join(sentences)


def references(spec: Section) -> list[str]:
    analyses = spec["analyses"].values()
    if spec["design"]["method"] == "platform":
        return [_REFERENCES["qian"]]
    adjusted_logrank = any(a["estimator"] == "logrank" and a["working_model"]["covariates"] for a in analyses)
    return [_REFERENCES[key] for key in ("yi", "wang", "zhao", *(["ye"] if adjusted_logrank else []))]
