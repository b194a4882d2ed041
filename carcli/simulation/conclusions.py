"""What a simulation found, in plain sentences, under each analysis's deciding variance."""

import pandas as pd

from carcli.spec.plan import Plan


def conclusions(tables: dict[str, pd.DataFrame], plans: list[Plan]) -> list[str]:
    if "sample_size" in tables:
        return [
            f"Under {row.scenario}, {row.design} with analysis {row.analysis} has {row.power:.1%} power "
            f"(Monte Carlo error {row.mc_se:.1%}) with {row.n:,} patients."
            for row in tables["sample_size"].itertuples()
        ]
    operating = tables["operating"]
    rows = operating[operating.variance == operating.analysis.map({p.name: p.inference.variance for p in plans})]
    setting = ["scenario", "design", "n", "analysis"]
    nulls = rows[rows.metric == "null_holds"].groupby(setting).value.agg(["min", "max"])
    whole = rows[rows.arm == "any"].join(nulls, on=setting)
    sentences = []
    errors = whole[(whole.metric == "familywise_error") & (whole["max"] == 1)]
    if len(errors):
        excess = (errors.value - errors.analysis.map({plan.name: plan.alpha for plan in plans})) / errors.mc_se
        verdict = "not above the nominal level by more than three Monte Carlo errors"
        if excess.max() > 3:
            verdict = (
                f"above the nominal level by over three Monte Carlo errors for {_name(errors.loc[excess.idxmax()])}"
            )
        sentences.append(f"The familywise error is {_span(errors.value)}, {verdict}.")
    powers = whole[(whole.metric == "reject") & (whole["min"] == 0)]
    if len(powers):
        best = f", highest for {_name(powers.loc[powers.value.idxmax()])}" if len(powers) > 1 else ""
        sentences.append(f"The power to reject for at least one arm is {_span(powers.value)}{best}.")
    unknown = whole[(whole.metric == "reject") & whole["min"].isna()]
    if len(unknown):
        sentences.append(f"Where the true effect is unknown, the chance of rejecting is {_span(unknown.value)}.")
    return sentences


def _span(values: pd.Series) -> str:
    low, high = f"{values.min():.1%}", f"{values.max():.1%}"
    return low if low == high else f"{low} to {high}"


def _name(row: pd.Series) -> str:
    return f"{row.design} with analysis {row.analysis} (scenario {row.scenario}, n = {row.n})"
