"""The features and their levels, from the catalogue and the spec's schema, and which of them go together."""

from typing import get_args

from carcli.spec.catalog.estimators import ESTIMATORS
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, measures_by_name
from carcli.spec.sections.analysis import LEARNERS, Missing, Platform, Structure
from carcli.spec.sections.design import Design, Method
from carcli.spec.sections.stages import Stages

OPTIONS = {  # each with the estimators that accept it
    "by_arm": lambda estimator: not (estimator.is_conditional and estimator.adjusts),
    "stratify": lambda estimator: estimator.stratifies,
    "learner": lambda estimator: estimator.takes_learner,
    "calibrate": lambda estimator: estimator.calibrates_jointly,
    "calibrate_strata": lambda estimator: estimator.calibrates,
    "post_strata": lambda estimator: estimator.only_in_platform,
    "reference_based": lambda estimator: estimator.imputes,
    "exact": lambda estimator: estimator.name == "standardized",
}
METHOD = ("outcome", "measure", "estimator")


def features():
    """Beyond the method, the first level of each suits every other. A platform's estimators also need their design."""
    return {
        "outcome": list(OUTCOME_TYPES),
        "measure": list(measures_by_name()),
        "estimator": list(ESTIMATORS),
        "design": [*get_args(Method), "measured"],
        "interims": [None, "stages", "select_on", "looks"],
        "direction": ["higher", "lower", "two-sided"],
        "subset": [None, "baseline", "substudy"],
        "substudies": [None, "own", "A"],
        "ratio": [1, 2],
        **{key: [False, True] for key in ("covariates", "loss", "margin", "graph", "subgroups", *OPTIONS)},
    }


def choices():
    """Settings that are too many to pair: the cases to which one applies take its levels in turn."""

    def levels(section, key):
        return list(get_args(section.model_fields[key].annotation))

    def in_platform(case):
        return case["design"] == "platform"

    return {
        "side": (lambda case: case["margin"], ["harm", "benefit"]),
        "learner_name": (lambda case: case["learner"], list(LEARNERS)),
        "assume": (lambda case: case["reference_based"], [one for one in levels(Missing, "assume") if one != "mar"]),
        "covariance": (lambda case: declared(case)[2].uses_visits, list(get_args(Structure))),
        "intersection": (has_stages, levels(Stages, "intersection")),
        "combination": (has_stages, levels(Stages, "combination")),
        "select": (lambda case: has_stages(case) and declared(case)[2].gives_effect, levels(Stages, "select")),
        "efficacy": (lambda case: case["interims"] in ("stages", "looks"), ["obrien_fleming", "pocock", None]),
        "resize": (lambda case: case["interims"] == "stages", [False, False, True, False, True]),
        "propensity": (in_platform, levels(Design, "propensity")),
        "population": (lambda case: in_platform(case) and not case["substudies"], levels(Platform, "population")),
    }


def declared(case):
    """The catalogue's outcome type, measure and estimator. The measure may be another type's."""
    outcome = OUTCOME_TYPES[case["outcome"]]
    measures = measures_by_name() | {measure.name: measure for measure in outcome.measures}
    return outcome, measures[case["measure"]], ESTIMATORS[case["estimator"]]


def plain_cases():
    """One for each estimator with each estimand that it declares, and nothing else."""
    firsts = {feature: levels[0] for feature, levels in features().items()}
    return [
        firsts
        | {"outcome": outcome.name, "measure": measure.name, "estimator": estimator.name}
        | ({"design": "platform"} if estimator.only_in_platform else {})
        for estimator in ESTIMATORS.values()
        for outcome in OUTCOME_TYPES.values()
        for measure in outcome.measures
        if _suits(outcome, measure, estimator)
    ]


def _suits(outcome, measure, estimator):
    return measure in outcome.measures and measure.name in estimator.measures and outcome.name in estimator.outcomes


def has_stages(case):
    return case["interims"] in ("stages", "select_on")


def is_allowed(case):
    """By the catalogue and the manual. It does not call carcli's own rules, which are held to it."""
    outcome, measure, estimator = declared(case)
    in_platform = case["design"] == "platform"
    return (
        _suits(outcome, measure, estimator)
        and estimator.suits_design(in_platform)
        and all(accepts(estimator) for option, accepts in OPTIONS.items() if case[option])
        and not (case["interims"] if in_platform else case["substudies"] or case["subset"] == "substudy")
        and (estimator.gives_effect or not case["margin"])
        and not (case["reference_based"] and (case["by_arm"] or case["interims"]))
        and not (case["exact"] and outcome.name != "binary")
        and not (case["exact"] and case["interims"] and case["direction"] == "two-sided")
        and not (case["exact"] and any(case[other] for other in ("covariates", "learner", "calibrate", "margin")))
    )


def has_known_truth(case):
    """The naive estimator is biased by design, and a reference-based effect is the complete data's only if it is 0."""
    return case["estimator"] != "naive" and not (case["reference_based"] and case["margin"])


def name_of(case):
    firsts = {feature: levels[0] for feature, levels in features().items() if feature not in METHOD}
    return ",".join(
        feature if level is True else f"{feature}={level}"
        for feature, level in case.items()
        if level and level != firsts.get(feature)
    )
