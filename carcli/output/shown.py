"""The results as summaries, plots and sentences read them, with the stored spec parsed into its types."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from carcli.errors import Notice
from carcli.output.stored_sections import rebuilt
from carcli.output.words.vocabulary import Vocabulary, vocabulary_of
from carcli.results import Results
from carcli.spec.graph import split_name, written_out
from carcli.spec.plan import Plan
from carcli.spec.resolution import resolve_plan
from carcli.spec.schedule import Schedule, schedule_of
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.assume import Assume
from carcli.spec.sections.graph import GraphSection
from carcli.spec.sections.simulation import Simulation
from carcli.spec.sections.whole import Spec
from carcli.verdicts import AnalysisResults, Verdict

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ShownPlan(Plan):
    """An analysis's plan, with what only its description needs."""

    assume: Assume = field(default_factory=Assume)  # empty except in the results of `size`
    lower_wins: bool = False  # the effects of an ordinal outcome have been reversed, because lower is better
    # The labels of a time to event, where the spec or the data file gives any:
    time_label: str = ""
    event_label: str = ""
    competing_labels: dict[str, str] = field(default_factory=dict)

    @property
    def better_side(self) -> Literal["higher", "lower"] | None:
        """Whether a higher or a lower effect is better, or None if the spec does not say."""
        if self.outcome.better is None:
            return None
        return "higher" if self.direction > 0 else "lower"

    @property
    def tests_non_inferiority(self) -> bool:
        """Whether the margin lies on the worse side of no effect."""
        return bool(self.better_side) and self.direction * self.inference.margin < 0

    @property
    def arms_adjustment(self) -> str:
        """Whose adjustment allows for several arms in a trial of one stage."""
        return "Šidák" if self.inference.exact else "Dunnett"

    @property
    def sided(self) -> str:
        """The words "one-sided" or "two-sided"."""
        return "two-sided" if self.sides == 2 else "one-sided"

    @property
    def count_unit(self) -> str:
        """Whether its looks and its size count "events" or "patients"."""
        return "events" if self.outcome_type.is_censored else "patients"

    @property
    def outcome_key(self) -> str:
        """A key that is equal for analyses of the same outcome in the same patients."""
        return repr((self.outcome, self.lower_wins, self.subset))


@dataclass(frozen=True, eq=False, repr=False)
class ShownResults:
    """The contents of `Results`, with a `Spec` and its plans in place of the dictionary."""

    command: str
    tables: dict[str, pd.DataFrame]
    warnings: list[Notice]
    provenance: dict[str, Any]
    conclusions: list[str]
    spec: Spec  # of the whole trial. An analysis's settings are in its plan
    plans: dict[str, ShownPlan]  # by name, the primary first. There are none if the spec has no outcome
    verdicts: dict[str, Verdict]

    @classmethod
    def of(cls, results: Results) -> ShownResults:
        """Parse the results' spec into its types. No check or warning is repeated, and no label is applied."""
        spec = rebuilt(Spec, results.spec)
        return cls(
            results.command,
            results.tables,
            results.warnings,
            results.provenance,
            results.conclusions,
            spec.model_copy(update={"analyses": {}}),
            {name: _plan(name, analysis, spec) for name, analysis in spec.analyses.items() if analysis},
            results.verdicts if isinstance(results, AnalysisResults) else {},
        )

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    @property
    def primary(self) -> ShownPlan:
        """The plan of the first analysis."""
        return next(iter(self.plans.values()))

    @property
    def simulation(self) -> Simulation:
        """The spec's `simulation` section, or its defaults if it has none."""
        return self.spec.simulation or Simulation()

    @cached_property
    def schedule(self) -> Schedule:
        """The trial's sequence of analyses, which is the primary analysis's if there is one."""
        return self.primary.schedule if self.plans else schedule_of(self.spec.stages, self.spec.looks)

    @property
    def vocabulary(self) -> Vocabulary:
        """The words for the trial's kind of schedule."""
        return vocabulary_of(self.schedule)

    @cached_property
    def graph(self) -> GraphSection:
        """The graph or the hierarchy with every alpha weight written out. It is empty if the spec has neither."""
        return written_out(self.spec.graph, self.spec.hierarchy)

    @cached_property
    def hypotheses(self) -> dict[str, tuple[str, str | None]]:
        """For each hypothesis of the graph, its analysis, and its arm if it concerns only one."""
        return {name: split_name(name, self.plans) for name in self.graph.shares}

    @cached_property
    def sharing_analyses(self) -> list[str]:
        """The analyses that share alpha through a graph, or through a hierarchy of at least two."""
        if not self.spec.graph and len(self.spec.hierarchy) < 2:
            return []
        return list(dict.fromkeys(analysis for analysis, _ in self.hypotheses.values()))

    def starts_with_alpha(self, name: str) -> bool:
        """Whether the graph gives any hypothesis of this analysis a part of alpha at the start."""
        return any(self.graph.shares[one] for one, (analysis, _) in self.hypotheses.items() if analysis == name)

    @property
    def cohort_sizes(self) -> tuple[int, ...]:
        """The planned size of each cohort, or what an interim asked for where it resized one."""
        asked = next((verdict.sizes_asked for verdict in self.verdicts.values()), ())
        return (*asked, *self.schedule.cohort_sizes[len(asked) :])

    @property
    def is_filtered(self) -> bool:
        """Whether the data hold only some of the patients who were randomized."""
        return any(notice.code == "patients_filtered" for notice in self.warnings)


def _plan(name: str, analysis: Analysis, spec: Spec) -> ShownPlan:
    """A stored analysis is written out in full, so it inherits nothing but the trial's rule for ending."""
    plan = resolve_plan(name, analysis, spec, spec.design.method == "platform")
    looks = spec.looks and analysis.looks and analysis.looks.model_copy(update={"stop": spec.looks.stop})
    resolved = {key.name: getattr(plan, key.name) for key in fields(plan)}
    resolved |= {"inference": plan.turned_margin(), "looks": looks, "only_describes": bool(spec.looks and not looks)}
    return ShownPlan(**resolved, assume=analysis.assume or Assume())
