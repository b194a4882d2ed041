"""Each plan's `Verdict`: the decision of the sequential test, and the figures behind it, as plain values."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from carcli.analysis.deciding.bounds import simultaneous_bounds
from carcli.analysis.deciding.harm import harms
from carcli.analysis.deciding.whole_trial import Analysed, Standing, statistics_under, with_pending
from carcli.analysis.stage_result import StageResult
from carcli.analysis.tables.boundary_tables import boundaries_of
from carcli.analysis.trial import Trial
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import monitor, z_for_harm
from carcli.inference.sequential.one_trial import (
    first_crossing,
    nominal_test,
    p_needed_by_stage,
    z_by_stage,
    z_mirrored,
)
from carcli.inference.sequential.outlook import conditional_powers
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.inference.sequential.stagewise_ordering import means_of_z, reported_p
from carcli.inference.sequential.timing import Timing
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import ArmVerdict, Interval, Look, Verdict

_NO_CHOICE = "the analysis that chooses the arms could not be computed"


def verdicts_under(
    trial: Trial,
    analysed: Analysed,
    timings: Mapping[str, Timing],
    counts: Mapping[str, int],
    unfinished: Mapping[str, str],
    variance: Variance,
) -> dict[str, Verdict]:
    """The verdict of every plan that has one. `unfinished` says how a plan's stages fall short, where they do."""
    statistics = with_pending(trial, statistics_under(analysed, variance), timings)
    deciding = statistics_under(analysed)
    unusable = [name for name in analysed if not _is_usable(statistics[name])]
    withheld = dict.fromkeys(unusable, f"the {variance} variance is not positive") | dict(unfinished)
    untested = withheld.keys() - timings.keys()  # an earlier look may still make a claim
    verdicts = {}
    for test in trial.tests:
        standing = Standing(trial, test, statistics, deciding, counts, untested)
        for plan in test.members:
            results = analysed.get(plan.name, [])
            if standing.follows(plan) and test.leader.name in analysed:
                verdict, reason = _following(standing, plan, results, variance), withheld.get(test.leader.name)
            elif results or (plan.name in timings and _stands_without_results(standing, plan, timings[plan.name])):
                verdict = _verdict(standing, plan, results, variance)
                reason = (
                    _NO_CHOICE if standing.follows(plan) else None if verdict.is_update else withheld.get(plan.name)
                )
            else:
                continue
            verdicts[plan.name] = replace(verdict, withheld=reason) if reason else _in_graph(standing, plan, verdict)
    return verdicts


def _stands_without_results(standing: Standing, plan: Plan, timing: Timing) -> bool:
    """Whether a plan that could not be computed at this look has a verdict: it is not due, or was claimed before."""
    return not timing.is_due.item() or bool(standing.claims.rejected[plan.name].all())


def _is_usable(analyses: Analyses) -> bool:
    """Whether every analysis that counts has a positive variance. One that is not due need not."""
    return all(stage.usable.item() or (stage.timing and not stage.timing.is_due.item()) for stage in analyses)


def _verdict(standing: Standing, plan: Plan, results: list[StageResult], variance: Variance) -> Verdict:
    """The verdict of a plan that has statistics of its own, each comparison at the level that it has reached."""
    test = standing.test.closed_tests[plan.name]
    analyses = standing.statistics[plan.name]
    (weights,) = standing.claims.weight[plan.name]
    p = test.p_values(analyses)
    reported = standing.graph_p[plan.name] if standing.test.graph.is_shared else reported_p(test, analyses)[0]
    by_stage = np.where([stage.present & stage.usable for stage in analyses], p.by_stage, np.nan)
    signs_of_harm = harms(results, variance) if results else [None] * len(plan.pairs)
    latest = analyses[-1]
    timing = test.timing(analyses)
    earlier = timing.number.item() - timing.is_due.item()
    arms = []
    for k, arm in enumerate(standing.arms(plan)):
        at_level = test.at(weights[k])
        crossed_at = first_crossing(at_level, analyses, k) if arm.rejected else 0
        is_for_benefit = arm.rejected and latest.sides == 1
        with_figures = replace(
            arm,
            is_higher=plan.direction > 0 if is_for_benefit else bool(np.asarray(latest.is_higher)[0, k]),
            z=float(latest.z[0, k]) if timing.is_due.item() else math.nan,
            se=float(latest.se[0, k]),
            p=float(reported[k]),
            p_by_stage=tuple(by_stage[:, 0, k].tolist()),
            z_by_stage=z_by_stage(at_level, analyses, k),
            z_for_harm=float(z_for_harm(test, analyses)[0, k]),
            z_mirrored=z_mirrored(test, analyses, k),
            nominal=nominal_test(at_level, analyses, k),
            stage_rejected=crossed_at,
            is_update=0 < crossed_at <= earlier,
            harm=signs_of_harm[k],
        )
        arms.append(with_figures)
    verdict = Verdict(
        arms=tuple(arms),
        stage=len(analyses),
        is_last=standing.is_last(plan),
        futile=any(arm.action == "futile" for arm in arms),
        p_overall=tuple(overall.item() if _is_usable(analyses) else math.nan for overall in p.overall),
        boundaries=boundaries_of(
            test.at(weights.max()).rule, analyses[-1].timing, standing.counts.get(plan.name), plan.harm_reads_another_z
        ),
        assumes_direction=plan.assumes_direction,
        only_describes=plan.only_describes,
    )
    if plan.schedule.has_cohorts:
        verdict = _of_cohorts(standing, plan, verdict, results, variance)
    if plan.schedule.is_monitored:
        verdict = _at_look(standing, plan, verdict, results, variance)
    return _with_conditional_power(standing, plan, verdict)


def _was_futile(test: ClosedTest, analyses: Analyses) -> bool:
    """Whether the latest interim met the futility rule, though the trial may have gone on to its end."""
    return monitor(test, analyses[: test.schedule.count - 1]).futile.item()


def _of_cohorts(
    standing: Standing, plan: Plan, verdict: Verdict, results: list[StageResult], variance: Variance
) -> Verdict:
    """Adds what independent cohorts allow: a conditional error, the next size, and simultaneous bounds."""
    test = standing.test.closed_tests[plan.name]
    analyses = standing.statistics[plan.name]
    (weights,) = standing.claims.weight[plan.name]
    continuing = standing.continuing(plan)
    has_bounds = plan.estimator.gives_effect and (verdict.is_last or plan.schedule.efficacy) and weights.min() == 1
    bounds = simultaneous_bounds(results, variance) if has_bounds else np.full(len(weights), np.nan)
    arms = tuple(
        replace(
            arm,
            p_needed=p_needed_by_stage(test.at(weights[k]), analyses, k, arm.goes_on and continuing[0, k]),
            bound=float(bounds[k]),
        )
        for k, arm in enumerate(verdict.arms)
    )
    verdict = replace(verdict, arms=arms, futile=_was_futile(test, analyses))
    leader = standing.test.leader.name
    if leader not in standing.statistics:
        return verdict
    if plan.is_chosen_by_another:  # the first interim's figures are those by which the arms were chosen
        leading, of_leader = standing.test.closed_tests[leader], standing.statistics[leader]
        first = leading.p_values(of_leader[:1]).overall[0].item()
        return replace(verdict, futile=_was_futile(leading, of_leader), p_overall=(first, *verdict.p_overall[1:]))
    if not plan.schedule.cohort_sizes or verdict.is_final or not _is_usable(standing.statistics[leader]):
        return verdict
    ratio = standing.trial.setup.scheme.ratio
    return replace(
        verdict, n_next=standing.test.next_size(standing.statistics, standing.claims, continuing, ratio).item()
    )


def _at_look(
    standing: Standing, plan: Plan, verdict: Verdict, results: list[StageResult], variance: Variance
) -> Verdict:
    """Adds where this look stands and, if the trial stops at it with the whole of alpha, the adjusted estimate."""
    test = standing.test.closed_tests[plan.name]
    analyses = standing.statistics[plan.name]
    timing = test.timing(analyses)
    path = timing.path()
    look = Look(standing.counts.get(plan.name, 0), True, path.ends, path.information)
    if not (results and timing.is_due.item()):
        information = path.information[: len(plan.schedule.held)]
        return replace(verdict, look=replace(look, is_due=False, information=information))
    now = verdict.boundaries[path.length - 1]
    effects = results[0].contrasts.under[variance].effects
    has_all_alpha = plan is standing.test.members[0] and standing.test.graph.initial_weight(plan.name) == 1
    (has_stopped,) = has_all_alpha & ~np.isnan(reported_p(test, analyses))

    def with_estimate(k: int, arm: ArmVerdict) -> ArmVerdict:
        if not (effects and has_stopped[k]) or arm.is_update or arm.action == "harm":
            return arm
        means = means_of_z(test.rule, path, arm.z)
        estimate, *limits = (float(effects.null_at(plan.direction * (arm.z - mean))[0, k]) for mean in means)
        if plan.inference.exact:  # an exact test has a whole range of effects at its median, so Wald's scale is used
            estimate = float(effects.value[0, k] - plan.direction * (arm.z - means[0]) * np.nan_to_num(arm.se))
        return replace(arm, median_unbiased=Interval(estimate, *limits[:: plan.direction]))

    return replace(
        verdict,
        arms=tuple(with_estimate(k, arm) for k, arm in enumerate(verdict.arms)),
        look=replace(look, boundary=now.z_efficacy, futility_p=now.p_futility),
    )


def _with_conditional_power(standing: Standing, plan: Plan, verdict: Verdict) -> Verdict:
    """It needs the information to come: the cohorts' sizes, or a look that is due and whose count measures it."""
    analyses = standing.statistics[plan.name]
    look = verdict.look
    is_measured = look and look.is_due and not look.is_last and look.information[-1] > 0 and plan.count_is_information
    if not ((is_measured or verdict.n_next) and _is_usable(analyses)):
        return verdict
    ratio = standing.trial.setup.scheme.ratio
    continuing = standing.continuing(plan) & [arm.goes_on for arm in verdict.arms]
    (weights,) = standing.claims.weight[plan.name]
    powers = np.full(len(weights), np.nan)
    for weight in np.unique(weights[weights > 0]):
        test = standing.test.closed_tests[plan.name].at(weight)
        powers = np.where(
            continuing[0] & (weights == weight),
            conditional_powers(test, analyses, standing.continuing(plan), ratio, verdict.n_next),
            powers,
        )
    arms = (replace(arm, conditional_power=float(power)) for arm, power in zip(verdict.arms, powers, strict=True))
    return replace(verdict, arms=tuple(arms))


def _following(standing: Standing, plan: Plan, results: list[StageResult], variance: Variance) -> Verdict:
    """The verdict at an interim at which another plan chooses the arms. This one's outcomes may be still to come."""
    leader = standing.test.leader
    leading, of_leader = standing.test.closed_tests[leader.name], standing.statistics[leader.name]
    blank = (math.nan,) * len(of_leader)
    rule = standing.test.closed_tests[plan.name].at(standing.claims.weight[plan.name].max()).rule
    untested = [replace(arm, p_by_stage=blank) for arm in standing.arms(plan)]
    arms = _verdict(standing, plan, results, variance).arms if results else untested
    return Verdict(
        arms=tuple(replace(arm, p_needed=blank, z_by_stage=blank) for arm in arms),
        stage=len(of_leader),
        is_last=False,
        futile=standing.monitoring[leader.name].futile.item(),
        p_overall=tuple(overall.item() for overall in leading.p_values(of_leader).overall),
        boundaries=boundaries_of(rule, has_two_z=plan.harm_reads_another_z),
        assumes_direction=leader.assumes_direction,
        is_awaited=not results,
    )


def _in_graph(standing: Standing, plan: Plan, verdict: Verdict) -> Verdict:
    """Adds each comparison's level and the whole trial's advice, if the plan is in a graph or a hierarchy."""
    spec = standing.trial.spec
    graph = standing.test.graph
    if graph is not standing.trial.graph or not (graph.is_shared or spec.hierarchy):
        return verdict
    weights = standing.claims.weight
    arms = (
        replace(arm, alpha=plan.alpha * float(w)) for arm, w in zip(verdict.arms, weights[plan.name][0], strict=True)
    )
    is_shut_out = spec.hierarchy and not weights[plan.name].any()
    gives_advice = graph.is_shared and plan.schedule.is_monitored and plan is standing.test.leader
    return replace(
        verdict,
        arms=tuple(arms),
        stopped_at=next(name for name in reversed(spec.hierarchy) if weights[name].any()) if is_shut_out else None,
        is_in_graph=graph.is_shared,
        advice=standing.advice() if gives_advice else None,
    )
