"""A spec and its data, checked and split into stages. `check` stops here; `analyze` goes on."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from carcli.analysis.look_history import Previous, plan_fingerprints, read_history
from carcli.arrays import Bools, Ints, first_marked
from carcli.data.measurements import read_features, warn_of_far_values
from carcli.data.patients import derive_all, enrollment_order, is_long, load_long_data, load_patients
from carcli.data.probabilities import read_substudies
from carcli.data.reading import DataLike
from carcli.data.sample import Assignment, Sample, build_sample
from carcli.data.strata import observed_strata, read_factors
from carcli.data.table import Table
from carcli.errors import InputError, Notices, SpecError, listed, quoted
from carcli.inference.sequential.sequential_test import SequentialTest, sequential_tests
from carcli.randomization.rule import Rule
from carcli.randomization.setup import Setup, set_up
from carcli.spec.graph import Graph, graph_of
from carcli.spec.loading import Source
from carcli.spec.look_plans import refuse_fractions
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plans
from carcli.spec.schedule import Schedule
from carcli.spec.sections.whole import Spec


@dataclass(frozen=True)
class Stage:
    number: int
    tables: dict[str, Table]  # by analysis, in order of enrollment. They differ only if the data are long
    positions: list[int]  # of this stage's arms among the spec's
    assignment: Assignment
    rule: Rule
    unseen: tuple[int, ...] = ()  # the positions of dropped arms that one analysis leaves out

    @property
    def table(self) -> Table:
        """The primary analysis's table."""
        return next(iter(self.tables.values()))

    def sample(self, plan: Plan, among: Bools | bool = True) -> Sample:
        """A plan's arrays for this stage, or for those of its patients who are `among` a subgroup."""
        return build_sample(self.tables[plan.name], plan, self.assignment, among)


@dataclass(frozen=True)
class Trial:
    spec: Spec
    source: Source
    setup: Setup
    plans: list[Plan]
    stages: list[Stage]
    notices: Notices
    inputs: list[dict[str, Any]]
    stage_complete: bool  # the user vouches that a short stage has ended
    graph: Graph
    is_final: bool = False  # the user makes this look the last
    fingerprints: dict[str, str] = field(default_factory=dict)  # of the parts of the plan, with looks
    held_at: dict[str, list[int]] = field(default_factory=dict)  # by plan: the trial's looks that were its own

    @cached_property
    def tests(self) -> list[SequentialTest]:
        """The sequential test of the graph, and then one for each plan outside it."""
        return sequential_tests(self.graph, self.plans)

    @property
    def schedule(self) -> Schedule:
        """The primary analysis's schedule."""
        return self.plans[0].schedule

    @property
    def look_number(self) -> int:
        """Which of the trial's looks these data are."""
        return 1 + max(len(schedule.held) for schedule in self.tests[0].schedules)

    def test_of(self, plan: Plan) -> SequentialTest:
        """The sequential test that decides a plan."""
        return next(test for test in self.tests if plan.name in test.graph.analyses)

    def label(self, stage: Stage | None, plan: Plan | None = None, *within: str) -> str:
        """What a message is about, where there is more than one analysis or stage."""
        parts = [f"analysis {quoted(plan.name)}"] if plan and len(self.plans) > 1 else []
        parts += [f"stage {stage.number}"] if stage and self.schedule.has_cohorts else []
        return f"In {', '.join([*parts, *within])}: " if parts or within else ""

    def sentence(self, stage: Stage | None, plan: Plan | None, message: str) -> str:
        """A message as a sentence, led by what it is about."""
        label = self.label(stage, plan)
        keeps_case = label or not message.startswith(("the ", "arm ", "some ", "there ", "an ", "this ", "these "))
        return label + (message if keeps_case else message[0].upper() + message[1:])


def load_trial(
    spec: Spec,
    source: Source,
    data: DataLike | None,
    stage_complete: bool = False,
    is_final: bool = False,
    previous: Previous | None = None,
) -> Trial:
    """Resolves the plans, reads the data and any earlier look, and splits the patients into stages."""
    notices = source.notices()
    setup = set_up(spec, source, notices)
    plans = resolve_plans(spec, setup.probabilities is not None, notices)
    if not spec.looks and (is_final or previous is not None):
        raise InputError(f"--{'final' if is_final else 'previous'}: is for a trial with looks, and this spec has none.")
    refuse_fractions(plans)
    fingerprints = plan_fingerprints(spec, plans) if spec.looks else {}
    history = [] if previous is None else [read_history(previous, fingerprints)]
    for earlier in history:
        plans = earlier.continued(plans, spec)
    plans, tables = patients_by_analysis(spec, source, data, plans, notices)
    table = tables[plans[0].name]
    if spec.data.visit:
        visits = next((plan.visits for plan in plans if plan.visits), spec.data.visits)
        spec = spec.model_copy(update={"data": spec.data.model_copy(update={"visits": visits})})
    table.require(spec.data.arm, ("data", "arm"))
    if spec.data.order:
        tables = _taken(tables, enrollment_order(table, spec))
        table = tables[plans[0].name]
    outside = (
        f"To leave out rows that are not in this trial, set data.where: {{{spec.data.arm}: [{listed(spec.arms, 20)}]}}."
    )
    arm = table.only(spec.data.arm, spec.arms, f"the arms in {source.name}", outside).codes[0]
    stage_of = _stage_numbers(table, spec, arm)
    stages = [
        _stage(number, tables, np.flatnonzero(stage_of == number), arm, setup)
        for number in range(1, stage_of.max() + 1)
    ]
    return Trial(
        spec,
        source,
        setup,
        plans,
        stages,
        notices,
        [*source.records(), *table.records, *setup.records(), *(earlier.record for earlier in history)],
        stage_complete,
        graph_of(spec, plans),
        is_final,
        fingerprints,
        history[0].held_at if history else {},
    )


def patients_by_analysis(
    spec: Spec, source: Source, data: DataLike | None, plans: list[Plan], notices: Notices
) -> tuple[list[Plan], dict[str, Table]]:
    """Each plan's table, with a row for each patient. Long data also tell the plans their visits."""
    long = load_long_data(spec, source, data, notices) if is_long(spec) else None
    rows = long.rows if long else load_patients(spec, source, data, notices)
    derive_all(rows, spec)
    pairs = [long.for_analysis(plan) if long else (plan, rows) for plan in plans]
    return [plan for plan, _ in pairs], {plan.name: table for plan, table in pairs}


def _taken(tables: dict[str, Table], rows: Ints) -> dict[str, Table]:
    """A table that analyses share stays shared."""
    taken = {table: table.take(rows) for table in set(tables.values())}
    return {name: taken[table] for name, table in tables.items()}


def _stage_numbers(table: Table, spec: Spec, arm: Ints) -> Ints:
    stage = np.ones(len(table), np.intp)
    if spec.stages:
        table.require(spec.stages.column, ("stages", "column"))
        stage = table.only(spec.stages.column, spec.stages.labels, "the stages").codes[0] + 1
    has_arm = np.zeros((stage.max() + 1, len(spec.arms)), bool)
    has_arm[stage, arm] = True
    for number in range(1, stage.max()):
        if not has_arm[number].any():
            raise InputError(
                f"{table.name}: has no stage {number} patients. The analysis needs every stage so far in one file."
            )
    for number in range(2, stage.max() + 1):
        if (returns := (stage == number) & ~has_arm[number - 1, arm]).any():
            name = quoted(spec.arms[arm[returns][0]])
            problem = f"{name} is in stage {number}, but stage {number - 1} lacks it, and an arm cannot return."
            table.reject(returns[None], spec.data.arm, f"{problem} Correct the arm or the stage.")
        if not (has_arm[number, 0] and has_arm[number, 1:].any()):
            problem = f"stage {number} needs the control, {quoted(spec.arms[0])}, and another arm. Check the data."
            table.reject((stage == number)[None], spec.data.arm, problem)
    if not has_arm[1].all():
        (lacking,) = first_marked(~has_arm[1])
        problem = f"no patient in {table.name} is in arm {quoted(spec.arms[lacking])}. Remove it, or check the data."
        raise SpecError(("arms", lacking), problem)
    return stage


def _stage(number: int, everyone: dict[str, Table], rows: Ints, arm: Ints, setup: Setup) -> Stage:
    spec = setup.spec
    tables = everyone if len(rows) == len(arm) else _taken(everyone, rows)
    table = next(iter(tables.values()))
    positions, arm_in_stage = np.unique(arm[rows], return_inverse=True)
    strata, stratum = observed_strata(*read_factors(table, spec), table.shape)
    rule = setup.rule(strata, positions.tolist())
    substudy = (
        read_substudies(table, spec, rule.probabilities, stratum, arm_in_stage[None]) if rule.probabilities else None
    )
    arms = tuple(spec.arms[position] for position in positions)
    estimated = spec.design.propensity == "estimated"
    features = read_features(table, rule.scheme)
    warn_of_far_values(table, rule.scheme.measurements, table.notices)
    return Stage(
        number,
        tables,
        positions.tolist(),
        Assignment(
            arms, arm_in_stage[None], stratum, strata, rule.probabilities, substudy, estimated, features=features
        ),
        rule,
    )
