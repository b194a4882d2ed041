"""A resolved spec in words: the design, the estimand and the estimator."""

import math
from collections.abc import Collection
from typing import Any

from carcli.output.blocks import in_words
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, Measure, OutcomeType
from carcli.spec.text.labels import label_key, label_order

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


_STRUCTURES = {
    "unstructured": "an unstructured",
    "toeplitz": "a Toeplitz",
    "ar1": "a first-order autoregressive",
    "compound_symmetry": "a compound symmetric",
}
_REGRESSIONS = {
    "gaussian": "linear",
    "binomial": "logistic",
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "gamma": "gamma",
    "": "proportional odds",
}
ASSUMPTIONS = {  # each with its name, and what completes "After dropout, ..."
    "mar": ("missing at random", "a missing outcome is taken to be like those of similar patients in the same arm"),
    "jump_to_reference": ("jump to reference", "a patient's mean is taken to be the control's"),
    "copy_reference": ("copy reference", "a patient is taken to have had the control's mean at every visit"),
    "copy_increments": ("copy increments in reference", "a patient's mean is taken to change as the control's does"),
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
    if measured := [measurement["column"] for measurement in design.get("continuous", ())]:
        words += f"{', and' if factors else ''} on the mean and spread of {in_words(measured)}"
    return words + (f", in the ratio {':'.join(map(str, design['ratio']))}" if "ratio" in design else "")


def outcome_type_of(analysis: Section) -> OutcomeType:
    return OUTCOME_TYPES[analysis["outcome"]["type"]]


def measure_of(analysis: Section) -> Measure:
    return outcome_type_of(analysis).measure(analysis["estimand"]["measure"])


def estimator_of(analysis: Section) -> Estimator:
    return ESTIMATORS[analysis["estimator"]]


def terms_of(analysis: Section) -> list[str]:
    return [*analysis["working_model"]["covariates"], *analysis["working_model"]["shared"]]


def has_covariates(analysis: Section) -> bool:
    """In the working model, or in the model for being observed."""
    estimator = estimator_of(analysis)
    of_missingness = estimator.models_missingness and analysis["missing"].get("model_covariates")
    return bool((estimator.adjusts and terms_of(analysis)) or of_missingness)


def is_modified_poisson(analysis: Section) -> bool:
    """Whether a Poisson regression is fitted to what is no count."""
    is_poisson = analysis["estimator"] == "regression" and analysis["working_model"].get("family") == "poisson"
    return is_poisson and analysis["outcome"]["type"] != "count"


def conditioned_on(analysis: Section) -> list[str]:
    estimator = estimator_of(analysis)
    covariates = terms_of(analysis) if estimator.is_conditional and estimator.adjusts else []
    return [*covariates, *analysis["working_model"]["stratify"]]


def ratio_kind(analysis: Section) -> str:
    kind = "conditional" if conditioned_on(analysis) else "marginal"
    return f"{kind} cause-specific" if analysis["outcome"]["competing"] else kind


def effect_name(analysis: Section) -> str:
    """A ratio says whether it is marginal or conditional."""
    measure = measure_of(analysis)
    has_kind = measure.is_ratio and not measure.compares_ranks
    return f"{ratio_kind(analysis)} {measure_name(analysis)}" if has_kind else measure_name(analysis)


def measure_name(analysis: Section) -> str:
    return measure_of(analysis).heading.lower().format(horizon=horizon_words(analysis))


def time_words(analysis: Section, time: float) -> str:
    """A column's name is never taken for the unit."""
    if unit := analysis["outcome"].get("unit"):
        return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}"
    return f"time {time:g}"


def horizon_words(analysis: Section) -> str:
    return time_words(analysis, analysis["estimand"].get("horizon", 0))


def effect_unit(analysis: Section) -> str:
    """That of the times, for a difference in restricted means. Otherwise nothing."""
    measure = measure_of(analysis)
    return analysis["outcome"].get("unit", "") if measure.needs_horizon and not measure.is_proportion else ""


def event_condition(analysis: Section) -> str:
    outcome = analysis["outcome"]
    if "event_column" in outcome:
        return f"{outcome['event_column']} = {outcome.get('event', '1')}"
    return f"{outcome.get('censor_column')} = 0"


def event_words(analysis: Section) -> str:
    """Of a time to event: its label, or else the value that marks it, and the endpoint if the plan names one."""
    outcome = analysis["outcome"]
    if "event_label" in outcome:
        return str(outcome["event_label"])
    endpoint = _row_words(analysis) or outcome.get("time_label")
    return f"the event {event_condition(analysis)}" + (f" in {endpoint}" if endpoint else "")


def competing_words(analysis: Section) -> str:
    outcome = analysis["outcome"]
    labels = outcome.get("competing_labels", {})
    return " or ".join(labels.get(value) or f"{outcome['event_column']} = {value}" for value in outcome["competing"])


def _row_words(analysis: Section) -> str:
    rows = analysis["outcome"]["where"]
    return in_words(f"{name} = {' or '.join(values)}" for name, values in rows.items()) if rows else ""


def test_name_of(analysis: Section) -> str:
    return "Fisher's exact" if analysis["inference"]["exact"] else estimator_of(analysis).test_name


def score_decides(analysis: Section) -> bool:
    return bool(test_name_of(analysis)) and estimator_of(analysis).score_decides and not analysis["inference"]["margin"]


def is_coefficient(analysis: Section) -> bool:
    """Whether the effect is an arm's coefficient in a model that is not linear, so that it may be infinite."""
    estimator = estimator_of(analysis)
    return estimator.is_conditional and not estimator.score_decides and not is_linear_regression(analysis)


def is_linear_regression(analysis: Section) -> bool:
    return analysis["estimator"] == "regression" and analysis["working_model"].get("family") == "gaussian"


def visit_words(analysis: Section) -> str:
    at = analysis["outcome"].get("at")
    return f" at {'' if label_order(at)[0] else 'visit '}{at}" if at else ""


def intercurrent_words(analysis: Section) -> str:
    """What is done with missing outcomes. An intercurrent event is spoken of only if the plan names one."""
    missing = analysis["missing"]
    event = f"an intercurrent event (from the visit in {missing['from']})" if "from" in missing else ""
    if missing["outcome"] == "failure":
        either = f", or one after {event}," if missing["discard"] else ""
        return f"A missing outcome{either} counts as a failure."
    uses_visits = estimator_of(analysis).uses_visits
    sentences = []
    if missing["discard"]:
        is_hypothetical = uses_visits and missing["assume"] == "mar"
        sentences.append(f"Outcomes after {event} are set aside{', as if it had not happened' * is_hypothetical}.")
    elif event and uses_visits:
        sentences.append(f"Every observed outcome counts, even after {event}.")
    if uses_visits:
        name, meaning = ASSUMPTIONS[missing["assume"]]
        sentences.append(f"After {'the event' if event else 'dropout'}, {meaning} ({name}).")
    return " ".join(sentences)


def filled_in(text: str, analysis: Section) -> str:
    """A declaration's text, for this analysis."""
    model = analysis["working_model"]
    column = analysis["outcome"]["column"]
    levels = analysis["outcome"]["levels"]
    lower_wins = "lower_wins" in analysis["outcome"]
    when = visit_words(analysis)
    first, *fallbacks = (_STRUCTURES[name] for name in model.get("covariance", ["unstructured"]))
    return text.format(
        column=column + when,
        covariance=f"{first} covariance" + "".join(f", or failing that {other} one" for other in fallbacks),
        response=(f"{column} = {event}" if (event := analysis["outcome"].get("event", "1")) else column) + when,
        exposure=analysis["outcome"].get("exposure"),
        higher=f"{column} nearer to {levels[-1]}" if levels else f"{'lower' if lower_wins else 'higher'} {column}",
        above="below" if lower_wins else "above",
        event=event_words(analysis),
        horizon=horizon_words(analysis),
        marginal=ratio_kind(analysis),
        better="a better" if "better" in analysis["outcome"] else "a higher",
        curve="Aalen and Johansen's method" if analysis["outcome"]["competing"] else "the Kaplan-Meier method",
        regression="modified " * is_modified_poisson(analysis) + _REGRESSIONS[model.get("family", "")],
        predictors=in_words(["arm", *analysis["missing"].get("model_covariates", model["covariates"])]),
    )


def margin_words(analysis: Section) -> str:
    margin = analysis["inference"]["margin"]
    measure = measure_of(analysis)
    if "lower_wins" in analysis["outcome"]:
        shown, written = (math.exp(margin), math.exp(-margin)) if measure.is_ratio else (margin, -margin)
        reading = f"the plan's {written:.4g}, read with a higher {analysis['outcome']['column']} winning"
        article = "an " if measure.is_of_benefit else "" if measure.is_ratio else "a "
        return f"{article}{measure.heading.lower()} of {shown:.4g} ({reading})"
    if measure.is_ratio:
        return f"a ratio of {math.exp(margin):.4g}"
    unit = f"({100 * margin:g} percentage points)" if measure.is_proportion else effect_unit(analysis)
    return f"a difference of {margin:g} {unit}".strip()


def better_side(analysis: Section) -> str | None:
    """Whether a higher or a lower effect is better, if the spec says."""
    if "better" not in analysis["outcome"]:
        return None
    more_is_better = analysis["outcome"]["better"] in ("higher", "longer")
    measure = measure_of(analysis)
    return "higher" if measure.is_of_benefit or more_is_better == measure.rises_with_outcome else "lower"


def estimand_words(spec: Section, analysis: Section, is_filtered: bool = False) -> str:
    """`is_filtered` says that `data.where` left some of the randomized patients out."""
    pairs = analysis.get("platform", {}).get("comparisons")
    versus = (
        in_words(f"{arm} against {reference}" for arm, reference in pairs)
        if pairs
        else f"{in_words(spec['arms'][1:])} against {spec['arms'][0]}"
    )
    who = "all patients who could have been given either arm" if "platform" in analysis else "all randomized patients"
    if analysis.get("platform", {}).get("population") == "common":
        who = "all patients who could have been given every one of these arms"
    if is_filtered:
        who = who.replace("all randomized patients", "all patients").replace("all patients", "the data's patients")
    subset = []
    for name, values in analysis["subset"].items():
        if "platform" in analysis and label_key(name) == label_key(spec["data"]["substudy"]):
            who = f"the patients randomized into sub-study {' or '.join(values)}, and not the whole platform's"
        else:
            subset.append(f"{name} = {' or '.join(values)}")
    effect = filled_in(measure_of(analysis).words, analysis)
    if measure_of(analysis).is_ratio and conditioned_on(analysis):
        effect += f", given {in_words(conditioned_on(analysis))}"
    if analysis["outcome"]["competing"]:
        effect += f", with {competing_words(analysis)} as a competing event"
    rows = f" ({_row_words(analysis)})" if analysis["outcome"]["where"] else ""
    times = ""
    if outcome_type_of(analysis).is_censored:
        outcome = analysis["outcome"]
        source = f"{outcome.get('time_label', 'the column ' + outcome['column'])}{rows}"
        times = f"Times, from {source}, are in {outcome['unit']}." if "unit" in outcome else f"Times are from {source}."
    else:
        effect += rows
    who += f" with {in_words(subset)}" if subset else ""
    sentences = (f"The estimand is {effect}, for {versus}, among {who}.", times, intercurrent_words(analysis))
    return " ".join(filter(None, sentences))


def estimator_words(analysis: Section) -> str:
    model = analysis["working_model"]
    estimator = estimator_of(analysis)
    adjusts = terms_of(analysis) and estimator.adjusts
    if estimator.words_unadjusted and not has_covariates(analysis) and "calibrate" not in model:
        return estimator.words_unadjusted
    words = f"It is {'estimated' if estimator.gives_effect else 'tested'} by {filled_in(estimator.words, analysis)}"
    if estimator.is_conditional and measure_of(analysis).needs_exposure:
        words += f", with the logarithm of {analysis['outcome']['exposure']} as an offset"
    if adjusts:
        slopes = ", slopes by arm" if model["by_arm"] or "platform" in analysis else ""
        kind = (
            f" ({model['family'].replace('_', ' ')}, {model['link']} link{slopes})"
            if "family" in model and not estimator.is_conditional
            else ""
        )
        if "folds" in model:
            kind = (
                f" ({model['learner'].replace('_', ' ')}{' in each arm' if slopes else ''}, "
                f"cross-fitted in {model['folds']} folds)"
            )
        terms = in_words(model["covariates"])
        if estimator.uses_visits:
            slopes_of = ((model["covariates"], "at each visit"), (model["shared"], "with one slope for all visits"))
            terms = ", and for ".join(f"{in_words(names)} {how}" for names, how in slopes_of if names)
            kind = ""
        words += f", adjusting for {terms}{kind}"
    if estimator.models_missingness and (predictors := analysis["missing"].get("model_covariates")):
        words += f", with weights that depend on {in_words(predictors)}"
    if estimator.uses_visits and model["by_arm"]:
        words += ", with a model of its own for each arm"
    if "calibrate" in model:
        words += ", with joint calibration on the strata and every arm's predictions"
    if model["stratify"]:
        words += f", stratified by {in_words(model['stratify'])}"
    if chosen := analysis.get("platform", {}).get("substudies"):
        words += f", with outcomes from {'its own sub-study' if chosen == ['own'] else in_words(chosen)} only"
    return words + "."
