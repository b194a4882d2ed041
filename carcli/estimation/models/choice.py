"""The working model that a plan asks for."""

from carcli.estimation.models.glm import Glm
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.models.learners import CrossFitted
from carcli.estimation.models.predictions import WorkingModel
from carcli.spec.plan import Plan


def working_model(plan: Plan, solver: Solver) -> WorkingModel:
    """Returns the plan's cross-fitted learner if it names one, and otherwise its generalized linear model."""
    if plan.has_learner:
        return CrossFitted(plan.model, plan.key("working_model", "learner"))
    return Glm(plan.family, plan.link, plan.model.by_arm, solver)
