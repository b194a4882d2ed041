"""Derives the complete-data model: the simulation as it would be if no outcome were missing or censored.

Each `where` and `min` that leads to the outcome is switched off in turn on a pilot draw. It stays off if every observed
outcome is unchanged, because it then only hid outcomes and had no part in generating them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from carcli.arrays import Floats
from carcli.data.filters import selected
from carcli.data.frame import Frame
from carcli.data.outcomes import read_outcome
from carcli.errors import InputError
from carcli.simulation.patients.patient_model import PatientModel, stream
from carcli.spec.expressions.syntax import MISSING, Call, Constant, Node, ancestors, names_in, parse
from carcli.spec.plan import Plan
from carcli.spec.text.labels import label_key

_PILOT_PATIENTS = 10_000  # under each arm
_NEVER = Constant(1e90)
_MINIMA = ("min", "min_known")


@dataclass(frozen=True)
class _Switch:
    """An edit to a column's expression, which keeps one branch of a `where` or takes one argument out of a `min`."""

    column: str
    path: tuple[int, ...]  # argument by argument, down to the call
    argument: int


def without_loss(model: PatientModel, plan: Plan, arms: int) -> PatientModel:
    """The model with its missing-data mechanism removed.

    A missing value that defines the outcome, as in `not missing(day)`, is not a lost outcome, and it stays.
    """

    def outcomes(frame: Frame) -> Floats:
        rows = selected(frame, plan.baseline_subset, plan.key("subset"), allow_missing=False)
        return np.concatenate(
            [rows, *(np.where(rows, values, 0) for values in read_outcome(frame, plan, rows).columns)]
        )

    original = _pilot_draw(model, arms, outcomes)
    seen = ~np.isnan(original)
    if seen.all():
        return model
    switches = [
        _Switch(column, path, 1 if call.arguments[2] is MISSING else 2)
        for column, path, call in _calls(model, plan.outcome_columns)
        if call.function == "where" and any(argument is MISSING for argument in call.arguments[1:])
    ]
    return _switched(model, switches, lambda tried: bool((_pilot_draw(tried, arms, outcomes) == original)[seen].all()))


def without_censoring(model: PatientModel, plan: Plan, arms: int) -> PatientModel | None:
    """The model with the failure time in its time column, or None if censoring cannot be told apart from failure."""

    def times(frame: Frame) -> Floats:
        return frame.numbers(plan.column)

    def censored(frame: Frame) -> Floats:
        return 1 - np.asarray(read_outcome(frame, plan, np.ones(frame.shape, bool)).event)

    observed = _pilot_draw(model, arms, times)
    is_censored = _pilot_draw(model, arms, censored) == 1
    is_event = ~is_censored & ~np.isnan(observed)
    timed = _up_to(model, plan.column)

    def only_prolongs(tried: PatientModel) -> bool:
        time = _pilot_draw(tried, arms, times)
        return bool((time == observed)[is_event].all() and (time >= observed)[is_censored].all())

    calls = list(_calls(timed, (plan.column,)))
    switches = [
        _Switch(column, path, argument)
        for column, path, call in calls
        if call.function in (*_MINIMA, "where")
        for argument in (range(len(call.arguments)) if call.function in _MINIMA else (1, 2))
    ]
    uncensored = _switched(timed, switches, only_prolongs) if is_censored.any() else timed
    matters = is_censored & (observed <= (plan.horizon or np.inf))
    unmoved = matters & (_pilot_draw(uncensored, arms, times) == observed)
    is_rounded = any(call.function == "floor" for _, _, call in calls)  # then an event may share its censoring's day
    return uncensored if unmoved.sum() <= (matters.sum() / 2 if is_rounded else 0) else None


def _pilot_draw(model: PatientModel, arms: int, read: Callable[[Frame], Floats]) -> Floats:
    """What `read` finds in a pilot sample under each arm, side by side. Every call uses the same random numbers."""
    baseline = model.baseline(stream(0, "pilot baseline"), (1, _PILOT_PATIENTS))
    frames = (model.respond(baseline, np.full(baseline.shape, k), stream(0, "pilot response")) for k in range(arms))
    return np.hstack([read(frame) for frame in frames])


def _definitions(model: PatientModel) -> dict[str, str]:
    return {**model.derive, **model.settings.response}


def _up_to(model: PatientModel, column: str) -> PatientModel:
    """The model without the columns after this one, which an unbounded time could break.

    Earlier columns stay even if they are not needed, so that the random numbers are used in the same order.
    """
    stated = [name for target, text in model.replaced.items() for name in (target, *names_in(parse(text)))]
    needed = {key for name in (column, *stated) for key in ancestors(name, _definitions(model))}
    response = list(model.settings.response.items())
    while response and label_key(response[-1][0]) not in needed:
        response.pop()
    return replace(model, settings=model.settings.model_copy(update={"response": dict(response)}))


def _calls(model: PatientModel, columns: tuple[str, ...]) -> Iterator[tuple[str, tuple[int, ...], Call]]:
    """Yield every call in the expressions that lead to these columns, with its column and its path."""

    def within(node: Node, path: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Call]]:
        if isinstance(node, Call):
            yield path, node
            for position, argument in enumerate(node.arguments):
                yield from within(argument, (*path, position))

    definitions = _definitions(model)
    needed = {key for column in columns for key in ancestors(column, definitions)}
    for name, expression in definitions.items():
        if label_key(name) in needed:
            yield from ((name, *placed) for placed in within(model.rewritten.get(name) or parse(expression), ()))


def _switched(
    model: PatientModel, switches: list[_Switch], is_harmless: Callable[[PatientModel], bool]
) -> PatientModel:
    """The model with every switch that proves harmless when it is added to those already accepted."""
    accepted = list[_Switch]()
    result = model
    definitions = _definitions(model)
    for switch in switches:
        tree = model.rewritten.get(switch.column) or parse(definitions[switch.column])
        in_column = [other for other in (*accepted, switch) if other.column == switch.column]
        tried = replace(result, rewritten={**result.rewritten, switch.column: _rewritten(tree, (), in_column)})
        try:
            if is_harmless(tried):
                accepted = [*accepted, switch]
                result = tried
        except InputError:  # the branch is undefined for patients whom it was not meant for
            continue
    return result


def _rewritten(node: Node, path: tuple[int, ...], switches: list[_Switch]) -> Node:
    """Apply the switches to a tree. Every argument is still evaluated, so later draws get the same random numbers."""
    if not isinstance(node, Call):
        return node
    arguments = [_rewritten(argument, (*path, position), switches) for position, argument in enumerate(node.arguments)]
    for switch in [switch for switch in switches if switch.path == path]:
        if node.function in _MINIMA:
            arguments[switch.argument] = Call("max", (arguments[switch.argument], _NEVER))
        elif switch.argument == 1:
            arguments[0] = Call("or", (arguments[0], Constant(1.0)))
        else:
            arguments[0] = Call("and", (arguments[0], Constant(0.0)))
    return Call(node.function, tuple(arguments))
