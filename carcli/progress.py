"""Lets a long computation report its progress without knowing whether anything displays it."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("listener", default=None)


def report(task: str, done: int, total: int) -> None:
    """Tell the listener, if there is one, that `done` of a task's `total` steps are finished."""
    if listen := listener.get():
        listen(task, done, total)
