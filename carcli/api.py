"""The Python API. Heavy imports wait for the call, so that the command line starts quickly."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from carcli.errors import CarcliWarning
from carcli.results import Results

if TYPE_CHECKING:
    import pandas as pd

    from carcli.spec.loading import SpecLike

    Data: TypeAlias = str | PathLike[str] | pd.DataFrame


def analyze(
    spec: SpecLike,
    data: Data | None = None,
    *,
    stage_complete: bool = False,
    final: bool = False,
    previous: str | PathLike[str] | Results | None = None,
) -> Results:
    """Analyse a trial. `spec` is a path or a mapping, and `data` replaces the spec's data file.

    `stage_complete` accepts a stage that ended short of its planned size. In a trial with looks, `final` makes this
    look the last, and `previous` gives the results of the look before, or the folder that holds them.
    """
    from carcli.analysis.analyze import analyze_trial, raise_if_incomplete
    from carcli.output.words.conclusions import with_conclusions
    from carcli.spec.loading import load_spec

    analysed = analyze_trial(*load_spec(spec), data, stage_complete, is_final=final, previous=previous)
    results = _issue_warnings(with_conclusions(analysed))
    raise_if_incomplete(results)
    return results


def randomize(
    spec: SpecLike,
    patients: Data | None = None,
    *,
    seed: int | None = None,
    history: Data | Sequence[Data] = (),
    keep: str | Sequence[str] | None = None,
    stage: int | None = None,
) -> Results:
    """Allocate patients in order, after any `history`. With `keep`, allocate a later `stage` among those arms.

    Without a `seed`, one is drawn from the operating system and recorded in the provenance.
    """
    from carcli.randomization.batch import randomize_patients
    from carcli.spec.loading import load_spec
    from carcli.spec.text.labels import label_of

    earlier = history if isinstance(history, list | tuple) else [history]
    kept = None if keep is None else [label_of(arm) for arm in (keep if isinstance(keep, list | tuple) else [keep])]
    return _issue_warnings(randomize_patients(*load_spec(spec), patients, seed, earlier, kept, stage))


def simulate(
    spec: SpecLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    target_power: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Results:
    """Simulate a design's operating characteristics, or with `target_power` find the size that has that power.

    Finished work is saved in the file `checkpoint`, so that an interrupted run can resume from it.
    """
    from carcli.output.words.simulation_conclusions import with_conclusions
    from carcli.simulation.running import Execution
    from carcli.simulation.simulate import simulate_study
    from carcli.spec.overrides import load_with_flags

    execution = Execution(workers, scheduler, Path(checkpoint) if checkpoint else None)
    loaded = load_with_flags(spec, {"replicates": replicates, "seed": seed})
    return _issue_warnings(with_conclusions(simulate_study(*loaded, execution, target_power)))


def size(
    spec: SpecLike,
    *,
    confirm: bool = True,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
) -> Results:
    """Find the sample size, or the power, from the spec's `assume`. With `confirm`, a simulation checks it."""
    from carcli.output.words.protocol_paragraph import with_paragraphs
    from carcli.simulation.running import Execution
    from carcli.sizing.size import Sizing
    from carcli.spec.loading import load_spec

    sizing = Sizing(*load_spec(spec), replicates, seed)
    return _issue_warnings(with_paragraphs(sizing.confirmed(Execution(workers)) if confirm else sizing.by_formula()))


def _issue_warnings(results: Results) -> Results:
    for notice in results.warnings:
        warnings.warn(notice.message, CarcliWarning, stacklevel=3)
    return results
