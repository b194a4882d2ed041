"""What a simulation found, in plain sentences, under each analysis's deciding variance."""

from dataclasses import replace
from typing import Any

from carcli.output.labels import labelled
from carcli.output.simulation_summary import SETTING, deciding_rows
from carcli.results import Results


def with_conclusions(results: Results) -> Results:
    return replace(results, conclusions=(_sizes if "sample_size" in results.tables else _rates)(labelled(results)))


def _sizes(results: Results) -> list[str]:
    sentences = []
    for row in results.sample_size.itertuples():
        events = f" and {'' if 'looks' in results.spec else 'about '}{row.events:,.0f} events" if row.events > 0 else ""
        error = f" Its type I error is {row.type_one_error:.1%}." if row.type_one_error >= 0 else ""
        sentences.append(
            f"Under {row.scenario}, {row.design} with analysis {row.analysis} has {row.power:.1%} power "
            f"(Monte Carlo error {row.mc_se:.1%}) with {row.n:,} patients{events}.{error}"
        )
    return sentences


def _rates(results: Results) -> list[str]:
    rows = deciding_rows(results, results.operating)
    nulls = rows[rows.metric == "null_holds"].groupby(SETTING).value.agg(all_null="min", some_null="max")
    whole = rows[rows.arm == "any"].join(nulls, on=SETTING)
    sentences = []
    errors = whole[(whole.metric == "familywise_error") & (whole.some_null == 1)]
    if len(errors):
        alpha = {name: analysis["inference"]["alpha"] for name, analysis in results.spec["analyses"].items()}
        excess = (errors.value - errors.analysis.map(alpha)) / errors.mc_se
        verdict = "not above the nominal level by more than three Monte Carlo errors"
        if excess.max() > 3:
            worst = _name(errors.loc[excess.idxmax()])
            verdict = f"above the nominal level by over three Monte Carlo errors for {worst}"
        sentences.append(f"The familywise error is {_span(errors.value)}, {verdict}.")
    rejections = whole[whole.metric == "reject"]
    powers, unknown = rejections[rejections.all_null == 0], rejections[rejections.all_null.isna()]
    if len(powers):
        best = f", highest for {_name(powers.loc[powers.value.idxmax()])}" if len(powers) > 1 else ""
        sentences.append(f"The power to reject for at least one arm is {_span(powers.value)}{best}.")
    if len(unknown):
        sentences.append(f"Where the true effect is unknown, the chance of rejecting is {_span(unknown.value)}.")
    return sentences


def _span(values: Any) -> str:
    low, high = f"{values.min():.1%}", f"{values.max():.1%}"
    return low if low == high else f"{low} to {high}"


def _name(row: Any) -> str:
    return f"{row.design} with analysis {row.analysis} (scenario {row.scenario}, n = {row.n})"
