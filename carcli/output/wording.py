"""A resolved spec in words: the design, the estimand, and a methods section for an analysis plan."""

import math
from collections.abc import Collection
from typing import Any

from carcli.output.blocks import in_words
from carcli.spec.estimators import ESTIMATORS, Estimator
from carcli.spec.labels import label_key
from carcli.spec.outcome_types import OUTCOME_TYPES, Measure, OutcomeType

Section = dict[str, Any]
_DESIGNS = {
    "cr": "complete randomization",
    "strpb": "permuted blocks",
    "ps": "Pocock-Simon minimization",
    "hh": "Hu and Hu's design",
    "biased_coin": "a biased coin",
    "urn": "Wei's urn",
    "platform": "a platform's table of probabilities",
}
_VARIANCES = {
    "conventional": "Standard errors do not rely on the working model, and treat assignments as independent.",
    "robust": "Standard errors do not rely on the working model, and account for the randomization.",
    "corrected": "Standard errors do not rely on the working model, and account for the randomization. Tests and "
    "intervals are corrected for leverage, small strata and degrees of freedom, with score tests for proportions and "
    "hazard ratios. The correction is carcli's own combination of published parts, and rests on simulation.",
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


def outcome_type_of(analysis: Section) -> OutcomeType:
    return OUTCOME_TYPES[analysis["outcome"]["type"]]


def measure_of(analysis: Section) -> Measure:
    return outcome_type_of(analysis).measure(analysis["estimand"]["measure"])


def estimator_of(analysis: Section) -> Estimator:
    return ESTIMATORS[analysis["estimator"]]


def filled_in(text: str, analysis: Section) -> str:
    """A declaration's text, for this analysis."""
    model = analysis["working_model"]
    return text.format(
        column=analysis["outcome"]["column"],
        event=analysis["outcome"].get("event", 1),
        horizon=f"{analysis['estimand'].get('horizon', 0):g}",
        marginal="stratified" if model["stratify"] else "marginal",
        predictors=in_words(["arm", *analysis["missing"].get("model_covariates", model["covariates"])]),
    )


def margin_words(analysis: Section) -> str:
    margin = analysis["inference"]["margin"]
    return f"a ratio of {math.exp(margin):.4g}" if measure_of(analysis).is_ratio else f"a difference of {margin:g}"


def better_side(analysis: Section) -> str | None:
    """Whether a higher or a lower effect is better, if the spec says."""
    if "better" not in analysis["outcome"]:
        return None
    more_is_better = analysis["outcome"]["better"] in ("higher", "longer")
    return "higher" if more_is_better == measure_of(analysis).rises_with_outcome else "lower"


def estimand_words(spec: Section, analysis: Section) -> str:
    pairs = analysis.get("platform", {}).get("comparisons")
    versus = (
        in_words(f"{arm} against {reference}" for arm, reference in pairs)
        if pairs
        else f"{in_words(spec['arms'][1:])} against {spec['arms'][0]}"
    )
    who = "all patients who could have been given either arm" if "platform" in analysis else "all randomized patients"
    if analysis.get("platform", {}).get("population") == "common":
        who = "all patients who could have been given every one of these arms"
    subset = []
    for name, values in analysis["subset"].items():
        if "platform" in analysis and label_key(name) == label_key(spec["data"]["substudy"]):
            who = f"the patients randomized into sub-study {' or '.join(values)}, and not the whole platform's"
        else:
            subset.append(f"{name} = {' or '.join(values)}")
    effect = filled_in(measure_of(analysis).words, analysis)
    return f"The estimand is {effect}, for {versus}, among {who}{' with ' + in_words(subset) if subset else ''}."


def estimator_words(analysis: Section) -> str:
    model, estimator = analysis["working_model"], estimator_of(analysis)
    adjusts = model["covariates"] and estimator.adjusts
    if estimator.words_unadjusted and not adjusts and "calibrate" not in model:
        return estimator.words_unadjusted
    words = f"It is {'estimated' if estimator.gives_effect else 'tested'} by {estimator.words}"
    if adjusts:
        slopes = ", slopes by arm" if model["by_arm"] or "platform" in analysis else ""
        kind = f" ({model['family'].replace('_', ' ')}, {model['link']} link{slopes})" if "family" in model else ""
        if "folds" in model:
            kind = (
                f" ({model['learner'].replace('_', ' ')}{' in each arm' * bool(slopes)}, "
                f"cross-fitted in {model['folds']} folds)"
            )
        words += f", adjusting for {in_words(model['covariates'])}{kind}"
    if "calibrate" in model:
        words += ", with joint calibration on the strata and every arm's predictions"
    if model["stratify"]:
        words += f", stratified by {in_words(model['stratify'])}"
    if chosen := analysis.get("platform", {}).get("substudies"):
        words += f", with outcomes from {'its own sub-study' if chosen == ['own'] else in_words(chosen)} only"
    return words + "."


def at_interim(values: Any, number: int) -> Any:
    """Of a key that has one value, or one for each interim."""
    return values[number - 1] if isinstance(values, list) else values


def testing_words(spec: Section, analysis: Section) -> str:
    inference = analysis["inference"]
    words = f"Tests are {'two' if inference['sides'] == 2 else 'one'}-sided at {100 * inference['alpha']:g}%"
    if inference["sides"] == 1:
        words += f", for a {better_side(analysis)} {measure_of(analysis).heading.lower()}"
    if inference["margin"]:
        words += f", against {margin_words(analysis)} as the margin"
    words += f", with the {inference['variance']} variance"
    if "stages" in spec:
        return f"{words}. {_stage_words(spec['stages'], len(spec['arms']) - 1)}"
    if "looks" in spec:
        return f"{words}. {_look_words(spec['looks'])}"
    return words + (" and Dunnett's adjustment for multiplicity." if len(spec["arms"]) > 2 else ".")


def stage_count(stages: Section) -> int:
    return len(stages.get("sizes") or stages.get("weights") or (1, 2))


def _stage_words(stages: Section, arms: int) -> str:
    merit, sentences = "z statistic" if stages["select"] == "max_z" else "estimate", []
    for stage in range(1, stage_count(stages)):
        keep, futility = at_interim(stages["keep"], stage), at_interim(stages.get("futility"), stage)
        kept = f"{'the arm' if keep == 1 else f'the {keep} arms'} with the best {merit} will go on with the control"
        p = "stage 1 p-value" if stage == 1 else "combined p-value so far"
        unless = f", unless the {p} is above {futility:g} (non-binding)" if futility else ""
        sentences.append(f"After stage {stage}, {kept if keep < arms else 'every arm will go on'}{unless}.")
        arms = keep
    combination = "Fisher's" if stages["combination"] == "fisher" else "the inverse normal"
    sentences.append(
        "The stages are analysed separately and joined in a closed test, with "
        f"{stages['intersection'].capitalize()} tests of intersections and {combination} combination."
    )
    if "efficacy" in stages:
        sentences.append(f"An arm stops for efficacy once it is rejected, with {_spending_words(stages['efficacy'])}.")
    if resize := stages.get("resize"):
        sentences.append(
            f"The last stage grows, to at most {resize['at_most']:,} patients, to give "
            f"{resize['conditional_power']:.0%} conditional power at the best kept arm's estimate. "
            "Its weight does not change."
        )
    return " ".join(sentences)


def _look_words(looks: Section) -> str:
    unit = "events" if looks["events"] else "patients"
    words = f"Looks are planned at {in_words(f'{count:,}' for count in looks[unit])} {unit}."
    if "efficacy" in looks:
        words += f" The trial stops for efficacy at a boundary, with {_spending_words(looks['efficacy'])}."
    if futility := looks.get("futility"):
        bounds = in_words(f"{p:g}" for p in futility) + " in turn" if isinstance(futility, list) else f"{futility:g}"
        words += f" It may stop for futility if an interim p-value is above {bounds} (non-binding)."
    return f"{words} The final p-value, estimate and interval follow the stage-wise ordering."


def _spending_words(efficacy: str | Section) -> str:
    if isinstance(efficacy, dict):
        return f"a cumulative alpha of {in_words(f'{spent:g}' for spent in efficacy['spent'])}"
    name = {"obrien_fleming": "O'Brien-Fleming", "pocock": "Pocock"}[efficacy]
    return f"Lan and DeMets's {name} spending function"


def methods_paragraph(spec: Section, analysis: Section, assumed: Collection[str] = ()) -> str:
    inference, missing, method = analysis["inference"], analysis["missing"], spec["design"]["method"]
    variance, designs = inference["variance"], spec.get("simulation", {}).get("designs", ())
    allocation = "each of the designs above" if len(designs) > 1 else design_words(spec, assumed=assumed)
    if len(designs) > 1:
        method = next((own["method"] for own in designs if own["method"] != "cr"), method)
    sentences = [
        f"Patients are allocated to {in_words(spec['arms'])} by {allocation}.",
        estimand_words(spec, analysis),
        estimator_words(analysis),
        _VARIANCES["conventional" if method in ("cr", "platform") and variance == "robust" else variance],
    ]
    bootstrapped = {"robust": ("ps", "urn"), "corrected": ("ps", "urn", "strpb", "hh", "biased_coin")}
    if method in bootstrapped.get(variance, ()) and not designs:
        sentences.append(
            "The covariance of the imbalances is estimated from "
            f"{inference['bootstrap']['replicates']:,} bootstrap allocations."
        )
    estimator = estimator_of(analysis)
    if estimator.assumption:
        sentences.append(filled_in(estimator.assumption, analysis))
    if missing["outcome"] == "drop" and not estimator.accepts_missing_outcomes:
        sentences.append(
            "Patients without an outcome are left out, which assumes that they are missing completely at random."
        )
    if tuning := analysis["working_model"].get("tuning"):
        settings = in_words(f"{name.replace('_', ' ')} {value:g}" for name, value in tuning.items())
        sentences.append(
            f"The learner is scikit-learn's, with {settings}, and seed {analysis['working_model']['seed']}."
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
    papers = ("qian",) if spec["design"]["method"] == "platform" else ("yi", "wang", "zhao")
    adjusted = [analysis for analysis in spec["analyses"].values() if analysis["working_model"]["covariates"]]
    others = dict.fromkeys(filter(None, (estimator_of(analysis).reference for analysis in adjusted)))
    return [*(_REFERENCES[paper] for paper in papers), *others]
