"""Draws patients from the spec's expressions."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.frame import Frame
from carcli.data.strata import stratum_codes
from carcli.errors import SpecError
from carcli.randomization.rule import Rule
from carcli.spec.expressions.draws import Draws
from carcli.spec.expressions.syntax import Node, names_in, parse
from carcli.spec.sections.simulation import Simulation
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import Text, Value, label_key, take

ARM = "arm"


def stream(seed: int, name: str, *key: int) -> np.random.Generator:
    """A random number generator for one purpose, independent of those with another name or key."""
    words = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(*words, *key))))


@dataclass(frozen=True)
class PatientModel:
    """The data-generating model of one scenario."""

    settings: Simulation
    derive: Mapping[str, str]
    parameters: Mapping[str, float | tuple[float, ...]]
    pilot: Mapping[str, Value]  # columns (1, rows) to resample
    pilot_rows: int
    substudy_column: str = ""
    substudies: tuple[str, ...] = ()
    rewritten: Mapping[str, Node] = field(default_factory=dict)  # complete-data expressions, by column
    replaced: Mapping[str, str] = field(default_factory=dict)  # `simulation.truth`, when true values are computed

    @property
    def uses_substudy(self) -> bool:
        """Whether any expression depends on the sub-study that a patient enters."""
        expressions = (*self.settings.response.values(), *self.replaced.values(), *self.derive.values())
        used = {label_key(name) for expression in expressions for name in names_in(parse(expression))}
        return bool(self.substudies) and label_key(self.substudy_column) in used

    def baseline(self, random: np.random.Generator, shape: tuple[int, int]) -> Frame:
        """Draw the baseline columns (R, n), after resampling the rows of any pilot data."""
        columns: dict[str, Value] = {
            name: np.broadcast_to(value, shape) for name, value in self.parameters.items() if isinstance(value, float)
        }
        if self.pilot_rows:
            rows = random.integers(self.pilot_rows, size=shape)
            columns |= {name: take(value, rows) for name, value in self.pilot.items()}
        frame = Frame(columns, shape)
        self._draw(frame, "baseline", random, {})
        return frame

    def in_order_of_entry(self, baseline: Frame, random: np.random.Generator) -> tuple[Frame, Floats]:
        """Draw the times of entry (R, n), and return the patients and those times, both sorted by entry."""
        node = parse(self.settings.entry or "0")
        entry = self.entry(baseline, random)
        if not names_in(node):  # then the patients are in a random order already
            return baseline, np.sort(entry, axis=1)
        order = np.arange(len(entry))[:, None], np.argsort(entry, axis=1, kind="stable")
        return baseline.indexed(order), entry[order]

    def entry(self, baseline: Frame, random: np.random.Generator) -> Floats:
        """Draw each patient's calendar time of entry (R, n)."""
        frame = Frame(baseline.columns, baseline.shape)
        key = ("simulation", "entry")
        frame.add("simulation.entry", parse(self.settings.entry or "0"), key, Draws(random, frame.shape))
        entry = frame.numbers("simulation.entry")
        if not (entry >= 0).all():
            raise SpecError(key, "must be a time from 0 up, for every patient, as in uniform(0, 24).")
        return entry

    def respond(self, baseline: Frame, arm: Ints, random: np.random.Generator, substudy: Ints | None = None) -> Frame:
        """Draw the response columns of patients who were allocated to `arm` (R, n).

        `arm` and `substudy` hold positions in the spec's lists. Without `substudy`, the sub-studies take turns.
        """
        by_arm = {name: np.take(value, arm) for name, value in self.parameters.items() if isinstance(value, tuple)}
        frame = Frame(baseline.columns | by_arm, baseline.shape)
        expressions = (*self.settings.response.values(), *self.replaced.values())
        if any(ARM in names_in(parse(expression)) for expression in expressions):
            frame.columns[ARM] = arm.astype(float)
        if self.uses_substudy:
            in_turn = np.broadcast_to(np.arange(arm.shape[1]) % len(self.substudies), arm.shape)
            frame.columns[self.substudy_column] = Text(in_turn if substudy is None else substudy, self.substudies)
        waiting = dict(self.replaced)
        self._draw(frame, "response", random, waiting)
        for name, expression in waiting.items():
            for used in (name, *names_in(parse(expression))):
                frame.require(used, ("simulation", "truth", name))
        return frame

    def _draw(self, frame: Frame, section: str, random: np.random.Generator, replacements: dict[str, str]) -> None:
        draws = Draws(random, frame.shape)
        self._derive(frame, replacements, draws)
        for name, expression in getattr(self.settings, section).items():
            frame.add(name, self.rewritten.get(name) or parse(expression), ("simulation", section, name), draws)
            self._derive(frame, replacements, draws)

    def _derive(self, frame: Frame, replacements: dict[str, str], draws: Draws) -> None:
        """Add each derived column whose inputs exist, unless the simulation draws that column itself."""
        _replace_columns(frame, replacements, draws)
        for name, expression in self.derive.items():
            drawn = name in frame.columns or name in self.settings.baseline or name in self.settings.response
            if not drawn and all(used in frame for used in names_in(parse(expression))):
                frame.add(name, self.rewritten.get(name) or parse(expression), ("derive", name))
                _replace_columns(frame, replacements, draws)


def _replace_columns(frame: Frame, waiting: dict[str, str], draws: Draws) -> None:
    """Replace each waiting column as soon as its inputs exist, so that later columns see the new values."""
    for name, expression in list(waiting.items()):
        if all(used in frame for used in (name, *names_in(parse(expression)))):
            frame.add(frame.find(name) or name, parse(waiting.pop(name)), ("simulation", "truth", name), draws)


def strata_of(baseline: Frame, rule: Rule, spec: Spec) -> Ints:
    """Each simulated patient's stratum (R, n). A stratum that the rule cannot allocate is refused."""
    stratum = stratum_codes(rule.strata, baseline, spec)
    if rule.probabilities:
        rule.probabilities.check_covered(baseline, stratum)
    return stratum
