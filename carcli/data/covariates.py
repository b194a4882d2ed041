"""Turns covariate terms into the columns of a design matrix."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from carcli import limits
from carcli.arrays import Bools, Floats, group_sums
from carcli.data.frame import Frame
from carcli.data.strata import looks_like_id
from carcli.errors import KeyPath, SpecError, quoted
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text, Value, is_missing, label_key

Columns = list[tuple[str, Floats]]


@dataclass(frozen=True)
class Covariates:
    """The columns of a design matrix. They are standardized over the analysed patients, and are 0 for the others."""

    values: Floats  # (R, columns, n)
    names: tuple[str, ...]

    def emptied(self) -> "Covariates":
        """A design matrix with no columns, for the same patients."""
        return Covariates(self.values[:, :0], ())

    def with_columns(self, columns: Floats, names: Sequence[str], analysed: Bools) -> "Covariates":
        """A copy with `columns` (R, added, n) standardized and added at the end."""
        added = _standardized(np.array(columns, float), analysed)
        return Covariates(np.concatenate([self.values, added], axis=1), (*self.names, *names))


class CovariateReader:
    """Reads each covariate once, imputes it if the plan says so, and records whose values were `imputed`."""

    def __init__(self, frame: Frame, plan: Plan, eligible: Bools, analysed: Bools) -> None:
        self.frame = frame
        self.plan = plan
        self.eligible = eligible
        self.analysed = analysed
        self.imputed = np.zeros(analysed.shape, bool)  # several subsets of one trial have more rows than its frame
        self._variables: dict[str, Value] = {}
        for name in plan.model.categorical:
            frame.require(name, plan.key("working_model", "categorical"))

    def read(self, terms: Sequence[str], key: KeyPath) -> Covariates:
        """The design matrix of the terms, with indicators for categories and products for terms such as a:b."""
        split = [_names_in(term, self.frame) for term in terms]
        in_model = {frozenset(), *map(frozenset, split)}
        columns: Columns = []
        for term in split:
            # As in R, a category loses its first level when the rest of the term is itself in the model.
            parts = [self._columns(name, key, frozenset(term) - {name} in in_model) for name in term]
            self._check_size(len(columns) + math.prod(map(len, parts)), key)
            for combination in itertools.product(*parts):
                names, values = zip(*combination, strict=True)
                columns.append((":".join(names), reduce(np.multiply, values)))
        matrix = np.empty((len(self.analysed), len(columns), self.frame.shape[1]))
        for position, (_, column) in enumerate(columns):
            matrix[:, position] = column
        return Covariates(_standardized(matrix, self.analysed), tuple(name for name, _ in columns))

    def _check_size(self, columns: int, key: KeyPath) -> None:
        if columns > limits.MODEL_COLUMNS or columns * self.frame.shape[1] > limits.MODEL_CELLS:
            problem = f"the model would have {columns:,} columns, over the limit. Use fewer covariates or levels."
            raise SpecError(key, problem)

    def _columns(self, name: str, key: KeyPath, drop_first: bool) -> Columns:
        if name not in self._variables:
            self._variables[name] = self._variable(name, key)
        value = self._variables[name]
        if not isinstance(value, Text):
            return [(name, value)]
        codes = np.broadcast_to(value.codes, self.analysed.shape)
        present = np.flatnonzero(Text(codes[self.analysed], value.labels).counts())
        self._check_size(len(present) - 1, key)
        levels = present[1:] if drop_first and len(present) > 1 else present
        return [(f"{name}={value.labels[level]}", value.codes == level) for level in levels]

    def _variable(self, name: str, key: KeyPath) -> Value:
        frame = self.frame
        frame.require(name, key)
        value = _value_of(name, frame, self.plan)
        if isinstance(value, Text) and looks_like_id(value):
            raise SpecError(
                key,
                f"{quoted(name)} has {len(value.labels):,} categories, like an ID or a measurement. "
                "Leave it out, use it as a number, or group it with cuts or under derive.",
            )
        missing = is_missing(value)
        if not missing.any():
            return value
        if self.plan.missing.covariates == "error":
            frame.complete(value, name, self.analysed, "Fill them in, or set missing: {covariates: impute}.")
            return value if isinstance(value, Text) else np.where(missing, 0.0, value)
        known = self.eligible & ~missing
        if not known.any():
            raise SpecError(key, f"{quoted(name)} is missing for everyone, so it cannot be imputed. Leave it out.")
        frame.warn_of_markers(name)
        self.imputed |= missing & self.analysed
        if isinstance(value, Text):
            mode = group_sums(np.maximum(value.codes, 0) * known, len(value.labels), known).argmax(axis=1)
            return Text(np.where(missing, mode[:, None], value.codes), value.labels)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a simulated trial may have no value at all
            median = np.nanmedian(np.where(known, value, np.nan), axis=1, keepdims=True)
        return np.where(missing, np.nan_to_num(median), value)


def lacks_baseline(frame: Frame, plan: Plan) -> Bools:
    """Which patients (R, n) have a missing post-stratum, or a missing covariate that is not to be imputed."""
    terms = plan.terms if plan.estimator.adjusts and plan.missing.covariates == "error" else ()
    values = [_value_of(name, frame, plan) for term in terms for name in _names_in(term, frame) if name in frame]
    values += [frame.categories(name) for name in plan.platform.post_strata if name in frame]
    return reduce(np.logical_or, map(is_missing, values), np.zeros(frame.shape, bool))


def _value_of(name: str, frame: Frame, plan: Plan) -> Value:
    is_listed = label_key(name) in map(label_key, plan.model.categorical)
    return frame.categories(name) if is_listed else frame.value(name)


def _names_in(term: str, frame: Frame) -> tuple[str, ...]:
    return (term,) if term in frame else tuple(part.strip() for part in term.split(":"))


def _standardized(matrix: Floats, analysed: Bools) -> Floats:
    """Centre and scale each column in place, so that units do not matter. A constant column becomes 0."""
    everyone = analysed.all()
    count = np.maximum(analysed.sum(axis=1), 1)[:, None, None]
    if not everyone:
        matrix *= analysed[:, None]
    mean = matrix.sum(axis=2, keepdims=True) / count
    matrix -= mean
    if not everyone:
        matrix *= analysed[:, None]
    spread = np.sqrt(np.einsum("rqn,rqn->rq", matrix, matrix)[..., None] / count)
    varies = spread > 1e-13 * np.abs(mean)  # below this, a constant column differs from its mean by rounding alone
    matrix *= np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
    return matrix
