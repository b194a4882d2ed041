"""`carcli size` as a library call."""

from typing import Any

import pandas as pd

from carcli import limits
from carcli.analysis.stage_result import Row
from carcli.errors import InputError, KeyPath, Notices, SpecError
from carcli.results import Results, provenance
from carcli.simulation.running import Execution
from carcli.simulation.search.sized_spec import Content
from carcli.sizing.assumed import Assumed
from carcli.sizing.assumed_baseline import explaining_columns
from carcli.sizing.assumptions import check_keys, checked_assumptions, inherited_assumptions, refusal
from carcli.sizing.confirmation import Simulated, Simulator, search_by_simulation
from carcli.sizing.formula import size_of
from carcli.sizing.joint_design import Designs, at_events, at_patients, calibrated, joint_designs
from carcli.sizing.pilot import Pilot, read_pilot
from carcli.sizing.size_tables import (
    curve_rows,
    pilot_row,
    sensitivity_rows,
    size_range,
    size_row,
    sized_boundary_rows,
    warn_of_other_days,
)
from carcli.sizing.written_spec import LARGEST_SIMULATED, NULL, most_patients, sized_stages, written_spec
from carcli.spec.graph import graph_of
from carcli.spec.loading import Source, validate
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.schedule import stops_with_primary
from carcli.spec.scheme import resolve_design
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.whole import Spec

SPEC_FILE = "sized.yaml"
_TABLES = ("size", "boundaries", "power_curve", "sensitivity", "pilot")
_COUNT_COLUMNS = ("n", "events", "count")  # these hold whole numbers, as does any that begins with one, such as n_lower
_FORMULAS_ERROR = 0.01  # a formula's power may be off by this much without a warning


class Sizing:
    """Sizes a trial. The graph's analyses size it together, and any other gets the size that it would need alone."""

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
            self.designs = joint_designs(self.members)

    def _assumed(self, plan: Plan) -> Assumed | None:
        """The plan with its checked assumptions, or None if it is not to be sized."""
        is_member = plan.name in self.graph.analyses
        primary = self.plans[0]
        given = inherited_assumptions(plan, primary, self.spec)
        is_sensitivity = plan.only_describes or plan.missing.shifts
        if given is None or (not is_member and (refusal(plan) or not _has_formula(plan) or is_sensitivity)):
            return None
        if refused := refusal(plan):
            raise SpecError(plan.key(refused[0]) if refused[0] in Analysis.model_fields else refused[:1], refused[1])
        check_keys(plan, given, len(self.spec.arms))
        if given.pilot:
            pilot = self.pilots[plan.name] = read_pilot(self.spec, self.source, plan, given, self.scheme, self.notices)
            given = given.model_copy(update=pilot.estimates)
        weights = zip(self.graph.hypotheses, self.graph.shares, strict=True)
        weight = float(sum(weight for hypothesis, weight in weights if hypothesis.analysis == plan.name) or 1)
        is_explained = bool(explaining_columns(plan, self.spec, self.scheme))
        return checked_assumptions(Assumed(plan, given, self.scheme.ratio, weight), is_explained)

    @property
    def has_formula(self) -> bool:
        """Whether a formula gives the power of the trial's one claim. Otherwise the size needs a simulation."""
        has_doses = any(hypothesis.comparison is not None for hypothesis in self.graph.hypotheses)
        starts_with_alpha = self.graph.initial_weight(self.plans[0].name) > 0
        return len(self.members) == 1 and _has_formula(self.plans[0]) and starts_with_alpha and not has_doses

    @property
    def is_too_large(self) -> bool:
        """Whether the trial has too many patients to be simulated, unless the replicates are given."""
        n = self.designs[self.plans[0].name][1].n
        most = n and (most_patients(sized_stages(self.plans[0].schedule, n, len(self.spec.arms))) or n)
        return bool(most and most > LARGEST_SIMULATED and "replicates" not in self.runs)

    def content(self, designs: Designs) -> Content:
        """The content of `sized.yaml` for these designs."""
        return written_spec(self.spec, self.plans, self.scheme, designs, self.runs)

    def by_formula(self, why: str = "") -> Results:
        """The results without a simulation. If one was asked for, `why` gives the reason that it was not run."""
        notices = Notices()
        if not self.has_formula:
            message = "This design has no formula, so these figures are the nearest formula's, and only a start."
            notices.add("size_not_confirmed", f"{message} {why or 'Use the simulation, which searches for the size.'}")
        elif why:
            notices.add("size_not_confirmed", f"The formula's answer was not checked by simulation. {why}")
        with self.source.locating():
            return self._results(self.designs, notices, "formula" if self.has_formula else "nearest formula")

    def confirmed(self, execution: Execution) -> Results:
        """The results with a simulation, which checks the formula's size or else searches for one."""
        if self.is_too_large:
            reason = f"A trial of over {LARGEST_SIMULATED:,} patients takes minutes to simulate."
            return self.by_formula(f"{reason} Set --replicates to simulate it.")
        simulator = Simulator(self.source, execution)
        notices = Notices()
        with self.source.locating():
            if self.has_formula:
                return self._results(self.designs, notices, "formula", self._checked(simulator, notices))
            designs, assumed = self._searched(simulator, notices)
            return self._results(designs, notices, "simulation", (assumed, simulator.run(self.content(designs), NULL)))

    def _checked(self, simulator: Simulator, notices: Notices) -> tuple[Simulated, Simulated] | None:
        """Simulates the formula's design as assumed and under the null, and warns if its power is not the formula's."""
        content = self.content(self.designs)
        try:
            if "simulation" not in content:
                raise InputError("Add the median, the accrual, and patients or follow_up.")
            assumed, null = simulator.as_assumed(content), simulator.run(content, NULL)
        except (SpecError, InputError) as error:
            reason = self.source.message(error.key, error.problem) if isinstance(error, SpecError) else error
            notices.add("size_not_confirmed", f"The formula's answer could not be checked by simulation. {reason}")
            return None
        ((_, size),) = self.designs.values()
        power, mc_se = assumed.claims[self.plans[0].name]
        if abs(power - size.power) > _FORMULAS_ERROR + 3 * mc_se:
            message = (
                f"The formula gives {size.power:.1%} power, but the simulated design has {power:.1%}. Trust the "
                f"simulation. For the size that it needs, run carcli simulate {SPEC_FILE} --target-power."
            )
            notices.add("size_differs", message)
        return assumed, null

    def _searched(self, simulator: Simulator, notices: Notices) -> tuple[Designs, Simulated]:
        """Searches for the size at which every claim has its power. If the size is given, it is only simulated."""
        targets = {name: assumed.given.power for name, assumed in self.members.items() if assumed.given.power}
        schedule = self.plans[0].schedule
        designs = self.designs
        if targets:
            assumed, start = designs[next(iter(targets))]
            by_events = bool(assumed.given.patients)

            def at(size: int) -> Designs:
                return at_events(self.members, size / start.units) if by_events else at_patients(self.members, size)

            step = 1 if by_events else sum(self.scheme.ratio) * (schedule.count if schedule.has_cohorts else 1)
            first = (start.events if by_events else start.n) or limits.SIMULATED_PATIENTS
            size, found = search_by_simulation(
                simulator, lambda size: self.content(at(size)), targets, first, step, assumed.tail
            )
            designs = at(size)
        else:
            found = simulator.as_assumed(self.content(designs))
        for name, target in targets.items():
            if (power := found.claims[name].value) < target:
                message = f"{name}: the power is still {power:.3f}. Check that alpha can reach it."
                ends_early = schedule.is_monitored and stops_with_primary(
                    [one.plan.schedule for one, _ in designs.values()]
                )
                if ends_early and name != self.plans[0].name:
                    message += " The trial ends when the primary hypothesis is decided, unless looks.stop is all."
                notices.add("power_not_reached", message)
        return {name: calibrated(*design, found.claims[name].value) for name, design in designs.items()}, found

    def _results(
        self, designs: Designs, notices: Notices, method: str, simulated: tuple[Simulated, Simulated] | None = None
    ) -> Results:
        """The tables and the written spec. `simulated` has the runs as assumed and under the null, if any."""
        found, null = simulated or (None, None)
        content = self.content(designs)
        spec = validate(content, self.source)
        plans = resolve_plans(spec, False, notices)
        by_name = {plan.name: plan for plan in plans}
        rows: dict[str, list[Row]] = {name: [] for name in _TABLES}
        resolved = resolved_spec(spec, self.scheme.settings(), plans)
        for assumed, size in (*designs.values(), *self.others):
            name = assumed.plan.name
            row = size_row(assumed, size, method if name in designs else "formula")
            rows["size"].append(row)
            rows["pilot"] += [pilot_row(assumed, size, self.pilots[name].summary)] if name in self.pilots else []
            resolved["analyses"][name]["assume"] = assumed.given.model_dump(
                mode="json", exclude={"pilot"}, exclude_defaults=True
            )
            if name not in designs:
                continue
            rows["boundaries"] += sized_boundary_rows(by_name[name], self.graph, assumed, size)
            rows["power_curve"] += curve_rows(assumed, size)
            rows["sensitivity"] += sensitivity_rows(assumed, size)
            row |= size_range(assumed, by_name[name].schedule, found.mean_patients if found else None)
            if found and null:
                columns = ("simulated_power", "power_mc_se", "simulated_type_one_error", "type_one_error_mc_se")
                row |= dict(zip(columns, (*found.claims[name], *null.any_rejection), strict=True))
        if plans[0].schedule.is_monitored and (accrual := self.members[plans[0].name].given.accrual):
            warn_of_other_days(rows["boundaries"], accrual, notices)
        if null and null.any_rejection.value > (alpha := plans[0].alpha) + 3 * null.any_rejection.mc_se:
            message = f"The simulated type I error is {null.any_rejection.value:.1%}, at a nominal {alpha:.1%}."
            remedy = (
                "Enroll more patients, or use fewer covariates"
                if plans[0].variance == "corrected"
                else "Set inference.variance: corrected"
            )
            notices.add("size_differs", f"{message} {remedy}.")
        inputs = [*self.source.records(), *(record for pilot in self.pilots.values() for record in pilot.records)]
        seeds = {"simulation": str(content["simulation"]["seed"])} if simulated else {}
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
    return not (plan.schedule.has_cohorts or plan.horizon or plan.inference.exact or plan.missing.assume != "mar")


def _frame(rows: list[Row]) -> pd.DataFrame:
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    counts = {name: pd.array(cells, "Int64") for name, cells in columns.items() if name.split("_")[0] in _COUNT_COLUMNS}
    return pd.DataFrame(columns | counts)
