"""How many outcomes are missing, and what an analysis takes them to be."""

from collections import Counter, defaultdict

from carcli.output.formats import fraction, percent
from carcli.output.shown import ShownPlan
from carcli.output.view import AnalysisView
from carcli.output.words.estimand_words import ASSUMPTIONS, has_covariates


def missing_words(view: AnalysisView) -> str:
    """How many outcomes are missing in each arm and how they are handled, or nothing if none is."""
    by_arm: dict[str, Counter[str]] = defaultdict(Counter)
    for row in view.rows("flow"):
        by_arm[row.arm].update(missing=row.missing, patients=row.in_subset)
    everyone = sum(by_arm.values(), Counter[str]())
    if not everyone["missing"]:
        return ""
    in_arms = "; ".join(f"{arm}, {fraction(count['missing'], count['patients'])}" for arm, count in by_arm.items())
    what = "missing or set aside" if view.plan.missing.discard else "missing"
    if _may_be_awaited(view):
        what = f"{what.replace(' or', ',')} or not yet due"
    return (
        f"The outcome is {what} for {everyone['missing']:,} of {everyone['patients']:,} patients "
        f"({percent(everyone['missing'] / everyone['patients'])}): {in_arms}. {_treatment(view.plan)}"
    )


def _may_be_awaited(view: AnalysisView) -> bool:
    """Whether these are an interim's data, in which a patient without an outcome may still be in follow-up.

    For a time to event such a patient is censored, and not missing.
    """
    primary = view.results.verdicts.get(view.results.primary.name)
    is_followed = view.results.schedule.is_monitored or view.plan.is_chosen_by_another
    return bool(primary and not primary.is_last and is_followed and not view.plan.outcome_type.is_censored)


def _treatment(plan: ShownPlan) -> str:
    missing = plan.missing
    if missing.outcome == "failure":
        return "They count as failures."
    if not plan.estimator.accepts_missing_outcomes:
        return "They are left out, which assumes that they are missing completely at random."
    if missing.assume == "mar":
        return f"The analysis assumes that they are {_assumption(plan)}."
    start = "an intercurrent event" if missing.first_visit_after else "dropout"
    return f"Those after {start} are imputed by {_assumption(plan)}, and any others as missing at random."


def _assumption(plan: ShownPlan) -> str:
    """Without covariates or earlier visits, only the arm can explain why an outcome is missing."""
    if not (plan.estimator.uses_visits or has_covariates(plan)):
        return "missing completely at random within each arm"
    return ASSUMPTIONS[plan.missing.assume][0]


def handling_words(plan: ShownPlan) -> str:
    """How missing outcomes are handled, in a few words for a table's cell."""
    missing = plan.missing
    words = _assumption(plan) if plan.estimator.accepts_missing_outcomes else "left out"
    if missing.outcome == "failure":
        words = "failure"
    return words + (", and later outcomes set aside" if missing.discard else "")
