"""The one place that chooses between a formula's definition, in plain NumPy, and a compiled kernel that stands in.

Compiling takes seconds, so a kernel is used only for work that repays it. The choice depends on the size of the work
alone, and never on the machine or on what is cached, so the same input always gives the same digits.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

# At these sizes the definitions take about as long as compiling does.
FEWEST_ALLOCATED = 50_000_000  # patients in all trials, to which `allocation_work` adds the cost of each step
FEWEST_ANALYSED = 10_000_000  # patients in all trials and analyses

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

DEFINITIONS: dict[str, Callable[..., Any]] = {}  # by the name of the kernel that stands in for each
_allocated: ContextVar[int] = ContextVar("allocated", default=0)
_analysed: ContextVar[int] = ContextVar("analysed", default=0)


@contextmanager
def work_of(*, allocated: int = 0, analysed: int = 0) -> Iterator[None]:
    """Declares the size of the work that is done inside. A part of a larger work keeps that one's size."""
    allocated_token = _allocated.set(max(allocated, _allocated.get()))
    analysed_token = _analysed.set(max(analysed, _analysed.get()))
    try:
        yield
    finally:
        _allocated.reset(allocated_token)
        _analysed.reset(analysed_token)


def allocation_work(trials: int, patients: int, side_by_side: int) -> int:
    """The cost of allocating these trials in NumPy, counted in patients.

    One step allocates the next patient of `side_by_side` trials, and its overhead costs as much as 1,000 patients.
    """
    return patients * (trials + 1000 * -(-trials // side_by_side))


def uses_kernels(module: str) -> bool:
    """Whether the work that `work_of` has declared is large enough to repay compiling this module of kernels."""
    return _analysed.get() >= FEWEST_ANALYSED or (module == "allocation" and _allocated.get() >= FEWEST_ALLOCATED)


def with_kernel(module: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Marks a definition for which `carcli.kernels.<module>` has a function of the same name and arguments.

    Where the definition returns a named tuple, the kernel returns a plain one in the same order, and gets the names
    here.
    """

    def decorate(definition: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        name = f"{module}.{definition.__name__.lstrip('_')}"
        DEFINITIONS[name] = definition
        as_named_tuple = getattr(definition.__annotations__["return"], "_make", None)

        @wraps(definition)
        def chosen(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            if not uses_kernels(module):
                return definition(*arguments, **keywords)
            result = kernel(name)(*arguments, **keywords)
            return as_named_tuple(result) if as_named_tuple else result

        return chosen

    return decorate


@cache
def kernel(name: str) -> Callable[..., Any]:
    """Imports the kernel named `module.function`. The first call loads numba."""
    module, function = name.split(".")
    return getattr(import_module(f"carcli.kernels.{module}"), function)
