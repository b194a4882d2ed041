"""Draws seeded mutants of the estimation, inference and decision code, and counts those that the tests catch."""

import argparse
import gc
import hashlib
import json
import math
import os
import pkgutil
import sys
from collections import Counter
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from mutants.counted import LEFT_OUT, SELF_COMPARISONS
from mutants.operators import draw
from mutants.processes import CAP, Failures, Loaded, cover, in_fork, try_mutant
from mutants.ranking import Ranking

import carcli
from carcli import seam

SEED, MUTANTS, TARGET = 1, 220, 0.9
RECORD = Path("build/mutants.json")
LAZY_IMPORTS = (
    "joblib",
    "matplotlib.figure",
    "scipy.optimize.elementwise",
    "sklearn.ensemble",
    "sklearn.linear_model",
    "statsmodels.formula.api",
)
OUTCOMES = {
    "assertion": "caught by an assertion",
    "exception": "caught by an exception",
    "survived": "passed every test that runs them",
    "time": f"passed the tests that fit in {CAP} s",
    "uncovered": "in a file that no test runs",
}
CAUGHT = ("assertion", "exception")


class Mutation:
    """A plugin that takes pytest's collected tests, and runs them against each mutant."""

    def __init__(self, options):
        self.options = options
        self.failures = Failures()
        is_resumed = options.resume and RECORD.exists()
        self.record = json.loads(RECORD.read_text()) if is_resumed else {"tests": {}, "mutants": {}}
        self.passing = set()  # the tests that have passed in this run, on the code as it is
        self.outcomes = Counter()

    def pytest_configure(self, config):
        config.pluginmanager.register(self.failures)
        settings.register_profile("mutants", settings.default, phases=[Phase.explicit, Phase.generate])
        settings.load_profile("mutants")

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            raise session.Interrupted("the tests could not be collected")
        self.items = {item.nodeid: item for item in session.items if item.originalname not in SELF_COMPARISONS}
        mutants = draw(self.options.seed, self.options.mutants)
        self.loaded = Loaded()
        gc.freeze()  # or each fork's first collection would copy every page
        tests = self._traced()
        ranking = Ranking(tests)
        for mutant in mutants:
            outcome, test = self.record["mutants"].get(mutant.name, (None, None))
            if outcome not in CAUGHT or test not in tests:
                outcome, test = self.record["mutants"][mutant.name] = self._tried(mutant, ranking.tests_of(mutant))
            self.outcomes[outcome] += 1
            if outcome not in CAUGHT or self.options.verbose:
                print(f"{outcome:9} {mutant}" + (f"  [{test}]" if test else ""), flush=True)
        self._save()
        return True

    def _tried(self, mutant, names):
        """A test that fails without the mutant too has caught nothing."""
        if not names:
            return "uncovered", None
        outcome, test = self._run(mutant, names)
        if test and test not in self.passing:
            if self._run(None, [test])[0] != "survived":
                print(f"Left out, as it fails unmutated: {test}")
                return self._tried(mutant, names[names.index(test) + 1 :])
            self.passing.add(test)
        return outcome, test

    def _run(self, mutant, names):
        items = [self.items[name] for name in names]
        return in_fork(try_mutant, mutant, items, self.loaded, self.failures) or ("time", None)

    def _traced(self):
        """What each test runs. A resumed run traces only the tests that failed, or whose files have changed."""
        known = self.record["tests"]
        new = [
            item
            for name, item in self.items.items()
            if name not in known or known[name]["digest"] != digest(item.path) or known[name]["failure"] in CAUGHT
        ]
        print(f"Tracing {len(new)} tests.", flush=True)
        for name, found in in_fork(cover, new, self.loaded, self.failures).items():
            known[name] = found | {"digest": digest(self.items[name].path)}
            if not found["failure"]:
                self.passing.add(name)
            else:
                print(f"Left out, as it {'is too slow' if found['failure'] == 'time' else 'fails unmutated'}: {name}")
        self._save()
        return {name: known[name] for name in self.items if not known[name]["failure"]}

    def _save(self):
        RECORD.parent.mkdir(exist_ok=True)
        RECORD.write_text(json.dumps(self.record))


@cache
def digest(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def preload():
    """Imports what a fork would otherwise import again, and keeps the work in this process and out of the kernels."""
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    seam.FEWEST_ALLOCATED = seam.FEWEST_ANALYSED = math.inf
    for module in pkgutil.walk_packages(carcli.__path__, "carcli."):
        if not module.name.startswith(("carcli.kernels", "carcli.__main__")):
            import_module(module.name)
    for name in LAZY_IMPORTS:
        with suppress(ImportError):
            import_module(name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--mutants", type=int, default=MUTANTS, help="how many to draw")
    parser.add_argument("--resume", action="store_true", help="try only those that no earlier run has caught")
    parser.add_argument("--verbose", action="store_true", help="list the caught ones too, each with its test")
    mutation = Mutation(parser.parse_args())
    preload()
    ignored = [f"--ignore={path}" for path in LEFT_OUT]
    code = pytest.main(["-qq", "--tb=no", "-p", "no:cacheprovider", "--disable-warnings", *ignored], [mutation])
    outcomes = mutation.outcomes
    if code or not outcomes:
        return code
    for outcome, words in OUTCOMES.items():
        print(f"{outcomes[outcome]:4} {words}")
    caught = sum(outcomes[outcome] for outcome in CAUGHT)
    print(f"{caught} of {outcomes.total()} were caught: {caught / outcomes.total():.1%}. The target is {TARGET:.0%}.")
    return int(caught < TARGET * outcomes.total())


if __name__ == "__main__":
    sys.exit(main())
