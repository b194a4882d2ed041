"""The estimate that is unbiased after selection, against Robertson, Prevost and Bowden's truncated normal mean."""

import numpy as np
import pytest
from closed_tests import closed_test
from scipy import stats

from carcli.inference.sequential.after_selection import unbiased_estimates
from carcli.inference.sequential.stage_statistics import StageStatistics
from carcli.spec.sections.stages import Stages

SE = np.array([0.3, 0.5, 0.4])
CORRELATION = np.array([[1, 0.3, 0.5], [0.3, 1, 0.4], [0.5, 0.4, 1]])


def statistics(estimates, se, direction, has_benefit=False):
    estimates = np.array([estimates])
    se = np.where(np.isnan(estimates), np.nan, se)
    z = direction * estimates / se
    present = ~np.isnan(z)
    benefit = z if has_benefit else None
    return StageStatistics(
        present, z, CORRELATION[None], estimates, se, np.ones(1, bool), 1, se**-2.0, z_of_benefit=benefit
    )


def expected(theta, arm, y, tau, conditions):
    """Each condition (a, b) is a @ theta >= b. Given the sufficient statistic, theta is linear in y."""
    slope = -(CORRELATION * np.outer(SE, SE))[arm] / tau**2
    limits = [(y + (b - a @ theta) / (a @ slope), a @ slope > 0) for a, b in conditions]
    low = max((limit for limit, is_lower in limits if is_lower), default=-np.inf)
    high = min((limit for limit, is_lower in limits if not is_lower), default=np.inf)
    mean = np.average([theta[arm], y], weights=[SE[arm] ** -2, tau**-2])
    sd = tau**2 / np.sqrt(SE[arm] ** 2 + tau**2)
    return stats.truncnorm.mean((low - mean) / sd, (high - mean) / sd, mean, sd)


@pytest.mark.parametrize("y", [-14, -0.4, 0.9, 6])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("ranking", ["max_z", "max_estimate"])
def test_the_best_of_three_arms(y, direction, ranking):
    theta = np.array([0.3, 0.7, 0.2])
    merit = np.diag(1 / SE if ranking == "max_z" else np.ones(3))
    first = statistics(direction * theta, SE, direction)
    second = statistics([np.nan, direction * y, np.nan], 0.6, direction)
    found = unbiased_estimates(
        closed_test(Stages(select=ranking), 0.025, direction), first, second, first, (1,) * 4, 30
    )
    conditions = [(merit[1] - merit[other], 0) for other in (0, 2)]
    assert direction * found[0, 1] == pytest.approx(expected(theta, 1, y, 0.6, conditions), abs=1e-6)
    assert np.isnan(found[0, [0, 2]]).all()


@pytest.mark.parametrize("y", [-5.0, 0.1, 5.0])
def test_two_arms_between_an_efficacy_and_a_harm_boundary(y):
    """The same two go on while they cross neither boundary, and the third stays below them."""
    theta, z = np.array([0.45, -0.1, -0.9]), np.diag(1 / SE)
    stages = Stages(
        keep=2, harm=0.1, intersection="bonferroni", combination="inverse_normal", efficacy={"spent": [0.015, 0.025]}
    )
    first, second = statistics(theta, SE, 1, has_benefit=True), statistics([y, 0.2, np.nan], 0.35, 1)
    found = unbiased_estimates(closed_test(stages, 0.025, 1), first, second, first, (1,) * 4, 30)
    harm, efficacy = stats.norm.ppf(0.1), stats.norm.isf(0.005)
    conditions = [own for k in (0, 1) for own in ((z[k], harm), (-z[k], -efficacy), (z[k] - z[2], 0))]
    assert found[0, :2] == pytest.approx(
        [expected(theta, arm, own, 0.35, conditions) for arm, own in enumerate([y, 0.2])], abs=1e-6
    )


@pytest.mark.parametrize(("stages", "kept"), [(Stages(), 0), (Stages(futility=0.01), 1)])
def test_there_is_none_if_the_trial_went_on_against_its_rule(stages, kept):
    first = statistics([0.3, 0.7, 0.2], SE, 1)
    second = statistics(np.where(np.arange(3) == kept, 0.5, np.nan), 0.6, 1)
    assert np.isnan(unbiased_estimates(closed_test(stages, 0.025, 1), first, second, first, (1,) * 4, 20)).all()
