"""Size, randomize, analyse and simulate clinical trials under covariate-adaptive randomization."""

from carcli.api import analyze, randomize, simulate, size
from carcli.errors import AnalysisError, CarcliError, CarcliWarning, InputError
from carcli.results import Results
from carcli.version import __version__

__all__ = [
    "AnalysisError",
    "CarcliError",
    "CarcliWarning",
    "InputError",
    "Results",
    "__version__",
    "analyze",
    "randomize",
    "simulate",
    "size",
]
