"""The rules of an interim other than efficacy: harm, futility and the choice of arms. None depends on a graph."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from carcli.arrays import Bools, Floats, any_along
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.stage_statistics import Analyses, pooled_estimate, pooled_z
from carcli.spec.sections.stopping import at_interim

NO_PRIORITY = np.zeros(())


@dataclass(frozen=True)
class Monitoring:
    """What those rules say of one plan in R trials. Arrays are (R, K)."""

    selected: Bools  # at an interim the arm is among the best, and at the end it is still there
    tied: Bools  # only the priority chose between these arms
    futile: Bools  # (R,)
    harm: Bools  # the arm has crossed a boundary for harm


def monitor(test: ClosedTest, analyses: Analyses, priority: Floats = NO_PRIORITY) -> Monitoring:
    """Applies the rules at the latest analysis. `priority` (R, K) breaks ties between arms."""
    latest = analyses[-1]
    adaptation = test.schedule.adaptation
    harm = test.rejected_for_harm(analyses)
    if test.schedule.harm:
        harm = harm | (z_for_harm(test, analyses) < test.timing(analyses).of_each(test.rule.harm, -np.inf))
    futile = test.is_futile(analyses)
    if not test.schedule.chooses_arms or test.is_final(analyses).all():
        return Monitoring(latest.present, np.zeros_like(harm), futile, harm)
    is_weak = np.zeros_like(harm)
    if threshold := at_interim(adaptation.drop_above, len(analyses)):
        is_weak = latest.present & latest.usable[:, None] & (_z_so_far(test, analyses) < -ndtri(threshold))
    merit = np.where(latest.present & ~harm & ~is_weak, _merit(test, analyses), -np.inf)
    selected, tied = select(merit, at_interim(adaptation.keep, len(analyses)), priority)
    has_only_weak_arms = any_along(is_weak & ~harm, 1) & ~any_along(selected, 1)
    return Monitoring(selected, tied, futile | has_only_weak_arms, harm)


def z_for_harm(test: ClosedTest, analyses: Analyses) -> Floats:
    """(R, K): what the key `harm` reads, which is each arm's own z against no effect, on all its patients so far."""
    z = _z_so_far(test, [analysis.against_no_effect() for analysis in analyses])
    return np.where(analyses[-1].present, z, np.nan)


def select(merit: Floats, keep: int, priority: Floats) -> tuple[Bools, Bools]:
    """The `keep` arms of the highest merit, and those between which only `priority` chose. All are (R, K).

    An arm that is out has a merit of minus infinity.
    """
    last_kept = np.sort(merit, axis=1)[:, -keep, None]
    with np.errstate(invalid="ignore"):
        is_level = np.abs(merit - last_kept) <= 1e-9 * np.maximum(np.abs(last_kept), 1e-3)
    is_level &= np.isfinite(merit) & np.isfinite(last_kept)
    ranking = np.lexsort((-np.broadcast_to(priority, merit.shape), -np.where(is_level, last_kept, merit)), axis=1)
    selected = (np.argsort(ranking, axis=1) < keep) & (merit > -np.inf)
    return selected, is_level & (is_level & ~selected).any(axis=1, keepdims=True)


def _z_so_far(test: ClosedTest, analyses: Analyses) -> Floats:
    """Each arm's own z on all its patients so far."""
    return pooled_z(analyses)[0] if test.schedule.has_cohorts and len(analyses) > 1 else analyses[-1].z


def _merit(test: ClosedTest, analyses: Analyses) -> Floats:
    """What the arms are ranked by. An estimate that is undefined for want of events counts as infinite."""
    z = np.nan_to_num(_z_so_far(test, analyses))
    if test.schedule.adaptation.select == "max_z":
        return z
    estimate = analyses[0].estimate if len(analyses) == 1 else pooled_estimate(analyses)[0]
    return np.where(np.isnan(estimate), np.sign(z) * 1e100, test.direction * estimate)
