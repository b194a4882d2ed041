"""`carcli size` as a library call."""

from dataclasses import replace
from typing import Any

import pandas as pd

from carcli import limits
from carcli.errors import InputError, KeyPath, Notices, SpecError
from carcli.results import Results, provenance
from carcli.simulation.running import Execution
from carcli.sizing.assumed import Assumed
from carcli.sizing.assumed_baseline import explaining_columns
from carcli.sizing.assumptions import check_keys, checked_assumptions, inherited, refusal
from carcli.sizing.confirmation import Rate, Simulator, searched
from carcli.sizing.formula import size_of
from carcli.sizing.joint_design import Designs, at_events, at_patients, calibrated, together
from carcli.sizing.pilot import Pilot, read_pilot
from carcli.sizing.size_tables import Row, curve_rows, pilot_row, sensitivity_rows, size_row, sized_boundary_rows
from carcli.sizing.written_spec import ANY_CLAIM, ASSUMED, LARGEST_SIMULATED, NULL, Content, most_patients, written_spec
from carcli.spec.graph import graph_of
from carcli.spec.loading import Source, validate
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.scheme import resolve_design
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.whole import Spec

SPEC_FILE = "sized.yaml"
_COUNTS = (
    "n",
    "events",
    "count",
    "n_unadjusted",
    "events_unadjusted",
    "n_lower",
    "n_upper",
    "events_lower",
    "events_upper",
)
_FORMULAS_ERROR = 0.01  # in power, that is no cause for a warning
Rates = dict[str, Rate]  # by analysis


class Sizing:
    """The analyses of the graph size the trial together. Any other gets the size that it would need alone."""

    def __init__(self, spec: Spec, source: Source, replicates: int | None = None, seed: int | None = None) -> None:
        self.spec = spec
        self.source = source
        self.notices = source.notices()
        self.runs = _runs(spec, replicates, seed)
        self.pilots: dict[str, Pilot] = {}
        with source.locating():
            self.scheme = resolve_design(spec, self.notices)
            self.plans = resolve_plans(spec, self.scheme.method == "platform", Notices())
            self.graph = graph_of(spec, self.plans)
            every = {plan.name: assumed for plan in self.plans if (assumed := self._assumed(plan))}
            self.members = {name: assumed for name, assumed in every.items() if name in self.graph.analyses}
            self.others = [(assumed, size_of(assumed)) for name, assumed in every.items() if name not in self.members]
            self.designs = together(self.members)

    def _assumed(self, plan: Plan) -> Assumed | None:
        is_member = plan.name in self.graph.analyses
        primary = self.plans[0]
        given = inherited(plan, primary, self.spec)
        is_sensitivity = plan.only_describes or plan.missing.shifts
        if given is None or (not is_member and (refusal(plan) or not _has_formula(plan) or is_sensitivity)):
            return None
        if refused := refusal(plan):
            raise SpecError(plan.key(refused[0]) if refused[0] in Analysis.model_fields else refused[:1], refused[1])
        check_keys(plan, given, len(self.spec.arms))
        if given.pilot:
            pilot = self.pilots[plan.name] = read_pilot(self.spec, self.source, plan, given, self.scheme, self.notices)
            given = given.model_copy(update=pilot.estimates)
        shares = zip(self.graph.hypotheses, self.graph.shares, strict=True)
        share = sum(share for hypothesis, share in shares if hypothesis.analysis == plan.name)
        is_explained = bool(explaining_columns(plan, self.spec, self.scheme))
        return checked_assumptions(
            replace(plan, alpha=plan.alpha * float(share or 1)), given, self.scheme.ratio, is_explained
        )

    @property
    def has_formula(self) -> bool:
        has_doses = any(hypothesis.comparison is not None for hypothesis in self.graph.hypotheses)
        starts_with_alpha = self.graph.initial_weight(self.plans[0].name) > 0
        return len(self.members) == 1 and _has_formula(self.plans[0]) and starts_with_alpha and not has_doses

    @property
    def is_too_large(self) -> bool:
        """To be simulated by default."""
        n = self.designs[self.plans[0].name][1].n
        is_default = "replicates" not in self.runs
        return bool(n and is_default and most_patients(self.spec, n, self.scheme) > LARGEST_SIMULATED)

    def content(self, designs: Designs) -> Content:
        return written_spec(self.spec, self.plans, self.scheme, designs, self.runs)

    def by_formula(self, why: str = "") -> Results:
        """`why` says why there is no simulation, where one was asked for."""
        notices = Notices()
        if not self.has_formula:
            message = "This design has no formula, so these figures are the nearest formula's, and only a start."
            notices.add("size_not_confirmed", f"{message} {why or 'Use the simulation, which searches for the size.'}")
        elif why:
            notices.add("size_not_confirmed", f"The formula's answer was not checked by simulation. {why}")
        with self.source.locating():
            return self._results(self.designs, notices, "formula" if self.has_formula else "nearest formula")

    def confirmed(self, execution: Execution) -> Results:
        if self.is_too_large:
            reason = f"A trial of over {LARGEST_SIMULATED:,} patients takes minutes to simulate."
            return self.by_formula(f"{reason} Set --replicates to simulate it.")
        simulator = Simulator(self.source, execution)
        notices = Notices()
        with self.source.locating():
            if self.has_formula:
                powers, error = self._simulated(simulator, notices)
                return self._results(self.designs, notices, "formula", powers, error)
            designs, powers = self._searched(simulator, notices)
            error = simulator.claims(self.content(designs), NULL)[ANY_CLAIM]
            return self._results(designs, notices, "simulation", powers, error)

    def _simulated(self, simulator: Simulator, notices: Notices) -> tuple[Rates, Rate | None]:
        content = self.content(self.designs)
        try:
            if "simulation" not in content:
                raise InputError("Add the median, the accrual, and patients or follow_up.")
            powers, errors = (simulator.claims(content, scenario) for scenario in (ASSUMED, NULL))
        except (SpecError, InputError) as error:
            reason = self.source.message(error.key, error.problem) if isinstance(error, SpecError) else error
            notices.add("size_not_confirmed", f"The formula's answer could not be checked by simulation. {reason}")
            return {}, None
        ((_, size),) = self.designs.values()
        power, mc_se = powers[self.plans[0].name]
        if abs(power - size.power) > _FORMULAS_ERROR + 3 * mc_se:
            message = (
                f"The formula gives {size.power:.1%} power, but the simulated design has {power:.1%}. Trust the "
                f"simulation. For the size that it needs, run carcli simulate {SPEC_FILE} --target-power."
            )
            notices.add("size_differs", message)
        return powers, errors[ANY_CLAIM]

    def _searched(self, simulator: Simulator, notices: Notices) -> tuple[Designs, Rates]:
        targets = {name: assumed.given.power for name, assumed in self.members.items() if assumed.given.power}
        designs = self.designs
        if targets:
            assumed, start = designs[next(iter(targets))]
            by_events = bool(assumed.given.patients)

            def at(size: int) -> Designs:
                return at_events(self.members, size / start.units) if by_events else at_patients(self.members, size)

            step = 1 if by_events else sum(self.scheme.ratio) * (self.spec.stages.count if self.spec.stages else 1)
            first = (start.events if by_events else start.n) or limits.SIMULATED_PATIENTS
            size, powers = searched(
                simulator, lambda size: self.content(at(size)), targets, first, step, assumed.plan.tail
            )
            designs = at(size)
        else:
            powers = simulator.claims(self.content(designs), ASSUMED)
        for name in [name for name, target in targets.items() if powers[name][0] < target]:
            notices.add(
                "power_not_reached",
                f"{name}: the power is still {powers[name][0]:.3f}. Check that alpha can reach it.",
            )
        return {name: calibrated(*design, powers[name][0]) for name, design in designs.items()}, powers

    def _results(
        self,
        designs: Designs,
        notices: Notices,
        method: str,
        powers: Rates | None = None,
        error: Rate | None = None,
    ) -> Results:
        content = self.content(designs)
        spec = validate(content, self.source)
        plans = resolve_plans(spec, False, notices)
        by_name = {plan.name: plan for plan in plans}
        rows: dict[str, list[Row]] = {
            name: [] for name in ("size", "boundaries", "power_curve", "sensitivity", "pilot")
        }
        resolved = resolved_spec(spec, self.scheme.settings(), plans)
        for assumed, size in (*designs.values(), *self.others):
            name = assumed.plan.name
            rows["size"].append(size_row(assumed, size, method if name in designs else "formula"))
            rows["pilot"] += [pilot_row(assumed, size, self.pilots[name].summary)] if name in self.pilots else []
            resolved["analyses"][name]["assume"] = assumed.given.model_dump(
                mode="json", exclude={"pilot"}, exclude_defaults=True
            )
            if name not in designs:
                continue
            rows["boundaries"] += sized_boundary_rows(by_name[name], self.graph, assumed, size)
            rows["power_curve"] += curve_rows(assumed, size)
            rows["sensitivity"] += sensitivity_rows(assumed, size)
            if powers and error:
                rows["size"][-1] |= dict(zip(("simulated_power", "power_mc_se"), powers[name], strict=True))
                rows["size"][-1] |= dict(zip(("simulated_type_one_error", "type_one_error_mc_se"), error, strict=True))
        if error and error[0] > (alpha := plans[0].alpha) + 3 * error[1]:
            message = f"The simulated type I error is {error[0]:.1%}, at a nominal {alpha:.1%}."
            remedy = (
                "Enroll more patients, or use fewer covariates"
                if plans[0].variance == "corrected"
                else "Set inference.variance: corrected"
            )
            notices.add("size_differs", f"{message} {remedy}.")
        inputs = [*self.source.records(), *(record for pilot in self.pilots.values() for record in pilot.records)]
        seeds = {"simulation": str(content["simulation"]["seed"])} if error else {}
        origin = provenance(inputs, seeds) | {"assumed": self.scheme.assumed}
        resolved |= {"simulation": content["simulation"]} if "simulation" in content else {}
        tables = {name: _frame(of_table) for name, of_table in rows.items() if of_table}
        return Results("size", tables, [*self.notices, *notices], resolved, origin, specs={SPEC_FILE: content})


def _runs(spec: Spec, replicates: int | None, seed: int | None) -> dict[str, int]:
    """The flags' `replicates` and `seed`, or else those that the spec gives."""
    runs = {"seed": 1}
    runs |= spec.simulation.model_dump(include={"replicates", "seed"}, exclude_unset=True) if spec.simulation else {}
    runs |= {name: value for name, value in (("replicates", replicates), ("seed", seed)) if value is not None}
    flags: dict[KeyPath, str] = {("simulation", name): f"--{name}" for name in runs}
    validate({"simulation": runs}, Source(flags=flags))
    return runs


def _has_formula(plan: Plan) -> bool:
    return not (plan.stages or plan.horizon or plan.inference.exact or plan.missing.assume != "mar")


def _frame(rows: list[Row]) -> pd.DataFrame:
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    return pd.DataFrame(
        {name: pd.array(cells, "Int64") if name in _COUNTS else cells for name, cells in columns.items()}
    )
