"""Builds the rule that allocates a stage from a spec."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from carcli.data.probabilities import ProbabilityTable, read_probabilities
from carcli.data.strata import Strata
from carcli.errors import InputError, Notices, listed, not_an_arm
from carcli.randomization.rule import Rule
from carcli.spec.loading import Source
from carcli.spec.scheme import Scheme, resolve_design
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import find_label


@dataclass(frozen=True)
class Setup:
    """A spec's design, together with the table of allocation probabilities if it is a platform."""

    spec: Spec
    scheme: Scheme
    probabilities: ProbabilityTable | None

    def rule(self, strata: Strata, arms: Sequence[int] | None = None) -> Rule:
        """The allocation rule for these strata, among all the arms or among those at the positions in `arms`."""
        scheme = self.scheme if arms is None or len(arms) == len(self.spec.arms) else self.scheme.among(arms)
        return Rule(scheme, strata, self.probabilities.for_strata(strata) if self.probabilities else None)

    def records(self) -> list[dict[str, Any]]:
        """The provenance of a platform's table of probabilities."""
        return self.probabilities.table.records if self.probabilities else []

    def continuing(self, keep: Sequence[str] | None) -> list[int]:
        """The positions of the control and the kept arms, or of all the arms if `keep` is None."""
        arms = self.spec.arms
        if keep is None:
            return list(range(len(arms)))
        if self.probabilities:
            raise InputError("--keep: a platform trial has no stages. Close an arm in design.probabilities instead.")
        positions = {0}
        for name in keep:
            position = find_label(name, arms)
            if position is None:
                raise InputError(f"--keep: {not_an_arm(name, arms)}")
            positions.add(position)
        if len(positions) == 1:
            raise InputError(f"--keep: name at least one experimental arm ({listed(arms[1:])}).")
        return sorted(positions)


def set_up(spec: Spec, source: Source, notices: Notices) -> Setup:
    """Check the spec's design, fill in its defaults, and read a platform's table."""
    scheme = resolve_design(spec, notices)
    return Setup(spec, scheme, read_probabilities(spec, source, notices) if scheme.method == "platform" else None)
