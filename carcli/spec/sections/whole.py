"""The whole spec as written."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from carcli import limits
from carcli.spec.sections.analysis import Analysis
from carcli.spec.sections.data import Data, Factors
from carcli.spec.sections.design import Design
from carcli.spec.sections.fields import WHOLE, Expression, KeyProblem, Label, Labels, shorthand
from carcli.spec.sections.graph import GraphSection
from carcli.spec.sections.report import Report
from carcli.spec.sections.simulation import Simulation
from carcli.spec.sections.stages import Stages
from carcli.spec.text.labels import label_key


class Spec(Analysis):
    """A carcli trial specification."""

    version: Annotated[Literal[1], WHOLE] = 1
    """The version of the spec format."""
    title: Label | None = None
    """The trial's name in summaries and reports."""
    data: Annotated[Data, shorthand("path", Data)] = Data()
    """The trial's data."""
    derive: dict[Label, Expression] = {}
    """New columns, computed in order."""
    arms: Annotated[Labels, Field(max_length=limits.ARMS)] = ()
    """The arms. The first is the control."""
    labels: dict[Label, Label] = {}
    """The names that reports show for columns, arms, levels and analyses. The key `sex=1` names a level."""
    strata: Factors = ()
    """The factors that the randomization balances."""
    design: Annotated[Design, shorthand("method", Design)] = Design()
    """The randomization design."""
    ledger: Label | None = None
    """The trial's ledger, relative to the spec. `enroll` then needs no `--ledger`, and refuses any other file."""
    stages: Stages | None = None
    """Makes the trial a seamless phase II/III trial."""
    hierarchy: Annotated[Labels, Field(max_length=limits.HYPOTHESES)] = ()
    """Analyses for fixed-sequence testing: each is tested only if all those before it succeed."""
    graph: GraphSection | None = None
    """In place of `hierarchy`: a graphical procedure, in which a rejected hypothesis passes its alpha on."""
    accept_warnings: Labels = ()
    """The codes of warnings that do not make `--fail-on-warning` fail. They are still shown."""
    report: Report = Report()
    """What the report shows."""
    analyses: Annotated[dict[Label, Analysis | None], Field(max_length=limits.ANALYSES)] = {}
    """Named analyses. Each inherits the top-level keys of an analysis, and may override them one by one."""
    simulation: Simulation | None = None
    """The model that `carcli simulate` draws from."""

    @property
    def balanced_columns(self) -> list[str]:
        """The columns that allocation reads: the stratification factors, then the continuous covariates."""
        return [*(stratum.column for stratum in self.strata), *(measured.column for measured in self.design.continuous)]

    @model_validator(mode="before")
    @classmethod
    def _default_keep(cls, given: Any) -> Any:
        """With `drop_above`, `keep` is by default every arm."""
        stages = given.get("stages") if isinstance(given, Mapping) else None
        if isinstance(stages, Mapping) and stages.get("drop_above") and stages.get("keep") is None:
            arms = given.get("arms")
            return {
                **given,
                "stages": {**stages, "keep": max(len(arms) - 1, 1) if isinstance(arms, list | tuple) else 1},
            }
        return given

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if len(self.arms) == 1:
            raise KeyProblem("arms", "needs at least two, the control first, as in [placebo, active].")
        if len({stratum.column.casefold() for stratum in self.strata}) < len(self.strata):
            raise KeyProblem("strata", "lists a column twice. Keep one.")
        shown = [
            next((text for name, text in self.labels.items() if label_key(name) == label_key(arm)), arm)
            for arm in self.arms
        ]
        if len(set(shown)) < len(shown):
            raise KeyProblem("labels", "gives two arms the same name. Change one.")
        return self
