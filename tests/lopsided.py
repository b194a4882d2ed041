"""Small, lopsided trials with generated specs, for the tests of what holds whatever the data."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import carcli

ARMS = ["Inertol", "Zorbinib low", "Zorbinib=high"]
TIME = {"column": "y", "type": "time_to_event", "event_column": "event"}
BINARY = {"column": "y", "type": "binary"}
VISITS = {"column": "y", "type": "continuous", "earlier": ["y1"]}
MEASURED = {"method": "ps", "continuous": [{"column": "x", "mean": 0, "sd": 1}]}
KINDS = {  # an outcome, its estimand and its estimator
    "mean": {"outcome": {"column": "y", "type": "continuous"}},
    "mean, dr_wls": {"outcome": {"column": "y", "type": "continuous"}, "estimator": "dr_wls"},
    "mean, mmrm": {"outcome": VISITS, "estimator": "mmrm"},
    "mean, imputed": {"outcome": VISITS, "estimator": "conditional_mean", "missing": {"assume": "copy_reference"}},
    "risk": {"outcome": {"column": "y", "type": "binary"}},
    "risk, dr_wls": {"outcome": {"column": "y", "type": "binary"}, "estimator": "dr_wls"},
    "odds ratio": {"outcome": {"column": "y", "type": "binary"}, "estimand": "lor"},
    "net benefit": {"outcome": {"column": "y", "type": "ordinal"}},
    "win odds": {"outcome": {"column": "y", "type": "ordinal"}, "estimand": "log_win_odds"},
    "odds ratio, regression": {"outcome": BINARY, "estimand": "lor", "estimator": "regression"},
    "risk, mantel_haenszel": {"outcome": BINARY, "estimator": "mantel_haenszel"},
    "odds ratio, mantel_haenszel": {"outcome": BINARY, "estimand": "lor", "estimator": "mantel_haenszel"},
    "risk, exact": {"outcome": BINARY},
    "risk ratio": {"outcome": {"column": "y", "type": "binary"}, "estimand": "logrr"},
    "count ratio": {"outcome": {"column": "y", "type": "count"}, "estimand": "logrr"},
    "rate ratio": {"outcome": {"column": "y", "type": "count", "exposure": "years"}},
    "rate difference": {
        "outcome": {"column": "y", "type": "count", "exposure": "years"},
        "estimand": "rate_difference",
    },
    "hazard ratio": {"outcome": TIME},
    "hazard ratio, cox": {"outcome": TIME, "estimator": "cox"},
    "count ratio, regression": {"outcome": {"column": "y", "type": "count"}, "estimator": "regression"},
    "cox score": {"outcome": TIME, "estimator": "cox_score"},
    "restricted mean": {"outcome": TIME, "estimand": {"measure": "rmst_difference", "horizon": 4}},
    "survival": {"outcome": TIME, "estimand": {"measure": "survival_difference", "horizon": 4}},
    "survival, aipcw": {
        "outcome": TIME,
        "estimand": {"measure": "survival_difference", "horizon": 4},
        "estimator": "aipcw",
    },
}
SYMMETRIC = list(KINDS)[:13]
WITH_EVENTS = list(KINDS)[4:]
_MARGINS = {
    "mean": 0.5,
    "risk": 0.15,
    "net benefit": 0.2,
    "rate difference": 0.3,
    "restricted mean": 0.4,
    "survival": 0.15,
}


@dataclass(frozen=True)
class Trial:
    spec: dict
    data: pd.DataFrame

    @property
    def outcome(self):
        return self.spec["outcome"]

    def changed(self, data=None, **keys):
        return replace(self, spec=self.spec | keys, data=self.data if data is None else data)

    def analyze(self):
        """The results, or None for a refusal."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", carcli.CarcliWarning)
            try:
                return carcli.analyze(self.spec, self.data)
            except carcli.AnalysisError as error:
                return error.results


def trials(kinds=tuple(KINDS), plans=("single", "look", "stages"), variances=("robust", "corrected"), better=None):
    """Hypothesis draws only the seed. Its own choices cluster, and here every combination should be as likely."""
    return st.integers(0, 2**32).map(lambda seed: _trial(np.random.default_rng(seed), kinds, plans, variances, better))


def _trial(random, kinds, plans, variances, better):
    def pick(*options):
        return options[random.integers(len(options))]

    kind, plan = pick(*kinds), pick(*plans)
    is_exact = kind.endswith("exact")
    arms = ARMS[: 2 if plan == "look" else pick(2, 3)]
    ratio = pick([1] * len(arms), [1, 2, 1][: len(arms)], [3, 1, 1][: len(arms)])
    n, better = sum(ratio) * pick(6, 12, 25), better or pick("higher", "lower")
    is_time = KINDS[kind]["outcome"] == TIME
    spec = KINDS[kind] | {
        "arms": arms,
        "strata": ["sex"],
        "design": pick({"method": "cr"}, {"method": "strpb"}, MEASURED) | {"ratio": ratio},
        "working_model": {"covariates": pick([], ["x"])},
        "inference": {"variance": pick(*variances), "bootstrap": {"replicates": 100}},
    }
    spec["outcome"] = spec["outcome"] | {
        "better": {"higher": "shorter", "lower": "longer"}[better] if is_time else better
    }
    if plan == "single":
        spec["inference"]["sides"] = pick(1, 2)
    if is_exact:
        spec["working_model"]["covariates"] = []
        spec["inference"]["exact"] = True
    if kind != "cox score" and not is_exact and pick(True, False, False):  # non-inferiority
        is_turned = kind.split(",")[0] in ("restricted mean", "survival")
        size = _MARGINS.get(kind.split(",")[0], 0.4)
        spec["inference"]["margin"] = size if (better == "lower") != is_turned else -size
    # One stage holds every arm, so that any of them may be the one that is selected.
    arm = np.concatenate([random.permutation(np.repeat(np.arange(len(arms)), ratio)) for _ in range(n // sum(ratio))])
    effects = np.append(0, random.choice([-4, -1.5, 0, 1.5, 4], len(arms) - 1))
    data = _outcomes(kind, random, effects[arm] + pick(-1.5, 0, 0)).assign(arm=np.array(arms)[arm])
    if plan == "look":
        count = max(int(data.event.sum() if is_time else data.y.count()), 2)
        planned = pick([count, 2 * count], [count // 2, count])
        looks = {"events" if is_time else "patients": planned, "efficacy": pick("pocock", "obrien_fleming")}
        if planned[1] == count:
            looks |= {"held": [count // 2], "held_z": [pick(-3, 1, 4)]}
        spec["looks"] = looks | pick({}, {"futility": 0.5}) | pick({}, {}, {"harm": 0.01})
    if plan == "stages":
        spec["stages"] = {"sizes": [n, n], "combination": "inverse_normal"} | pick({}, {"efficacy": "pocock"})
        spec["stages"] |= pick({}, {"futility": 0.5}) | pick({}, {}, {"harm": 0.01}, {"drop_above": 0.3})
        data["stage"] = 1
        if pick(True, False):
            kept = np.resize([0, pick(*range(1, len(arms)))], n)
            later = _outcomes(kind, random, effects[kept]).assign(arm=np.array(arms)[kept], stage=2)
            data = pd.concat([data, later], ignore_index=True)
    if plan != "single" and "missing" in spec:  # at an interim, dropouts must be told from those still in follow-up
        spec["missing"] = spec["missing"] | {"from": "left"}
        data["left"] = np.where(data.y.isna(), "y", None)
    return Trial(spec, data)


def _outcomes(kind, random, eta):
    """A higher `eta` gives a higher value, or more events."""
    n, x = len(eta), random.normal(size=len(eta))
    eta, outcome_type = eta + 0.6 * x, KINDS[kind]["outcome"]["type"]
    data = pd.DataFrame({"x": x, "sex": np.resize(["F"] * 7 + ["M"] * 5, n), "site": random.choice(["u", "v"], n)})
    data["years"] = random.uniform(0.5, 2, n)
    failure, censoring = random.exponential(4 * np.exp(-0.7 * eta)), np.where(random.random(n) < 0.2, 3, 6)
    data["y"] = {
        "continuous": eta + random.normal(size=n),
        "binary": (random.logistic(size=n) < eta).astype(float),
        "ordinal": np.clip(np.round(eta + random.normal(size=n)), -2, 2),
        "count": random.poisson(np.exp(0.6 * eta) * data.years),
        "time_to_event": np.minimum(failure, censoring),
    }[outcome_type]
    data["event"] = (failure <= censoring).astype(int)
    if KINDS[kind]["outcome"] == VISITS:
        data["y1"] = data.y / 2 + random.normal(size=n)
    if "dr_wls" in kind or "y1" in data:
        data.loc[random.random(n) < 0.12, "y"] = np.nan
    return data
