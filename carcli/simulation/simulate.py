"""`carcli simulate` as a library call."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from carcli.analysis.stage_result import Row
from carcli.errors import InputError, Notices, listed
from carcli.randomization.setup import Setup
from carcli.results import Results, provenance
from carcli.simulation import summary
from carcli.simulation.conclusions import conclusions
from carcli.simulation.metrics import Tally
from carcli.simulation.running import Execution, run_settings
from carcli.simulation.sample_size import Power, find_size
from carcli.simulation.scenarios import Scenario
from carcli.simulation.setting import Setting
from carcli.simulation.study import Study
from carcli.simulation.trials import run_batch
from carcli.spec.loading import Source
from carcli.spec.models import Spec
from carcli.spec.plan import Plan

Run = tuple[Setting, list[Tally]]


def simulate_study(spec: Spec, source: Source, execution: Execution, target_power: float | None = None) -> Results:
    notices = source.notices()
    with source.locating(), threadpool_limits(1):
        study, settings = checked_study(spec, source, notices)
        replicates, sizes = study.settings.replicates, list[Row]()
        if target_power is None:
            runs = list(zip(settings, run_settings(settings, replicates, execution), strict=True))
        else:
            runs = list(_sized_runs(study, execution, target_power, sizes))
    makers = {"operating": summary.operating_rows, "designs": summary.design_rows, "failures": summary.failure_rows}
    rows = {name: [row for run in runs for row in make(*run)] for name, make in makers.items()} | {"sample_size": sizes}
    tables = {name: pd.DataFrame(own).drop_duplicates(ignore_index=True) for name, own in rows.items() if own}
    if "failures" in tables:
        worst = tables["failures"].groupby(["scenario", "design", "n", "analysis", "variance"])["count"].sum().max()
        message = (
            f"Up to {worst:,} of {replicates:,} trials in a setting could not be analysed "
            f"({listed(tables['failures'].cause.unique())}). They count as not rejecting; see the failures table."
        )
        notices.add("failed_replicates", message)
    undefined = tables["operating"].query("metric == 'effect_undefined'").value.max()
    if undefined > 0:
        message = (
            f"An effect is undefined, for want of events, in up to {undefined:.1%} of the trials of a setting. "
            "Those are left out of its bias and coverage, and reject only if a log-rank test does."
        )
        notices.add("effect_undefined", message)
    seeds = {"simulation": str(study.settings.seed)}
    return Results(
        "simulate",
        tables,
        list(notices),
        study.resolved(),
        provenance(study.inputs, seeds),
        conclusions(tables, study.plans),
    )


def checked_study(spec: Spec, source: Source, notices: Notices) -> tuple[Study, list[Setting]]:
    """Finds what is wrong with the spec before the long run, by taking a few trials of every setting through it."""
    study = Study(spec, source, notices)
    settings = study.all_settings()
    for setting in settings:
        for trials in run_batch(
            setting, 0, None if setting.bootstraps or not setting.first_rule.scheme.adaptive else 8
        ):
            for notice in trials.stages[0].frame.notices:
                if notice.code == "unused_setting":
                    notices.add(notice.code, notice.message)
    return study, settings


def _sized_runs(study: Study, execution: Execution, target: float, sizes: list[Row]) -> Iterator[Run]:
    """A search for each scenario with a true effect, each design and each analysis. Adds their rows to `sizes`."""
    if not max(plan.alpha for plan in study.plans) < target < 1:
        raise InputError(f"--target-power: must be above alpha and below 1, as in 0.9, not {target:g}.")
    for scenario in study.scenarios:
        for setup in study.setups:
            for plan, truth in zip(study.plans, study.truths(scenario, setup), strict=True):
                if truth.null_holds(plan).all() or np.isnan(truth.value).all():
                    continue
                runs: dict[int, Run] = {}
                planned = study.spec.stages.sizes if study.spec.stages and study.spec.stages.sizes else (1,)
                smallest = int(np.ceil(4 * len(study.spec.arms) * sum(planned) / min(planned)))
                power_at = partial(_power, study, execution, scenario, setup, plan, runs)
                found = find_size(
                    power_at,
                    study.totals[0],
                    smallest,
                    sum(setup.scheme.ratio),
                    target,
                    plan.tail,
                    study.settings.replicates,
                )
                setting = runs[found.n][0]
                if found.value < target:
                    study.notices.add(
                        "power_not_reached",
                        f"{scenario.name}, {setting.design}, {plan.name}: "
                        f"power is still {found.value:.3f} with {found.n:,} patients.",
                    )
                own = {
                    "scenario": scenario.name,
                    "design": setting.design,
                    "analysis": plan.name,
                    "variance": plan.inference.variance,
                }
                stages = {"n_stage1": setting.sizes[0], "n_stage2": setting.n - setting.sizes[0]}
                sizes.append(
                    own | {"target_power": target, "n": found.n, **stages, "power": found.value, "mc_se": found.mc_se}
                )
                yield runs[found.n]
    if not sizes:
        raise InputError(
            "--target-power: no scenario is known to have a true effect, so no size gives that power. "
            "Add one to simulation.scenarios."
        )


def _power(
    study: Study,
    execution: Execution,
    scenario: Scenario,
    setup: Setup,
    plan: Plan,
    runs: dict[int, Run],
    n: int,
    replicates: int,
) -> Power:
    setting = study.setting(scenario, setup, n, plan)
    (tallies,) = run_settings([setting], replicates, execution)
    runs[n] = setting, tallies
    value, error = summary.mean_and_error(tallies[1].sums["reject_any"][:, plan.deciding])
    return Power(n, float(value), float(error))
