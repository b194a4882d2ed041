"""How each analysis inherits the `assume` section, and the checks of what it then holds."""

import math
from dataclasses import replace
from typing import Any

from scipy.optimize import brentq

from carcli.errors import SpecError, quoted
from carcli.sizing.assumed import VALUES, Assumed
from carcli.sizing.fixed_design import explained_dispersion
from carcli.sizing.formula import USUAL_POWER
from carcli.spec.look_plans import what_is_counted
from carcli.spec.plan import Plan
from carcli.spec.sections.assume import Assume, Dropout
from carcli.spec.sections.stopping import BetaSpending
from carcli.spec.sections.whole import Spec

_OF_TYPE = {  # the keys that belong to only one type of outcome
    "continuous": ("means", "sd"),
    "binary": ("proportions",),
    "count": ("rates", "dispersion"),
    "time_to_event": ("hazard_ratios", "median", "events"),
}
_OF_ONE_OUTCOME = {"explained", "pilot", *(key for keys in _OF_TYPE.values() for key in keys)}
_EXAMPLES = {
    "means": "means: [0, 4]",
    "sd": "sd: 10",
    "proportions": "proportions: [0.3, 0.45]",
    "rates": "rates: [1.2, 0.9]",
    "dispersion": "dispersion: 0.8, or 0 for Poisson counts",
    "hazard_ratios": "hazard_ratios: [1, 0.7]",
    "median": "median: 12",
    "accrual": "accrual: 24",
    "follow_up": "follow_up: 12",
}


def inherited_assumptions(plan: Plan, primary: Plan, spec: Spec) -> Assume | None:
    """Merges the trial's assumptions with the analysis's own. Returns None if there is nothing to size it by.

    What is assumed about the primary outcome is inherited only by other analyses of that outcome.
    """

    def written(name: str | None) -> dict[str, Any]:
        analysis = spec if name is None else spec.analyses.get(name)
        return analysis.assume.model_dump(exclude_unset=True) if analysis and analysis.assume else {}

    keys = written(None)
    own = written(plan.name)
    if plan is not primary:
        if what_is_counted(plan) == what_is_counted(primary):
            keys |= {key: value for key, value in written(primary.name).items() if key in _OF_ONE_OUTCOME}
            keys |= {} if set(plan.terms) == set(primary.terms) or keys.get("pilot") else {"explained": None}
        else:
            keys = {key: value for key, value in keys.items() if key not in _OF_ONE_OUTCOME}
            if not own:
                return None
        if keys.get("patients") and not plan.outcome_type.is_censored:
            keys["power"] = None
    if spec.analyses.get(plan.name) and "patients" in own:
        raise SpecError(plan.key("assume", "patients"), "are the whole trial's. Move this to assume at the top.")
    keys |= {"power": None} if own.get("events") else {}
    return Assume.model_validate(keys | own)


def refusal(plan: Plan) -> tuple[str, str] | None:
    """If `assume` cannot describe this analysis, returns the key that is the cause, and the reason."""
    remedy = "Write a simulation section, and run carcli simulate --target-power."
    if plan.in_platform:
        return "design", f"carcli size has no formula for a platform. {remedy}"
    if plan.outcome_type.name not in VALUES or plan.outcome.competing:
        return "outcome", f"carcli size has no formula for an ordinal outcome or for competing events. {remedy}"
    if plan.is_chosen_by_another:
        return "stages", f"select_on cannot be sized without the two outcomes' joint distribution. {remedy}"
    if plan.subset:
        return "subset", "cannot be sized. Size the trial without it, and divide by the subset's share of the patients."
    if plan.schedule.times:
        return "looks", "at calendar times cannot be sized. Give their fractions, and carcli size finds their times."
    return None


def check_keys(plan: Plan, given: Assume, arms: int) -> None:
    """Refuses keys that do not suit the outcome or the arms. It runs before a pilot is read."""
    kind = plan.outcome_type.name
    for other, keys in _OF_TYPE.items():
        for key in keys if other != kind else ():
            if getattr(given, key) not in (None, ()):
                problem = f"is for a {other} outcome, and {quoted(plan.column)} is {kind}."
                raise SpecError(plan.key("assume", key), f"{problem} Give {_EXAMPLES[VALUES[kind]]}.")
    values = _needed(plan, given, VALUES[kind])
    key_of_values = plan.key("assume", VALUES[kind])
    if len(values) != arms:
        raise SpecError(
            key_of_values, f"has {len(values)} values for {arms} arms. Give one for each, the control first."
        )
    if "pilot" in values[1:] or (values[0] == "pilot" and not given.pilot):
        raise SpecError(key_of_values, "only the control's may be the word pilot, and it needs assume.pilot.")
    if plan.outcome_type.is_censored and values[0] != 1:
        raise SpecError(key_of_values, "are against the control, so the first must be 1.")
    if kind == "continuous" and plan.measure.is_ratio and min(values) <= 0:
        raise SpecError(key_of_values, "must be above 0, for a ratio of means.")
    if given.pilot and given.explained is not None:
        raise SpecError(plan.key("assume", "explained"), "is estimated from the pilot. Keep one of the two.")
    if isinstance(given.dropout, Dropout) and not (plan.outcome_type.is_censored or plan.measure.needs_exposure):
        problem = "by a time is for a rate or a time to event. Give the plain share of outcomes lost, as in 0.1."
        raise SpecError(plan.key("assume", "dropout"), problem)


def _needed(plan: Plan, given: Assume, key: str) -> Any:
    if (value := getattr(given, key)) in (None, ()):
        raise SpecError(plan.key("assume", key), f"is needed here. Add it, for example: {_EXAMPLES[key]}")
    return value


def checked_assumptions(assumed: Assumed, is_explained: bool) -> Assumed:
    """Refuses assumptions that are incomplete or show no benefit, and settles what is to be solved for.

    `is_explained` says whether the analysis takes any credit for covariates or strata.
    """
    plan, given = assumed.plan, assumed.given
    needs = {"continuous": ["sd"], "count": ["dispersion"]}.get(plan.outcome_type.name, [])
    needs += ["follow_up"] * plan.measure.needs_exposure
    if plan.outcome_type.is_censored:
        has_calendar = (given.accrual, given.follow_up, given.patients, given.dropout) != (None,) * 4
        is_searched = plan.schedule.has_cohorts or plan.horizon
        needs += ["median", "accrual"] * bool(has_calendar or is_searched or (given.median and not given.pilot))
        needs += ["follow_up"] * bool(is_searched or ("median" in needs and not given.patients))
    for key in needs:
        _needed(plan, given, key)
    if given.explained and not is_explained:
        problem = "needs something to explain it: working_model.covariates, or strata that the design balances."
        raise SpecError(plan.key("assume", "explained"), problem)
    assumed = replace(assumed, plan=_by_hazard_ratio(plan, given), given=_with_one_unknown(assumed))
    _check_effect(assumed)
    if assumed.kind == "rates" and explained_dispersion(assumed) > (given.dispersion or 0):
        problem = "is more than covariates can explain of such counts, which is only their dispersion. Lower it."
        raise SpecError(assumed.key("explained"), problem)
    return assumed


def _with_one_unknown(assumed: Assumed) -> Assume:
    """Leaves either the power or the size unknown. If neither is given, any counts of the looks are the size."""
    plan, given = assumed.plan, assumed.given
    counts = plan.schedule.planned_counts if plan.schedule.is_monitored else ()
    if plan.outcome_type.is_censored:
        fixed = [key for key in ("patients", "follow_up") if given.patients and given.follow_up]
        fixed += ["events"] * bool(given.events)
        if len(fixed) == 3:
            raise SpecError(plan.key("assume", "events"), "follow from patients and follow_up. Leave one out.")
        default = {"events": counts[-1]} if counts else {}
    else:
        fixed = ["patients"] * bool(given.patients)
        default = {"patients": math.ceil(counts[-1] / assumed.with_outcome - 1e-9)} if counts else {}
    if given.power and fixed:
        problem = f"follows from {' and '.join(fixed)}. Leave it out to find the power, or leave out {fixed[0]}."
        raise SpecError(plan.key("assume", "power"), problem)
    if given.power and not 2 * assumed.alpha < given.power <= 0.9999:
        raise SpecError(plan.key("assume", "power"), "must be well above alpha and at most 0.9999, as in 0.9.")
    if given.power or fixed:
        return given
    futility = plan.schedule.futility
    return given.model_copy(
        update=default or {"power": 1 - futility.beta if isinstance(futility, BetaSpending) else USUAL_POWER}
    )


def _by_hazard_ratio(plan: Plan, given: Assume) -> Plan:
    """Replaces an estimand at a horizon by the hazard ratio, and converts its margin as if times were exponential."""
    if not plan.horizon or not given.median:
        return plan
    horizon = plan.horizon
    control = math.log(2) / given.median

    def at_horizon(hazard: float) -> float:
        survival = math.exp(-hazard * horizon)
        return {"rmst_difference": (1 - survival) / hazard, "survival_difference": survival}.get(
            plan.measure.name, -survival
        )

    def excess(log_ratio: float) -> float:
        return at_horizon(control * math.exp(log_ratio)) - at_horizon(control) - plan.inference.margin

    if excess(-12) * excess(12) > 0:
        raise SpecError(plan.key("inference", "margin"), "cannot be reached with this median. Check the two.")
    if horizon >= (given.accrual or 0) + (given.follow_up or 0):
        raise SpecError(plan.key("estimand", "horizon"), "lies beyond the accrual and follow_up. Follow for longer.")
    margin = float(brentq(excess, -12, 12)) if plan.inference.margin else 0.0
    inference = plan.inference.model_copy(update={"margin": margin})
    return replace(plan, measure=plan.outcome_type.measure("log_hazard_ratio"), inference=inference)


def _check_effect(assumed: Assumed) -> None:
    plan = assumed.plan
    if not assumed.under_null.is_possible:
        raise SpecError(
            plan.key("inference", "margin"), "lies beyond what is possible with the control's assumed value."
        )
    if assumed.shows_benefit:
        return
    null = "the margin" if assumed.margin else "no effect"
    better = plan.outcome.better
    direction = f", where {better} is {'taken to be ' if plan.assumes_direction else ''}better" if better else ""
    raise SpecError(
        assumed.key(assumed.kind),
        f"put no arm on the good side of {null}{direction}, so no size has the power. "
        "Check them, their order, outcome.better and the margin.",
    )
