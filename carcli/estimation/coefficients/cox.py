"""The arms' coefficients in one Cox model, and Grambsch and Therneau's check of its proportional hazards."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli.arrays import Bools, Floats
from carcli.data.sample import Sample
from carcli.estimation.coefficients.m_estimator import Fitted, Fitter, arm_coefficients, model_columns
from carcli.estimation.estimate import Estimate
from carcli.estimation.linear_algebra import inverse, solve
from carcli.estimation.models.glm_fitting import Solver
from carcli.estimation.survival.cox_fit import CoxFit, PartialLikelihood, efron_fractions, fit_cox
from carcli.estimation.survival.kaplan_meier import log_factors
from carcli.estimation.survival.risk_sets import RiskSets
from carcli.estimation.survival.two_arms import baseline_inflation
from carcli.spec.plan import Plan


def cox(sample: Sample, plan: Plan, solver: Solver) -> Estimate:
    """The experimental arms' log hazard ratios in one Cox model, which are conditional on its covariates and strata."""
    fit = cox_fitter(sample, ties=plan.model.ties)
    return arm_coefficients(sample, fit, name="the Cox model", margin=plan.inference.margin, counts_events=True)


def cox_fitter(sample: Sample, *, ties: str) -> Fitter:
    """A function that fits a Cox model to this sample's times, on any columns and offset."""
    return _Model.of(sample, ties).fitted


@dataclass(frozen=True)
class _Model:
    """The sample's times and events. Arrays are (R, n), in the order of the risk sets."""

    sets: RiskSets
    member: Bools
    event: Bools
    efron: Floats | None

    @classmethod
    def of(cls, sample: Sample, ties: str) -> "_Model":
        assert sample.event is not None
        sets = RiskSets(sample.outcome, sample.group)
        event = sets.sorted(sample.event)
        return cls(sets, sets.sorted(sample.observed), event, efron_fractions(sets, event) if ties == "efron" else None)

    def at_maximum(self, columns: Floats, offset: Floats, scored: Floats) -> tuple[CoxFit, PartialLikelihood]:
        sets = self.sets
        fit = fit_cox(sets, sets.sorted(columns), self.member, self.event, self.efron, sets.sorted(offset))
        return fit, PartialLikelihood(sets, sets.sorted(scored), self.event, fit.risk, self.efron)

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


class HazardCheck(NamedTuple):
    """The chi-squared test that one term of a Cox model, or all of them, has proportional hazards."""

    term: str
    statistic: float
    df: int


def hazard_checks(sample: Sample, *, ties: str) -> list[HazardCheck]:
    """Each term's score test, in one trial, against a coefficient that drifts with g(t).

    g is one less the pooled Kaplan-Meier curve, as in R's cox.zph. A model that does not converge has no tests.
    """
    assert sample.event is not None
    x = model_columns(sample)
    model = _Model.of(sample, ties)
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
            checks.append(HazardCheck(term, float(solution[0] @ score[used]), df))
    return checks
