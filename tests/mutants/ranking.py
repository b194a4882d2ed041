"""Which tests to run against a mutant, and in what order."""

from collections import Counter, defaultdict

from mutants.processes import places_in

NUMERICAL_TESTS = ("tests/estimation", "tests/inference", "tests/peers", "tests/analysis")


class Ranking:
    """Puts first the tests that are cheap, and that are aimed at the mutant's file."""

    def __init__(self, tests):
        self.seconds = {name: test["seconds"] for name, test in tests.items()}
        self.tests_at = defaultdict(set)
        for name, test in tests.items():
            for place in test["places"]:
                self.tests_at[place].add(name)
        # A test is aimed at a file as far as it runs lines there that few other tests do.
        self.aim = defaultdict(Counter)
        for place, names in self.tests_at.items():
            for name in names:
                self.aim[name][place.split()[0]] += 1 / len(names)

    def tests_of(self, mutant):
        def cost(name):
            aim = self.aim[name][mutant.path] / self.aim[name].total()
            return self.seconds[name] * (1 if name.startswith(NUMERICAL_TESTS) else 3) / (aim + 0.05)

        # The further cases of one test are less likely to catch what its first case missed.
        cases = Counter()
        costs = {}
        for name in sorted(sorted(self._covering(mutant)), key=cost):
            cases[name.partition("[")[0]] += 1
            costs[name] = cost(name) * cases[name.partition("[")[0]]
        return sorted(costs, key=costs.get)

    def _covering(self, mutant):
        """A line that no test is known to run may be newer than the trace, so its function or its file stands in."""
        places = places_in(mutant.path)
        names = {name for line in mutant.lines for name in self.tests_at.get(places[line], ())}
        for start in (f"{mutant.path} {mutant.function} ", f"{mutant.path} "):
            names = names or {name for place, own in self.tests_at.items() if place.startswith(start) for name in own}
        return names
