"""The working model that a plan asks for."""

from carcli.estimation.glm import Solver
from carcli.estimation.glm_model import Glm
from carcli.estimation.working_model import WorkingModel
from carcli.spec.plan import Plan


def working_model(plan: Plan, solver: Solver) -> WorkingModel:
    return Glm(plan.family, plan.link, plan.model.by_arm, solver)
