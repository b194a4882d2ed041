"""Each analysis of a spec, with overrides applied, defaults filled in and combinations checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

from carcli import limits
from carcli.errors import KeyPath, Notices, SpecError, listed, not_an_arm, quoted
from carcli.spec.labels import find_label, label_key
from carcli.spec.margins import margin_doubt, with_margin
from carcli.spec.models import VARIANCES, Analysis, Inference, Missing, Outcome, Platform, Spec, Stages, WorkingModel
from carcli.spec.syntax import ancestors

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
    substudy_column: str | None  # the key of `subset`, if any, that chooses a platform's sub-studies
    has_stages: bool

    def key(self, *path: str | int) -> KeyPath:
        return ("analyses", self.name, *path)

    @property
    def direction(self) -> int:
        """+1 if a larger effect is better. A longer time means a smaller hazard ratio."""
        more_is_better = self.outcome.better not in ("lower", "shorter")
        return 1 if more_is_better != (self.measure == "log_hazard_ratio") else -1

    @property
    def baseline_subset(self) -> dict[str, tuple[str, ...]]:
        """The conditions of `subset` on who the patients are, as opposed to where they were randomized."""
        return {name: values for name, values in self.subset.items() if name != self.substudy_column}

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        status = (self.outcome.event_column or self.outcome.censor_column) if self.is_survival else None
        return (self.column, status) if status else (self.column,)

    @property
    def subset_substudies(self) -> tuple[str, ...]:
        return self.subset[self.substudy_column] if self.substudy_column else ()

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


def resolve_plans(spec: Spec, is_platform: bool, notices: Notices) -> list[Plan]:
    if spec.stages:
        _check_stages(spec, spec.stages, is_platform)
    if is_platform and label_key(spec.data.substudy) in map(label_key, spec.data.where):
        problem = "would leave the probabilities of the whole platform in use. Choose sub-studies with subset instead."
        raise SpecError(("data", "where"), f"choosing rows by {quoted(spec.data.substudy)} {problem}")
    shared = spec.model_dump(include=set(Analysis.model_fields), exclude_unset=True)
    plans = []
    for name, overrides in (spec.analyses or {"primary": None}).items():
        own = overrides.model_dump(exclude_unset=True) if overrides else {}
        try:
            plan = _resolve(name, Analysis.model_validate(_override(shared, own)), spec, is_platform)
        except SpecError as error:
            raise SpecError(("analyses", name, *error.key), error.problem) from None
        doubts = {
            "direction_unclear": _direction_doubt(plan, spec, own),
            "margin_scale": _margin_doubt(plan, spec, own),
        }
        for code, doubt in doubts.items():
            if doubt:
                notices.add(code, f"In analysis {quoted(name)}: {doubt}")
        plans.append(_with_direction(plan, is_unclear=bool(doubts["direction_unclear"])))
    return plans


def _direction_doubt(plan: Plan, spec: Spec, own: dict[str, Any]) -> str | None:
    better = plan.outcome.better
    if plan.is_survival and better == "lower":
        return (
            "better: lower could mean a lower hazard or a shorter time. "
            f"{'A shorter time was taken. ' if plan.sides == 1 else ''}Write better: longer or better: shorter."
        )
    is_inherited = better and "better" not in own.get("outcome", {})
    if (
        is_inherited
        and spec.outcome.type not in (None, plan.outcome.type)
        and spec.outcome.column not in (None, plan.column)
    ):
        return (
            f"better: {better} is inherited from {quoted(spec.outcome.column)}, another kind of outcome. "
            f"Say which way is better for {quoted(plan.column)}."
        )
    return None


def _with_direction(plan: Plan, is_unclear: bool) -> Plan:
    """A one-sided test needs a direction. A two-sided one is better left without than given a doubtful one."""
    better = plan.outcome.better
    if plan.sides == 1:
        better = better or "higher"
    elif is_unclear:
        better = None
    return replace(plan, outcome=plan.outcome.model_copy(update={"better": better}))


def _margin_doubt(plan: Plan, spec: Spec, own: dict[str, Any]) -> str | None:
    is_inherited = plan.inference.margin and not own.get("inference", {}).keys() & {"margin", "margin_ratio"}
    if is_inherited and spec.outcome.type and spec.outcome.column:
        shared_measure = spec.estimand.measure or _MEASURES[spec.outcome.type][0]
        if (shared_measure, spec.outcome.type) != (plan.measure, plan.outcome.type):
            return (
                f"the margin is inherited from an analysis on another scale ({shared_measure} of "
                f"{quoted(spec.outcome.column)}). Give this analysis its own, or margin: 0."
            )
    return margin_doubt(plan.inference, plan.measure, _largest_difference(plan.outcome, plan.measure, plan.horizon))


def _largest_difference(outcome: Outcome, measure: str, horizon: float | None) -> float:
    if measure == "survival_difference" or (measure, outcome.type) == ("difference", "binary"):
        return 1
    return horizon if measure == "rmst_difference" and horizon else math.inf


def resolved_spec(spec: Spec, design: dict[str, Any], plans: list[Plan]) -> dict[str, Any]:
    """The spec with every default written out. It is itself a valid spec."""
    content = spec.model_dump(
        mode="json", exclude_none=True, exclude={*Analysis.model_fields, "analyses", "simulation"}
    )
    ratio = design.get("ratio", ())
    if spec.stages and spec.design.block_sizes is None and any(math.gcd(ratio[0], share) > 1 for share in ratio[1:]):
        # Written out, the size would carry over to stage 2, where the default is smaller once the ratio is reduced.
        design = {key: value for key, value in design.items() if key != "block_sizes"}
    return (
        content | {"design": design} | ({"analyses": {plan.name: plan.settings() for plan in plans}} if plans else {})
    )


def _override(shared: dict[str, Any], own: dict[str, Any], section: str = "") -> dict[str, Any]:
    """Key by key. An empty value clears the shared one."""
    if section == "outcome" and own.keys() & {"event_column", "censor_column"}:
        shared = {key: value for key, value in shared.items() if key not in ("event_column", "censor_column")}
    if section == "inference" and own.keys() & {"margin", "margin_ratio"}:
        shared = {key: value for key, value in shared.items() if key not in ("margin", "margin_ratio")}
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
    substudy_column = next(
        (name for name in analysis.subset if is_platform and label_key(name) == label_key(spec.data.substudy)), None
    )
    largest_difference = _largest_difference(outcome, measure, analysis.estimand.horizon)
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
        inference=with_margin(analysis.inference, measure, largest_difference),
        sides=sides,
        alpha=analysis.inference.alpha or 0.025 * sides,
        platform=analysis.platform,
        pairs=_pairs(analysis, spec, analysis.subset.get(substudy_column or "", ())) if is_platform else (),
        substudy_column=substudy_column,
        has_stages=spec.stages is not None,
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


def _pairs(analysis: Analysis, spec: Spec, within: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    """By default, each arm that the chosen sub-studies hold against the control."""
    platform, arms = analysis.platform, spec.arms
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
    chosen = within or platform.substudies
    studies = [own for name, own in spec.design.substudies.items() if find_label(name, chosen) is not None]
    held = {find_label(arm, arms) for study in studies for arm in study}
    default = _against_control(len(arms))
    return tuple(pairs) or tuple(pair for pair in default if pair[0] in held) or default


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
    outcome_columns = {*plan.outcome_columns, spec.data.arm}
    terms = (*model.covariates, *model.stratify, *(plan.missing.model_covariates or ()), *platform.post_strata)
    used = {key for term in terms for part in term.split(":") for key in ancestors(part.strip(), spec.derive)}
    chosen_by = {key for name in plan.baseline_subset for key in ancestors(name, spec.derive)}
    substudy = label_key(spec.data.substudy)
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
            used & set(map(label_key, outcome_columns)),
            "working_model.covariates",
            "the outcome and the arm cannot be covariates, nor can what is derived from them. "
            "Use baseline columns, and by_arm for separate slopes.",
        ),
        (
            outcome.better in ("longer", "shorter") and not plan.is_survival,
            "outcome.better",
            f"{outcome.better} is for a time to event. For {quoted(plan.column)}, write higher or lower.",
        ),
        (
            plan.pairs and spec.design.substudies and substudy in used and len(plan.subset_substudies) != 1,
            "working_model.covariates",
            "the sub-study is drawn at randomization and reveals the arm, so adjusting for it biases the estimate. "
            "Adjust for the strata instead.",
        ),
        (
            plan.pairs and chosen_by & {substudy, label_key(spec.data.arm)},
            "subset",
            "depends on the randomization, which changes the probabilities. "
            f"List sub-studies directly, as in {{{spec.data.substudy}: A}}, and choose arms in platform.comparisons.",
        ),
        (
            plan.substudy_column and not spec.design.substudies,
            "subset",
            "chooses sub-studies, whose probabilities are not known. Give the design with design.substudies.",
        ),
        (
            plan.substudy_column and inference.rerandomizations,
            "inference.rerandomizations",
            "would move patients in and out of the sub-studies that subset chooses. Remove one of the two.",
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
