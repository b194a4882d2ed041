"""A size as a paragraph for the protocol. It holds all that a reader needs to find the size again."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from carcli.output.formats import in_words, is_number, percent
from carcli.output.people.labelled import labelled
from carcli.output.view import AnalysisView, sized_views
from carcli.output.words.estimand_words import design_words, estimand_words, time_words
from carcli.output.words.graph_words import graph_words, level_text
from carcli.output.words.methods_words import testing_words
from carcli.results import Results
from carcli.spec.scheme import whole_ratio
from carcli.spec.sections.assume import Assume, Dropout

_FORMULAS = {
    "continuous": "the noncentral t distribution",
    "binary": "the normal approximation to the score test, with the variance under the null hypothesis",
    "count": "the negative binomial variance under the alternative",
    "time_to_event": "Schoenfeld's formula for the events",
}
_FROM_PILOT = {
    "sd": "the standard deviation",
    "proportions": "the control's proportion",
    "rates": "the control's rate",
    "dispersion": "the dispersion",
    "median": "the control's median",
    "explained": "the share of the variance that is explained",
}


def with_paragraphs(results: Results) -> Results:
    """Add a paragraph for the protocol to the results, for each analysis that sizes the trial."""
    return replace(results, conclusions=list(map(paragraph, sized_views(labelled(results)))))


def paragraph(view: AnalysisView) -> str:
    """The size and the power, with the assumptions, the test and the method that gave them."""
    (size,) = view.rows("size")
    spec = view.results.spec
    assume = view.plan.assume
    sentences = (
        _size(view, size),
        size_range_words(size),
        estimand_words(spec, view.plan),
        _outcome(view, assume),
        _calendar(view, size, assume),
        _dropout(view, assume),
        _adjustment(size, assume),
        _pilot(view),
        f"Patients are allocated by {design_words(spec)}.",
        testing_words(view.results, view.name),
        graph_words(view.results) if view.role == "primary" else "",
        _method(view, size, assume),
        _confirmation(view, size),
    )
    return " ".join(filter(None, sentences))


def count_of(row: Any, column: str) -> int:
    """A row's whole number in this column, or 0 if it is blank."""
    value = getattr(row, column)
    return value if isinstance(value, int) else 0


def _figures(values: Sequence[object], arms: Sequence[str], shown: str = "{:.6g}") -> str:
    return in_words(f"{shown.format(value)} with {arm}" for value, arm in zip(values, arms, strict=True))


def _ratio(view: AnalysisView) -> tuple[int, ...]:
    return whole_ratio(view.results.spec.design.ratio or (1,))


def _size(view: AnalysisView, size: Any) -> str:
    spec = view.results.spec
    n = count_of(size, "n")
    ratio = _ratio(view)
    amount = f"{n:,} patients"
    if not view.schedule.chooses_arms and not n % sum(ratio):
        amount += f" ({_figures([n // sum(ratio) * places for places in ratio], spec.arms, '{:,}')})"
    if events := count_of(size, "events"):
        amount = f"{events:,} events" + (f" among {amount}" if n else "")
    is_formula = size.method == "nearest formula"
    is_alone = is_formula and view.results.sharing_analyses and view.name not in spec.hierarchy[:1]
    claim = (
        f"to claim {view.name}" if view.results.sharing_analyses and not is_alone else "to reject the null hypothesis"
    )
    claim += " for at least one arm" if len(spec.arms) > 2 else ""
    claim += f", if {view.name} is tested alone at a level of {level_text(size.alpha)}" if is_alone else ""
    aim = f", where the aim is {100 * power:g}%" if (power := view.plan.assume.power) else ""
    start = "By the nearest formula, a" if is_formula else "A"
    planned = " planned" if count_of(size, "n_greatest") else ""
    words = f"{start} trial{planned} with {amount} has {percent(size.power)} power {claim}{aim}."
    caveat = f" That is not the power to claim {view.name}, which also depends on the other hypotheses."
    return words + (caveat if is_alone else "")


def size_range_words(size: Any) -> str:
    """The least, expected and greatest size in a row of `size`, or nothing if the last stage cannot grow."""
    least, expected, greatest = (count_of(size, f"n_{name}") for name in ("least", "expected", "greatest"))
    if not greatest:
        return ""
    words = f"The last stage may grow, so the trial will have at least {least:,} and at most {greatest:,} patients."
    if expected:
        return f"{words} Under the assumptions, the expected number is {expected:,}."
    return f"{words} The expected number, and the power that the growth adds, need the simulation."


def _outcome(view: AnalysisView, assume: Assume) -> str:
    arms = view.results.spec.arms
    if assume.means:
        means = _figures(assume.means, arms)
        return f"The means are assumed to be {means}, with a standard deviation of {assume.sd:.6g}."
    if assume.proportions:
        proportions = _figures([100 * float(p) for p in assume.proportions], arms, "{:.4g}%")
        return f"The proportions are assumed to be {proportions}."
    if assume.rates:
        what = "rates per unit of time" if view.plan.measure.needs_exposure else "mean counts"
        excess = f" plus {assume.dispersion:.4g} times the mean's square" if assume.dispersion else ""
        rates = _figures(assume.rates, arms, "{:.4g}")
        return f"The {what} are assumed to be {rates}, and a count's variance to be its mean{excess}."
    words = f"The hazard ratio is assumed to be {_figures(assume.hazard_ratios[1:], arms[1:])}"
    if assume.median:
        median = f"{assume.median:.4g} {view.plan.outcome.unit or ''}".strip()
        words += f", and times to be exponential, with a median of {median} with {arms[0]}"
    return f"{words}."


def _calendar(view: AnalysisView, size: Any, assume: Assume) -> str:
    parts = []
    if assume.accrual is not None:
        parts.append(f"patients enter evenly over {assume.accrual:g}" if assume.accrual else "all enter at once")
    if assume.follow_up:
        who = "the last patient" if view.plan.outcome_type.is_censored else "each patient"
        parts.append(f"{who} is followed for {assume.follow_up:g}")
    if is_number(size.duration) and not view.schedule.has_cohorts:
        parts.append(f"the final analysis is expected at {size.duration:.1f}")
    unit = view.plan.outcome.unit or "the outcome's unit of time"
    return f"In {unit}, {in_words(parts)}." if parts else ""


def _dropout(view: AnalysisView, assume: Assume) -> str:
    has_failures = view.plan.missing.outcome == "failure"
    if not (dropout := assume.dropout):
        return "The proportions count missing outcomes as failures." if has_failures else "No dropout is allowed for."
    if isinstance(dropout, Dropout):
        by = time_words(view.plan, dropout.by)
        return f"Dropout has a constant hazard, and would take {100 * dropout.share:g}% by {by}."
    treatment = "count as failures" if has_failures else "add nothing to the formula"
    return f"Of the outcomes, {100 * dropout:g}% are assumed to be lost at random, and those {treatment}."


def _pilot(view: AnalysisView) -> str:
    for pilot in view.rows("pilot"):
        unit = "events" if view.plan.outcome_type.is_censored else "n"
        fewest, most = (count_of(pilot, f"{unit}_{limit}") for limit in ("lower", "upper"))
        words = (
            f"A pilot with {pilot.outcomes:,} outcomes gave "
            f"{in_words(_FROM_PILOT[key] for key in pilot.estimated.split())}. That share is cross-validated, with a "
            f"95% CI of {percent(pilot.explained_lower, 0)} to {percent(pilot.explained_upper, 0)}"
        )
        words += f", which would ask for {most:,} to {fewest:,} {view.plan.count_unit}." if fewest and most else "."
        if is_number(pilot.sd_lower):
            words += f" The standard deviation's is {pilot.sd_lower:.3g} to {pilot.sd_upper:.3g}."
        return words
    return ""


def _adjustment(size: Any, assume: Assume) -> str:
    if not assume.explained:
        return "No gain from covariates or strata is assumed."
    words = f"Covariates and strata are assumed to explain {100 * assume.explained:.4g}% of the variance"
    more = [
        f"{count_of(size, f'{name}_unadjusted'):,} {unit}"
        for name, unit in (("events", "events"), ("n", "patients"))
        if count_of(size, f"{name}_unadjusted") > count_of(size, name)
    ]
    return f"{words}; without them the same power would need {' and '.join(more)}." if more else f"{words}."


def _method(view: AnalysisView, size: Any, assume: Assume) -> str:
    spec = view.results.spec
    if size.method == "simulation":
        seed = view.results.simulation.seed
        words = f"No formula covers this design, so the figures come from simulating it, with seed {seed}."
        has_several = len(sized_views(view.results)) > 1
        return words + " Different endpoints are independent, given the baseline." * has_several
    words = f"The calculation uses {_FORMULAS[view.plan.outcome_type.name]}"
    if view.plan.outcome_type.name == "binary" and view.plan.inference.margin:
        words += " (Farrington and Manning)"
    if len(spec.arms) > 2:
        words += ", with Dunnett's critical value"
    if not math.isclose(size.alpha, view.plan.alpha):
        words += f", at this hypothesis's first level of {level_text(size.alpha)}"
    words += "." + view.vocabulary.inflation.format(factor=size.inflation)
    step = sum(_ratio(view))
    is_rounded = assume.power and not assume.patients and count_of(size, "n")
    return words + (f" Patients are rounded up to a multiple of {step}." if is_rounded else "")


def _confirmation(view: AnalysisView, size: Any) -> str:
    if not is_number(size.simulated_power):
        return ""
    spec = view.results.spec
    error = "familywise error" if view.results.sharing_analyses or len(spec.arms) > 2 else "type I error"
    replicates = view.results.simulation.replicates
    return (
        f"In {replicates:,} simulated trials with this randomization and analysis, the power was "
        f"{percent(size.simulated_power)} (Monte Carlo error {percent(size.power_mc_se)}). Under the null hypothesis "
        f"the {error} was {percent(size.simulated_type_one_error)} ({percent(size.type_one_error_mc_se)})."
    )
