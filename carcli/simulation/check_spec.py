"""`carcli check`: every part that a spec has. It lives here because a simulation is the topmost of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from carcli.analysis.check_data import check_trial
from carcli.analysis.tables.boundary_tables import boundaries_of, boundary_rows, planned_boundary_rows
from carcli.analysis.tables.design_tables import worst_case_rows
from carcli.data.measurements import lacks_scale, read_features, warn_of_far_values
from carcli.data.patients import derive_strata, load_patients
from carcli.data.reading import DataLike
from carcli.data.strata import Factor, all_strata, declared_levels, read_factors
from carcli.errors import SpecError
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.randomization.setup import Setup, set_up
from carcli.results import Results, provenance
from carcli.simulation.study import Study
from carcli.spec.checks.interim_rules import schedule_alone
from carcli.spec.graph import graph_of
from carcli.spec.loading import Source
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.sections.whole import Spec


def check_spec(spec: Spec, source: Source, data: DataLike | None) -> Results:
    """Checks the design, the analyses, the data and the simulation, as far as the spec has them."""
    notices = source.notices()
    has_data = data is not None or spec.data.path is not None
    has_analysis = bool(spec.analyses or spec.outcome.model_fields_set)
    with source.locating():
        study = Study(spec, source, notices) if spec.simulation else None
        if has_data and has_analysis:
            results = check_trial(spec, source, data)
        else:
            setup = study.setups[0] if study else set_up(spec, source, notices)
            inputs = [*source.records(), *setup.records()]
            if has_data:  # patients who are yet to be allocated
                table = load_patients(spec, source, data, notices)
                derive_strata(table, spec)
                read_factors(table, spec)
                read_features(table, setup.scheme)
                warn_of_far_values(table, setup.scheme.measurements, notices)
                inputs += table.records
            for index, measured in enumerate(setup.scheme.measurements):
                if measured.mean is None or measured.sd is None:
                    raise SpecError(("design", "continuous", index), lacks_scale(measured))
            plans = resolve_plans(spec, setup.probabilities is not None, notices) if has_analysis else []
            resolved = resolved_spec(spec, setup.scheme.settings(), plans)
            tables = _boundaries(spec, plans) | _worst_case(spec, setup, study)
            results = Results("check", tables, [], resolved, provenance(inputs, {}))
        if study:
            study.rehearse()
    simulation = {"simulation": study.resolved()["simulation"]} if study else {}
    return replace(results, spec=results.spec | simulation, warnings=list(dict.fromkeys([*results.warnings, *notices])))


def _boundaries(spec: Spec, plans: list[Plan]) -> dict[str, pd.DataFrame]:
    """The boundaries as they are planned, which need no outcome."""
    rows = [row for plan in plans for row in planned_boundary_rows(plan, graph_of(spec, plans))]
    if not plans:
        sides = spec.inference.sides or 1
        tail = (spec.inference.alpha or 0.025 * sides) / sides
        rows += boundary_rows("primary", boundaries_of(StoppingRule(schedule_alone(spec, tail), tail, sides == 2)))
    return {"boundaries": pd.DataFrame(rows).astype({"count": "Int64"})} if rows else {}


def _worst_case(spec: Spec, setup: Setup, study: Study | None) -> dict[str, pd.DataFrame]:
    """For the simulated patients, or else for 1,000 who are spread evenly over the declared strata."""
    factors = [Factor(stratum.column, declared_levels(stratum, spec)) for stratum in spec.strata]
    rows = []
    if study:
        first = study.scenarios[0]
        rows = worst_case_rows(
            1, setup.rule(first.strata), first.pool.astype(np.intp), (*study.schedule.cohort_sizes, *study.totals)[0]
        )
    elif setup.scheme.method == "ps" and all(factor.levels for factor in factors):
        strata = all_strata(factors)
        rows = worst_case_rows(1, setup.rule(strata), np.arange(len(strata)), 1000)
    return {"worst_case": pd.DataFrame(rows)} if rows else {}
