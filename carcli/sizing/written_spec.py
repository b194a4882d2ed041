"""The user's own spec, with the counts filled in and a simulation of the assumptions."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from carcli.errors import SpecError
from carcli.simulation.sizes import stage_sizes
from carcli.sizing.assumed_baseline import baseline_columns, explaining_columns
from carcli.sizing.assumed_outcomes import OutcomeModel, graded, without_effect
from carcli.sizing.formula import Size, planned_se
from carcli.sizing.joint_design import Designs
from carcli.spec.look_plans import what_is_counted
from carcli.spec.plan import Plan
from carcli.spec.scheme import Scheme
from carcli.spec.sections.looks import SCHEDULES
from carcli.spec.sections.stages import Stages
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label

NULL = "null_holds"
ASSUMED = "as_assumed"
ANY_CLAIM = ""  # among the claims by analysis, none of which has this name
Content = dict[str, Any]

_USUAL_REPLICATES = 5000
_FEWEST_REPLICATES = 200
_PATIENTS_IN_A_RUN = 20_000_000
LARGEST_SIMULATED = _PATIENTS_IN_A_RUN // _FEWEST_REPLICATES  # unless the replicates are given


def written_spec(spec: Spec, plans: Sequence[Plan], scheme: Scheme, designs: Designs, runs: Content) -> Content:
    content = spec.model_dump(mode="json", exclude_unset=True)
    primary, size = designs[plans[0].name]
    for plan in plans:
        if plan.looks:
            _fill_in_looks(content, plan, plans, designs)
    content.pop("simulation", None)
    if size.n is None:
        return content
    if spec.stages:
        content["stages"]["sizes"] = list(sizes_of_stages(spec.stages, size.n, scheme))
    else:
        content["report"] = content.get("report", {}) | {"planned": size.n}
    if any(assumed.lost for assumed, _ in designs.values()) and spec.missing.outcome == "error":
        content["missing"] = content.get("missing", {}) | {"outcome": "drop"}
    n = sum(content["stages"]["sizes"]) if spec.stages else size.n
    simulation = {"replicates": _default_replicates(most_patients(spec, size.n, scheme))} | runs | {"n": n}
    if spec.looks and primary.given.accrual:
        simulation["entry"] = f"uniform(0, {primary.given.accrual:g})"
        delays = [assumed.given.follow_up for assumed, _ in designs.values() if not assumed.is_timed]
        simulation |= {"delay": delays[0]} if any(delays[:1]) else {}
    return content | {"simulation": simulation | _model(content, spec, plans, scheme, designs)}


def most_patients(spec: Spec, n: int, scheme: Scheme) -> int:
    """That a trial planned with `n` may come to have."""
    if spec.stages and spec.stages.resize:
        return sum(sizes_of_stages(spec.stages, n, scheme)[:-1]) + spec.stages.resize.at_most
    return n


def _default_replicates(patients: int) -> int:
    """A large trial gets fewer, in whole hundreds, so that the work is bounded."""
    return min(max(_PATIENTS_IN_A_RUN // patients // 100 * 100, _FEWEST_REPLICATES), _USUAL_REPLICATES)


def sizes_of_stages(stages: Stages, n: int, scheme: Scheme) -> tuple[int, ...]:
    """In the proportions of the planned sizes, or else of the squared weights, or else equal."""
    shares = stages.sizes or tuple(round(1e6 * weight**2) + 1 for weight in stages.weights or (1, 1))
    arms = len(scheme.ratio)
    fewest = math.ceil(2.5 * arms * sum(shares) / min(shares))
    return stage_sizes(shares, max(n, fewest), arms, shares[-1] if stages.resize else None)


def _section(content: Content, plan: Plan, key: str) -> Content:
    """The analysis's own."""
    if plan.name not in content.get("analyses", {}):
        owner = content
    else:
        owner = content["analyses"][plan.name] = content["analyses"][plan.name] or {}
    section: Content = owner.setdefault(key, {})
    return section


def _fill_in_looks(content: Content, plan: Plan, plans: Sequence[Plan], designs: Designs) -> None:
    assert plan.looks
    is_like_primary = what_is_counted(plan) == what_is_counted(plans[0])
    if plan.name not in designs and not is_like_primary:
        if plan.looks.fractions:
            problem = "is needed, to find the counts of this hypothesis's looks. Add it, or give it counts of its own."
            raise SpecError(plan.key("assume"), problem)
        return
    assumed, size = designs.get(plan.name) or designs[plans[0].name]
    final = size.events or math.floor(size.units + 1e-9)
    shares = (assumed.plan.looks if plan.name in designs and assumed.plan.looks else plan.looks).shares
    wanted = [math.ceil(share * final - 1e-9) for share in shares]
    if wanted != list(accumulate(wanted, lambda earlier, later: max(earlier + 1, later))):
        raise SpecError(plan.key("looks"), f"are too many, or too close, for a final count of {final}. Plan fewer.")
    counts: Content = {"events" if assumed.is_timed else "patients": wanted}
    if (plan.looks.final_se or not plan.count_is_information) and not plan.horizon:
        counts["final_se"] = float(f"{planned_se(assumed, size.units):.4g}")
    sections = [content["looks"]] if plan is plans[0] else []
    own = (content.get("analyses", {}).get(plan.name) or {}).get("looks")
    sections += [_section(content, plan, "looks")] if own or (plan is not plans[0] and plan.name in designs) else []
    for section in sections:
        for key in (*SCHEDULES, "held", "held_z", "held_se"):
            section.pop(key, None)
        section |= counts


def _model(content: Content, spec: Spec, plans: Sequence[Plan], scheme: Scheme, designs: Designs) -> Content:
    baseline = baseline_columns(spec, plans)
    response: dict[str, str] = {}
    scenarios: dict[str, Content] = {NULL: {}, ASSUMED: {}}
    for plan in sorted(plans, key=lambda plan: plan.name not in designs):
        columns, at = _visit_columns(content, spec, plan)
        if plan.missing.first_visit_after:
            response.setdefault(plan.missing.first_visit_after, "missing")
        if plan.outcome_type.has_levels:
            response = dict.fromkeys(columns, graded(plan)) | response
        elif not set(columns) <= set(response):
            assumed, size = designs.get(plan.name) or (without_effect(plan, scheme.ratio), Size(0, 0, math.nan, 0, 0))
            explaining = [baseline[key] for key in explaining_columns(plan, spec, scheme)]
            model = OutcomeModel(plan, assumed, size, explaining, columns, at)
            response |= {name: drawn for name, drawn in model.expressions().items() if name not in response}
            for parameters, values in zip(scenarios.values(), model.scenarios(), strict=True):
                parameters.setdefault(model.parameter, values)
    drawn = {name: expression for column in baseline.values() for name, expression in column.expressions.items()}
    return ({"baseline": drawn} if drawn else {}) | {"response": response, "scenarios": scenarios}


def _visit_columns(content: Content, spec: Spec, plan: Plan) -> tuple[tuple[str, ...], int]:
    """Long data have no columns for their earlier visits, so the spec is given some. Also the one that is analysed."""
    earlier = plan.outcome.earlier
    if spec.data.visit and not earlier and (plan.estimator.uses_visits or plan.outcome.at or plan.missing.discard):
        earlier = tuple(f"{plan.column}_{number}" for number in range(1, len(spec.data.visits) or 3))
        _section(content, plan, "outcome")["earlier"] = list(earlier)
    columns = (*earlier, plan.column)
    at = find_label(plan.outcome.at, spec.data.visits or columns) if plan.outcome.at else None
    return columns, len(earlier) if at is None else at
