"""What regressions, exact tests and competing risks cannot be combined with."""

from carcli.spec.catalog.estimators import AT_HORIZON
from carcli.spec.checks.plan_rules import CANONICAL, refusal
from carcli.spec.plan import Plan
from carcli.spec.text.labels import find_label


def check_plan(plan: Plan) -> None:
    """Refuses what the plan's regression, exact test or competing events cannot take."""
    if plan.estimator.is_conditional and plan.estimator.adjusts and plan.model.by_arm:
        problem = f"would leave {plan.estimator.name} without one coefficient for each arm. Set it to false here."
        raise refusal("working_model.by_arm", problem)
    if plan.estimator.name == "regression" and plan.outcome_type.family:
        _check_regression(plan)
    if plan.inference.exact:
        _check_exact(plan)
    if plan.outcome.competing:
        _check_competing(plan)


def _check_regression(plan: Plan) -> None:
    if plan.link != plan.measure.scale or (plan.family, plan.link) not in (*CANONICAL, ("negative_binomial", "log")):
        problem = (
            f"regression gives no {plan.measure.name} from a {plan.family} model with the {plan.link} link. "
            "Use gaussian for a difference, binomial for an odds ratio, and otherwise poisson or negative_binomial."
        )
        raise refusal("working_model", problem)


def _check_exact(plan: Plan) -> None:
    key = "inference.exact"
    if plan.outcome.type != "binary" or plan.estimator.name != "standardized":
        raise refusal(key, "is for a binary outcome under the default estimator. Set it in those analyses only.")
    if plan.terms or plan.model.calibrate:
        raise refusal(key, "Fisher's test takes no covariates. Write covariates: [] in this analysis.")
    if plan.inference.margin:
        raise refusal(key, "Fisher's test takes no margin. Use variance: corrected instead, whose score test does.")
    if plan.is_mirrored:
        problem = f"Fisher's two-sided p-value has no direction, which {plan.schedule.noun}s need"
        raise refusal(key, f"{problem}. Use sides: 1, and {plan.schedule.noun}s.harm to stop for harm.")


def _check_competing(plan: Plan) -> None:
    outcome = plan.outcome
    if not outcome.event_column:
        raise refusal("outcome.competing", "are values of event_column. Name that in place of censor_column.")
    if find_label(outcome.event or "1", outcome.competing) is not None:
        raise refusal("outcome.competing", f"lists the event itself, {outcome.event or 1}. Remove it.")
    if plan.measure.name in AT_HORIZON:
        problem = "would treat the competing events as censoring, and overstate the risk. Use incidence_difference."
        raise refusal("estimand", f"{plan.measure.name} {problem}")
