"""Simulates cases, and gathers their figures. `python -m studies.sweep.running WORD ...` prints those of some cases."""

import math
import sys
from collections import defaultdict
from functools import reduce
from operator import add
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed
from studies.sweep import model
from studies.sweep.bounds import Gap, Rate
from studies.sweep.covering import covering_cases
from studies.sweep.features import declared, has_stages, name_of
from studies.sweep.truth import null_shifts, true_effect

import carcli
from carcli.simulation import study
from carcli.simulation.patients import truth
from carcli.simulation.trials import batch as batching

TRIALS, WITH_LEARNER = 400, 100
SLACK = {"corrected": 0.1, "robust": 0.3, "conventional": 0.3}  # of a level: `corrected` aims at 4.5 to 5.5%
SUSPECT = 0.002  # a case with a figure as unlikely as this gets four times the trials


def _simulated(spec, trials, effect, batch):
    """The tested analysis's metrics by variance, against this true effect."""

    def known(spec, plans, *_):
        values = {"tested": effect, "gate": model.GATE, "early": 0.0}
        return [truth.Truth(np.full(len(plan.pairs), values[plan.name]), np.zeros(len(plan.pairs))) for plan in plans]

    with (
        patch.multiple(study, true_effects=known, _SHARED_REPLICATES=0, _REHEARSED_PATIENTS=1),
        patch.object(study, "complete_models"),
        patch.multiple(batching, _BATCH_PATIENTS=10**6, _MOST_IN_BATCH=batch, _MOST_WITH_LEARNER=batch),
    ):
        operating = carcli.simulate(spec, replicates=trials, workers=1).operating
    rows = operating[(operating.analysis == "tested") & operating.arm.isin(["any", "a"])]
    metrics = defaultdict(dict)
    for row in rows.itertuples():  # the whole trial's come first, and stand
        metrics[row.variance].setdefault(row.metric, row)
    return metrics


def _null(case):
    """The shifts, the true effect, and the margin that states it."""
    shifts = null_shifts(case)
    margin = true_effect(case, shifts) if case["margin"] else 0.0
    is_turned = declared(case)[1].is_of_benefit and case["direction"] == "lower"
    return shifts, -margin if is_turned else margin, margin


def null_figures(case, seed, times=1):
    shifts, effect, margin = _null(case)
    trials = times * (WITH_LEARNER if case["learner"] else TRIALS)
    metrics = _simulated(model.spec_of(case, shifts, margin, seed), trials, effect, min(trials, 200))
    estimator = declared(case)[2]
    figures = {}
    for variance, slack in SLACK.items():
        if variance != "conventional" or not estimator.model_variance:  # a model's own variance relies on the model
            found = dict(_figures(case, metrics[variance], trials, variance, slack))
            figures |= {f"{name}, {variance}": figure for name, figure in found.items()}
    return figures


def _figures(case, metrics, trials, variance, slack):
    level = 0.05 if case["direction"] == "two-sided" else 0.025
    takes_shares_as_known = case.get("propensity") == "estimated"
    is_cautious = case["exact"] or variance == "conventional" or takes_shares_as_known
    # A dropped arm that is unseen counts as the worst result, and keeping the best arm spares the side of harm.
    has_unseen_arms = case["interims"] == "select_on"
    spares_harm = has_stages(case) and case["direction"] == "two-sided"
    loses_alpha = is_cautious or has_unseen_arms or spares_harm or case.get("intersection", "dunnett") != "dunnett"

    def rate(metric, nominal, is_conservative, of_failures=False):
        row = metrics[metric]
        count = round(row.value * (1 - row.value) / row.mc_se**2) if row.mc_se else trials // 10
        count = count if of_failures else trials
        return Rate.of(1 - row.value if of_failures else row.value, count, nominal, slack, is_conservative)

    yield "failed", rate("failed", 0.002, True)
    yield "error", rate("reject", level, loses_alpha)
    if case["graph"]:  # with stages, a dropped arm keeps its share. With interims, a stop for harm is no claim
        of_claims = 0.025 if case["interims"] else level
        yield "error in the graph", rate("familywise_error_in_graph", of_claims, loses_alpha or has_stages(case))
    if has_stages(case):
        yield "error of stage 1", rate("reject_stage1", level, is_cautious or has_unseen_arms)
    if "reject_interaction1" in metrics and variance == "corrected":  # it is the same under each
        yield "error of the interaction test", rate("reject_interaction1", 0.05, takes_shares_as_known)
    if not declared(case)[2].gives_effect:
        return
    if has_stages(case):
        yield "bounds that miss", rate("bound_coverage", 0.025, True, True)
    if "coverage_adjusted" in metrics:
        yield "intervals after looks that miss", rate("coverage_adjusted", 0.05, is_cautious, True)
    for suffix in () if case["interims"] == "looks" else ("", "_stage2") if has_stages(case) else ("",):
        yield f"intervals{suffix} that miss", rate(f"coverage{suffix}", 0.05, is_cautious, True)
        bias, sd, se = (metrics[name + suffix] for name in ("bias", "sd", "mean_se"))
        if variance == "corrected":
            yield f"bias{suffix} / sd", Gap(bias.value / sd.value, (sd.value / bias.mc_se) ** 2, 0.1)
        if not is_cautious:
            ratio = math.log(se.value / sd.value)
            yield f"log(se{suffix} / sd)", Gap(ratio, (sd.value / sd.mc_se) ** 2, slack / 4)


def power(case):
    """Of a few trials with a large benefit. A test in the wrong direction would hold its level too."""
    shifts, effect, margin = _null(case)
    larger = [shift + 1.5 * model.benefit(case) for shift in shifts]
    spec = model.spec_of(case | {"design": case["design"] if case["design"] == "platform" else "cr"}, larger, margin)
    spec["analyses"]["tested"]["subgroups"] = []
    return _simulated(spec, 10, effect, 10)["corrected"]["reject_in_hierarchy" if case["graph"] else "reject"].value


def sweep(cases):
    """Every figure of each case, of the cases that share a level, and of all."""
    figures, pools = {}, defaultdict(list)
    by_case = Parallel(-1)(delayed(null_figures)(case, seed) for seed, case in enumerate(cases))
    for seed, (case, found) in enumerate(zip(cases, by_case, strict=True)):
        for group in ["all", *(f"{feature}={level}" for feature, level in case.items())]:
            for name, figure in found.items():
                pools[f"{group}: {name}"].append(figure)
        if min(figure.chance for figure in found.values()) < SUSPECT:
            found = {name: found[name] + more for name, more in null_figures(case, seed + len(cases), 3).items()}
        figures |= {f"{name_of(case)}: {name}": figure for name, figure in found.items()}
    return figures | {name: reduce(add, pool) for name, pool in pools.items()}


if __name__ == "__main__":
    chosen = [case for case in covering_cases() if set(sys.argv[1:]) <= set(name_of(case).split(","))]
    for name, figure in sweep(chosen).items():
        print(f"{figure.chance:7.1e}  {name}: {figure}")
