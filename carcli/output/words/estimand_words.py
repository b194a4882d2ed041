"""A resolved spec in words: the design, the estimand and the estimator."""

import math
from collections.abc import Collection
from typing import Any

from carcli.output.blocks import in_words
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, Measure, OutcomeType
from carcli.spec.text.labels import label_key

Section = dict[str, Any]
DESIGNS = {
    "cr": "complete randomization",
    "strpb": "permuted blocks",
    "ps": "Pocock-Simon minimization",
    "hh": "Hu and Hu's design",
    "biased_coin": "a biased coin",
    "urn": "Wei's urn",
    "platform": "a platform's table of probabilities",
}


def design_words(spec: Section, design: Section | None = None, assumed: Collection[str] = ()) -> str:
    """`assumed` names settings that nobody stated."""
    design = design or spec["design"]
    method = design["method"]
    factors = [stratum["column"] for stratum in spec["strata"]]
    words = DESIGNS[method]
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
    column = analysis["outcome"]["column"]
    levels = analysis["outcome"]["levels"]
    lower_wins = "lower_wins" in analysis["outcome"]
    return text.format(
        column=column,
        response=f"{column} = {event}" if (event := analysis["outcome"].get("event", "1")) else column,
        exposure=analysis["outcome"].get("exposure"),
        higher=f"{column} nearer to {levels[-1]}" if levels else f"{'lower' if lower_wins else 'higher'} {column}",
        above="below" if lower_wins else "above",
        horizon=f"{analysis['estimand'].get('horizon', 0):g}",
        marginal="stratified" if model["stratify"] else "marginal",
        predictors=in_words(["arm", *analysis["missing"].get("model_covariates", model["covariates"])]),
    )


def margin_words(analysis: Section) -> str:
    margin = analysis["inference"]["margin"]
    measure = measure_of(analysis)
    if "lower_wins" in analysis["outcome"]:
        shown, written = (math.exp(margin), math.exp(-margin)) if measure.is_ratio else (margin, -margin)
        reading = f"the plan's {written:.4g}, read with a higher {analysis['outcome']['column']} winning"
        return f"{'' if measure.is_ratio else 'a '}{measure.heading.lower()} of {shown:.4g} ({reading})"
    if measure.is_ratio:
        return f"a ratio of {math.exp(margin):.4g}"
    return f"a difference of {margin:g}" + (f" ({100 * margin:g} percentage points)" if measure.is_proportion else "")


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
    model = analysis["working_model"]
    estimator = estimator_of(analysis)
    adjusts = model["covariates"] and estimator.adjusts
    if estimator.words_unadjusted and not adjusts and "calibrate" not in model:
        return estimator.words_unadjusted
    words = f"It is {'estimated' if estimator.gives_effect else 'tested'} by {estimator.words}"
    if adjusts:
        slopes = ", slopes by arm" if model["by_arm"] or "platform" in analysis else ""
        kind = f" ({model['family'].replace('_', ' ')}, {model['link']} link{slopes})" if "family" in model else ""
        if "folds" in model:
            kind = (
                f" ({model['learner'].replace('_', ' ')}{' in each arm' if slopes else ''}, "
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
