"""Draws patients from the spec's expressions."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from carcli.arrays import Ints
from carcli.data.frame import Frame
from carcli.data.strata import place_in
from carcli.randomization.kernel import Rule
from carcli.spec.draws import Draws
from carcli.spec.labels import Value, take
from carcli.spec.models import Simulation, Spec
from carcli.spec.syntax import names_in, parse, without_missing

ARM = "arm"


def stream(seed: int, name: str, *key: int) -> np.random.Generator:
    words = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(*words, *key))))


@dataclass(frozen=True)
class PatientModel:
    """One scenario's model."""

    settings: Simulation
    derive: Mapping[str, str]
    parameters: Mapping[str, float | tuple[float, ...]]
    pilot: Mapping[str, Value]  # columns (1, rows) to resample
    pilot_rows: int

    def baseline(self, random: np.random.Generator, shape: tuple[int, int]) -> Frame:
        columns: dict[str, Value] = {
            name: np.broadcast_to(value, shape) for name, value in self.parameters.items() if isinstance(value, float)
        }
        if self.pilot_rows:
            rows = random.integers(self.pilot_rows, size=shape)
            columns |= {name: take(value, rows) for name, value in self.pilot.items()}
        frame = Frame(columns, shape)
        self._draw(frame, "baseline", random, complete=False)
        return frame

    def respond(self, baseline: Frame, arm: Ints, random: np.random.Generator, complete: bool = False) -> Frame:
        """`arm` holds positions among the spec's arms. With `complete`, no outcome goes missing."""
        by_arm = {name: np.take(value, arm) for name, value in self.parameters.items() if isinstance(value, tuple)}
        frame = Frame(baseline.columns | by_arm, baseline.shape)
        if any(ARM in names_in(parse(expression)) for expression in self.settings.response.values()):
            frame.columns[ARM] = arm.astype(float)
        self._draw(frame, "response", random, complete)
        return frame

    def _draw(self, frame: Frame, section: str, random: np.random.Generator, complete: bool) -> None:
        draws = Draws(random, frame.shape)
        self._derive(frame)
        for name, expression in getattr(self.settings, section).items():
            tree = parse(expression)
            frame.add(name, without_missing(tree) if complete else tree, ("simulation", section, name), draws)
            self._derive(frame)

    def _derive(self, frame: Frame) -> None:
        """Each derived column is added once its inputs exist, unless the simulation draws it directly."""
        for name, expression in self.derive.items():
            drawn = name in frame.columns or name in self.settings.baseline or name in self.settings.response
            if not drawn and all(used in frame for used in names_in(parse(expression))):
                frame.add(name, parse(expression), ("derive", name))


def strata_of(baseline: Frame, rule: Rule, spec: Spec) -> Ints:
    """Each drawn patient's stratum, which must be one that the rule can allocate."""
    stratum = place_in(rule.strata, baseline, spec)
    if rule.chances:
        rule.chances.check_covered(baseline, stratum)
    return stratum
