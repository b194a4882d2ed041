"""Warns when patients are selected, grouped or adjusted for by a column that treatment may have changed."""

from collections.abc import Iterator, Sequence

from carcli.errors import Notices, quoted
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key

_ADAM_VALUES = {"aval", "avalc", "chg", "pchg"}  # one measurement, in ADaM's four forms
_CHOOSES = "Patients who are chosen by it are no longer a randomized comparison, and the effect may be biased."
_FILTERS = "If it leaves patients or outcomes out, the comparison is not a randomized one, and may be biased."
_ADJUSTS = "Comparing patients who are alike in it is not a randomized comparison, and the effect may be biased."


def warn_of_later_columns(spec: Spec, plans: Sequence[Plan], notices: Notices) -> None:
    """Warn of each filter, stratum, subgroup or covariate that depends on the arm or on any analysis's outcome.

    A covariate or subgroup that depends on its own analysis's outcome is refused by `plan_rules` instead.
    """

    def warn(subject: str, column: str, consequence: str, later: dict[str, set[str]]) -> None:
        sources = _revealed_by(column, spec)
        if cause := next((words for words, marks in later.items() if marks and marks <= sources), None):
            message = f"{subject} uses {quoted(column)}, which is not known before randomization: it depends on {cause}"
            notices.add("subset_after_randomization", f"{message}. {consequence} Use baseline columns.")

    outcomes = dict(_outcomes(spec, plans))
    with_arm = outcomes | {"the arm": {label_key(spec.data.arm)}}
    for column in spec.data.where:  # it may name the arms that make up the trial
        warn("The filter data.where", column, _FILTERS, outcomes)
    for column in spec.balanced_columns:
        warn("The design", column, _ADJUSTS, with_arm)
    for plan in plans:
        the = f"In analysis {quoted(plan.name)}: the" if len(plans) > 1 else "The"
        for column in plan.baseline_subset:
            warn(f"{the} subset", column, _CHOOSES, with_arm)
        for column in plan.outcome.where:
            warn(f"{the} filter outcome.where", column, _FILTERS, outcomes)
        for factor in plan.subgroups:
            warn(f"{the} subgroup analysis", factor.column, _CHOOSES, with_arm)
        for column in adjusted_columns(plan):
            warn(f"{the} model", column, _ADJUSTS, with_arm)


def adjusted_columns(plan: Plan) -> list[str]:
    """The columns that any of the plan's models adjusts for or stratifies by."""
    terms = (*plan.terms, *plan.model.stratify, *(plan.missing.model_covariates or ()), *plan.platform.post_strata)
    return [part.strip() for term in terms for part in term.split(":")]


def _outcomes(spec: Spec, plans: Sequence[Plan]) -> Iterator[tuple[str, set[str]]]:
    """Yield each outcome in words, with the columns of the file that are together enough to reveal it.

    For a change that is derived as y - base, y alone is enough if a model or the design shows that base is a baseline.
    """
    at_baseline = [*spec.balanced_columns, *(column for plan in plans for column in adjusted_columns(plan))]
    baseline = {key for column in at_baseline for key in _sources(column, spec)}
    for plan in plans:
        for column in (*plan.outcome_columns, *plan.outcome.earlier, plan.missing.first_visit_after):
            if column:
                sources = _sources(column, spec)
                yield f"{quoted(column)}, which is an outcome", sources - baseline or sources


def _sources(column: str, spec: Spec) -> set[str]:
    """The keys of the file's columns from which this one is derived."""
    return ancestors(column, spec.derive) - set(map(label_key, spec.derive))


def _revealed_by(column: str, spec: Spec) -> set[str]:
    """The columns of the file that this one reveals.

    Any of ADaM's forms of a value reveals the others, unless it is picked by a visit, which may be the baseline.
    """
    keys = _sources(column, spec)
    is_picked = bool(spec.data.visit and label_key(spec.data.visit) in keys)
    return keys | _ADAM_VALUES if keys & _ADAM_VALUES and not is_picked else keys
