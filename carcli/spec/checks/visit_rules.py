"""Checks the keys that concern visits and the handling of missing outcomes."""

from carcli.errors import SpecError, not_an_arm, quoted
from carcli.spec.checks.plan_rules import refusal, those_that
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label


def check_trial(spec: Spec) -> None:
    """Refuse `data.visits` without `data.visit`, and `data.visit` without `data.id`."""
    if spec.data.visits and not spec.data.visit:
        raise refusal("data.visits", "are values of a column. Name it in data.visit.")
    if spec.data.visit and not spec.data.id:
        raise refusal("data.visit", "needs the column that identifies a patient. Name it in data.id.")


def check_plan(plan: Plan, spec: Spec) -> None:
    """Refuse an analysis whose keys for visits or missing outcomes do not suit its data or its estimator."""
    outcome = plan.outcome
    if outcome.where and not spec.data.id:
        raise refusal("outcome.where", "needs the column that identifies a patient. Name it in data.id.")
    if outcome.at and not spec.data.visit:
        raise refusal("outcome.at", "names a visit. Name the visits' column in data.visit, or remove this key.")
    if plan.column in outcome.earlier and plan.estimator.uses_visits:
        raise refusal("outcome.earlier", f"lists {quoted(plan.column)}, which is the last visit. List those before it.")
    if plan.estimator.uses_visits:
        _check_model(plan, spec)
    _check_missing(plan, spec)


def _check_model(plan: Plan, spec: Spec) -> None:
    name = plan.estimator.name
    if not (spec.data.visit or plan.outcome.earlier):
        problem = f"{name} needs visits. Name their column in data.visit, or the earlier ones in outcome.earlier."
        raise refusal("estimator", problem)
    if (plan.family, plan.link) != ("gaussian", "identity"):
        raise refusal("working_model", f"{name} is a linear model. Remove family and link.")
    if twice := set(plan.model.covariates) & set(plan.model.shared):
        raise refusal("working_model.shared", f"{quoted(min(twice))} is in covariates too. List it once.")


def _check_missing(plan: Plan, spec: Spec) -> None:
    missing = plan.missing
    if missing.outcome == "failure" and plan.outcome.type != "binary":
        problem = (
            f"failure is for a binary outcome, and {quoted(plan.column)} is not one. Set it in those analyses only."
        )
        raise refusal("missing.outcome", problem)
    if not plan.estimator.imputes and (missing.shifts or missing.assume != "mar"):
        problem = f"is for {those_that(lambda other: other.imputes)}, not {plan.estimator.name}."
        raise refusal(
            f"missing.{'shifts' if missing.shifts else 'assume'}", f"{problem} Set it in those analyses only."
        )
    if missing.discard and not missing.first_visit_after:
        raise refusal("missing.discard", "needs the column with the first visit to set aside. Name it in missing.from.")
    if missing.discard and (plan.outcome_type.is_censored or not (spec.data.visit or plan.outcome.earlier)):
        raise refusal("missing.discard", "is for an outcome that is measured at visits. Set it in those analyses only.")
    for arm in missing.shifts:
        if find_label(arm, spec.arms) is None:
            raise SpecError(("missing", "shifts", arm), not_an_arm(arm, spec.arms))
    if missing.assume != "mar" and plan.model.by_arm:
        problem = f"gives each arm its own covariance, and {missing.assume} needs one for all. Set it to false here."
        raise refusal("working_model.by_arm", problem)
    if missing.assume != "mar" and not missing.first_visit_after and (spec.looks or plan.schedule.is_sequential):
        problem = (
            f"{missing.assume} would take a patient who is still in follow-up at an interim for a dropout. Name the "
            "column with each patient's first visit after an intercurrent event in missing.from."
        )
        raise refusal("missing.assume", problem)
    if plan.estimator.imputes and plan.inference.rerandomizations:
        raise refusal(
            "inference.rerandomizations", "would need a jackknife for every allocation. Use mmrm for this test."
        )
