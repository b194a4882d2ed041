"""A resolved spec in words: the design, the estimand and the estimator."""

import math
from collections.abc import Collection

from carcli.output.formats import in_words
from carcli.output.shown import ShownPlan
from carcli.spec.scheme import MINIMIZATION, whole_ratio
from carcli.spec.sections.design import Design
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_order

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


def design_words(spec: Spec, design: Design | None = None, assumed: Collection[str] = ()) -> str:
    """A phrase that describes the spec's design, or another. `assumed` names the settings left to defaults."""
    design = design or spec.design
    method = str(design.method)
    ratio = whole_ratio(design.ratio) if design.ratio else ()
    factors = [stratum.column for stratum in spec.strata]
    words = DESIGNS[method]
    if method == "strpb":
        sizes = " or ".join(map(str, design.block_sizes or [2 * sum(ratio)]))
        words += f" (of an assumed size of {sizes})" if "block_sizes" in assumed else f" of {sizes}"
    if method in MINIMIZATION:
        words += f" (p = {design.p:g}{' is assumed' if 'p' in assumed else ''})"
    if factors and method != "cr":
        link = {"ps": "on", "hh": "on", "platform": "for each combination of"}.get(method, "within strata of")
        words += f" {link} {in_words(factors)}"
    if measured := [measurement.column for measurement in design.continuous]:
        words += f"{', and' if factors else ''} on the mean and spread of {in_words(measured)}"
    return words + (f", in the ratio {':'.join(map(str, ratio))}" if ratio else "")


def has_covariates(plan: ShownPlan) -> bool:
    """Whether the working model, or the model for being observed, has any covariate."""
    estimator = plan.estimator
    of_missingness = estimator.models_missingness and plan.missing.model_covariates
    return bool((estimator.adjusts and plan.terms) or of_missingness)


def is_modified_poisson(plan: ShownPlan) -> bool:
    """Whether a Poisson regression is fitted to an outcome that is not a count."""
    is_poisson = plan.estimator.name == "regression" and plan.model.family == "poisson"
    return is_poisson and plan.outcome.type != "count"


def conditioned_on(plan: ShownPlan) -> list[str]:
    """The covariates and strata on which the effect is conditional."""
    estimator = plan.estimator
    covariates = plan.terms if estimator.is_conditional and estimator.adjusts else ()
    return [*covariates, *plan.model.stratify]


def ratio_kind(plan: ShownPlan) -> str:
    """Whether a ratio is "marginal" or "conditional", with "cause-specific" if events compete."""
    kind = "conditional" if conditioned_on(plan) else "marginal"
    return f"{kind} cause-specific" if plan.outcome.competing else kind


def effect_name(plan: ShownPlan) -> str:
    """The effect's name in a sentence. A ratio's says whether it is marginal or conditional."""
    measure = plan.measure
    has_kind = measure.is_ratio and not measure.compares_ranks
    return f"{ratio_kind(plan)} {measure_name(plan)}" if has_kind else measure_name(plan)


def measure_name(plan: ShownPlan) -> str:
    """The measure's name in lower case, with its horizon if it has one."""
    return plan.measure.heading.lower().format(horizon=horizon_words(plan))


def time_words(plan: ShownPlan, time: float) -> str:
    """A time with the outcome's unit, or as in "time 12" if the spec gives no unit."""
    if unit := plan.outcome.unit:
        return f"{time:g} {unit.removesuffix('s') if time == 1 else unit}"
    return f"time {time:g}"


def horizon_words(plan: ShownPlan) -> str:
    """The estimand's horizon, with its unit."""
    return time_words(plan, plan.horizon or 0)


def effect_unit(plan: ShownPlan) -> str:
    """The unit of time for a difference in restricted means, and nothing for any other effect."""
    measure = plan.measure
    return (plan.outcome.unit or "") if measure.needs_horizon and not measure.is_proportion else ""


def event_condition(plan: ShownPlan) -> str:
    """The condition on the data that marks an event, such as "status = 1"."""
    outcome = plan.outcome
    if outcome.event_column:
        return f"{outcome.event_column} = {outcome.event or '1'}"
    return f"{outcome.censor_column} = 0"


def event_words(plan: ShownPlan) -> str:
    """The event's label, or else the condition that marks it, with the endpoint if the plan names one."""
    endpoint = _row_words(plan) or plan.time_label
    return plan.event_label or f"the event {event_condition(plan)}" + (f" in {endpoint}" if endpoint else "")


def competing_words(plan: ShownPlan) -> str:
    """The competing events, by their labels or by the values that mark them."""
    outcome = plan.outcome
    labels = plan.competing_labels
    return " or ".join(labels.get(value) or f"{outcome.event_column} = {value}" for value in outcome.competing)


def _row_words(plan: ShownPlan) -> str:
    rows = plan.outcome.where
    return in_words(f"{name} = {' or '.join(values)}" for name, values in rows.items()) if rows else ""


def test_name_of(plan: ShownPlan) -> str:
    """The name of the analysis's exact or score test, or nothing if it has neither."""
    return "Fisher's exact" if plan.inference.exact else plan.estimator.test_name


def score_decides(plan: ShownPlan) -> bool:
    """Whether that test decides, and not the Wald test of the effect."""
    return bool(test_name_of(plan)) and plan.estimator.score_decides and not plan.inference.margin


def is_coefficient(plan: ShownPlan) -> bool:
    """Whether the effect is an arm's coefficient in a model that is not linear, so that it may be infinite."""
    estimator = plan.estimator
    return estimator.is_conditional and not estimator.score_decides and not is_linear_regression(plan)


def is_linear_regression(plan: ShownPlan) -> bool:
    """Whether the effect is the arm's coefficient in a linear model."""
    return plan.estimator.name == "regression" and plan.model.family == "gaussian"


def visit_words(plan: ShownPlan) -> str:
    """A suffix such as " at week 12", if the spec names the visit that is analysed."""
    at = plan.outcome.at
    return f" at {'' if label_order(at)[0] else 'visit '}{at}" if at else ""


def intercurrent_words(plan: ShownPlan) -> str:
    """How missing outcomes are handled. An intercurrent event is mentioned only if the plan names one."""
    missing = plan.missing
    event = missing.first_visit_after and f"an intercurrent event (from the visit in {missing.first_visit_after})"
    if missing.outcome == "failure":
        either = f", or one after {event}," if missing.discard else ""
        return f"A missing outcome{either} counts as a failure."
    uses_visits = plan.estimator.uses_visits
    sentences = []
    if missing.discard:
        is_hypothetical = uses_visits and missing.assume == "mar"
        sentences.append(f"Outcomes after {event} are set aside{', as if it had not happened' * is_hypothetical}.")
    elif event and uses_visits:
        sentences.append(f"Every observed outcome counts, even after {event}.")
    if uses_visits:
        name, meaning = ASSUMPTIONS[missing.assume]
        sentences.append(f"After {'the event' if event else 'dropout'}, {meaning} ({name}).")
    return " ".join(sentences)


def filled_in(text: str, plan: ShownPlan) -> str:
    """A text from the catalog of outcomes and estimators, with this analysis's words in its placeholders."""
    model = plan.model
    column = plan.column
    levels = plan.outcome.levels
    when = visit_words(plan)
    event = "1" if plan.outcome.event is None else plan.outcome.event  # it is empty if the column's label says it all
    predictors = model.covariates if plan.missing.model_covariates is None else plan.missing.model_covariates
    first, *fallbacks = (_STRUCTURES[name] for name in model.covariance)
    return text.format(
        column=column + when,
        covariance=f"{first} covariance" + "".join(f", or failing that {other} one" for other in fallbacks),
        response=(f"{column} = {event}" if event else column) + when,
        exposure=plan.outcome.exposure,
        higher=f"{column} nearer to {levels[-1]}" if levels else f"{'lower' if plan.lower_wins else 'higher'} {column}",
        above="below" if plan.lower_wins else "above",
        event=event_words(plan),
        horizon=horizon_words(plan),
        marginal=ratio_kind(plan),
        better="a better" if plan.outcome.better else "a higher",
        curve="Aalen and Johansen's method" if plan.outcome.competing else "the Kaplan-Meier method",
        regression="modified " * is_modified_poisson(plan) + _REGRESSIONS[model.family or ""],
        predictors=in_words(["arm", *predictors]),
    )


def margin_words(plan: ShownPlan) -> str:
    """The margin on the reader's scale, as in "a ratio of 1.3"."""
    margin = plan.inference.margin
    measure = plan.measure
    if plan.lower_wins:
        shown, written = (math.exp(margin), math.exp(-margin)) if measure.is_ratio else (margin, -margin)
        reading = f"the plan's {written:.4g}, read with a higher {plan.column} winning"
        article = "an " if measure.is_of_benefit else "" if measure.is_ratio else "a "
        return f"{article}{measure.heading.lower()} of {shown:.4g} ({reading})"
    if measure.is_ratio:
        return f"a ratio of {math.exp(margin):.4g}"
    unit = f"({100 * margin:g} percentage points)" if measure.is_proportion else effect_unit(plan)
    return f"a difference of {margin:g} {unit}".strip()


def estimand_words(spec: Spec, plan: ShownPlan, is_filtered: bool = False) -> str:
    """The effect, the comparison, the population and the handling of intercurrent events, in sentences.

    `is_filtered` says that `data.where` left some of the randomized patients out.
    """
    pairs = plan.platform.comparisons or [(in_words(spec.arms[1:]), spec.arms[0])]
    versus = in_words(f"{arm} against {reference}" for arm, reference in pairs)
    who = "all patients who could have been given either arm" if plan.in_platform else "all randomized patients"
    if plan.platform.population == "common":
        who = "all patients who could have been given every one of these arms"
    if is_filtered:
        who = who.replace("all randomized patients", "all patients").replace("all patients", "the data's patients")
    subset = []
    for name, values in plan.subset.items():
        if name == plan.substudy_column:
            who = f"the patients randomized into sub-study {' or '.join(values)}, and not the whole platform's"
        else:
            subset.append(f"{name} = {' or '.join(values)}")
    effect = filled_in(plan.measure.words, plan)
    if plan.measure.is_ratio and conditioned_on(plan):
        effect += f", given {in_words(conditioned_on(plan))}"
    if plan.outcome.competing:
        effect += f", with {competing_words(plan)} as a competing event"
    rows = f" ({_row_words(plan)})" if plan.outcome.where else ""
    times = ""
    if plan.outcome_type.is_censored:
        outcome = plan.outcome
        source = (plan.time_label or f"the column {plan.column}") + rows
        times = f"Times, from {source}, are in {outcome.unit}." if outcome.unit else f"Times are from {source}."
    else:
        effect += rows
    who += f" with {in_words(subset)}" if subset else ""
    sentences = (f"The estimand is {effect}, for {versus}, among {who}.", times, intercurrent_words(plan))
    return " ".join(filter(None, sentences))


def estimator_words(plan: ShownPlan) -> str:
    """A sentence that names the estimator, its covariates and its strata."""
    model = plan.model
    estimator = plan.estimator
    adjusts = plan.terms and estimator.adjusts
    if estimator.words_unadjusted and not has_covariates(plan) and not model.calibrate:
        return estimator.words_unadjusted
    words = f"It is {'estimated' if estimator.gives_effect else 'tested'} by {filled_in(estimator.words, plan)}"
    if estimator.is_conditional and plan.measure.needs_exposure:
        words += f", with the logarithm of {plan.outcome.exposure} as an offset"
    if adjusts:
        slopes = ", slopes by arm" if model.by_arm or plan.in_platform else ""
        terms = in_words(model.covariates)
        if estimator.uses_visits:
            slopes_of = ((model.covariates, "at each visit"), (model.shared, "with one slope for all visits"))
            terms = ", and for ".join(f"{in_words(names)} {how}" for names, how in slopes_of if names)
        elif plan.has_learner:
            learner = model.learner.replace("_", " ") + (" in each arm" if slopes else "")
            terms += f" ({learner}, cross-fitted in {model.folds} folds)"
        elif model.family and not estimator.is_conditional:
            terms += f" ({model.family.replace('_', ' ')}, {model.link} link{slopes})"
        words += f", adjusting for {terms}"
    if estimator.models_missingness and (predictors := plan.missing.model_covariates):
        words += f", with weights that depend on {in_words(predictors)}"
    if estimator.uses_visits and model.by_arm:
        words += ", with a model of its own for each arm"
    if model.calibrate:
        words += ", with joint calibration on the strata and every arm's predictions"
    if model.stratify:
        words += f", stratified by {in_words(model.stratify)}"
    if chosen := plan.platform.substudies:
        words += f", with outcomes from {'its own sub-study' if chosen == ('own',) else in_words(chosen)} only"
    return words + "."


def better_words(plan: ShownPlan) -> str:
    """What counts as a benefit, as in "higher y"."""
    more, less = plan.outcome_type.benefits
    return filled_in(more if plan.outcome.better in ("higher", "longer") else less, plan)
