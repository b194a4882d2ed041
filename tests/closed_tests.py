"""Closed tests built straight from a section of a spec, for tests on normal statistics."""

from carcli.inference.multiplicity.families import Closure, SingleStep
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.stopping_rule import StoppingRule
from carcli.inference.sequential.timing import Path
from carcli.spec.schedule import Schedule, schedule_of


def closed_test(stages, alpha, direction=1, is_mirrored=False):
    rule = StoppingRule(schedule_of(stages, None), alpha, is_mirrored)
    return ClosedTest(rule, Closure(stages.intersection), direction)


def fixed_test(alpha):
    return ClosedTest(StoppingRule(Schedule(), alpha), SingleStep())


def planned_boundaries(test):
    return test.rule.spending(Path.as_planned(test.schedule)).z


def continuing(test, analyses):
    chosen = monitor(test, analyses)
    return chosen.selected & ~chosen.harm & ~test.rejected(analyses)
