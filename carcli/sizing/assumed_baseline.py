"""Baseline columns for the simulation that confirms a size. Each is made from a latent standard normal of its own."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli.data.measurements import lacks_scale
from carcli.errors import SpecError
from carcli.spec.plan import Plan
from carcli.spec.scheme import Scheme
from carcli.spec.sections.data import Stratum
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key


@dataclass(frozen=True)
class BaselineColumn:
    """The expressions that draw one baseline column."""

    expressions: dict[str, str]
    latent: str  # the name of the standard normal from which it is made
    r_squared: float  # the proportion of that normal's variance that the column explains


def in_expression(name: str) -> str:
    """Returns a column's name as an expression must write it, in backticks if it is not a plain word."""
    return (
        name
        if re.fullmatch(r"[^\W\d]\w*", name) and name not in ("and", "or", "not", "true", "false", "missing")
        else f"`{name}`"
    )


def as_constant(label: str) -> str:
    """Returns a label as a quoted constant for an expression."""
    return f"'{label}'" if '"' in label else f'"{label}"'


def credits_design(plan: Plan, scheme: Scheme) -> bool:
    """Whether the analysis's variance takes credit for the balance that the randomization achieves."""
    return scheme.adaptive and plan.variance != "conventional"


def explaining_columns(plan: Plan, spec: Spec, scheme: Scheme) -> list[str]:
    """Lists the covariates and strata that can reduce the analysis's variance, by `label_key`."""
    covariates = _parts(plan.terms) if plan.estimator.adjusts else []
    strata = spec.balanced_columns if credits_design(plan, scheme) else []
    return list(dict.fromkeys(map(label_key, (*covariates, *plan.model.stratify, *strata))))


def _parts(terms: Sequence[str]) -> list[str]:
    return [part.strip() for term in terms for part in term.split(":")]


def baseline_columns(spec: Spec, plans: Sequence[Plan]) -> dict[str, BaselineColumn]:
    """Every baseline column that the spec uses, by `label_key`.

    A factor's levels are equally common, and a factor whose levels the spec does not list has two.
    """
    factors = [*spec.strata, *(factor for plan in plans for factor in plan.subgroups)]
    for plan in plans:
        factors += [Stratum(column=name) for name in (*plan.model.categorical, *plan.model.stratify)]
        factors += [Stratum(column=name, levels=(*values, "not in the subset")) for name, values in plan.subset.items()]
    measured = [name for plan in plans for name in _parts((*plan.terms, *(plan.missing.model_covariates or ())))]
    drawn: dict[str, BaselineColumn] = {}
    for index, one in enumerate(spec.design.continuous):
        if one.mean is None or one.sd is None:
            raise SpecError(("design", "continuous", index), lacks_scale(one))
        latent = f"{one.column}_normal"
        expressions = {latent: "normal(0, 1)", one.column: f"{one.mean:.15g} + {one.sd:.15g} * {in_expression(latent)}"}
        drawn[label_key(one.column)] = BaselineColumn(expressions, latent, 1.0)
    for factor in factors:
        drawn.setdefault(label_key(factor.column), _in_classes(factor))
    for name in (*measured, *spec.report.baseline):
        drawn.setdefault(label_key(name), BaselineColumn({name: "normal(0, 1)"}, name, 1.0))
    return drawn


def _in_classes(factor: Stratum) -> BaselineColumn:
    cuts = factor.cut_points
    values = [f"{value:.15g}" for value in (cuts[0] - 1, *cuts)] if cuts else list(map(as_constant, factor.levels))
    values = values or ["0", "1"]
    latent = f"{factor.column}_normal"
    number = f"floor({len(values)} * normal_cdf({in_expression(latent)}))"
    density = np.exp(-(ndtri(np.linspace(0, 1, len(values) + 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
    return BaselineColumn(
        {latent: "normal(0, 1)", factor.column: f"choose({number}, {', '.join(values)})"},
        latent,
        float(len(values) * (np.diff(density) ** 2).sum()),
    )
