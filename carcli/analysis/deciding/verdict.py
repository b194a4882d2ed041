"""Each plan's `Verdict`: the decision of the sequential test, and the figures behind it, as plain values."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from carcli.analysis.deciding.bounds import simultaneous_bounds
from carcli.analysis.deciding.harm import harms
from carcli.analysis.deciding.whole_trial import Analysed, Standing, statistics_under, with_pending
from carcli.analysis.stage_result import StageResult
from carcli.analysis.tables.boundary_tables import boundaries_of
from carcli.analysis.trial import Trial
from carcli.inference.sequential.closed_test import ClosedTest
from carcli.inference.sequential.monitoring import monitor
from carcli.inference.sequential.one_trial import first_crossing, nominal_test, p_needed_by_stage, z_by_stage
from carcli.inference.sequential.outlook import conditional_powers
from carcli.inference.sequential.stage_statistics import Analyses
from carcli.inference.sequential.stagewise_ordering import means_of_z, reported_p
from carcli.inference.sequential.timing import Timing
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import Variance
from carcli.verdicts import LookVerdict, Verdict

_NO_CHOICE = "the analysis that chooses the arms could not be computed"


def verdicts_under(
    trial: Trial, analysed: Analysed, timings: Mapping[str, Timing], unfinished: Mapping[str, str], variance: Variance
) -> dict[str, Verdict]:
    """The verdict of every plan that has one. `unfinished` says how a plan's stages fall short, where they do."""
    statistics = with_pending(trial, statistics_under(analysed, variance), timings)
    deciding = statistics_under(analysed)
    unusable = [name for name in analysed if not _is_usable(statistics[name])]
    withheld = dict.fromkeys(unusable, f"the {variance} variance is not positive") | dict(unfinished)
    verdicts = {}
    for test in trial.tests:
        standing = Standing(
            trial, test, statistics, deciding, {n: why for n, why in withheld.items() if n not in timings}
        )
        for plan in test.members:
            results = analysed.get(plan.name, [])
            is_pending = plan.name in timings and not timings[plan.name].is_due.item()
            if standing.follows(plan) and test.leader.name in analysed:
                verdicts[plan.name] = _following(standing, plan, results, variance)
            elif results or is_pending:
                verdict = _verdict(standing, plan, results, variance)
                reason = _NO_CHOICE if standing.follows(plan) else withheld.get(plan.name)
                was_decided = verdict.look and verdict.look.crossed_before
                verdicts[plan.name] = (
                    _in_graph(standing, plan, verdict)
                    if was_decided or not reason
                    else replace(verdict, withheld=reason)
                )
    return verdicts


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
    is_higher = np.asarray(analyses[-1].is_higher)[0]
    arms = [
        replace(
            arm,
            is_higher=plan.direction > 0 if arm.rejected and analyses[-1].sides == 1 else bool(is_higher[k]),
            p=float(reported[k]),
            p_by_stage=tuple(by_stage[:, 0, k].tolist()),
            harm=signs_of_harm[k],
            nominal=nominal_test(test.at(weights[k]), analyses, k),
            stage_rejected=first_crossing(test.at(weights[k]), analyses, k) if arm.rejected else 0,
            z_by_stage=z_by_stage(test.at(weights[k]), analyses, k),
        )
        for k, arm in enumerate(standing.arms(plan))
    ]
    verdict = Verdict(
        arms=tuple(arms),
        stage=len(analyses),
        is_last=standing.is_last(plan),
        futile=_was_futile(test, analyses)
        if plan.schedule.has_cohorts
        else any(arm.action == "futile" for arm in arms),
        p_overall=tuple(overall.item() if _is_usable(analyses) else math.nan for overall in p.overall),
        boundaries=boundaries_of(test.at(weights.max()).rule, analyses[-1].timing, _count(results)),
        assumes_direction=plan.assumes_direction,
        only_describes=plan.only_describes,
    )
    if plan.schedule.has_cohorts:
        verdict = _of_cohorts(standing, plan, verdict, results, variance)
    if plan.schedule.is_monitored:
        verdict = _at_look(standing, plan, verdict, results, variance)
    return _with_conditional_power(standing, plan, verdict)


def _count(results: list[StageResult]) -> int:
    return int(results[0].sample.informative.sum()) if results else 0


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
    has_bounds = plan.estimator.gives_effect and (verdict.is_last or plan.schedule.efficacy) and weights.min() == 1
    bounds = simultaneous_bounds(results, variance) if has_bounds else np.full(len(weights), np.nan)
    arms = tuple(
        replace(arm, p_needed=p_needed_by_stage(test.at(weights[k]), analyses, k, arm.goes_on), bound=float(bounds[k]))
        for k, arm in enumerate(verdict.arms)
    )
    verdict = replace(verdict, arms=arms)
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
    continuing = np.array([[arm.goes_on for arm in arms]])
    return replace(
        verdict, n_next=standing.test.next_size(standing.statistics, standing.claims, continuing, ratio).item()
    )


def _at_look(
    standing: Standing, plan: Plan, verdict: Verdict, results: list[StageResult], variance: Variance
) -> Verdict:
    """Adds where this look stands and, if the trial stops at it with the whole of alpha, the adjusted estimate."""
    (arm,) = verdict.arms
    test = standing.test.closed_tests[plan.name]
    analyses = standing.statistics[plan.name]
    timing = test.timing(analyses)
    path = timing.path()
    is_due = timing.is_due.item()
    now = verdict.boundaries[path.length - 1] if is_due else None
    look = LookVerdict(
        count=_count(results),
        z=analyses[-1].z.item() if is_due else math.nan,
        boundary=now.z_efficacy if now else math.inf,
        crossed_before=arm.stage_rejected if arm.stage_rejected < path.length + (not is_due) else 0,
        is_due=is_due,
        is_last=path.ends,
        information=path.information,
        se=analyses[-1].se.item(),
        futility_p=float(ndtr(-test.rule.futility(path))) if is_due else 1.0,
    )
    effects = results[0].contrasts.under[variance].effects if results else None
    is_alone = plan is standing.test.members[0] and standing.test.graph.initial_weight(plan.name) == 1
    stops_here = is_due and not look.crossed_before and arm.action != "harm"
    if effects and is_alone and stops_here and not np.isnan(reported_p(test, analyses).item()):
        means = means_of_z(test.rule, path, look.z)
        estimate, *limits = (effects.null_at(plan.direction * (look.z - mean)).item() for mean in means)
        lower, upper = limits[:: plan.direction]
        look = replace(look, estimate=estimate, lower=lower, upper=upper)
    return replace(verdict, look=look)


def _with_conditional_power(standing: Standing, plan: Plan, verdict: Verdict) -> Verdict:
    """It needs the information to come: the cohorts' sizes, or a look that is due and whose count measures it."""
    analyses = standing.statistics[plan.name]
    look = verdict.look
    is_measured = look and look.is_due and not look.is_last and look.information[-1] > 0 and plan.count_is_information
    if not ((is_measured or verdict.n_next) and _is_usable(analyses)):
        return verdict
    ratio = standing.trial.setup.scheme.ratio
    continuing = np.array([[arm.goes_on for arm in verdict.arms]])
    (weights,) = standing.claims.weight[plan.name]
    powers = np.full(len(weights), np.nan)
    for weight in np.unique(weights[weights > 0]):
        test = standing.test.closed_tests[plan.name].at(weight)
        powers = np.where(
            weights == weight, conditional_powers(test, analyses, continuing, ratio, verdict.n_next), powers
        )
    arms = (replace(arm, conditional_power=float(power)) for arm, power in zip(verdict.arms, powers, strict=True))
    return replace(verdict, arms=tuple(arms))


def _following(standing: Standing, plan: Plan, results: list[StageResult], variance: Variance) -> Verdict:
    """The verdict at an interim at which another plan chooses the arms. This one's outcomes may be still to come."""
    leader = standing.test.leader
    leading, of_leader = standing.test.closed_tests[leader.name], standing.statistics[leader.name]
    blank = (math.nan,) * len(of_leader)
    untested = [replace(arm, p_by_stage=blank) for arm in standing.arms(plan)]
    arms = _verdict(standing, plan, results, variance).arms if results else untested
    verdict = Verdict(
        arms=tuple(replace(arm, p_needed=blank, z_by_stage=blank) for arm in arms),
        stage=len(of_leader),
        is_last=False,
        futile=standing.monitoring[leader.name].futile.item(),
        p_overall=tuple(overall.item() for overall in leading.p_values(of_leader).overall),
        boundaries=boundaries_of(
            standing.test.closed_tests[plan.name].at(standing.claims.weight[plan.name].max()).rule
        ),
        assumes_direction=leader.assumes_direction,
        is_awaited=not results,
        withheld=standing.withheld.get(leader.name),
    )
    return verdict if verdict.withheld else _in_graph(standing, plan, verdict)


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
