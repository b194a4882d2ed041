"""The figures that show how one comparison of a single trial stands in its closed test. `k` is its position."""

import math

import numpy as np
from scipy.special import ndtr

from carcli.inference.multiplicity.dunnett import critical_value
from carcli.inference.multiplicity.families import SingleStep
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.combination import z_of
from carcli.inference.sequential.outlook import next_p_needed
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.verdicts import NominalTest


def own_analyses(test: ClosedTest, analyses: Analyses) -> list[Analyses]:
    """The statistics so far, at each of the trial's analyses at which this hypothesis was due."""
    so_far = (analyses[:count] for count in range(1, len(analyses) + 1))
    return [until for until in so_far if test.timing(until).is_due.item()]


def first_crossing(test: ClosedTest, analyses: Analyses, k: int) -> int:
    """The number of the hypothesis's own analysis that rejects the comparison, or 0 if none does."""
    return next(
        (number for number, until in enumerate(own_analyses(test, analyses), 1) if test.rejected(until)[0, k]), 0
    )


def z_by_stage(test: ClosedTest, analyses: Analyses, k: int) -> tuple[float, ...]:
    """The z at each efficacy boundary. With cohorts it is NaN once the arm has left or is rejected."""
    if not test.schedule.has_cohorts:
        return tuple(float(until[-1].z[0, k]) for until in own_analyses(test, analyses))
    last_open = first_crossing(test, analyses, k) or len(analyses)
    return tuple(
        float(z_of(test.largest_intersection_p(until))[0, k])
        if until[-1].present[0, k] and len(until) <= last_open
        else math.nan
        for until in own_analyses(test, analyses)
    )


def z_mirrored(test: ClosedTest, analyses: Analyses, k: int) -> float:
    """The z that a two-sided test holds against its lower boundary, where it crossed that or else at the latest."""
    mirrored = [analysis.mirrored for analysis in analyses]
    path = z_by_stage(test.at(1), mirrored, k) if test.rule.is_mirrored else ()
    return -path[first_crossing(test.at(1), mirrored, k) - 1] if path else math.nan


def p_needed_by_stage(test: ClosedTest, analyses: Analyses, k: int, goes_on: bool) -> tuple[float, ...]:
    """After each interim, the next cohort's p-value that is enough to reject. NaN without alpha, or if the arm left."""
    went_on = [*(cohort.present[0, k] for cohort in analyses[1:]), goes_on][: test.schedule.count - 1]
    return tuple(
        float(next_p_needed(test, test.largest_intersection_p(analyses[:done]), done)[0, k])
        if is_there and test.rule.weight
        else math.nan
        for done, is_there in enumerate(went_on, 1)
    )


def nominal_test(test: ClosedTest, analyses: Analyses, k: int) -> NominalTest:
    """The p-value and the threshold that it is held to, at the analysis that rejects or else at the latest.

    A two-sided test has them on the side that has crossed, or else the p-value of the nearer side.
    """
    mirrored = [analysis.mirrored for analysis in analyses]
    if not test.rejected(analyses)[0, k] and test.rejected_for_harm(analyses)[0, k]:
        test, analyses, mirrored = test.at(1), mirrored, list(analyses)
    own = own_analyses(test, analyses)
    number = first_crossing(test, analyses, k) or len(own)
    if not number or np.isnan((until := own[number - 1])[-1].z[0, k]):
        return NominalTest()
    if not (test.schedule.tests_at_interims or test.is_final(until).item()):
        return NominalTest()
    latest = until[-1]
    threshold = float(ndtr(-test.rule.efficacy(test.timing(until).path())))
    if test.family == SingleStep() and latest.z.shape[1] > 1:  # Dunnett's adjustment goes into the threshold
        critical = critical_value(threshold, latest.correlation[0], latest.sides) if threshold else math.inf
        return NominalTest(float(latest.p[0, k]), latest.sides * float(ndtr(-critical)))
    sides = (until, mirrored[: len(until)])[: test.sides]
    p = min(float(test.largest_intersection_p(side)[0, k]) for side in sides)
    return NominalTest(min(test.sides * p, 1), test.sides * threshold, number if test.schedule.is_sequential else 0)
