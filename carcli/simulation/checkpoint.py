"""Finished chunks, one JSON line each, so that an interrupted run resumes."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

from carcli.errors import InputError
from carcli.simulation.metrics import Tally


class Checkpoint:
    """A chunk's key holds its setting's fingerprint, so a line from another spec or version is never used."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._lines: dict[str, str] = {}
        if path and path.is_file():
            for line in path.read_text(errors="replace").splitlines():
                key, _, content = line.partition(" ")
                self._lines[key] = content

    def get(self, key: str) -> list[Tally] | None:
        try:
            saved = json.loads(self._lines[key])
            return [
                Tally({name: np.array(own) for name, own in sums.items()}, Counter(causes)) for sums, causes in saved
            ]
        except (KeyError, ValueError, TypeError):  # not run yet, or cut short by the interruption
            return None

    def add(self, key: str, tallies: list[Tally]) -> None:
        if self.path is None:
            return
        saved = [({name: own.tolist() for name, own in tally.sums.items()}, tally.causes) for tally in tallies]
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write(f"\n{key} {json.dumps(saved)}")
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}). Choose another --out folder."
            ) from None
