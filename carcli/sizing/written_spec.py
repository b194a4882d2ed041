"""The user's own spec, with the sizes filled in and a simulation of the assumptions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from carcli.errors import SpecError
from carcli.simulation.search.sized_spec import Content, has_own_looks, own_keys, with_sizes
from carcli.simulation.sizes import stage_sizes
from carcli.sizing.assumed_baseline import baseline_columns, explaining_columns
from carcli.sizing.assumed_outcomes import OutcomeModel, ordinal_without_effect, without_effect
from carcli.sizing.formula import Size, planned_se
from carcli.sizing.joint_design import Designs, sharing_counts
from carcli.spec.look_plans import what_is_counted
from carcli.spec.plan import Plan
from carcli.spec.schedule import Schedule
from carcli.spec.scheme import Scheme
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label

# The names of the scenarios.
NULL = "null_holds"
ASSUMED = "as_assumed"

_USUAL_REPLICATES = 5000
_FEWEST_REPLICATES = 200
_PATIENTS_IN_A_RUN = 20_000_000
LARGEST_SIMULATED = _PATIENTS_IN_A_RUN // _FEWEST_REPLICATES  # unless the replicates are given


def written_spec(spec: Spec, plans: Sequence[Plan], scheme: Scheme, designs: Designs, runs: Content) -> Content:
    """The content of `sized.yaml`. `runs` holds the simulation's seed, and its replicates if they are given."""
    content = spec.model_dump(mode="json", exclude_unset=True, exclude={"simulation"})
    primary, size = designs[plans[0].name]
    schedule = sized_stages(plans[0].schedule, size.n, len(spec.arms))
    schedules = _sized_looks(content, plans, designs) if schedule.is_monitored else {plans[0].name: schedule}
    n = sum(schedule.cohort_sizes) or size.n
    content = with_sizes(content, schedules, n)
    if n is None:
        return content
    if any(assumed.lost for assumed, _ in designs.values()) and spec.missing.outcome == "error":
        content["missing"] = content.get("missing", {}) | {"outcome": "drop"}
    simulation = {"replicates": _default_replicates(most_patients(schedule) or n)} | runs | {"n": n}
    if schedule.is_monitored and primary.given.accrual:
        simulation["entry"] = f"uniform(0, {primary.given.accrual:g})"
        delays = [assumed.given.follow_up for assumed, _ in designs.values() if not assumed.is_timed]
        simulation |= {"delay": delays[0]} if any(delays[:1]) else {}
    return content | {"simulation": simulation | _model(content, spec, plans, scheme, designs)}


def own_scenario(analysis: str) -> str:
    """The name of the scenario for an analysis that assumes other effects than an earlier one of the same outcome."""
    return f"{ASSUMED}_by_{analysis}"


def most_patients(schedule: Schedule) -> int | None:
    """The size of a trial whose last stage has grown as far as it may, or None if it cannot grow."""
    resize = schedule.adaptation.resize
    return schedule.planned_counts[-2] + resize.at_most if resize else None


def _default_replicates(patients: int) -> int:
    """A large trial gets fewer replicates, in whole hundreds, so that the work is bounded."""
    return min(max(_PATIENTS_IN_A_RUN // patients // 100 * 100, _FEWEST_REPLICATES), _USUAL_REPLICATES)


def sized_stages(schedule: Schedule, n: int | None, arms: int) -> Schedule:
    """Divides `n` among any stages, in the proportions of their planned sizes, or else of their information."""
    if not (schedule.has_cohorts and n):
        return schedule
    steps = pairwise((0, *schedule.planned_information))
    parts = schedule.cohort_sizes or tuple(max(round(1e6 * (later - earlier)), 1) for earlier, later in steps)
    fewest = math.ceil(2.5 * arms * sum(parts) / min(parts))
    sizes = stage_sizes(parts, max(n, fewest), arms, parts[-1] if schedule.adaptation.resize else None)
    return replace(schedule, planned_counts=tuple(accumulate(sizes)))


def _sized_looks(content: Content, plans: Sequence[Plan], designs: Designs) -> dict[str, Schedule]:
    """The looks with their counts, for each analysis that cannot simply inherit the primary's."""
    primary = plans[0]
    schedules: dict[str, Schedule] = {}
    for plan in [plan for plan in plans if plan.schedule.is_monitored]:
        is_like_primary = what_is_counted(plan) == what_is_counted(primary)
        if plan.name not in designs and not is_like_primary:
            if not plan.schedule.planned_counts:
                problem = (
                    "is needed, to find the counts of this hypothesis's looks. Add it, or give it counts of its own."
                )
                raise SpecError(plan.key("assume"), problem)
        elif plan.name in designs or has_own_looks(content, plan.name):
            schedule = _with_counts(plan, designs)
            inherits = is_like_primary and schedule == schedules.get(primary.name)
            schedules |= {} if inherits and not has_own_looks(content, plan.name) else {plan.name: schedule}
    return schedules


def _with_counts(plan: Plan, designs: Designs) -> Schedule:
    """One plan's looks at its size. A supporting analysis has the primary's final count, at its own fractions."""
    own, _ = designs.get(plan.name) or next(iter(designs.values()))
    assumed, size = designs[sharing_counts(own.plan, designs)[0]]
    final = size.events or math.floor(size.units + 1e-9)
    fractions = (assumed.plan if plan.name in designs else plan).schedule.planned_information
    counts = tuple(math.ceil(fraction * final - 1e-9) for fraction in fractions)
    if any(later <= earlier for earlier, later in pairwise(counts)):
        raise SpecError(plan.key("looks"), f"are too many, or too close, for a final count of {final}. Plan fewer.")
    needs_se = (plan.schedule.final_se or not plan.count_is_information) and not plan.horizon
    final_se = float(f"{planned_se(own, size.units):.4g}") if needs_se else None
    return replace(plan.schedule, planned_counts=counts, counts_events=assumed.is_timed, final_se=final_se)


def _model(content: Content, spec: Spec, plans: Sequence[Plan], scheme: Scheme, designs: Designs) -> Content:
    """The simulation's `baseline`, `response` and `scenarios`. An outcome's first analysis says how it is drawn."""
    baseline = baseline_columns(spec, plans)
    response: dict[str, str] = {}
    scenarios: dict[str, Content] = {NULL: {}, ASSUMED: {}}
    differences: dict[str, Content] = {}
    for plan in sorted(plans, key=lambda plan: plan.name not in designs):
        columns, at = _visit_columns(content, spec, plan)
        if plan.missing.first_visit_after:
            response.setdefault(plan.missing.first_visit_after, "missing")
        if plan.outcome_type.has_levels:
            response = dict.fromkeys(columns, ordinal_without_effect(plan)) | response
            continue
        assumed, size = designs.get(plan.name) or (without_effect(plan, scheme.ratio), Size(0, 0, math.nan, 0, 0))
        explaining = [baseline[key] for key in explaining_columns(plan, spec, scheme)]
        model = OutcomeModel(plan, assumed, size, explaining, columns, at)
        if not set(columns) <= set(response):
            response |= {name: drawn for name, drawn in model.expressions().items() if name not in response}
            scenarios[NULL].setdefault(model.parameter, model.values(under_null=True))
            scenarios[ASSUMED].setdefault(model.parameter, model.values())
        elif plan.name in designs and scenarios[ASSUMED].get(model.parameter) not in (None, model.values()):
            differences[own_scenario(plan.name)] = {model.parameter: model.values()}
    scenarios |= {name: scenarios[ASSUMED] | own for name, own in differences.items()}
    drawn = {name: expression for column in baseline.values() for name, expression in column.expressions.items()}
    return ({"baseline": drawn} if drawn else {}) | {"response": response, "scenarios": scenarios}


def _visit_columns(content: Content, spec: Spec, plan: Plan) -> tuple[tuple[str, ...], int]:
    """The outcome's column at each visit, and the position of the one that is analysed.

    Long data have no columns for their earlier visits, so some are named and written into the spec.
    """
    earlier = plan.outcome.earlier
    if spec.data.visit and not earlier and (plan.estimator.uses_visits or plan.outcome.at or plan.missing.discard):
        earlier = tuple(f"{plan.column}_{number}" for number in range(1, len(spec.data.visits) or 3))
        own_keys(content, plan.name).setdefault("outcome", {})["earlier"] = list(earlier)
    columns = (*earlier, plan.column)
    at = find_label(plan.outcome.at, spec.data.visits or columns) if plan.outcome.at else None
    return columns, len(earlier) if at is None else at
