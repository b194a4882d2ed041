"""carcli's side of each comparison with R: a function for each line that an R script prints."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import BINARY, SURVIVAL, row, spec
from peers.our_sizes import OUR_SIZES
from peers.our_visits import OUR_VISITS
from scipy.stats import norm

import carcli

EVERYONE = pd.read_csv(Path(__file__).parent / "simulated.csv")
TRIAL = EVERYONE.query("stage == 1")
ADJUSTED = {"covariates": ["x", "sex"]}
UNIT = {"column": "unit", "type": "continuous"}


def analysed(data=TRIAL, **keys):
    return carcli.analyze(spec(design="cr", strata=[], **keys), data)


def columns(table, *names, variance="conventional"):
    return table[table.variance == variance][list(names)].to_numpy().T.ravel()


def log_rank(**keys):
    return [row(analysed(outcome=SURVIVAL, **keys).tests, arm="high").z]


def at_horizon(measure):
    return columns(analysed(outcome=SURVIVAL, estimand={"measure": measure, "horizon": 10}).means, "estimate", "se")


def closed(intersection):
    stages = {"weights": [0.4**0.5, 0.6**0.5], "combination": "inverse_normal", "intersection": intersection}
    data = EVERYONE.query("stage != 2").replace({"stage": {3: 2}})
    return row(analysed(data, outcome=UNIT, stages=stages).combined, arm="high")[["p_combined", "simultaneous_lower"]]


SPENDING = {"obrien_fleming": "obrien_fleming", "pocock": "pocock", "spent": {"spent": [0.001, 0.01, 0.025]}}
SPENDING["hwang_shih_decani"] = {"hwang_shih_decani": -2}


def at_look(z, held=(), efficacy="obrien_fleming", futility=None, sides=1):
    """On outcomes with a standard deviation of 1 in each arm, and this z."""
    planned = [60, 110, 200]
    n = planned[len(held)] // 2
    noise = (np.arange(n) - (n - 1) / 2) / np.arange(n).std(ddof=1)
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], n), "y": [*noise, *(noise + z * (2 / n) ** 0.5)]})
    looks = {"patients": planned, "held": list(held), "efficacy": efficacy, "futility": futility}
    return analysed(data, arms=["a", "b"], looks=looks, inference={"sides": sides})


def three_stages(data, intersection="dunnett"):
    stages = {"sizes": [60, 50, 90], "combination": "inverse_normal", "efficacy": "obrien_fleming"}
    own = spec(design="cr", strata=[], outcome=UNIT, stages=stages | {"intersection": intersection})
    return row(carcli.analyze(own, data, stage_complete=True).combined, arm="high")


OURS = OUR_SIZES | {
    "log_rank": log_rank,
    "stratified_log_rank": lambda: log_rank(working_model={"stratify": "sex"}),
    "hazard_ratio": lambda: row(analysed(outcome=SURVIVAL).effects, arm="high")[["estimate", "se"]],
    "cox_score": lambda: log_rank(estimator="cox_score", working_model={"covariates": "x"}),
    "survival": lambda: at_horizon("survival_difference"),
    "restricted_mean": lambda: at_horizon("rmst_difference"),
    "unadjusted": lambda: columns(analysed().effects, "estimate", "se"),
    "ancova": lambda: columns(analysed(working_model=ADJUSTED).effects, "estimate", "se", variance="corrected"),
    "standardized": lambda: columns(analysed(outcome=BINARY, working_model=ADJUSTED).means, "estimate"),
    **{
        f"boundaries_{name}": lambda own=own: at_look(0, efficacy=own).boundaries.z_efficacy
        for name, own in SPENDING.items()
    },
    "boundaries_two_sided": lambda: -at_look(0, efficacy="pocock", sides=2).boundaries.z_harm,
    "futility_by_spending": lambda: norm.isf(
        at_look(0, futility={"spending": "pocock", "beta": 0.2}).boundaries.p_futility[:2]
    ),
    "after_stopping": lambda: row(at_look(2.9, [60]).sequential)[["p_final", "estimate", "ci_lower", "ci_upper"]],
    "conditional_power_at_a_look": lambda: [row(at_look(1.4).sequential).conditional_power],
    "conditional_power_at_a_stage": lambda: [three_stages(TRIAL).conditional_power],
    **{
        f"repeated_{name}": lambda name=name: three_stages(EVERYONE, name)[["p_combined", "simultaneous_lower"]]
        for name in ("dunnett", "simes")
    },
    "medians": lambda: (
        analysed(outcome=SURVIVAL).medians[["median", "ci_lower", "ci_upper", "follow_up"]].to_numpy().T.ravel()
    ),
    "rate_ratio": lambda: columns(
        analysed(outcome={"column": "response", "type": "count", "exposure": "time"}).effects, "estimate", "se"
    ),
    "dunnett_p": lambda: columns(analysed().effects, "p_dunnett"),
    "dunnett_limits": lambda: columns(analysed().effects, "simultaneous_lower", "simultaneous_upper"),
    **{f"closed_{name}": lambda name=name: closed(name) for name in ("dunnett", "simes", "bonferroni")},
}


def repeated_measures(structure):
    wide = TRIAL.assign(
        v1=np.sqrt(TRIAL.visits),
        v2=TRIAL.unit.mask((TRIAL.sex == "M") & (TRIAL.died == 0)),
        v3=TRIAL.y.mask(TRIAL.visits > 5),
    )
    outcome = {"column": "v3", "type": "continuous", "earlier": ["v1", "v2"]}
    model = {"covariates": ["x"], "shared": ["sex"], "covariance": structure}
    return columns(analysed(wide, outcome=outcome, estimator="mmrm", working_model=model).effects, "estimate")


OURS |= {name: partial(repeated_measures, name) for name in ("unstructured", "toeplitz", "ar1", "compound_symmetry")}
OURS |= OUR_VISITS


def cox(ties="efron"):
    model = {"covariates": ["x"], "stratify": ["sex"], "ties": ties}
    return analysed(outcome=SURVIVAL, estimator="cox", working_model=model)


def incidence():
    data = TRIAL.assign(died=TRIAL.died * (1 + (TRIAL.visits > 3)))
    estimand = {"measure": "incidence_difference", "horizon": 10}
    return columns(analysed(data, outcome=SURVIVAL | {"competing": 2}, estimand=estimand).means, "estimate", "se")


def regression(outcome, *others, family=None):
    data, model = TRIAL.assign(grade=np.floor(TRIAL.y).clip(-1, 2)), ADJUSTED | {"family": family}
    effects = analysed(data, outcome=outcome, estimator="regression", working_model=model).effects
    return columns(effects, "estimate", "se", *others)


def mantel_haenszel():
    results = analysed(outcome=BINARY, estimator="mantel_haenszel", estimand="lor", working_model={"stratify": "sex"})
    effect = row(results.effects, "conventional", arm="high")
    return [effect.ratio, effect.ratio_lower, effect.ratio_upper, row(results.tests, "conventional", arm="high").p]


def fisher():
    data = TRIAL.query("arm == 'placebo' or sex == 'F'")
    tests = (analysed(data, outcome=BINARY, inference={"exact": True, "sides": sides}).tests for sides in (2, 1))
    return [row(table, arm="high").p for table in tests]


COUNT = {"column": "visits", "type": "count", "exposure": "years"}
OURS |= {
    "cox": lambda: columns(cox().effects, "estimate", "se"),
    "cox_sandwich": lambda: columns(cox().effects, "se", variance="robust"),
    "cox_breslow": lambda: columns(cox("breslow").effects, "estimate"),
    "proportional_hazards": lambda: cox().proportional_hazards.statistic,
    "incidence": incidence,
    "linear": lambda: regression({"column": "y", "type": "continuous"}, "p_wald"),
    "logistic": lambda: regression(BINARY),
    "poisson": lambda: regression(COUNT),
    "negative_binomial": lambda: regression(COUNT, family="negative_binomial"),
    "proportional_odds": lambda: regression({"column": "grade", "type": "ordinal"}),
    "mantel_haenszel": mantel_haenszel,
    "fisher": fisher,
}
