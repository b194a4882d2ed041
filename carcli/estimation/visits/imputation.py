"""A missing outcome's conditional mean, under each assumption about what follows an intercurrent event.

A patient's assumed mean is their own arm's, plus T times the gap from that to the reference's. With e the unit vector
of the visit less the regression on the observed visits, W Sigma[:, visit], the completed outcome is
regression' y + e' mean. Where the outcome is observed, e is 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carcli.arrays import Bools, Floats, Ints, transposed
from carcli.estimation.visits.patterns import pattern_numbers
from carcli.estimation.visits.reml import Gls, inverses
from carcli.estimation.visits.visit_model import VisitFit, VisitModel, matrix_times, of_each_patient


@dataclass(frozen=True)
class Imputation:
    """The patients whose outcomes one model completes.

    Arrays are (R, n, ...). In the jackknife they have one replicate, and are broadcast against the many fits.
    """

    assume: str
    y: Floats  # 0 where it is not seen
    visits: Bools  # (G, V): the patterns of what is seen
    pattern: Ints
    first_after: Ints
    z: Floats
    z_gap: Floats  # z as if the patient were in the reference arm, less z

    def completed(self, gls: Gls, visit: int) -> Floats:
        """Each patient's outcome (R, n) at the visit if it was observed, and otherwise its conditional mean."""
        return self.completed_about(self._means(gls.B), gls, visit)

    def completed_about(self, means: Floats, gls: Gls, visit: int) -> Floats:
        """The completed outcomes (R, n) at the visit, given each patient's assumed means (R, n, V)."""
        regression = self._regression(gls, visit)
        return (regression * self.y + (np.eye(self.y.shape[2])[visit] - regression) * means).sum(axis=2)

    def assumed_means(self, own: Floats, gap: Floats) -> Floats:
        """The assumed means, from those of the patient's own arm and the gap to the reference's. All are (R, n, V)."""
        return own + matrix_times(self._T, gap)

    def loadings(self, gls: Gls, visit: int) -> tuple[Floats, Floats]:
        """A completed outcome's derivatives (R, n, V) by the own arm's means and by the gap, which are e and e' T."""
        e = np.eye(self.y.shape[2])[visit] - self._regression(gls, visit)
        return e, np.einsum("rnu,rnuv->rnv", e, self._T)

    def gradients(self, gls: Gls, visit: int, weights: Floats) -> tuple[Floats, Floats]:
        """The gradients by B (R, K, V, m) and by Sigma (R, K, V, V) of K weighted sums of the completed outcomes.

        The `weights` are (R, K, n).
        """
        e, e_T = self.loadings(gls, visit)
        W = of_each_patient(inverses(gls.Sigma, self.visits), self.pattern)

        def summed(left: Floats, right: Floats) -> Floats:
            return (weights[:, :, None] * transposed(left)[:, None]) @ right[:, None]

        return summed(e, self.z) + summed(e_T, self.z_gap), summed(e, matrix_times(W, self.y - self._means(gls.B)))

    def of_assumed_means(self, visit: int, weights: Floats) -> Floats:
        """The gradient by B (R, K, V, m) of the weighted sums, had every outcome been at its assumed mean."""
        own = np.eye(self.y.shape[2])[visit][:, None] * (weights @ self.z)[:, :, None]
        return own + (weights[:, :, None] * transposed(self._T[:, :, visit])[:, None]) @ self.z_gap[:, None]

    def _regression(self, gls: Gls, visit: int) -> Floats:
        """The coefficients (R, n, V) of the regression of the visit on each patient's observed visits."""
        return of_each_patient(matrix_times(inverses(gls.Sigma, self.visits), gls.Sigma[:, None, visit]), self.pattern)

    def _means(self, B: Floats) -> Floats:
        """Each patient's assumed means (R, n, V) under the coefficients B."""
        return self.assumed_means(self.z @ transposed(B), self.z_gap @ transposed(B))

    @cached_property
    def _T(self) -> Floats:
        """The matrices (R, n, V, V) that say how much of the gap to the reference each patient's means take on."""
        visit = np.arange(self.y.shape[2])
        first = np.arange(len(visit) + 1)[:, None, None]  # after the event; the last stands for no event
        jump = np.eye(len(visit)) * (visit >= first)
        by_first_visit = {
            "mar": 0 * jump,
            "jump_to_reference": jump,
            "copy_increments": jump - (visit[:, None] >= first) * (visit == first - 1),
            "copy_reference": np.eye(len(visit)) * (first < len(visit)),
        }
        return by_first_visit[self.assume][self.first_after]


def imputation_from(fit: VisitFit, model: VisitModel) -> Imputation:
    """Prepares to impute for the patients of the model's arms. The other patients' completed outcomes are 0."""
    sample = fit.sample
    assert sample.visits
    is_member = (np.isin(sample.assignment.arm, model.arms) & sample.analysed)[..., None]
    visits, pattern = pattern_numbers(sample.visits.seen & is_member)
    z = model.z * is_member
    as_reference = z.copy()
    as_reference[..., : len(model.arms)] = is_member * (np.arange(len(model.arms)) == 0)
    y = fit.y * is_member
    return Imputation(fit.options.assume, y, visits, pattern, sample.visits.first_after, z, as_reference - z)
