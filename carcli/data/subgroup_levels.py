"""The levels of a subgroup factor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from carcli import limits
from carcli.data.frame import Frame
from carcli.data.strata import interval_names
from carcli.errors import SpecError, SubgroupNotice, listed, quoted
from carcli.spec.plan import Plan
from carcli.spec.text.labels import Text, in_natural_order


class LevelPosition(NamedTuple):
    """Where a level is in the results. Positions hold when names are replaced by labels."""

    analysis: int  # counted from 0
    stage: int
    level: int  # counted from 0, through all the factors of the analysis


@dataclass(frozen=True)
class LevelNotice(SubgroupNotice):
    """A warning with the levels that it concerns, so that a table can mark each with its own reason."""

    levels: tuple[LevelPosition, ...] = ()


def read_subgroups(frame: Frame, plan: Plan) -> dict[str, Text]:
    """Each patient's level of each subgroup factor, by column. A patient whose value is missing has no level."""
    factors = {}
    for index, factor in enumerate(plan.subgroups):
        name = factor.column
        key = plan.key("subgroups", index)
        frame.require(name, key)
        if factor.cuts:
            values = frame.dates(name) if factor.cuts_are_dates else frame.numbers(name)
            codes = np.where(np.isnan(values), -1, np.searchsorted(factor.cut_points, values, side="right"))
            text = Text(codes, factor.levels or interval_names(factor.cuts))
        else:
            text = frame.categories(name, factor.levels)
            if not factor.levels:
                frame.warn_of_markers(name)
                text = in_natural_order(text)
        if factor.levels:
            problem = f"is not one of this subgroup's levels ({listed(factor.levels)}). Correct it, or list it."
            frame.reject_cells(name, text.codes >= len(factor.levels), problem)
        if len(text.labels) > limits.SUBGROUP_LEVELS:
            problem = (
                f"{quoted(name)} has {len(text.labels):,} different values, and a subgroup "
                f"factor may have {limits.SUBGROUP_LEVELS}."
            )
            raise SpecError(key, f"{problem} Cut it, as in {{column: {name}, cuts: [...]}}, or group it under derive.")
        factors[name] = text
    return factors
