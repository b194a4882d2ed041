"""Which variance and which test statistic an analysis uses, for its methods section."""

from carcli.output.shown import ShownPlan
from carcli.output.words.estimand_words import (
    has_covariates,
    is_coefficient,
    is_linear_regression,
    is_modified_poisson,
    score_decides,
    test_name_of,
)


def variance_words(plan: ShownPlan, is_adaptive: bool) -> str:
    """What the standard errors rely on. They account for the randomization only if the design `is_adaptive`."""
    estimator = plan.estimator
    variance = plan.variance
    if plan.inference.exact:
        return ""
    if variance == "conventional" and is_modified_poisson(plan):
        return "Standard errors are the sandwich's, as in Zou's method. They treat assignments as independent."
    if variance == "conventional" and estimator.model_variance:
        has_slopes_by_arm = estimator.name == "mmrm" and plan.model.by_arm and plan.terms
        addition = " The variance that the covariates' mean brings through each arm's slopes is added."
        return estimator.model_variance + (addition if has_slopes_by_arm else "")
    has_model = has_covariates(plan) or estimator.uses_visits or (estimator.is_conditional and estimator.adjusts)
    words = "Standard errors " + ("do not rely on the working model, and " if has_model else "")
    credits_design = is_adaptive and variance != "conventional"
    return words + ("account for the randomization." if credits_design else "treat assignments as independent.")


def correction_words(plan: ShownPlan, is_adaptive: bool) -> str:
    """What the corrected variance adds. The sentences stand alone, so that a report need give them only once."""
    if plan.variance != "corrected" or plan.inference.exact:
        return ""
    return (
        f"The corrected variance allows for leverage{' and small strata' * is_adaptive}, and its tests for degrees of "
        "freedom. It is carcli's own combination of published parts, whose rule and reasons are in the manual's "
        "page docs/corrected.md."
    )


def statistic_words(plan: ShownPlan) -> str:
    """Which test decides, and how the interval relates to it."""
    estimator = plan.estimator
    variance = plan.variance
    if plan.inference.exact:
        return "Intervals are Fay, Proschan and Brittain's melded ones, made to agree with the test."
    if not estimator.gives_effect:
        return ""
    if score_decides(plan):
        interval = "inverts it" if variance == "corrected" else "is Wald's"
        return f"The {test_name_of(plan).replace('Log', 'log')} test decides, and the interval {interval}."
    if variance == "corrected" and is_coefficient(plan):
        return (
            "The test is the signed root of the likelihood ratio, scaled by the sandwich variance (Kent), and the "
            "interval inverts it, by profile likelihood."
        )
    if variance == "corrected" and _has_score_test(plan):
        return "The test is a score test, and the interval inverts it."
    if variance == "corrected":
        return "The test and the interval use Student's t, with a correction for skewness."
    if variance == "conventional" and (estimator.name == "mmrm" or is_linear_regression(plan)):
        return "The test and the interval use Student's t."
    return "The test and the interval are Wald's."


def is_held_to_exact_test(plan: ShownPlan) -> bool:
    """Whether a score test gives way to the exact one, if an arm has no events and that is the weaker."""
    inference = plan.inference
    if inference.variance != "corrected" or inference.exact or plan.in_platform or is_coefficient(plan):
        return False
    measure = plan.measure
    return plan.outcome_type.counts_events and measure.is_ratio and not measure.needs_horizon


def eventless_words(plan: ShownPlan) -> str:
    """Which test is the fallback if a ratio turns out to be 0 or infinite."""
    if is_held_to_exact_test(plan):
        fallback = "the exact conditional test decides if it is the weaker"
    elif not (is_coefficient(plan) and plan.outcome_type.counts_events):
        return ""
    elif plan.variance == "corrected":
        fallback = "the exact conditional test takes its place"
    else:
        fallback = "the weaker of the score test and the exact conditional test takes its place"
    lack = "no events, or only events" if plan.measure.scale == "logit" else "no events"
    return f"Should an arm have {lack}, {fallback}."


def _has_score_test(plan: ShownPlan) -> bool:
    """Whether the corrected variance comes with a score test for this estimand."""
    measure = plan.measure
    if plan.estimator.is_conditional:
        return plan.estimator.name == "mantel_haenszel" or measure.is_proportion
    return measure.is_proportion or measure.compares_ranks or (measure.is_ratio and plan.outcome_type.counts_events)
