"""Warns when patients are selected, grouped or adjusted for by a column that treatment may have changed."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from carcli.errors import Notices, quoted
from carcli.spec.expressions.syntax import Call, Name, Node, ancestors, names_in, parse
from carcli.spec.plan import Plan
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key

_ADAM_VALUES = {"aval", "avalc", "chg", "pchg"}  # one measurement, in ADaM's four forms
# The usual names of a baseline, such as BASE, hb_bl, pre and week0, and ADaM's names for what a row measures.
_NOT_AN_OUTCOME = re.compile(r"base|basval|^par(am|cat)|(?<![a-z])(bl|pre)(?![a-z])|[a-z_ ]0$")
_COMBINES = {"or", "and", "+", "min", "max", "min_known", "max_known", "where", "choose"}
_DEPENDS = "is not known before randomization: it depends on"
_MAY_DEPEND = "may not be known before randomization:"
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
            message = f"{subject} uses {quoted(column)}, which {cause}. {consequence} Use baseline columns."
            if cause.startswith(_MAY_DEPEND):
                message += " If it is one, list it in report.baseline."
            notices.add("subset_after_randomization", message)

    outcomes = _outcomes(spec, plans)
    with_arm = outcomes | {f"{_DEPENDS} the arm": {label_key(spec.data.arm)}}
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


def _outcomes(spec: Spec, plans: Sequence[Plan]) -> dict[str, set[str]]:
    """Each outcome in words, with its columns in the file that are not known to be baselines.

    Each of those columns then follows by itself, since a part of an outcome is no baseline either.
    """
    declared = [*spec.balanced_columns, *spec.report.baseline, *(spec.simulation.baseline if spec.simulation else ())]
    known = {key for column in (*declared, spec.data.visit) if column for key in _sources(column, spec)}
    adjusted = {key for plan in plans for column in adjusted_columns(plan) for key in _sources(column, spec)}
    columns = [(*plan.outcome_columns, *plan.outcome.earlier, plan.missing.first_visit_after) for plan in plans]
    outcomes, parts = {}, {}
    for column in filter(None, chain(*columns)):
        sources = _sources(column, spec)
        candidates = {key for key in sources - known if not _NOT_AN_OUTCOME.search(key)} or sources
        later = {key for part in _components(column, spec) for key in _later(part, candidates, adjusted, spec)}
        outcomes[f"{_DEPENDS} {quoted(column)}, which is an outcome"] = later
        for key in sorted(later):
            parts[f"{_MAY_DEPEND} {quoted(key)} is part of the outcome {quoted(column)}"] = {key}
    return outcomes | parts


def _components(column: str, spec: Spec) -> Iterator[Node]:
    """The parts of a composite, such as death and hosp in `death or hosp`. A change from baseline is one part."""
    unopened = {label_key(name): expression for name, expression in spec.derive.items()}
    derived = set(unopened)
    waiting: list[Node] = [Name(column)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Name) and label_key(node.name) in derived:
            if expression := unopened.pop(label_key(node.name), None):
                waiting.append(parse(expression))
        elif isinstance(node, Call) and (node.function in _COMBINES or _has_one_varying_argument(node)):
            waiting += node.arguments
        else:
            yield node


def _has_one_varying_argument(call: Call) -> bool:
    return sum(1 for argument in call.arguments if names_in(argument)) == 1


def _later(component: Node, candidates: set[str], adjusted: set[str], spec: Spec) -> set[str]:
    """The candidates in one component of an outcome that may have been measured after randomization.

    One that a model adjusts for is taken to be a baseline, and so is one that is subtracted, if another is left.
    """

    def sources(node: Node) -> set[str]:
        return {key for name in names_in(node) for key in _sources(name, spec)}

    later = sources(component) & candidates
    later = later - adjusted or later
    if isinstance(component, Call) and component.function == "-":
        return later - sources(component.arguments[-1]) or later
    return later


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
