"""Lets long work deep in an analysis say how far it is, to whoever is listening."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("listener", default=None)


def report(task: str, done: int, total: int) -> None:
    if listen := listener.get():
        listen(task, done, total)
