"""The one place that sets numba's options."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def vectorized(function: Function) -> Function:
    """Compile, letting sums be reordered so that they use SIMD. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


@cache
def _stamp(package: Path) -> str:
    """Changes whenever a module of the package that compiles anything does."""
    sources = (path.read_bytes() for path in sorted(package.glob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"carcli.compiled" in source)).hexdigest()


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """The cache only saves time, so a file that is empty, damaged or unwritable must not stop a command."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba looks only at the function's own file, and would miss a change in a compiled function that it calls.
        self._cache_file._source_stamp = (
            self._cache_file._source_stamp,
            _stamp(Path(inspect.getfile(function)).parent),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # A function that reorders sums is inlined. Otherwise its callers could reach differently optimized copies of it,
    # and the last digit would depend on what had come from the cache.
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath, forceinline=bool(fastmath))(function)
    # Without a writable folder, beside the package or the user's own, there is no cache.
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher._cache = _ForgivingCache(function)  # what cache=True does, with numba's own class
    return dispatcher
