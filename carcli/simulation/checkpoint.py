"""Saves each finished chunk of a simulation as a line of JSON, so that an interrupted run can resume."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

from carcli.errors import InputError
from carcli.simulation.tallying.tallies import Sums, Tallies, Tally


class Checkpoint:
    """The file of finished chunks. Without a path, nothing is saved.

    A chunk's key holds its setting's fingerprint, so a line from another spec or version is never used.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._lines: dict[str, str] = {}
        if path and path.is_file():
            for line in path.read_text(errors="replace").splitlines():
                key, _, content = line.partition(" ")
                self._lines[key] = content

    def get(self, key: str) -> Tallies | None:
        """The saved tallies of a chunk, or None if it has yet to be run."""
        try:
            return Tallies({name: _from_json(**saved) for name, saved in json.loads(self._lines[key]).items()})
        except (KeyError, ValueError, TypeError, AttributeError):  # not run yet, or cut short by the interruption
            return None

    def add(self, key: str, tallies: Tallies) -> None:
        """Append a finished chunk to the file."""
        if self.path is None:
            return
        saved = {name: _as_json(tally) for name, tally in tallies.items()}
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write(f"\n{key} {json.dumps(saved)}")
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Choose another --out folder."
            ) from None


def _as_json(tally: Tally) -> dict[str, object]:
    sums = {metric: np.array([sums.count, sums.total, sums.squares]).tolist() for metric, sums in tally.sums.items()}
    return {"sums": sums, "causes": tally.causes}


def _from_json(sums: dict[str, list[list[float]]], causes: dict[str, int]) -> Tally:
    return Tally({metric: Sums(*np.array(saved)) for metric, saved in sums.items()}, Counter(causes))
