"""Progress bars on stderr, for a person at a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from carcli import progress


def _bar(*unit: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    console = Console(stderr=True)
    columns: list[Any] = ["{task.description}", BarColumn(), MofNCompleteColumn(), *unit, TimeRemainingColumn(), "left"]
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@contextmanager
def analysis_progress() -> Iterator[None]:
    """Show a bar for each long computation of an analysis, for as long as it runs."""
    with _bar() as bar:
        tasks = {}

        def update(name: str, done: int, total: int) -> None:
            if name not in tasks:
                tasks[name] = bar.add_task(name)
            bar.update(tasks[name], completed=done, total=total)
            if done == total:
                bar.remove_task(tasks.pop(name))

        token = progress.listener.set(update)
        try:
            yield
        finally:
            progress.listener.reset(token)


@contextmanager
def simulation_progress() -> Iterator[Callable[[int, int, int], None]]:
    """Show a bar, and yield the function that updates it with the trials done, their total and those resumed."""
    with _bar("trials,") as bar:
        task = bar.add_task("Preparing", total=None)

        def update(done: int, total: int, resumed: int) -> None:
            if done == resumed:
                bar.reset(task, total=total, completed=done, description="Simulating")
                if resumed:
                    bar.console.print(f"Resuming: {resumed:,} of {total:,} trials were already done.", highlight=False)
            bar.update(task, completed=done)

        try:
            yield update
        except KeyboardInterrupt:
            bar.console.print("Interrupted. Run the same command again to resume.")
            raise
