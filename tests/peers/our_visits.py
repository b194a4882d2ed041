"""carcli's side of each comparison in mmrm.R."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import row

import carcli

FEW = pd.read_csv(Path(__file__).parent / "simulated.csv").query("stage == 1 and arm != 'low'").groupby("arm").head(18)
WIDE = FEW.assign(v1=np.sqrt(FEW.visits), v2=FEW.unit.mask(FEW.time > 14), v3=FEW.y.mask(FEW.visits > 4))
SPEC = {
    "arms": ["placebo", "high"],
    "design": "cr",
    "outcome": {"column": "v3", "type": "continuous", "earlier": ["v1", "v2"]},
    "estimator": "mmrm",
}


def analysed(keys=None, **model):
    return carcli.analyze(SPEC | {"working_model": {"covariates": ["x"], **model}} | (keys or {}), WIDE)


def kenward_roger(keys=None, **model):
    return row(analysed(keys, **model).effects, "conventional")[["estimate", "se", "df"]]


def sandwich(structure):
    return [row(analysed(covariance=structure).effects).se]


def imputed(assume):
    return [row(analysed({"estimator": "conditional_mean", "missing": {"assume": assume}}).effects).estimate]


LIMITS = ["ci_lower", "ci_upper"]
STRUCTURES = ("unstructured", "toeplitz", "ar1", "compound_symmetry")
ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
OUR_VISITS = {
    **{f"Kenward-Roger {name}": partial(kenward_roger, covariance=name) for name in STRUCTURES},
    **{f"sandwich {name}": partial(sandwich, name) for name in STRUCTURES},
    **{f"imputed {name}": partial(imputed, name) for name in ASSUMPTIONS},
    "Kenward-Roger by arm": partial(kenward_roger, by_arm=True),
    "Kenward-Roger for a mean": lambda: row(analysed().means, "conventional", arm="placebo")[LIMITS],
    "Kenward-Roger at the second visit": lambda: row(analysed().visit_effects, "conventional", visit="v2")[LIMITS],
}
