"""The arrays that an estimator sees, for tests that are aimed at one formula and need no tables or words."""

import numpy as np

from carcli.analysis.trial import load_trial
from carcli.estimation.dispatch import estimate
from carcli.estimation.models.fit_scoring import fit_by_scoring
from carcli.inference.contrasts import contrasts
from carcli.inference.variance.covariances import Randomization
from carcli.spec.loading import load_spec

TWO_ARMS = {"arms": [0, 1], "design": "cr", "outcome": {"column": "y", "type": "continuous"}}


def loaded(data, **keys):
    return load_trial(*load_spec(TWO_ARMS | keys), data)


def sample_and_plan(data, **keys):
    trial = loaded(data, **keys)
    return trial.stages[0].sample(trial.plans[0]), trial.plans[0]


def estimated(data, **keys):
    return estimate(*sample_and_plan(data, **keys), fit_by_scoring)


def compared(data, **keys):
    """The contrasts under complete randomization, with their sample and plan."""
    trial = loaded(data, **keys)
    (plan,) = trial.plans
    sample = trial.stages[0].sample(plan)
    fitted = estimate(sample, plan, fit_by_scoring)
    return contrasts(fitted, sample.assignment, Randomization(trial.setup.scheme), plan), sample, plan


def repeated(sample, count):
    """A batch of so many copies of one trial."""
    return sample.reallocated(sample.assignment.repeated(count))


def raised(diagnostics, replicate=0):
    """The codes of those that apply to this replicate."""
    return [diagnostic.code for diagnostic in diagnostics if diagnostic.where[replicate]]


def assert_close(found, expected, tolerance=1e-6):
    """Holds the error to this fraction of the largest expected value, so that a 0 needs no tolerance of its own."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected[np.isfinite(expected)]).max())
