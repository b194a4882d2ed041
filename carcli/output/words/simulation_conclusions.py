"""What a simulation found, in plain sentences, under each analysis's deciding variance."""

from dataclasses import replace
from typing import Any

from carcli.errors import quoted
from carcli.output.formats import in_words, percent
from carcli.output.people.labelled import labelled
from carcli.output.shown import ShownResults
from carcli.output.summaries.simulation_summary import SETTING, deciding_rows
from carcli.output.words.estimand_words import DESIGNS
from carcli.output.words.vocabulary import vocabulary_of
from carcli.results import Results


def with_conclusions(results: Results) -> Results:
    """Add sentences on the sizes that a search found, or else on the error rates and the power."""
    return replace(results, conclusions=(_sizes if "sample_size" in results.tables else _rates)(labelled(results)))


def _sizes(results: ShownResults) -> list[str]:
    sentences = []
    for row in results["sample_size"].itertuples():
        plan = results.plans[row.analysis]
        schedule = plan.schedule
        counts = in_words(f"{float(count):,.10g}" for count in row.schedule.split())
        size = f"{row.n:,} patients"
        if schedule.times:
            size += f", with looks at the times {counts},"
        elif schedule.is_sequential:
            resize = schedule.adaptation.resize
            growth = f" (the last may grow to {resize.at_most:,})" if resize else ""
            size += f", {vocabulary_of(schedule).counts_phrase.format(counts=counts, unit=plan.count_unit)}{growth},"
        elif row.events > 0:
            size += f" and about {row.events:,.0f} events"
        is_step = row.analysis in results.spec.hierarchy[1:]
        claim = f"{_analysis(row)}{' and every step before it' if is_step else ''}"
        error = f" The type I error is {percent(row.type_one_error)}." if row.type_one_error >= 0 else ""
        sentences.append(
            f"In the scenario {quoted(row.scenario)}, a trial of {size} has {percent(row.power)} power for {claim} "
            f"(Monte Carlo error {percent(row.mc_se)}), when allocated by {_design(results, row)}.{error}"
        )
    return sentences


def _analysis(row: Any) -> str:
    return "the primary analysis" if row.analysis == "primary" else f"the analysis {quoted(row.analysis)}"


def _design(results: ShownResults, row: Any) -> str:
    (design,) = (design for design in results.simulation.designs if design.name == row.design)
    return DESIGNS[str(design.method)] + ("" if row.design == design.method else f" ({quoted(row.design)})")


def _rates(results: ShownResults) -> list[str]:
    rows = deciding_rows(results, results["operating"])
    nulls = rows[rows.metric == "null_holds"].groupby(SETTING).value.agg(all_null="min", some_null="max")
    whole = rows[rows.arm == "any"].join(nulls, on=SETTING)
    sentences = []
    in_graph = whole[whole.analysis.isin(results.sharing_analyses)]
    some_null_in_graph = in_graph.groupby(SETTING[:3]).some_null.transform("max").reindex(whole.index)
    errors = whole[
        ((whole.metric == "familywise_error") & (whole.some_null == 1))
        | ((whole.metric == "familywise_error_in_graph") & (some_null_in_graph == 1))
    ]
    if len(errors):
        alpha = {name: plan.alpha for name, plan in results.plans.items()}
        excess = (errors.value - errors.analysis.map(alpha)) / errors.mc_se
        verdict = "not above the nominal level by more than three Monte Carlo errors"
        if excess.max() > 3:
            worst = _name(results, errors.loc[excess.idxmax()])
            verdict = f"above the nominal level by over three Monte Carlo errors for {worst}"
        sentences.append(f"The familywise error is {_span(errors.value)}, {verdict}.")
    rejections = whole[whole.metric == "reject"]
    powers = rejections[rejections.all_null == 0]
    unknown = rejections[rejections.all_null.isna()]
    if len(powers):
        best = f", highest for {_name(results, powers.loc[powers.value.idxmax()])}" if len(powers) > 1 else ""
        arms = " to reject for at least one arm" if len(results.spec.arms) > 2 else ""
        shared = " Where alpha is shared, that is the chance of making the claim." if len(in_graph) else ""
        sentences.append(f"The power{arms} is {_span(powers.value)}{best}.{shared}")
    if len(all_claims := whole[(whole.metric == "reject_all_in_graph") & (some_null_in_graph == 0)]):
        sentences.append(f"Where every effect is real, the chance of all the claims is {_span(all_claims.value)}.")
    if len(unknown):
        sentences.append(f"Where the true effect is unknown, the chance of rejecting is {_span(unknown.value)}.")
    return sentences


def _span(values: Any) -> str:
    low = percent(values.min())
    high = percent(values.max())
    return low if low == high else f"{low} to {high}"


def _name(results: ShownResults, row: Any) -> str:
    return (
        f"{_analysis(row)} of {row.n:,} patients under {_design(results, row)}, in the scenario {quoted(row.scenario)}"
    )
