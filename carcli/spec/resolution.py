"""From a spec to its plans, and back to a spec with the defaults written out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from carcli.errors import KeyPath, Notices, SpecError, listed, not_an_arm, quoted
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator, suited_to
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, Measure, OutcomeType, measures_by_name
from carcli.spec.checks import graph_rules, interim_rules, named_rules, plan_rules, visit_rules
from carcli.spec.checks.after_randomization import warn_of_later_columns
from carcli.spec.checks.doubts import direction_doubt, margin_doubt
from carcli.spec.checks.margins import with_margin
from carcli.spec.graph import analyses_in_graph
from carcli.spec.look_plans import with_own_looks
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import LEARNERS, Analysis, Outcome, WorkingModel
from carcli.spec.sections.data import Stratum
from carcli.spec.sections.looks import SCHEDULES
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label, label_key

_LINKS = {  # the first is the default
    "gaussian": ("identity", "log"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity"),
    "negative_binomial": ("log", "identity"),
    "gamma": ("log", "identity"),
}
_REPLACED_WHOLE = ("shifts", "efficacy", "futility", "dropout")
_FAMILY_OF_SCALE = {"identity": "gaussian", "log": "poisson", "logit": "binomial"}
_ALTERNATIVES = {
    "outcome": {"event_column", "censor_column"},
    "inference": {"margin", "margin_ratio"},
    "looks": set(SCHEDULES),
}


def resolve_plans(spec: Spec, is_platform: bool, notices: Notices) -> list[Plan]:
    """Makes a checked plan for each analysis, from the spec's shared settings and that analysis's overrides."""
    plan_rules.check_trial(spec, is_platform)
    interim_rules.check_trial(spec, is_platform)
    visit_rules.check_trial(spec)
    graph_rules.check_section(spec)
    shared = spec.model_dump(include=set(Analysis.model_fields), exclude_unset=True)
    in_graph = analyses_in_graph(spec) if spec.graph or spec.hierarchy else []
    plans: list[Plan] = []
    for name, overrides in (spec.analyses or {"primary": None}).items():
        written = overrides.model_dump(exclude_unset=True) if overrides else {}
        try:
            plan = resolve_plan(name, Analysis.model_validate(_override(shared, written)), spec, is_platform)
            plan_rules.check_plan(plan, spec)
            visit_rules.check_plan(plan, spec)
            named_rules.check_plan(plan)
        except SpecError as error:
            raise SpecError(("analyses", name, *error.key), error.problem) from None
        plan = with_own_looks(plan, plans[0] if plans else plan, written.get("looks") or {}, spec)
        needs_direction = _needs_direction(plan, name in in_graph)
        unclear = direction_doubt(plan, spec, written, needs_direction)
        plan = _with_direction(plan, unclear is not None, needs_direction)
        if doubt := margin_doubt(plan, spec, written, _shared_measure(spec)):
            notices.add("margin_scale", f"In analysis {quoted(name)}: {doubt}")
        if unclear:
            notices.add("direction_unclear", f"In analysis {quoted(name)}: {unclear}")
        if plan.outcome.earlier and not spec.data.visit:
            columns = (*plan.outcome.earlier, plan.column)
            plan = plan.at_visits(columns, columns)
        plans.append(replace(plan, inference=plan.turned_margin()))
    graph_rules.check_graph(spec, plans, notices)
    interim_rules.check_plans(plans, spec, notices)
    warn_of_later_columns(spec, plans, notices)
    return plans


def resolved_spec(spec: Spec, design: dict[str, Any], plans: list[Plan]) -> dict[str, Any]:
    """Writes out the spec with its defaults. The result is itself a valid spec, and gives the same results."""
    content = spec.model_dump(
        mode="json", exclude_none=True, exclude={*Analysis.model_fields, "analyses", "simulation"} - {"looks"}
    )
    ratio = design.get("ratio", ())
    if spec.stages and spec.design.block_sizes is None and any(math.gcd(ratio[0], share) > 1 for share in ratio[1:]):
        # Written out, the size would carry over to stage 2, where the default is smaller once the ratio is reduced.
        design = {key: value for key, value in design.items() if key != "block_sizes"}
    if spec.simulation and spec.simulation.n and not spec.stages:
        content["report"].setdefault("planned", spec.simulation.n[0])
    analyses = {"analyses": {plan.name: plan.settings() for plan in plans}} if plans else {}
    return content | {"design": design} | analyses


def _override(shared: dict[str, Any], written: dict[str, Any], section: str = "") -> dict[str, Any]:
    """Merges an analysis's settings into the shared ones, key by key.

    An empty value clears the shared one, and so does a key that is an alternative to it.
    """
    alternatives = _ALTERNATIVES.get(section, set())
    if written.keys() & alternatives:
        shared = {key: value for key, value in shared.items() if key not in alternatives}
    if section == "estimand" and written.get("measure") and not measures_by_name()[written["measure"]].needs_horizon:
        shared = {}
    merged = dict(shared)
    for key, value in written.items():
        are_sections = (
            value and key not in _REPLACED_WHOLE and isinstance(value, dict) and isinstance(shared.get(key), dict)
        )
        merged[key] = _override(shared[key], value, key) if are_sections else value
    return merged


def resolve_plan(name: str, analysis: Analysis, spec: Spec, is_platform: bool) -> Plan:
    """One analysis's plan, with its defaults filled in. It is not yet checked."""
    outcome = analysis.outcome
    model = analysis.working_model
    horizon = analysis.estimand.horizon
    if outcome.column is None or outcome.type is None:
        raise SpecError(("outcome",), "needs a column and a type, for example: outcome: {column: y, type: binary}")
    outcome_type = OUTCOME_TYPES[outcome.type]
    measure = _measure(analysis, outcome_type)
    estimator = _estimator(analysis.estimator, measure.name, outcome.type, is_platform)
    family = model.family or outcome_type.family or "gaussian"
    if estimator.name == "regression" and outcome_type.family:
        family = model.family or _FAMILY_OF_SCALE[measure.scale]
    if estimator.stratifies_by_design and "stratify" not in model.model_fields_set:
        model = model.model_copy(update={"stratify": tuple(stratum.column for stratum in spec.strata)})
    sides = analysis.inference.sides or (1 if spec.stages or spec.looks else 2)
    substudy_column = next(
        (column for column in analysis.subset if is_platform and label_key(column) == label_key(spec.data.substudy)),
        None,
    )
    within = analysis.subset[substudy_column] if substudy_column else analysis.platform.substudies
    if not estimator.uses_visits:  # at one visit, every slope is shared
        terms = tuple(dict.fromkeys((*model.covariates, *model.shared)))
        model = model.model_copy(update={"covariates": terms, "shared": ()})
    return Plan(
        name=name,
        column=outcome.column,
        outcome=_without_inherited(outcome, outcome_type),
        outcome_type=outcome_type,
        model=_with_tuning(model),
        family=family,
        link=_choice(model.link, _LINKS[family], ("working_model", "link"), f"the {family} family"),
        measure=measure,
        horizon=horizon,
        estimator=estimator,
        missing=analysis.missing,
        subset=analysis.subset,
        substudy_column=substudy_column,
        subgroups=tuple(_as_stratified(factor, spec) for factor in analysis.subgroups),
        inference=with_margin(analysis.inference, measure, horizon),
        sides=sides,
        alpha=analysis.inference.alpha or 0.025 * sides,
        in_platform=is_platform,
        platform=analysis.platform,
        pairs=_listed_pairs(analysis, spec) or _default_pairs(spec, within),
        stages=spec.stages,
        looks=analysis.looks or spec.looks,
    )


def _measure(analysis: Analysis, outcome_type: OutcomeType) -> Measure:
    """Chooses the estimand. The default is the first that suits the exposure, or for a regression its link."""
    options = sorted(
        outcome_type.measures, key=lambda measure: measure.needs_exposure != bool(analysis.outcome.exposure)
    )
    if analysis.estimator == "regression":
        model = analysis.working_model
        link = model.link or _LINKS[model.family or outcome_type.family or "binomial"][0]
        options.sort(key=lambda measure: measure.scale != link)
    kind = f"{'an' if outcome_type.name[0] in 'aeiou' else 'a'} {outcome_type.name} outcome"
    return outcome_type.measure(
        _choice(analysis.estimand.measure, [option.name for option in options], ("estimand",), kind)
    )


def _shared_measure(spec: Spec) -> str | None:
    """Names the estimand at the top of the spec, as written or by default."""
    if spec.estimand.measure or not spec.outcome.type:
        return spec.estimand.measure
    return _measure(spec, OUTCOME_TYPES[spec.outcome.type]).name


def _without_inherited(outcome: Outcome, outcome_type: OutcomeType) -> Outcome:
    """Clears the keys that only another type of outcome has, which an analysis may have inherited."""
    applies = {"levels": outcome_type.has_levels, "competing": outcome_type.is_censored}
    cleared: dict[str, Any] = {key: () for key, does in applies.items() if not does}
    return outcome.model_copy(update=cleared | ({} if outcome_type.is_censored else {"unit": None}))


def _as_stratified(factor: Stratum, spec: Spec) -> Stratum:
    """Gives a subgroup factor the cuts and levels of the stratification factor of that name, unless it has its own."""
    stratified = [stratum for stratum in spec.strata if label_key(stratum.column) == label_key(factor.column)]
    return stratified[0] if stratified and not (factor.cuts or factor.levels) else factor


def _with_tuning(model: WorkingModel) -> WorkingModel:
    if model.learner not in LEARNERS:
        return model
    defaults = LEARNERS[model.learner]
    given = model.tuning.model_dump(exclude_none=True)
    if stray := sorted(given.keys() - defaults.model_fields_set):
        problem = f"is not a setting of {model.learner}, which has {listed(sorted(defaults.model_fields_set))}."
        raise SpecError(("working_model", "tuning", stray[0]), problem)
    return model.model_copy(update={"tuning": defaults.model_copy(update=given)})


def _needs_direction(plan: Plan, is_in_graph: bool) -> bool:
    """Whether more than the words rests on which way is better: the test, a gate, or what counts as a failure."""
    return bool(plan.sides == 1 or plan.is_mirrored or is_in_graph or plan.missing.outcome == "failure")


def _with_direction(plan: Plan, is_unclear: bool, is_needed: bool) -> Plan:
    """A one-sided test must have a direction. A doubtful one is kept where it is needed, and otherwise left out."""
    better = plan.outcome.better
    if plan.sides == 1 or plan.is_mirrored or plan.outcome.levels:
        better = better or "higher"
    elif is_unclear and not is_needed:
        better = None
    outcome = plan.outcome.model_copy(update={"better": better})
    return replace(plan, outcome=outcome, assumes_direction=is_unclear and better is not None)


def _choice(given: str | None, allowed: Sequence[str], key: KeyPath, context: str) -> str:
    if given is not None and given not in allowed:
        raise SpecError(key, f"{given} does not suit {context}. Use one of {listed(allowed)}.")
    return given or allowed[0]


def _estimator(given: str | None, measure: str, outcome_type: str, is_platform: bool) -> Estimator:
    suited = [estimator.name for estimator in suited_to(measure, is_platform, outcome_type)]
    if not suited:
        possible = [name for name in measures_by_name() if suited_to(name, is_platform, "binary")]
        raise SpecError(
            ("outcome", "type"), f"a platform trial cannot estimate {measure} of this outcome, only {listed(possible)}."
        )
    context = (
        "a platform design" if is_platform else f"the estimand {measure} of this type of outcome, outside a platform"
    )
    return ESTIMATORS[_choice(given, suited, ("estimator",), context)]


def _listed_pairs(analysis: Analysis, spec: Spec) -> tuple[tuple[int, int], ...]:
    pairs: list[tuple[int, int]] = []
    for index, names in enumerate(analysis.platform.comparisons):
        key = ("platform", "comparisons", index)
        arm, reference = (find_label(name, spec.arms) for name in names)
        if arm is None or reference is None:
            raise SpecError(key, not_an_arm(names[arm is not None], spec.arms))
        if arm == reference or {(arm, reference), (reference, arm)} & set(pairs):
            raise SpecError(key, "must be a pair of two different arms that is not listed already.")
        pairs.append((arm, reference))
    return tuple(pairs)


def _default_pairs(spec: Spec, substudies: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    """Compares each arm with the control. Where sub-studies are chosen, only the arms that they hold are compared."""
    chosen = [arms for name, arms in spec.design.substudies.items() if find_label(name, substudies) is not None]
    held = {find_label(arm, spec.arms) for arms in chosen for arm in arms}
    experimental = range(1, len(spec.arms))
    return tuple((arm, 0) for arm in [arm for arm in experimental if arm in held] or experimental)
