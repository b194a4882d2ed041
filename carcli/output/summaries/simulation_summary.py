"""A simulation as blocks of text and tables."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from carcli.output.blocks import Block, Grid, Heading, Paragraph, grid_of, note
from carcli.output.formats import finest, in_words, number, percent
from carcli.output.shown import ShownResults
from carcli.spec.sections.analysis import VARIANCES

SETTING = ["scenario", "design", "n", "analysis"]
_MOST_ARM_ROWS = 24  # on the terminal


def deciding_rows(results: ShownResults, table: Any) -> Any:
    """The table's rows that are under each analysis's deciding variance."""
    variance = {name: plan.variance for name, plan in results.plans.items()}
    return table[table.variance == table.analysis.map(variance)]


def _values(setting: Any) -> dict[str, float]:
    """One setting's figures by metric. A metric that it lacks reads as NaN."""
    return defaultdict(lambda: math.nan, zip(setting.metric, setting.value, strict=True))


def null_scenarios(results: ShownResults) -> list[str]:
    """The scenarios in which no arm has an effect in any analysis."""
    nulls = results["operating"][results["operating"].metric == "null_holds"]
    return [scenario for scenario, rows in nulls.groupby("scenario", sort=False) if (rows.value == 1).all()]


def summary_blocks(results: ShownResults) -> Iterator[Block]:
    """What `simulate` prints before its warnings and conclusions."""
    yield Heading(results.spec.title or "Simulation")
    yield Paragraph(run_words(results))
    yield from size_blocks(results)
    yield from rejection_blocks(results)
    yield from graph_blocks(results)
    yield from (*selection_blocks(results), *stopping_blocks(results))
    arms = list(arm_blocks(results))
    if sum(len(block.rows) for block in arms if isinstance(block, Grid)) <= _MOST_ARM_ROWS:
        yield from arms
    yield from design_blocks(results)
    yield from failure_blocks(results)


def run_words(results: ShownResults) -> str:
    """The number of trials, the seed, and how often the imbalance covariance was estimated."""
    simulation = results.simulation
    words = f"{simulation.replicates:,} simulated trials in each setting, with seed {simulation.seed}."
    if all(design.method in ("cr", "platform") for design in simulation.designs):
        return words
    how = "once for each design and size" if simulation.imbalance_covariance == "once" else "in each replicate"
    return f"{words} The imbalance covariance was estimated {how}."


def size_blocks(results: ShownResults) -> Iterator[Block]:
    """The sizes that a search for a target power found."""
    if "sample_size" not in results.tables:
        return
    sizes = results["sample_size"]
    schedule, words = results.schedule, results.vocabulary
    columns = {name.capitalize(): list(sizes[name]) for name in ("scenario", "design", "analysis")}
    columns["n"] = [f"{n:,}" for n in sizes.n]
    if schedule.is_sequential:
        heading = words.counts_heading.format(unit="times" if schedule.times else results.primary.count_unit)
        columns[heading] = [counts.replace(" ", words.counts_separator) for counts in sizes.schedule]
    elif sizes.events.notna().any():
        columns["Events"] = [number(events, 100) for events in sizes.events]
    for name, heading in (("power", "Power"), ("mc_se", "MC error"), ("type_one_error", "Type I\nerror")):
        columns[heading] = list(map(percent, sizes[name]))
    yield Heading(f"Sample size for {100 * sizes.target_power.iloc[0]:g}% power", 2)
    yield grid_of(columns, 3)
    files = "Its spec is sized.yaml." if len(sizes) == 1 else f"Their specs, in order, are {in_words(sizes.spec)}."
    yield from note(files)


def stopping_blocks(results: ShownResults) -> Iterator[Block]:
    """The chance of ending at each look or stage, and the expected size, if the trial can stop or grow."""
    schedule = results.schedule
    if not (schedule.tests_at_interims or schedule.may_lose_arms or schedule.adaptation.resize):
        return
    whole = deciding_rows(results, results["operating"][results["operating"].arm == "any"])
    name = schedule.noun
    varying = [column for column in SETTING if column == "scenario" or whole[column].nunique() > 1]
    means = {"mean_n": "Mean\npatients", "mean_events": "Mean\nevents", "mean_duration": "Mean\nduration"}
    means["mean_in_follow_up"] = "Still in\nfollow-up"
    means = {metric: heading for metric, heading in means.items() if whole[whole.metric == metric].value.any()}
    numbers = range(1, whole.metric.drop_duplicates().str.startswith(f"stop_{name}").sum() + 1)
    by_setting = {
        ", ".join(map(str, labels)): _values(setting) for labels, setting in whole.groupby(varying, sort=False)
    }
    names = {", ".join(varying).capitalize(): list(by_setting)}
    stops = {
        f"{name.capitalize()} {k}": [
            f"{percent(value.get(f'stop_{name}{k}', 0), 0)} ({percent(value.get(f'efficacy_{name}{k}', 0), 0)})"
            for value in by_setting.values()
        ]
        for k in numbers
    }
    costs = {heading: [number(value[metric]) for value in by_setting.values()] for metric, heading in means.items()}
    yield Heading("When the trial stops", 2)
    yield grid_of(names | stops)
    yield from note(f"The chance of ending at each {name}, and in brackets of ending there with a rejection.")
    yield grid_of(names | costs)


def rejection_blocks(results: ShownResults) -> Iterator[Block]:
    """For each scenario, the type I error or the power under each variance."""
    whole = results["operating"][results["operating"].arm == "any"]
    nulls = null_scenarios(results)
    extras = {"failed": "Failed"} if "failures" in results.tables else {}
    if any(plan.schedule.futility or plan.schedule.adaptation.drop_above for plan in results.plans.values()):
        extras["stopped_for_futility"] = "Futile"
    if (whole.metric == "stopped_for_harm").any():
        extras["stopped_for_harm"] = "Harm"
    is_shared = (whole.metric == "reject_alone").any()
    if is_shared and not results.schedule.is_monitored:
        extras["reject_alone"] = "On its\nown"
    for scenario, in_scenario in whole.groupby("scenario", sort=False):
        mixed = scenario not in nulls and (in_scenario[in_scenario.metric == "familywise_error"].value > 0).any()
        shown = ({"familywise_error": "FWER"} if mixed else {}) | extras
        rows = []
        for (design, n, analysis), setting in in_scenario.groupby(SETTING[1:], sort=False):
            rates = setting[setting.metric == "reject"]
            deciding = deciding_rows(results, setting).set_index("metric")
            figures = [*rates.value, deciding.mc_se["reject"], *map(deciding.value.get, shown)]
            rows.append([design, analysis, f"{n:,}", *map(percent, figures)])
        holds = results["operating"].query("metric == 'null_holds' and scenario == @scenario")
        is_power = (holds.groupby(SETTING).value.min() == 0).all()  # for every analysis, some effect is real
        title = "type I error" if scenario in nulls else "power" if is_power else "chance of rejecting"
        yield Heading(f"Scenario {scenario}: {title}", 2)
        yield Grid(["Design", "Analysis", "n", *map(str.capitalize, VARIANCES), "MC error", *shown.values()], rows, 2)
    deciding_variances = in_words(dict.fromkeys(deciding_rows(results, whole).variance))
    yield from note(
        "The chance of rejecting for at least one arm, adjusted for multiplicity, under each "
        f"variance. The {deciding_variances} variance decides."
        + (" Where alpha is shared, it is the chance of making the claim." if is_shared else "")
    )


def graph_blocks(results: ShownResults) -> Iterator[Block]:
    """The familywise error of a graph or hierarchy, and its chances of some claim and of every claim."""
    headings = {
        "familywise_error_in_graph": "Familywise\nerror",
        "reject_any_in_graph": "Some\nclaim",
        "reject_all_in_graph": "Every\nclaim",
    }
    yield from _of_primary(results, "Over all the hypotheses", headings)


def selection_blocks(results: ShownResults) -> Iterator[Block]:
    """How well the arms are chosen, if a named analysis chooses them."""
    if not (chosen_on := results.schedule.adaptation.select_on):
        return
    headings = {
        "selected_best": f"Best dose kept,\non {chosen_on}",
        "selected_best_on_outcome": "Had the outcome\nbeen known",
        "effect_kept": "Share of the\nbest effect kept",
    }
    yield from _of_primary(results, "What the choice of arms costs", headings)


def _of_primary(results: ShownResults, title: str, headings: dict[str, str]) -> Iterator[Block]:
    """A table of metrics of the whole trial, which are in the primary analysis's rows."""
    whole = deciding_rows(results, results["operating"][results["operating"].metric.isin(headings)])
    rows = []
    of_primary = whole[whole.analysis == results.primary.name]
    for (scenario, design, n), setting in of_primary.groupby(SETTING[:3], sort=False):
        value = _values(setting)
        if setting.value.notna().any():
            rows.append([scenario, design, f"{n:,}", *(percent(value[metric]) for metric in headings)])
    if rows:
        yield Heading(title, 2)
        yield Grid(["Scenario", "Design", "n", *headings.values()], rows, 2)


def arm_blocks(results: ShownResults) -> Iterator[Block]:
    """For each scenario and arm, the true effect, the bias, SD and mean SE, and the rejection and coverage rates."""
    by_arm = deciding_rows(results, results["operating"][results["operating"].arm != "any"])
    rates = {"reject": "Reject", "coverage": "Cover"}
    if (by_arm.metric == "selected").any():
        rates["selected"] = "Select"
    estimates = {"true_value": "True", "bias": "Bias", "sd": "SD", "mean_se": "SE"}
    varying = [column for column in SETTING[1:] if by_arm[column].nunique() > 1]
    is_ratio = {name: plan.measure.is_ratio for name, plan in results.plans.items()}
    for scenario, in_scenario in by_arm.groupby("scenario", sort=False):
        rows = []
        precision = finest(in_scenario.value[in_scenario.metric == "sd"])
        for (*labels, arm, reference), setting in in_scenario.groupby([*varying, "arm", "reference"], sort=False):
            value = _values(setting)
            name = arm if reference == results.spec.arms[0] else f"{arm} vs {reference}"
            cells = [number(value[metric], precision) for metric in estimates]
            if is_ratio[setting.analysis.iloc[0]]:
                cells[0] = number(math.exp(value["true_value"]), 0.1)
            cells += [percent(value[metric]) for metric in rates]
            rows.append([", ".join([*map(str, labels), name]), *cells])
        yield Heading(f"Scenario {scenario}: each arm{results.vocabulary.simulated_estimates}", 2)
        yield Grid([", ".join([*varying, "arm"]).capitalize(), *estimates.values(), *rates.values()], rows)
    if any(is_ratio.values()):
        yield from note("A true ratio is shown as a ratio. Its bias, SD and SE are of its logarithm.")


def design_blocks(results: ShownResults) -> Iterator[Block]:
    """Each design's imbalance, and how often its next allocation can be guessed."""
    means = results["designs"].groupby(["design", "n", "metric"], sort=False).value.mean()
    means = means.unstack().reindex(means.index.droplevel("metric").unique())
    columns = {"Design": [design for design, _ in means.index], "n": [f"{n:,}" for _, n in means.index]}
    for scope, heading in (("overall", "Overall"), ("margin", "Margins"), ("stratum", "Strata")):
        columns[heading] = [f"{value:.2f}" for value in means[f"{scope}_imbalance"]]
    if "standardized_difference" in means:
        columns["Measurements,\nin SDs"] = [f"{value:.3f}" for value in means.standardized_difference]
    yield Heading("Balance and predictability" + results.vocabulary.in_cohort(1, " in "), 2)
    yield grid_of(columns | {"Next arm guessed": list(map(percent, means.correct_guesses))})
    yield from note(
        "The mean of each trial's largest imbalance, and the success of someone who knows every earlier allocation."
    )


def failure_blocks(results: ShownResults) -> Iterator[Block]:
    """How many simulated trials could not be analysed, by cause."""
    if "failures" in results.tables:
        totals = results["failures"].groupby(["analysis", "variance", "cause"], sort=False)["count"].sum()
        yield Heading("Trials that could not be analysed, over all settings", 2)
        rows = [[*key, f"{count:,}"] for key, count in totals.items()]
        yield Grid(["Analysis", "Variance", "Cause", "Trials"], rows, 3)
