"""What was decided about one real trial, as plain values. Tables and sentences only read it."""

from dataclasses import dataclass, field

from carcli.results import Results


@dataclass(frozen=True)
class ArmVerdict:
    """NaN stands for a figure that does not apply, or cannot be computed."""

    arm: str
    reference: str
    rejected: bool
    is_higher: bool  # than the null value
    selected: bool
    tied: bool
    p: float  # adjusted
    p_by_stage: tuple[float, ...]
    last_p_needed: float
    bound: float  # with stages: the simultaneous one, on the side of benefit


@dataclass(frozen=True)
class Verdict:
    arms: tuple[ArmVerdict, ...]
    stage: int  # the latest in the data
    is_final: bool
    futile: bool
    p_overall: tuple[float, ...]  # after each stage
    withheld: str | None = None  # why none of this may be acted on
    corrected: "Verdict | None" = None  # the verdict under that variance, if it is another

    @property
    def actions(self) -> tuple[bool, ...]:
        """Two verdicts agree if these do."""
        return (self.futile and not self.is_final, *(arm.rejected for arm in self.arms))


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisResults(Results):
    verdicts: dict[str, Verdict] = field(default_factory=dict)  # by analysis, under its deciding variance
