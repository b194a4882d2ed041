"""Runs tests in forks of one process that has imported everything. A mutant exists only in its fork's memory."""

import ast
import functools
import gc
import multiprocessing
import resource
import signal
import time
import types
from contextlib import suppress
from pathlib import Path

import coverage
import pytest
from _pytest.runner import runtestprotocol
from mutants.operators import PACKAGES, functions_in

CAP = 10  # seconds of processor time for all of one mutant's tests
MEMORY = 6 * 2**30  # a mutant can ask for an array of any size


class OutOfTime(BaseException):
    """Not an Exception, which the code under test might catch."""


class Failures:
    """A plugin that notes whether a test failed by an assertion or by an exception."""

    kind = None

    def pytest_runtest_makereport(self, call):
        if call.excinfo and not call.excinfo.errisinstance((pytest.skip.Exception, pytest.xfail.Exception)):
            asserted = call.excinfo.errisinstance((AssertionError, pytest.fail.Exception))
            # The command turns an exception into an exit code, on which a test then asserts.
            self.kind = "assertion" if asserted and "Traceback" not in str(call.excinfo.value) else "exception"

    def of(self, item, following=None):
        self.kind = None
        runtestprotocol(item, log=False, nextitem=following)
        return self.kind


def in_fork(work, *arguments):
    """What the work returns, or None if its process was ended."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(work(*arguments)))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        process.join()


class Loaded:
    """The project's functions and caches, as they stand in this process."""

    def __init__(self):
        folders = tuple(str(Path(folder).resolve()) for folder in ("carcli", "tests"))
        everything = gc.get_objects()
        self.functions = [
            found
            for found in everything
            if type(found) is types.FunctionType and found.__code__.co_filename.startswith(folders)
        ]
        cached = type(functools.cache(print))
        own = set(map(id, self.functions))
        self.caches = [found for found in everything if type(found) is cached and id(found.__wrapped__) in own]

    def clear_caches(self):
        for cache in self.caches:
            cache.cache_clear()

    def mutate(self, mutant):
        """Swaps the function's code, so that decorators and every name that it was imported under see the change."""
        path = Path(mutant.path).resolve()
        module = compile(mutant.module(path.read_text()), str(path), "exec")
        (code,) = (code for code in _codes_in(module) if code.co_qualname == mutant.function)
        (function,) = (
            function
            for function in self.functions
            if (function.__code__.co_filename, function.__code__.co_qualname) == (str(path), mutant.function)
        )
        function.__code__ = code
        self.clear_caches()


def _codes_in(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_in(constant)


@functools.cache
def places_in(path):
    """Names each line of a function by its text, so that what a test covers outlasts edits elsewhere."""
    source = Path(path).read_text()
    lines = source.splitlines()
    return {
        number: f"{path} {name} {lines[number - 1].strip()}"
        for name, function in functions_in(ast.parse(source))
        for number in range(function.lineno, function.end_lineno + 1)
    }


def cover(items, loaded, failures):
    """Each test's seconds, the places that it runs, and its failure. One that fails or outlasts the cap covers none."""

    def stop(number, frame):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    tracer = coverage.Coverage(data_file=None, config_file=False, include=[f"{package}/*" for package in PACKAGES])
    found = {}
    tracer.start()
    for item in items:
        loaded.clear_caches()
        tracer.switch_context(item.nodeid)
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, CAP)
        try:
            failure = failures.of(item)
        except OutOfTime:
            failure = "exception"
        is_late = signal.setitimer(signal.ITIMER_PROF, 0)[0] == 0
        seconds = time.process_time() - start
        found[item.nodeid] = {"seconds": seconds, "failure": "time" if is_late else failure, "places": []}
    tracer.stop()
    data = tracer.get_data()
    for file in data.measured_files():
        places = places_in(Path(file).relative_to(Path.cwd()).as_posix())
        for number, tests in data.contexts_by_lineno(file).items():
            for test in tests:
                if number in places and test in found and not found[test]["failure"]:
                    found[test]["places"].append(places[number])
    return found


def try_mutant(mutant, items, loaded, failures):
    """How the first test to fail did so, and its name. The cap's signal ends the process."""
    if mutant:
        loaded.mutate(mutant)
    with suppress(ValueError):  # the limit is lower already, or the system has none
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.setitimer(signal.ITIMER_PROF, CAP)
    for item, following in zip(items, [*items[1:], None], strict=True):
        if kind := failures.of(item, following):
            signal.setitimer(signal.ITIMER_PROF, 0)
            return kind, item.nodeid
    return "survived", None
