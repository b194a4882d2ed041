"""Stratification factors and their strata. A stratum is identified by codes, since joined labels could collide."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from carcli import limits
from carcli.arrays import Ints
from carcli.data.frame import Frame
from carcli.errors import InputError, SpecError, quoted
from carcli.spec.sections.data import Stratum
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Text, label_key, label_order


@dataclass(frozen=True)
class Factor:
    """A stratification factor and its levels."""

    name: str
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Strata:
    """A set of strata, each of which is a combination of the factors' levels."""

    factors: tuple[Factor, ...]
    members: Ints  # (strata, factors): the level of each factor in each stratum

    def __len__(self) -> int:
        return len(self.members)

    def levels(self, stratum: int) -> dict[str, str]:
        """The level of each factor in one stratum."""
        pairs = zip(self.factors, self.members[stratum], strict=True)
        return {factor.name: factor.levels[level] for factor, level in pairs}

    def describe(self, stratum: int) -> str:
        """A stratum in words, such as "sex=F, age<65", or "all" if there are no factors."""
        return ", ".join(condition(name, level) for name, level in self.levels(stratum).items()) or "all"


def condition(factor: str, level: str) -> str:
    """A factor's level in words, such as "sex=F", or "age<65" for an interval."""
    return f"{factor}{'' if level.startswith(('<', '>')) else '='}{level}"


def read_factors(
    frame: Frame, spec: Spec, known: Sequence[Factor] | None = None
) -> tuple[tuple[Factor, ...], list[Ints]]:
    """The factors, and each patient's level (R, n) of each. `known` levels keep their codes, and new ones follow."""
    factors = []
    codes = []
    for index, stratum in enumerate(spec.strata):
        frame.require(stratum.column, ("strata", index))
        levels = declared_levels(stratum, spec)
        if stratum.cuts:
            values = frame.dates(stratum.column) if stratum.cuts_are_dates else frame.numbers(stratum.column)
            frame.complete(values, stratum.column)
            interval: Any = np.zeros(frame.shape, np.int16)  # narrow, for speed
            for cut in stratum.cut_points:
                interval += values >= cut
            text = Text(interval, levels)
        elif levels:
            text = frame.only(stratum.column, levels, "the levels in the spec")
        else:
            text = frame.categories(stratum.column, known[index].levels if known else ())
            frame.complete(text, stratum.column, remedy="Fill them in. If NA or the like is a level, list the levels.")
            if not known and not _is_declared_categorical(stratum, spec) and looks_measured(text):
                raise SpecError(
                    ("strata", index),
                    f"{quoted(stratum.column)} has {len(text.labels):,} different values, like a measurement or an ID. "
                    f"Cut it, as in {{column: {stratum.column}, cuts: [...]}}, or if they are "
                    "codes add categorical: true.",
                )
        factors.append(Factor(stratum.column, text.labels))
        codes.append(text.codes)
    return tuple(factors), codes


def _is_declared_categorical(stratum: Stratum, spec: Spec) -> bool:
    analyses = filter(None, (spec, *spec.analyses.values()))
    listed = (name for analysis in analyses for name in analysis.working_model.categorical)
    return stratum.categorical or label_key(stratum.column) in map(label_key, listed)


def declared_levels(stratum: Stratum, spec: Spec) -> tuple[str, ...]:
    """The levels that the spec gives without data. A platform's table refers to intervals by their numbers."""
    cuts = stratum.cuts
    if stratum.levels or not cuts:
        return stratum.levels
    if spec.design.method == "platform":
        return tuple(str(number) for number in range(1, len(cuts) + 2))
    return interval_names(cuts)


def interval_names(cuts: Sequence[str]) -> tuple[str, ...]:
    """The names of the intervals that the cuts make, such as "<50", "50 to <65" and ">=65"."""
    return (f"<{cuts[0]}", *(f"{low} to <{high}" for low, high in pairwise(cuts)), f">={cuts[-1]}")


def observed_strata(factors: Sequence[Factor], codes: Sequence[Ints], shape: tuple[int, ...]) -> tuple[Strata, Ints]:
    """The combinations of levels that occur, in order, and each patient's index (R, n) among them."""
    stratum = np.zeros(shape, np.intp)
    members = np.zeros((1, 0), np.intp)
    for factor, level in zip(factors, codes, strict=True):
        size = len(factor.levels)
        seen, stratum = _renumbered(stratum * size + level, len(members) * size)
        members = np.column_stack([members[seen // size], seen % size])
        _check_count(len(seen))
    return Strata(tuple(factors), members), stratum


def _renumbered(codes: Ints, possible: int) -> tuple[Ints, Ints]:
    """The codes that occur, and each one's rank among them. Counting, unlike sorting, takes linear time."""
    if possible > codes.size:
        seen, rank = np.unique(codes, return_inverse=True)
        return seen, rank.reshape(codes.shape)
    occurs = np.bincount(codes.ravel(), minlength=possible) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]


def all_strata(factors: Sequence[Factor]) -> Strata:
    """Every combination of levels, in the order of `combination_codes`."""
    sizes = [len(factor.levels) for factor in factors]
    count = math.prod(sizes)
    _check_count(count)
    return Strata(tuple(factors), np.indices(sizes, np.intp).reshape(len(sizes), count).T.copy())


def combination_codes(factors: Sequence[Factor], codes: Sequence[Ints], shape: tuple[int, ...]) -> Ints:
    """Each patient's index (R, n) among all combinations of levels, with the last factor varying fastest."""
    stratum = np.zeros(shape, np.intp)
    for factor, level in zip(factors, codes, strict=True):
        stratum *= len(factor.levels)
        stratum += level
    return stratum


def stratum_codes(strata: Strata, frame: Frame, spec: Spec) -> Ints:
    """Each simulated patient's index (R, n) among `all_strata`. A level that the strata lack is refused."""
    factors, levels = read_factors(frame, spec, strata.factors)
    for index, (drawn, known) in enumerate(zip(factors, strata.factors, strict=True)):
        if drawn != known:
            raise SpecError(
                ("strata", index), f"the rare level {quoted(drawn.levels[-1])} was drawn. List all levels, or use cuts."
            )
    return combination_codes(factors, levels, frame.shape)


def looks_like_id(text: Text) -> bool:
    """Whether a column has so many distinct labels that it is probably an identifier."""
    levels = len(text.labels)
    patients = text.codes.shape[-1]
    return levels == patients >= 15 or levels > max(30, patients / 2)


def looks_measured(text: Text) -> bool:
    """Whether a column is probably a measurement or an identifier, and not a set of categories."""
    orders = [label_order(label) for label in text.labels]
    if looks_like_id(text) or any(order.is_word for order in orders):
        return looks_like_id(text)
    values = [order.number for order in orders]
    if any(value % 1 for value in values):
        return len(values) > 10
    padded = any(label.startswith("0") and len(label) > 1 for label in text.labels)
    numbered = min(values) in (0, 1) and max(values) <= 1.5 * len(values)  # as sites 1, 2, 3 ... are
    return len(values) > 30 and not padded and not numbered


def _check_count(strata: int) -> None:
    if strata > limits.STRATA:
        raise InputError(f"The factors make over {limits.STRATA:,} strata, the limit. Use fewer factors or levels.")
