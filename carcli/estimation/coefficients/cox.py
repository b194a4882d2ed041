"""The arms' coefficients in one Cox model, and Grambsch and Therneau's check of its proportional hazards."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.data.sample import Sample
from carcli.estimation.coefficients.m_estimator import Fitted, Fitter, arm_coefficients, model_columns
from carcli.estimation.estimate import Estimate
from carcli.estimation.linear_algebra import inverse, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.cox_fit import CoxFit, PartialLikelihood, efrons_shares, fit_cox
from carcli.estimation.survival.kaplan_meier import log_factors
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.estimation.survival.two_arms import baseline_inflation
from carcli.spec.plan import Plan


def cox(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    return arm_coefficients(sample, plan, cox_fitter(sample, plan), "the Cox model")


def cox_fitter(sample: Sample, plan: Plan) -> Fitter:
    return _Model.of(sample, plan).fitted


@dataclass(frozen=True)
class _Model:
    """Arrays are in the order of the risk sets."""

    sets: RiskSets
    member: Bools
    event: Bools
    left_already: Floats | None

    @classmethod
    def of(cls, sample: Sample, plan: Plan) -> "_Model":
        assert sample.event is not None
        sets = RiskSets(sample.outcome, sample.group)
        event = sets.sorted(sample.event)
        return cls(
            sets,
            sets.sorted(sample.observed),
            event,
            efrons_shares(sets, event) if plan.model.ties == "efron" else None,
        )

    def at_maximum(self, columns: Floats, offset: Floats, scored: Floats) -> tuple[CoxFit, PartialLikelihood]:
        sets = self.sets
        fit = fit_cox(sets, sets.sorted(columns), self.member, self.event, self.left_already, sets.sorted(offset))
        return fit, PartialLikelihood(sets, sets.sorted(scored), self.event, fit.risk, self.left_already)

    def fitted(self, columns: Floats, offset: Floats, scored: Floats) -> Fitted:
        fit, likelihood = self.at_maximum(columns, offset, scored)
        expected = likelihood.expected_events()
        return Fitted(
            fit.coefficients,
            self.sets.unsorted(likelihood.residuals()),
            likelihood.information(),
            self.sets.unsorted(expected),
            fit.converged,
            fit.aliased,
            self.sets.unsorted(self.event - expected),
            likelihood.log_likelihood(),
            baseline_factor=baseline_inflation(self.event, likelihood.means[:, 0], self.sets.at_risk(self.member)),
        )


def hazard_checks(sample: Sample, plan: Plan) -> list[tuple[str, float, int]]:
    """Of one trial: each term's score statistic, and its degrees of freedom, for a coefficient that drifts with g(t).

    g is one less the pooled Kaplan-Meier curve, as in R's cox.zph.
    """
    assert sample.event is not None
    x = model_columns(sample)
    model = _Model.of(sample, plan)
    fit, likelihood = model.at_maximum(x, np.zeros(sample.outcome.shape), x)
    if fit.is_infinite.item() or not fit.converged.item():
        return []
    pooled = RiskSets(sample.outcome, None)
    event = pooled.sorted(sample.event)
    log_factor = log_factors(event, pooled.tied(event), pooled.at_risk(pooled.sorted(sample.observed)))
    g = model.sets.sorted(pooled.unsorted(1 - np.exp(pooled.so_far(log_factor) - pooled.tied(log_factor))))
    g -= g[model.event].mean()
    cross = likelihood.information(g)
    (variance,) = likelihood.information(g * g) - cross @ inverse(likelihood.information(), fit.aliased) @ cross
    (score,) = likelihood.score(g)
    arms = len(sample.assignment.arms) - 1
    names = np.array(["arm"] * arms + [name.split("=")[0] for name in sample.covariates.names])
    checks = []
    for term in [*dict.fromkeys(names.tolist()), "all"][: -1 if x.shape[1] == arms else None]:
        used = ((names == term) | (term == "all")) & ~fit.aliased[0]
        solution, dropped = solve(variance[used][:, used][None], score[used][None])
        if df := int((~dropped).sum()):
            checks.append((term, float(solution[0] @ score[used]), df))
    return checks
