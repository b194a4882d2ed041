"""The working model that a plan asks for."""

from carcli.estimation.glm import Solver
from carcli.estimation.glm_model import Glm
from carcli.estimation.learners import CrossFitted
from carcli.estimation.working_model import WorkingModel
from carcli.spec.plan import Plan


def working_model(plan: Plan, solver: Solver) -> WorkingModel:
    if plan.has_learner:
        return CrossFitted(plan.model, plan.key("working_model", "learner"))
    return Glm(plan.family, plan.link, plan.model.by_arm, solver)
