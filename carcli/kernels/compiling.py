"""The one place that sets numba's options."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_SIMD = {"reassoc", "contract", "nsz"}  # sums may be reordered. NaN and infinity keep their meaning
_compile = partial(numba.njit, nogil=True, error_model="numpy")


def helper(function: Function) -> Function:
    """Compiles a function that only kernels call.

    It is inlined, or the last digit would depend on which copy of it had been cached. numba renews a kernel's cache
    only when the kernel's own file changes, so touch that too after editing a helper.
    """
    return _compile(fastmath=_SIMD, forceinline=True)(function)


def exact_kernel(function: Function) -> Function:
    """Compiles and caches a kernel with strict floating-point arithmetic, in the order in which it is written."""
    return _cached(function, False)


def kernel(function: Function) -> Function:
    """Compiles and caches a kernel whose sums may be reordered, so that they can use SIMD instructions."""
    return _cached(function, _SIMD)


def _cached(function: Any, fastmath: bool | set[str]) -> Any:
    """The cache only saves time, so a file that is damaged or cannot be written must not stop a command."""
    dispatchers = [_compile(fastmath=fastmath)(function)]
    with suppress(RuntimeError):  # there is no writable folder, beside the package or the user's own
        dispatchers.append(_compile(fastmath=fastmath, cache=True)(function))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        # One layout for every array, so that each kernel is compiled once.
        arguments = tuple(x.copy() if isinstance(x, np.ndarray) and not x.flags.carray else x for x in arguments)
        if len(dispatchers) > 1:
            try:
                return dispatchers[-1](*arguments)
            except Exception:  # unpickling damaged bytes can raise anything. A real fault is raised again below
                with suppress(Exception):
                    dispatchers.pop().recompile()  # which empties its cache, so that the next run can fill it
        return dispatchers[0](*arguments)

    return call
