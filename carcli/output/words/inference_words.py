"""Which variance and which test statistic an analysis uses, for its methods section."""

from carcli.output.words.estimand_words import (
    Section,
    estimator_of,
    has_covariates,
    is_coefficient,
    is_linear_regression,
    is_modified_poisson,
    measure_of,
    outcome_type_of,
    score_decides,
    terms_of,
    test_name_of,
)


def variance_words(analysis: Section, is_adaptive: bool) -> str:
    """Only a design that `is_adaptive` leaves anything for the variance to take credit for."""
    estimator = estimator_of(analysis)
    variance = analysis["inference"]["variance"]
    if analysis["inference"]["exact"]:
        return ""
    if variance == "conventional" and is_modified_poisson(analysis):
        return "Standard errors are the sandwich's, as in Zou's method. They treat assignments as independent."
    if variance == "conventional" and estimator.model_variance:
        has_slopes_by_arm = estimator.name == "mmrm" and analysis["working_model"]["by_arm"] and terms_of(analysis)
        addition = " The variance that the covariates' mean brings through each arm's slopes is added."
        return estimator.model_variance + (addition if has_slopes_by_arm else "")
    has_model = has_covariates(analysis) or estimator.uses_visits or (estimator.is_conditional and estimator.adjusts)
    words = "Standard errors " + ("do not rely on the working model, and " if has_model else "")
    credits_design = is_adaptive and variance != "conventional"
    return words + ("account for the randomization." if credits_design else "treat assignments as independent.")


def correction_words(analysis: Section, is_adaptive: bool) -> str:
    """It stands alone, so that a methods section need say it only once."""
    if analysis["inference"]["variance"] != "corrected" or analysis["inference"]["exact"]:
        return ""
    return (
        f"The corrected variance allows for leverage{' and small strata' * is_adaptive}, and its tests for degrees of "
        "freedom. It is carcli's own combination of published parts, whose rule and reasons are in the manual's "
        "page docs/corrected.md."
    )


def statistic_words(analysis: Section) -> str:
    """The test that decides, and how the interval relates to it."""
    estimator = estimator_of(analysis)
    variance = analysis["inference"]["variance"]
    if analysis["inference"]["exact"]:
        return "Intervals are Fay, Proschan and Brittain's melded ones, made to agree with the test."
    if not estimator.gives_effect:
        return ""
    if score_decides(analysis):
        interval = "inverts it" if variance == "corrected" else "is Wald's"
        return f"The {test_name_of(analysis).replace('Log', 'log')} test decides, and the interval {interval}."
    if variance == "corrected" and is_coefficient(analysis):
        return (
            "The test is the signed root of the likelihood ratio, scaled by the sandwich variance (Kent), and the "
            "interval inverts it, by profile likelihood."
        )
    if variance == "corrected" and _has_score_test(analysis):
        return "The test is a score test, and the interval inverts it."
    if variance == "corrected":
        return "The test and the interval use Student's t, with a correction for skewness."
    if variance == "conventional" and (estimator.name == "mmrm" or is_linear_regression(analysis)):
        return "The test and the interval use Student's t."
    return "The test and the interval are Wald's."


def is_held_to_exact_test(analysis: Section) -> bool:
    """Whether a score test gives way to the exact one, if an arm has no events and that is the weaker."""
    inference = analysis["inference"]
    if inference["variance"] != "corrected" or inference["exact"] or "platform" in analysis or is_coefficient(analysis):
        return False
    measure = measure_of(analysis)
    return outcome_type_of(analysis).counts_events and measure.is_ratio and not measure.needs_horizon


def eventless_words(analysis: Section) -> str:
    """What is done if a ratio turns out to be 0 or infinite."""
    if is_held_to_exact_test(analysis):
        stand_in = "the exact conditional test decides if it is the weaker"
    elif not (is_coefficient(analysis) and outcome_type_of(analysis).counts_events):
        return ""
    elif analysis["inference"]["variance"] == "corrected":
        stand_in = "the exact conditional test takes its place"
    else:
        stand_in = "the weaker of the score test and the exact conditional test takes its place"
    lack = "no events, or only events" if measure_of(analysis).scale == "logit" else "no events"
    return f"Should an arm have {lack}, {stand_in}."


def _has_score_test(analysis: Section) -> bool:
    """Under the corrected variance."""
    measure = measure_of(analysis)
    if estimator_of(analysis).is_conditional:
        return analysis["estimator"] == "mantel_haenszel"
    return (
        measure.is_proportion
        or measure.compares_ranks
        or (measure.is_ratio and outcome_type_of(analysis).counts_events)
    )
