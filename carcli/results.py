"""What every command returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

from carcli.errors import Notice
from carcli.version import __version__

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """A command's tables, warnings and conclusions, with the resolved spec and the provenance that reproduce them.

    A table can be read as `results["effects"]` or as `results.effects`.
    """

    command: str
    tables: dict[str, pd.DataFrame]
    warnings: list[Notice]
    spec: dict[str, Any]
    provenance: dict[str, Any]
    conclusions: list[str] = field(default_factory=list)
    variable_labels: dict[str, str] = field(default_factory=dict)  # from the data file
    specs: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the designs that a search found, by file name

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self.tables[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(f"There is no table {name!r}. The tables are {', '.join(tables)}.")
        return tables[name]

    def __repr__(self) -> str:
        return f"Results({self.command}: {', '.join(self.tables)}; {len(self.warnings)} warnings)"


def provenance(inputs: list[dict[str, Any]], seeds: dict[str, Any], has_learner: bool = False) -> dict[str, Any]:
    """The versions, seeds and inputs of a run. No time or host is recorded, so the same inputs give the same bytes."""
    import platform

    libraries = {name: _version(name) for name in ("numpy", "scipy", "statsmodels", "numba", "pandas")}
    libraries |= {"scikit-learn": _version("scikit-learn")} if has_learner else {}
    versions = {"carcli": __version__, "python": platform.python_version(), **libraries}
    return {"versions": versions, "seeds": seeds, "inputs": inputs}


@cache
def _version(library: str) -> str:
    from importlib.metadata import version

    return version(library)
