"""Prints each benchmark as a row of a Markdown table. Arguments choose benchmarks by name; none runs all."""

import sys
import tempfile
import warnings
from pathlib import Path

import allocation
import analysis
import simulation
import sizing
import visits

import carcli

BENCHMARKS = (
    analysis.start_up,
    analysis.first_runs,
    analysis.many_arms,
    analysis.checking,
    analysis.whole_plan,
    analysis.many_hypotheses,
    analysis.scaling,
    analysis.censoring_memory,
    analysis.learners,
    sizing.by_formula,
    sizing.large_trials,
    sizing.refusals,
    visits.beside_gls,
    visits.ten_visits,
    visits.large_models,
    allocation.kernel,
    allocation.measurements,
    allocation.batches,
    allocation.ledger,
    simulation.seamless,
    simulation.with_measurements,
    simulation.many_doses,
    simulation.event_driven,
    simulation.two_hypotheses,
    simulation.workers,
    simulation.memory,
    simulation.other_methods,
)


def main(names: list[str]) -> int:
    warnings.simplefilter("ignore", carcli.CarcliWarning)
    print("| Ratio | Measured | Target | From |\n|---|---|---|---|")
    missed = 0
    for benchmark in BENCHMARKS:
        if benchmark.__name__ in names or not names:
            with tempfile.TemporaryDirectory() as scratch:
                for ratio in benchmark(Path(scratch)):
                    print(ratio, flush=True)
                    missed += not ratio.holds
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
