"""Splits a simulation into chunks of replicates, and runs them on local processes or on a Dask cluster."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from carcli import limits
from carcli.errors import AnalysisError, CarcliWarning, InputError, Notice
from carcli.seam import allocation_work, work_of
from carcli.simulation.checkpoint import Checkpoint
from carcli.simulation.setting import Setting
from carcli.simulation.tallying.design_metrics import tally_design
from carcli.simulation.tallying.metrics import tally_adjusted_estimates, tally_claims, tally_trials
from carcli.simulation.tallying.tallies import Tallies
from carcli.simulation.trials.batch import batch_size, run_batch
from carcli.simulation.trials.stage_run import Trials, claims_in, one_after_another, without_patients
from carcli.spec.sections.analysis import VARIANCES
from carcli.version import __version__

_BATCHES_IN_CHUNK = 10
WORKER_WAIT_SECONDS = 60.0
_RESUME = "Finished chunks were kept, so running the same command again resumes."


@dataclass(frozen=True)
class Execution:
    """Where a simulation runs and how it reports its progress. None of this affects the results."""

    workers: int | None = None  # None for all cores
    scheduler: str | None = None
    checkpoint: Path | None = None
    progress: Callable[[int, int, int], None] = lambda done, total, resumed: None  # counts of trials
    warn: Callable[[Notice], None] = lambda notice: warnings.warn(notice.message, CarcliWarning, stacklevel=2)

    def __post_init__(self) -> None:
        if self.workers is not None and not 1 <= self.workers <= limits.WORKERS:
            raise InputError(f"--workers: must be from 1 to {limits.WORKERS:,}, not {self.workers}.")
        if self.workers and self.scheduler:
            raise InputError(
                "--workers is for local runs, and --scheduler uses the cluster's workers. Give one of the two."
            )


@dataclass(frozen=True)
class Chunk:
    """A run of consecutive replicates of one setting, which is the unit of work that a worker is given."""

    setting: Setting
    start: int  # the first replicate, counting from 0
    stop: int
    work: int  # the patients analysed in the whole run
    allocated: int  # the `allocation_work` of the whole run

    @property
    def key(self) -> str:
        """The chunk's name in a checkpoint. It changes whenever the setting does."""
        return f"{self.setting.fingerprint}-{self.start}-{self.stop}"


def run_chunk(chunk: Chunk, version: str) -> tuple[str, Tallies]:
    """Simulate a chunk's trials, and return its key and their tallies. The worker must have this `version`."""
    if version != __version__:
        raise InputError(
            f"--scheduler: a worker has carcli {__version__}, not {version}. Install the same version everywhere."
        )
    setting = chunk.setting
    size = batch_size(chunk.setting)
    count = chunk.stop - chunk.start
    # Freeing a large block makes glibc keep freed arrays for reuse. Otherwise every batch faults its pages in again.
    np.empty(30_000_000, np.uint8)
    tallies = Tallies()
    batches = []
    with threadpool_limits(1), work_of(allocated=chunk.allocated, analysed=chunk.work):
        for start in range(0, count, size):
            batch = list(run_batch(setting, (chunk.start + start) // size))
            if start == 0 and batch[0].first:  # balance needs fewer trials than power does
                tallies.add(Tallies.DESIGN, tally_design(setting, batch[0].first, min(size, count)))
            batches.append([without_patients(trials, start) for trials in batch])
        _tally(setting, batches, count, tallies)
    return chunk.key, tallies


def _tally(setting: Setting, batches: list[list[Trials]], count: int, tallies: Tallies) -> None:
    by_name = {by_batch[0].plan.name: one_after_another(list(by_batch)) for by_batch in zip(*batches, strict=True)}
    for test, variance in product(setting.tests, VARIANCES):
        by_plan = [by_name[plan.name] for plan in test.members]
        truths = list(map(setting.truth_of, test.members))
        claims = None
        if test.graph is setting.graph and (setting.spec.graph or setting.spec.hierarchy):
            claims = claims_in(test, by_plan, variance)
            for plan, tally in zip(test.members, tally_claims(test, claims, truths, count), strict=True):
                tallies.add(Tallies.key(plan.name, variance), tally)
        for trials, truth in zip(by_plan, truths, strict=True):
            claimed = claims.rejected[trials.plan.name] if claims else None
            tallies.add(Tallies.key(trials.plan.name, variance), tally_trials(trials, variance, truth, count, claimed))
    for trials, truth in zip(batches[0], setting.truths, strict=True):
        if setting.graph.initial_weight(trials.plan.name) == 1:
            adjusted = tally_adjusted_estimates(
                trials, truth, setting.first_rule.scheme.ratio, min(batch_size(setting), count)
            )
            tallies.add(Tallies.key(trials.plan.name, trials.plan.variance), adjusted)


def run_settings(settings: Sequence[Setting], replicates: int, execution: Execution) -> list[Tallies]:
    """Simulate every setting, resuming from any checkpoint, and return the tallies of each.

    Chunks are added up in a fixed order, so the sums do not depend on which worker finished first.
    """
    work = replicates * sum(setting.work for setting in settings)
    allocated = sum(allocation_work_of(setting, replicates) for setting in settings)
    by_setting = [_chunks(setting, replicates, work, allocated) for setting in settings]
    chunks = {chunk.key: chunk for of_setting in by_setting for chunk in of_setting}
    checkpoint = Checkpoint(execution.checkpoint)
    finished = {key: tallies for key in chunks if (tallies := checkpoint.get(key))}
    trials = {key: chunk.stop - chunk.start for key, chunk in chunks.items()}
    total = sum(trials.values())
    resumed = sum(trials[key] for key in finished)
    done = resumed
    todo = [chunk for key, chunk in chunks.items() if key not in finished]
    execution.progress(done, total, resumed)
    for key, tallies in (
        _on_cluster(todo, execution.scheduler, execution.warn)
        if execution.scheduler
        else _locally(todo, execution.workers)
    ):
        checkpoint.add(key, tallies)
        finished[key] = tallies
        done += trials[key]
        execution.progress(done, total, resumed)
    totals = [Tallies() for _ in settings]
    for tallies, of_setting in zip(totals, by_setting, strict=True):
        for chunk in of_setting:
            for key, tally in finished[chunk.key].items():
                tallies.add(key, tally)
    return totals


def allocation_work_of(setting: Setting, replicates: int) -> int:
    """The cost of allocating a setting's replicates, which decides whether compiling a kernel pays.

    Only a few large trials fit in a batch, so even a short run of them can cost enough.
    """
    return allocation_work(replicates, sum(setting.largest_sizes), batch_size(setting))


def _chunks(setting: Setting, replicates: int, work: int, allocated: int) -> list[Chunk]:
    is_slow = setting.first_rule.scheme.adaptive and not setting.bootstraps  # a bootstrap in every trial
    step = batch_size(setting) * (1 if is_slow or setting.has_learner else _BATCHES_IN_CHUNK)
    starts = range(0, replicates, step)
    return [Chunk(setting, start, min(start + step, replicates), work, allocated) for start in starts]


def _locally(chunks: list[Chunk], workers: int | None) -> Iterator[tuple[str, Tallies]]:
    from concurrent.futures.process import BrokenProcessPool

    from joblib import Parallel, cpu_count, delayed

    pool = Parallel(
        min(workers or cpu_count(), len(chunks)) or 1, return_as="generator_unordered", batch_size=1, max_nbytes=None
    )
    try:
        yield from pool(delayed(run_chunk)(chunk, __version__) for chunk in chunks)
    except BrokenProcessPool:
        raise AnalysisError(f"A worker died, perhaps for lack of memory. Try fewer --workers. {_RESUME}") from None


def _on_cluster(chunks: list[Chunk], address: str, warn: Callable[[Notice], None]) -> Iterator[tuple[str, Tallies]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs dask.distributed. Install carcli with its cluster extra.") from None
    from concurrent.futures import CancelledError

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: cannot connect to {address} ({error}). Check that the scheduler is running."
        ) from None
    with client:
        try:
            _await_a_worker(client, warn)
            # Dask reruns the chunks of a worker that dies. Only a window is submitted, to spare the scheduler.
            futures = (client.submit(run_chunk, chunk, __version__, pure=False) for chunk in chunks)
            running = set(islice(futures, max(32, 4 * sum(client.nthreads().values()))))
            while running:
                for future in [future for future in running if future.done()]:
                    with suppress(TimeoutError):  # its worker left before the result was fetched
                        yield future.result(timeout=5)
                        running.remove(future)
                        running.update(islice(futures, 1))
                _await_a_worker(client, warn)
                time.sleep(0.02)
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            problem = (
                f"The cluster could not finish ({error or type(error).__name__}). "
                "Check that it has workers with carcli installed."
            )
            raise AnalysisError(f"{problem} {_RESUME}") from None


def _await_a_worker(client: Any, warn: Callable[[Notice], None]) -> None:
    """Wait a limited time for a worker to join. Dask itself would wait for ever, and say nothing."""
    if client.nthreads():
        return
    warn(Notice("no_workers", f"The cluster has no workers. Waiting {WORKER_WAIT_SECONDS:g} s for one to join."))
    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise AnalysisError(
            f"No worker joined the cluster in {WORKER_WAIT_SECONDS:g} s. Start one. {_RESUME}"
        ) from None
