"""Cross-fitted learners from scikit-learn, as a working model (Qian et al., 5.1 and S1.6).

Each predicts the outcome's deviation from its arm's mean, by least squares whatever the outcome's type.
"""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from carcli import progress
from carcli.arrays import Bools, Floats, Ints, group_sums
from carcli.errors import KeyPath, SpecError, quoted
from carcli.estimation.estimate import Diagnostic
from carcli.estimation.models.predictions import Patients, Predictions
from carcli.spec.checks.plan_rules import NO_LEARNERS
from carcli.spec.sections.analysis import WorkingModel

_FEWEST_IN_FOLD = 2  # of each arm
_FEWEST_TO_LEARN = 12  # with fewer in a training set, the arms' means are the predictions


@dataclass(frozen=True)
class CrossFitted:
    """Calling it splits the patients into folds, and predicts each fold by a learner trained on the others."""

    settings: WorkingModel
    key: KeyPath

    def __call__(self, patients: Patients) -> Predictions:
        """Predicts each patient's outcome under every arm, from a learner fitted to the other folds."""
        replicates, n = patients.arm.shape
        arms = len(patients.arms)
        folds = self.settings.folds
        used = patients.weights > 0
        is_too_small = group_sums(patients.arm, arms, used).min(axis=1) < _FEWEST_IN_FOLD * folds
        predictions = np.zeros((replicates, arms, n))
        rare = tuple[Diagnostic, ...]()
        try:
            threads = _thread_pools()
        except ImportError:
            raise SpecError(self.key, NO_LEARNERS) from None
        with threads.limit(limits=1), warnings.catch_warnings():  # one thread, so that sums have one order
            warnings.simplefilter("ignore")  # a fit that has not converged is still a valid working model
            for r in np.flatnonzero(~is_too_small):
                x = patients.covariates.values[r].T
                y = patients.outcome[r]
                arm = patients.arm[r]
                fold = _folds(np.where(used[r], arm, arms), folds, self.settings.seed)
                for k in range(folds):
                    predictions[r][:, fold == k] = self._predicted(x, y, arm, arms, used[r] & (fold != k), fold == k)
                    progress.report(f"Fitting {self.settings.learner}", int(r) * folds + k + 1, replicates * folds)
                rare = _in_one_fold(patients, fold, used[r]) if replicates == 1 else ()
        problem = f"{patients.model_name} needs {_FEWEST_IN_FOLD * folds} outcomes in each arm for its {folds} folds."
        failure = Diagnostic("too_few_for_folds", f"{problem} Use fewer folds, or learner: glm.", is_too_small)
        return Predictions(predictions, None, (failure,), rare)

    def _predicted(self, x: Floats, y: Floats, arm: Ints, arms: int, training: Bools, held_out: Bools) -> Floats:
        """Predicts the held-out patients under each arm (arms, patients). A common fit sees the arm as columns."""
        means = np.bincount(arm[training], y[training], arms) / np.bincount(arm[training], minlength=arms)
        deviations = y - means[arm]
        predictions = np.repeat(means[:, None], held_out.sum(), axis=1)
        if self.settings.by_arm or arms == 1:
            for k in range(arms):
                in_arm = training & (arm == k)
                predictions[k] += self._fit_and_predict(x[in_arm], deviations[in_arm], x[held_out])
            return predictions
        codes = np.eye(arms)[:, arms == 2 :]
        under_each = [np.column_stack([x[held_out], np.tile(code, (held_out.sum(), 1))]) for code in codes]
        with_arm = np.column_stack([x[training], codes[arm[training]]])
        learnt = self._fit_and_predict(with_arm, deviations[training], np.vstack(under_each))
        return predictions + learnt.reshape(arms, -1)

    def _fit_and_predict(self, x: Floats, y: Floats, new: Floats) -> Floats:
        scale = y.std()  # so that the outcome's unit has no say in when a fit stops
        if len(y) < _FEWEST_TO_LEARN or not scale or not x.any():
            return np.zeros(len(new))
        return scale * self._learner(x, y / scale).fit(x, y / scale).predict(new)

    def _learner(self, x: Floats, y: Floats) -> Any:
        from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
        from sklearn.linear_model import LassoCV
        from sklearn.model_selection import KFold

        tuning = self.settings.tuning
        seed = self.settings.seed % 2**32
        if self.settings.learner == "gradient_boosting":
            return HistGradientBoostingRegressor(
                max_iter=tuning.trees,
                max_depth=tuning.depth,
                learning_rate=tuning.learning_rate,
                min_samples_leaf=tuning.leaf_size,
                early_stopping=True,
                random_state=seed,
            )
        if self.settings.learner == "random_forest":
            return RandomForestRegressor(
                tuning.trees, min_samples_leaf=tuning.leaf_size, max_features=tuning.column_share, random_state=seed
            )
        keeps_none = max(np.abs(x.T @ y).max() / len(y), 1e-9)  # the smallest penalty that sets every slope to 0
        penalties = np.geomspace(keeps_none, keeps_none / (30 if x.shape[1] > len(y) else 300), tuning.penalties or 2)
        return LassoCV(alphas=penalties, cv=KFold(5, shuffle=True, random_state=seed))


@cache
def _thread_pools() -> Any:
    """Returns the controller of thread pools, after loading scikit-learn so that its pools are found."""
    import sklearn.ensemble  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _folds(group: Ints, folds: int, seed: int) -> Ints:
    """Assigns patients to folds, by shuffling each group and dealing it out in turn."""
    order = np.lexsort((np.random.default_rng(seed).random(len(group)), group))
    fold = np.empty(len(group), np.intp)
    fold[order] = np.arange(len(group)) % folds
    return fold


def _in_one_fold(patients: Patients, fold: Ints, used: Bools) -> tuple[Diagnostic, ...]:
    """Warns, for a single trial, of each variable with a category that no fit could both learn and predict."""
    by_variable: dict[str, list[Floats]] = {}
    for name, column in zip(patients.covariates.names, patients.covariates.values[0][:, used], strict=True):
        others = column[column != column[0]]
        if others.size and (others == others[0]).all():  # it has two values
            by_variable.setdefault(name.split("=")[0], []).append(column)
    rare = []
    for name, columns in by_variable.items():
        category = np.unique(columns, axis=1, return_inverse=True)[1].ravel()
        if any(len(set(fold[used][category == code])) == 1 for code in range(category.max() + 1)):
            problem = f"a category of {quoted(name)} is in one fold only, so nothing is learnt about it."
            message = f"{problem} The result is valid. Consider merging small categories."
            rare.append(Diagnostic("rare_category", message, np.ones(1, bool)))
    return tuple(rare)
