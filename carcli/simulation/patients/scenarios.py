"""Checks the scenarios of a simulation, and builds each one's model and strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from carcli.arrays import Ints
from carcli.data.frame import Frame
from carcli.data.measurements import measured_columns
from carcli.data.strata import Strata, all_strata, combination_codes, read_factors
from carcli.data.table import Table
from carcli.errors import Notices, SpecError, listed
from carcli.simulation.patients.patient_model import ARM, PatientModel, stream
from carcli.spec.expressions.syntax import names_in, parse
from carcli.spec.plan import Plan
from carcli.spec.sections.simulation import Simulation
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Value, label_key

_KEY = ("simulation",)
_STRATA_DRAW = 200_000


@dataclass(frozen=True)
class Scenario:
    """A named data-generating model, with a large sample of its patients for the bootstrap to draw from."""

    name: str
    model: PatientModel
    strata: Strata
    pool: Ints  # the strata of the large sample, sorted
    measured: Frame  # the sample's continuous covariates, in the same order

    def without_effects(self) -> "Scenario":
        """The null version of the scenario, in which every arm has the control's parameters."""
        alike = {
            name: (value[0],) * len(value) if isinstance(value, tuple) else value
            for name, value in self.model.parameters.items()
        }
        return replace(self, name=f"{self.name}, without its effects", model=replace(self.model, parameters=alike))


def read_scenarios(
    spec: Spec, settings: Simulation, plans: list[Plan], pilot: Table | None, notices: Notices
) -> list[Scenario]:
    """Build each scenario of the spec, or a single one named "default" if it has none."""
    scenarios = []
    for name, given in (settings.scenarios or {"default": {}}).items():
        parameters = given or {}
        _check_names(settings, len(spec.arms), name, parameters)
        model = PatientModel(
            settings,
            spec.derive,
            parameters,
            _pilot_columns(spec, settings, plans, pilot, parameters),
            len(pilot or ()),
            spec.data.substudy,
            tuple(spec.design.substudies),
        )
        frame = model.baseline(stream(settings.seed, "strata"), (1, _STRATA_DRAW))
        frame.name = "the simulated baseline"
        frame.notices = notices
        factors, levels = read_factors(frame, spec)
        strata = all_strata(factors)
        (stratum,) = combination_codes(factors, levels, frame.shape)
        stratum = stratum.astype(np.min_scalar_type(len(strata)))
        order = np.argsort(stratum, kind="stable")
        columns = {column: frame.numbers(column)[:, order] for column in measured_columns(spec) if column in frame}
        measured = Frame(columns, frame.shape)
        measured.name = frame.name
        scenarios.append(Scenario(name, model, strata, stratum[order], measured))
    return scenarios


def _check_names(settings: Simulation, arms: int, scenario: str, parameters: dict[str, Any]) -> None:
    owners = {ARM: "the arm"}
    for path, names in (
        (("scenarios", scenario), parameters),
        (("baseline",), settings.baseline),
        (("response",), settings.response),
    ):
        for name in names:
            if name in owners:
                raise SpecError((*_KEY, *path, name), f"this name is taken by {owners[name]}. Use another.")
            owners[name] = f"simulation.{path[0]}"
    for name, value in parameters.items():
        if isinstance(value, tuple) and len(value) != arms:
            raise SpecError(
                (*_KEY, "scenarios", scenario, name),
                f"has {len(value)} values for {arms} arms. Give one for each, the control first.",
            )
    elsewhere = {name for other in settings.scenarios.values() for name in other or ()} - set(parameters)
    for section in ("baseline", "response"):
        for name, expression in getattr(settings, section).items():
            used = names_in(parse(expression))
            if lacking := sorted(elsewhere.intersection(used)):
                raise SpecError(
                    (*_KEY, "scenarios", scenario), f"lacks {listed(lacking)}, which {section}.{name} uses. Add it."
                )
            by_arm = [source for source in used if source == ARM or isinstance(parameters.get(source), tuple)]
            if by_arm and section == "baseline":
                raise SpecError(
                    (*_KEY, section, name),
                    f"{by_arm[0]} depends on the arm, which is not yet known. Move this to response.",
                )


def _pilot_columns(
    spec: Spec, settings: Simulation, plans: list[Plan], pilot: Table | None, parameters: dict[str, Any]
) -> dict[str, Value]:
    """The columns of the pilot data that the spec uses, and that the simulation does not draw itself."""
    if pilot is None:
        return {}
    expressions = (
        *settings.baseline.values(),
        *settings.response.values(),
        *settings.truth.values(),
        settings.entry or "0",
        *spec.derive.values(),
    )
    computed = [name for expression in expressions for name in names_in(parse(expression))]
    labelled = [stratum.column for stratum in spec.strata if not stratum.cuts]
    computed += [*(stratum.column for stratum in spec.strata if stratum.cuts), *measured_columns(spec)]
    for plan in plans:
        terms = (*plan.terms, *(plan.missing.model_covariates or ()))
        computed += [part.strip() for term in terms for part in (term, *term.split(":"))]
        labelled += [*plan.model.categorical, *plan.model.stratify, *plan.platform.post_strata, *plan.subset]
    drawn = set(map(label_key, (ARM, *parameters, *settings.baseline, *settings.response)))
    dates = [stratum.column for stratum in spec.strata if stratum.cuts_are_dates]
    declared = {stratum.column: stratum.levels for stratum in spec.strata if not stratum.cuts}
    columns: dict[str, Value] = {}
    for name in dict.fromkeys((*computed, *labelled)):
        if name in pilot and label_key(name) not in drawn:
            if name in dates:
                columns[name] = pilot.dates(name)
            elif name in computed:
                columns[name] = pilot.value(name)
            else:
                columns[name] = pilot.categories(name, declared.get(name, ()))
            if any(name == stratum.column for stratum in spec.strata):
                pilot.complete(columns[name], name)
    return columns
