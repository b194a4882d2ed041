"""Each analysis of a spec, with overrides applied, defaults filled in and combinations checked."""

from dataclasses import dataclass
from typing import Any

from carcli import limits
from carcli.errors import KeyPath, SpecError, listed, not_an_arm
from carcli.spec.labels import find_label
from carcli.spec.models import VARIANCES, Analysis, Inference, Missing, Outcome, Platform, Spec, Stages, WorkingModel

PLATFORM_ESTIMATORS = ("naive", "ipw", "sipw", "aipw", "saipw", "post_stratified", "adjusted_post_stratified")
UNADJUSTED_FORM = {"aipw": "ipw", "saipw": "sipw", "adjusted_post_stratified": "post_stratified"}
_MEASURES = {  # the first is the default
    "continuous": ("difference", "log_risk_ratio"),
    "binary": ("difference", "log_risk_ratio", "log_odds_ratio"),
    "count": ("difference", "log_risk_ratio"),
    "time_to_event": ("log_hazard_ratio", "rmst_difference", "survival_difference"),
}
_FAMILY = {"continuous": "gaussian", "binary": "binomial", "count": "poisson", "time_to_event": "gaussian"}
_LINKS = {  # the first is the default
    "gaussian": ("identity", "log"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity"),
    "negative_binomial": ("log", "identity"),
    "gamma": ("log", "identity"),
}
CANONICAL = (("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"))


@dataclass(frozen=True)
class Plan:
    name: str
    column: str
    outcome: Outcome
    model: WorkingModel
    family: str
    link: str
    measure: str
    horizon: float | None
    estimator: str
    missing: Missing
    subset: dict[str, tuple[str, ...]]
    inference: Inference
    sides: int
    alpha: float
    platform: Platform
    pairs: tuple[tuple[int, int], ...]  # a platform's (arm, reference) comparisons

    def key(self, *path: str | int) -> KeyPath:
        return ("analyses", self.name, *path)

    @property
    def direction(self) -> int:
        """+1 if a larger effect is better. A longer time means a smaller hazard ratio."""
        return (1 if self.outcome.better == "higher" else -1) * (-1 if self.measure == "log_hazard_ratio" else 1)

    @property
    def deciding(self) -> int:
        """The position of the deciding variance along the variance axis."""
        return VARIANCES.index(self.inference.variance)

    def compared(self, arms: int) -> tuple[tuple[int, int], ...]:
        """The (arm, reference) pairs, in a platform or not."""
        return self.pairs or _against_control(arms)

    @property
    def tail(self) -> float:
        """The probability beyond each end of an interval."""
        return self.alpha / self.sides

    @property
    def is_survival(self) -> bool:
        return self.outcome.type == "time_to_event"

    def settings(self) -> dict[str, Any]:
        """This analysis as it would be written in full in a spec."""
        glm = {} if self.is_survival else {"family": self.family, "link": self.link}
        sections = {
            "outcome": self.outcome,
            "working_model": self.model.model_copy(update=glm),
            "missing": self.missing,
            "inference": self.inference.model_copy(update={"sides": self.sides, "alpha": self.alpha}),
            **({"platform": self.platform} if self.pairs else {}),
        }
        return {
            "estimand": {"measure": self.measure, **({"horizon": self.horizon} if self.horizon else {})},
            "estimator": self.estimator,
            "subset": {column: list(values) for column, values in self.subset.items()},
            **{name: section.model_dump(mode="json", exclude_none=True) for name, section in sections.items()},
        }


def resolve_plans(spec: Spec, is_platform: bool) -> list[Plan]:
    if spec.stages:
        _check_stages(spec, spec.stages, is_platform)
    shared = spec.model_dump(include=set(Analysis.model_fields), exclude_unset=True)
    plans = []
    for name, overrides in (spec.analyses or {"primary": None}).items():
        own = overrides.model_dump(exclude_unset=True) if overrides else {}
        try:
            plans.append(_resolve(name, Analysis.model_validate(_override(shared, own)), spec, is_platform))
        except SpecError as error:
            raise SpecError(("analyses", name, *error.key), error.problem) from None
    return plans


def resolved_spec(spec: Spec, design: dict[str, Any], plans: list[Plan]) -> dict[str, Any]:
    """The spec with every default written out. It is itself a valid spec."""
    content = spec.model_dump(
        mode="json", exclude_none=True, exclude={*Analysis.model_fields, "analyses", "simulation"}
    )
    return (
        content | {"design": design} | ({"analyses": {plan.name: plan.settings() for plan in plans}} if plans else {})
    )


def _override(shared: dict[str, Any], own: dict[str, Any], section: str = "") -> dict[str, Any]:
    """Key by key. An empty value clears the shared one."""
    if section == "outcome" and own.keys() & {"event_column", "censor_column"}:
        shared = {key: value for key, value in shared.items() if key not in ("event_column", "censor_column")}
    if section == "estimand" and own.get("measure") not in (None, "rmst_difference", "survival_difference"):
        shared = {}
    merged = dict(shared)
    for key, value in own.items():
        both = value and isinstance(value, dict) and isinstance(shared.get(key), dict)
        merged[key] = _override(shared[key], value, key) if both else value
    return merged


def _resolve(name: str, analysis: Analysis, spec: Spec, is_platform: bool) -> Plan:
    outcome, model = analysis.outcome, analysis.working_model
    if outcome.column is None or outcome.type is None:
        raise SpecError(("outcome",), "needs a column and a type, for example: outcome: {column: y, type: binary}")
    measure = _choice(analysis.estimand.measure, _MEASURES[outcome.type], ("estimand",), f"a {outcome.type} outcome")
    family = model.family or _FAMILY[outcome.type]
    sides = analysis.inference.sides or (1 if spec.stages else 2)
    plan = Plan(
        name=name,
        column=outcome.column,
        outcome=outcome,
        model=model,
        family=family,
        link=_choice(model.link, _LINKS[family], ("working_model", "link"), f"the {family} family"),
        measure=measure,
        horizon=analysis.estimand.horizon,
        estimator=_estimator(analysis, measure, is_platform),
        missing=analysis.missing,
        subset=analysis.subset,
        inference=analysis.inference,
        sides=sides,
        alpha=analysis.inference.alpha or 0.025 * sides,
        platform=analysis.platform,
        pairs=_pairs(analysis.platform, spec.arms) if is_platform else (),
    )
    for broken, key, problem in _rules(plan, spec):
        if broken:
            raise SpecError(tuple(key.split(".")), problem)
    return plan


def _choice(given: str | None, allowed: tuple[str, ...], key: KeyPath, context: str) -> str:
    if given is not None and given not in allowed:
        raise SpecError(key, f"{given} does not suit {context}. Use one of {listed(allowed)}.")
    return given or allowed[0]


def _estimator(analysis: Analysis, measure: str, is_platform: bool) -> str:
    given, key = analysis.estimator, ("estimator",)
    if analysis.outcome.type == "time_to_event":
        if is_platform:
            raise SpecError(("outcome", "type"), "a platform trial takes continuous, binary or count outcomes.")
        allowed = ("logrank", "cox_score") if measure == "log_hazard_ratio" else ("kaplan_meier",)
        return _choice(given, allowed, key, f"the estimand {measure}")
    if is_platform:
        return _choice(given or "saipw", PLATFORM_ESTIMATORS, key, "a platform design")
    return _choice(given, ("standardized", "dr_wls"), key, f"a {analysis.outcome.type} outcome outside a platform")


def _pairs(platform: Platform, arms: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    pairs: list[tuple[int, int]] = []
    for index, names in enumerate(platform.comparisons):
        key = ("platform", "comparisons", index)
        arm, reference = (find_label(name, arms) for name in names)
        if arm is None or reference is None:
            stray = names[arm is not None]
            raise SpecError(key, not_an_arm(stray, arms))
        if arm == reference or {(arm, reference), (reference, arm)} & set(pairs):
            raise SpecError(key, "must be a pair of two different arms that is not listed already.")
        pairs.append((arm, reference))
    return tuple(pairs) or _against_control(len(arms))


def _against_control(arms: int) -> tuple[tuple[int, int], ...]:
    return tuple((arm, 0) for arm in range(1, arms))


def _rules(plan: Plan, spec: Spec) -> list[tuple[object, str, str]]:
    """(Is it broken, the key to blame, the message) for each rule that spans keys."""
    outcome, model, inference, platform, estimator = (
        plan.outcome,
        plan.model,
        plan.inference,
        plan.platform,
        plan.estimator,
    )
    needs_horizon = plan.measure in ("rmst_difference", "survival_difference")
    outcome_columns = {plan.column, spec.data.arm}
    if plan.is_survival:
        outcome_columns |= {outcome.event_column or "", outcome.censor_column or ""}
    terms = (*model.covariates, *model.stratify, *(plan.missing.model_covariates or ()), *platform.post_strata)
    used = {part.strip().casefold() for term in terms for part in term.split(":")}
    uses_post_strata = platform.calibrate or estimator.endswith("post_stratified")
    return [
        (
            needs_horizon and not plan.horizon,
            "estimand",
            f"needs a horizon, as in {{measure: {plan.measure}, horizon: 365}}.",
        ),
        (plan.horizon and not needs_horizon, "estimand.horizon", f"has no meaning for {plan.measure}. Remove it."),
        (
            plan.is_survival and bool(outcome.event_column) == bool(outcome.censor_column),
            "outcome",
            "a time to event needs either event_column or censor_column.",
        ),
        (
            plan.is_survival and outcome.censor_column and outcome.event not in (None, "0"),
            "outcome.event",
            "in a censor_column the event is always 0. Remove this, or use event_column.",
        ),
        (
            used & {column.casefold() for column in outcome_columns},
            "working_model.covariates",
            "the outcome and the arm cannot be covariates. Use baseline columns, and by_arm for separate slopes.",
        ),
        (
            model.stratify and estimator not in ("logrank", "cox_score"),
            "working_model.stratify",
            f"is for logrank and cox_score. With {estimator}, list these columns as covariates.",
        ),
        (
            plan.is_survival and (model.family or model.link),
            "working_model",
            "family and link have no meaning for a time to event. Remove them.",
        ),
        (
            estimator == "dr_wls" and (plan.family, plan.link) not in CANONICAL,
            "working_model",
            "dr_wls is doubly robust only under a canonical link. "
            "Use gaussian, binomial or poisson with the default link.",
        ),
        (
            estimator == "cox_score" and inference.margin,
            "inference.margin",
            "cox_score gives no estimate to hold against a margin. Use logrank.",
        ),
        (
            estimator == "cox_score" and spec.stages and spec.stages.select == "max_estimate",
            "estimator",
            "cox_score gives no estimate to select by. Use stages.select: max_z.",
        ),
        (
            spec.stages and plan.sides == 2,
            "inference.sides",
            "a trial with stages is tested one-sided. Remove this key.",
        ),
        (
            inference.rerandomizations and spec.stages,
            "inference.rerandomizations",
            "the re-randomization test is for single-stage trials. Remove this key.",
        ),
        (
            inference.rerandomizations and inference.margin,
            "inference.rerandomizations",
            "the re-randomization test is of no effect at all, so it takes no margin. Remove one of the two.",
        ),
        (
            not isinstance(inference.bootstrap.pmf, str) and not inference.bootstrap.pmf.path,
            "inference.bootstrap.pmf",
            "needs a path, as in {path: more_patients.csv}.",
        ),
        (not plan.pairs and platform != Platform(), "platform", "is for design.method: platform. Remove it."),
        (
            platform.calibrate and estimator not in ("aipw", "saipw"),
            "platform.calibrate",
            f"is for aipw and saipw, not {estimator}. Set it in those analyses only.",
        ),
        (
            platform.post_strata and not uses_post_strata,
            "platform.post_strata",
            f"is for the post-stratified estimators and for calibrate, not {estimator}. Set it in those analyses only.",
        ),
    ]


def _check_stages(spec: Spec, stages: Stages, is_platform: bool) -> None:
    if is_platform:
        raise SpecError(("stages",), "cannot be combined with a platform design. Remove one of the two.")
    if len(spec.arms) > limits.SEAMLESS_ARMS:
        raise SpecError(("arms",), f"a trial with stages may have at most {limits.SEAMLESS_ARMS} arms.")
    if stages.keep >= len(spec.arms):
        raise SpecError(("stages", "keep"), f"must be from 1 to {len(spec.arms) - 1}, the number of experimental arms.")
    if stages.combination == "inverse_normal" and not (stages.sizes or stages.weights):
        raise SpecError(("stages", "combination"), "inverse_normal needs the planned sizes, or weights. Add either.")
    if stages.combination == "fisher" and stages.weights:
        raise SpecError(("stages", "weights"), "are for combination: inverse_normal. Set that, or remove them.")
