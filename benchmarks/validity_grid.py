"""The simulated trials of `make validity`. Each cell changes one or two things in a plain trial."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

_TIME = {"column": "y", "type": "time_to_event", "event_column": "died"}
_CONTINUOUS, _BINARY = ({"column": "y", "type": kind} for kind in ("continuous", "binary"))
_WINDOWS = [{"s": 0, "control": 0.5, "drug": 0.5}, {"s": 1, "control": 0.7, "drug": 0.3}]


@dataclass(frozen=True)
class Method:
    """`response` draws y from `eta`. An effect of `signal` / sqrt(n) on eta gives middling power."""

    name: str
    response: dict[str, str]
    keys: dict[str, Any]
    signal: float = 5
    model: dict[str, Any] = field(default_factory=dict)
    in_platform: bool = False


def _times(censoring: str = "uniform(10, 40)") -> dict[str, str]:
    return {"f": "exponential(0.05 * exp(-0.7 * eta))", "c": censoring, "died": "f <= c", "y": "min(f, c)"}


def _at_horizon(measure: str, **keys: Any) -> dict[str, Any]:
    return {"outcome": _TIME, "estimand": {"measure": measure, "horizon": 12}, **keys}


_NORMAL, _RESPONSE = {"y": "normal(eta, 1)"}, {"y": "bernoulli(expit(eta - 1))"}
_GRADE, _ORDINAL = {"y": "min(max(floor(normal(eta, 1)), -2), 3)"}, {"column": "y", "type": "ordinal"}
ANCOVA = Method("ANCOVA", _NORMAL, {"outcome": _CONTINUOUS})
LOGISTIC = Method("Logistic", _RESPONSE, {"outcome": _BINARY}, 10)
LOG_RANK = Method("Log-rank", _times(), {"outcome": _TIME}, 9)
SKEWED = Method("ANCOVA, log-normal", {"y": "exp(normal(0.5 * eta, 0.8))"}, {"outcome": _CONTINUOUS}, 10)
RARE = Method("Logistic, 8% respond", {"y": "bernoulli(expit(eta - 3.3))"}, {"outcome": _BINARY}, 14)
RARE_DEATHS = Method("Log-rank, 15% die", _times("uniform(1, 6)"), {"outcome": _TIME}, 20)
RISK_RATIO = replace(LOGISTIC, name="Risk ratio", keys={"outcome": _BINARY, "estimand": "log_risk_ratio"})
ODDS_RATIO = replace(LOGISTIC, name="Odds ratio", keys={"outcome": _BINARY, "estimand": "log_odds_ratio"})
METHODS = (
    ANCOVA,
    replace(ANCOVA, name="Slopes by arm", model={"by_arm": True}),
    LOGISTIC,
    replace(LOGISTIC, name="Probit", model={"link": "probit"}),
    RISK_RATIO,
    Method(
        "Poisson, overdispersed",
        {"y": "negative_binomial(exp(0.5 * eta), 1)"},
        {"outcome": {"column": "y", "type": "count"}, "estimand": "log_risk_ratio"},
        12,
    ),
    Method(
        "DR-WLS",
        {"y": "where(bernoulli(expit(1.3 + 0.7 * x1)), normal(eta, 1), missing)"},
        {"outcome": _CONTINUOUS, "estimator": "dr_wls"},
    ),
    LOG_RANK,
    replace(LOG_RANK, name="Stratified log-rank", model={"stratify": ["s", "site"]}),
    replace(LOG_RANK, name="Cox score", keys={"outcome": _TIME, "estimator": "cox_score"}),
    replace(LOG_RANK, name="Restricted mean", keys=_at_horizon("rmst_difference")),
    replace(LOG_RANK, name="Survival at a time", keys=_at_horizon("survival_difference")),
    Method(
        "Rate ratio",
        {"years": "uniform(0.5, 2) * exp(0.2 * x2)", "y": "negative_binomial(years * exp(0.5 * eta), 2)"},
        {"outcome": {"column": "y", "type": "count", "exposure": "years"}},
        10,
    ),
    Method("Net benefit", _GRADE, {"outcome": _ORDINAL}),
    Method("Win odds", _GRADE, {"outcome": _ORDINAL, "estimand": "log_win_odds"}),
    replace(LOGISTIC, name="Logistic, calibrated", model={"calibrate": "joint"}),
    Method(
        "AIPCW",
        _times("min(30, exponential(0.03 * exp(-0.5 * x1)))"),
        _at_horizon("rmst_difference", estimator="aipcw"),
        9,
    ),
)
MANTEL_HAENSZEL = replace(LOGISTIC, name="Mantel-Haenszel", keys={"outcome": _BINARY, "estimator": "mantel_haenszel"})
NAMED_METHODS = (
    replace(LOG_RANK, name="Cox model", keys={"outcome": _TIME, "estimator": "cox"}),
    replace(LOGISTIC, name="Logistic coefficient", keys={"outcome": _BINARY, "estimator": "regression"}),
    Method(
        "Negative binomial coefficient",
        {"years": "uniform(0.5, 2)", "y": "negative_binomial(years * exp(0.5 * eta), 2)"},
        {"outcome": {"column": "y", "type": "count", "exposure": "years"}, "estimator": "regression"},
        10,
        {"family": "negative_binomial"},
    ),
    Method(
        "Poisson coefficient, overdispersed",
        {"y": "negative_binomial(exp(0.5 * eta), 1)"},
        {"outcome": {"column": "y", "type": "count"}, "estimator": "regression"},
        12,
    ),
    replace(RISK_RATIO, name="Modified Poisson", keys=RISK_RATIO.keys | {"estimator": "regression"}),
    replace(
        LOGISTIC, name="Linear risk", keys={"outcome": _BINARY, "estimator": "regression", "estimand": "difference"}
    ),
    Method("Proportional odds", _GRADE, {"outcome": _ORDINAL, "estimator": "regression"}),
    MANTEL_HAENSZEL,
    Method(
        "Cumulative incidence",
        {name: _times()[name] for name in "fc"}
        | {"other": "exponential(0.03)", "y": "min(f, c, other)", "died": "where(y == f, 1, 2 * (y == other))"},
        _at_horizon("incidence_difference") | {"outcome": _TIME | {"competing": [2]}},
        9,
    ),
)
_DROPOUT = {  # of 30%, more often after a high outcome
    "u": "normal(0, 1)",
    "y1": "0.5 * eta + u + normal(0, 0.8)",
    "y2": "where(bernoulli(expit(1.9 - 0.5 * y1)), 0.8 * eta + u + normal(0, 0.8), missing)",
    "y": "where(missing(y2), missing, where(bernoulli(expit(1.9 - 0.5 * y2)), eta + u + normal(0, 1), missing))",
}
MMRM = Method("MMRM", _DROPOUT, {"outcome": _CONTINUOUS | {"earlier": ["y1", "y2"]}, "estimator": "mmrm"}, 8)
_IMPUTED = MMRM.keys | {"estimator": "conditional_mean"}
VISIT_METHODS = (
    MMRM,
    replace(MMRM, name="MMRM by arm", model={"by_arm": True}),
    replace(MMRM, name="Conditional mean", keys=_IMPUTED),
    replace(MMRM, name="Jump to reference", keys=_IMPUTED | {"missing": {"assume": "jump_to_reference"}}),
)
PLATFORM_METHODS = tuple(
    replace(method, name=f"{name}{kind}", keys=method.keys | {"estimator": name}, in_platform=True)
    for name in ("saipw", "aipw", "sipw", "ipw", "post_stratified", "adjusted_post_stratified")
    for method, kind in ((ANCOVA, ""), (LOGISTIC, ", binary"))
)
PLATFORM_METHODS += (replace(ANCOVA, name="saipw, calibrated", model={"calibrate": "joint"}, in_platform=True),)
LEARNERS = tuple(
    replace(ANCOVA, name=name, model={"learner": name}) for name in ("gradient_boosting", "random_forest", "lasso")
)


@dataclass(frozen=True)
class Cell:
    method: Method
    n: int = 100
    design: str = "strpb"
    covariates: int = 3  # a stratification factor is the first
    strata: int = 2
    ratio: tuple[int, int] = (1, 1)
    side: str = ""  # higher or lower, for a one-sided test
    on_margin: bool = False  # the null hypothesis is a loss, and the alternative is no effect
    stages: int = 1
    p: float | None = None
    efficacy: str = ""  # the spending function
    looks: bool = False
    measured: str = ""  # normal or skewed: two prognostic measurements that the design balances, and the model lacks
    levels: int = 0  # of a subgroup factor. The error is then the interaction test's, under a common effect

    @property
    def words(self) -> str:
        changes = {
            f"{self.covariates} covariates": self.covariates != 3,
            f"{self.strata} strata": self.strata != 2,
            "{}:{}".format(*self.ratio): self.ratio != (1, 1),
            f"one-sided, {self.side}": bool(self.side),
            "margin": self.on_margin,
            f"{self.stages} stages, 3 doses": self.stages > 1,
            f"p = {self.p}": self.p is not None,
            "3 looks": self.looks,
            self.efficacy: bool(self.efficacy),
            f"{self.measured} measurements": bool(self.measured),
            f"{self.levels} levels": bool(self.levels),
        }
        return ", ".join([self.design, *(words for words, applies in changes.items() if applies)])

    @property
    def is_one_sided(self) -> bool:
        return bool(self.side) or self.stages > 1 or self.looks

    def spec(self) -> dict[str, Any]:
        method, doses = self.method, 3 if self.stages > 1 else 1
        measured = [f"x{number}" for number in range(1, max(self.covariates, 3))]
        covariates = ["s", *measured][: self.covariates]
        if "stratify" in method.model or method.in_platform:
            covariates = covariates[1:]
        effect = (-1 if self.side == "lower" else 1) * method.signal / math.sqrt(self.n)
        null, alternative = (-effect, 0) if self.on_margin else (0, effect)
        spec = method.keys | {
            "arms": ["control", "drug", "second", "third"][: doses + 1],
            "strata": ["s"] if method.in_platform else ["s", {"column": "site", "categorical": True}],
            "design": self._design(),
            "inference": {"variance": "corrected", "sides": 1 if self.is_one_sided else 2},
            "analyses": {
                "adjusted": {"working_model": method.model | {"covariates": covariates}},
                "unadjusted": {},
            },
            "simulation": {
                "n": self.n,
                "baseline": {"s": "bernoulli(0.5)", "site": f"floor(uniform(0, {self.strata // 2}))"}
                | dict.fromkeys(measured, "normal(0, 1)"),
                "response": {"eta": "effect + 0.7 * s + x1 + 0.5 * x2 + 0.5 * (floor(site / 2) * 2 < site)"}
                | method.response,
                "scenarios": {
                    "null": {"effect": [0] + [null] * doses},
                    "alternative": {"effect": [0] + [alternative] * doses},
                },
            },
        }
        if self.measured:
            spec["design"]["continuous"] = [{"column": name, "mean": 0, "sd": 1} for name in ("x1", "x2")]
        if self.measured == "skewed":  # with effects that bend, beyond what a square can follow
            spec["simulation"]["baseline"] |= {"x1": "exponential(1) - 1", "x2": "(gamma(4, 1) - 4) / 2"}
            spec["simulation"]["response"]["eta"] = "effect + 0.7 * s + 1.5 * log(x1 + 1.3) + abs(x2) - 0.8"
        if self.levels:
            spec["subgroups"] = ["level"]
            spec["simulation"]["baseline"]["level"] = f"floor(uniform(0, {self.levels}))"
        if self.side:
            is_time = spec["outcome"]["type"] == "time_to_event"
            better = {"higher": "longer", "lower": "shorter"}[self.side] if is_time else self.side
            spec["outcome"] = spec["outcome"] | {"better": better}
        if self.stages > 1:
            spec["stages"] = {"sizes": [self.n // self.stages] * self.stages}
        if self.stages > 1 and self.efficacy:
            spec["stages"] |= {"combination": "inverse_normal", "efficacy": self.efficacy, "keep": 2}
        if self.looks:
            unit, share = ("events", 0.15) if spec["outcome"]["type"] == "time_to_event" else ("patients", 0.25)
            spec["looks"] = {unit: [round(look * share * self.n) for look in (1, 2, 3)], "efficacy": self.efficacy}
            spec["simulation"]["entry"] = "uniform(0, 36)"
        return spec

    def _design(self) -> dict[str, Any]:
        if self.method.in_platform:
            return {"method": "platform", "probabilities": _WINDOWS}
        ratio = {"ratio": list(self.ratio)} if self.stages == 1 else {}
        return {"method": self.design, **ratio, **({"p": self.p} if self.p else {})}


def sections() -> Iterator[tuple[str, list[Cell]]]:
    main, sides = (ANCOVA, LOGISTIC, LOG_RANK), ("higher", "lower")
    designs = ("cr", "strpb", "ps", "hh")
    yield "Estimator by design", [Cell(method, design=design, strata=4) for method in METHODS for design in designs]
    yield "Platforms", [Cell(method, 120, "platform") for method in PLATFORM_METHODS]
    yield "Learners", [Cell(method, 200, "ps", strata=4) for method in LEARNERS]
    yield "Size", [Cell(method, n) for method in METHODS for n in (40, 400)] + [Cell(method, 2000) for method in main]
    yield (
        "Covariates",
        [Cell(method, n, covariates=count) for method in main for n, count in ((60, 0), (60, 10), (200, 10))]
        + [Cell(method, 200, covariates=10) for method in METHODS if method not in main]
        + [Cell(method, 60, covariates=10) for method in METHODS if method.name == "Net benefit"],
    )
    yield (
        "Strata and weak designs",
        [Cell(method, 200, design, strata=count) for method in main for design in designs[1:] for count in (20, 80)]
        + [Cell(method, 200, strata=40) for method in METHODS if method not in main]
        + [Cell(ANCOVA, 200, design, 0, 4, p=0.6) for design in ("biased_coin", "hh", "ps")]
        + [Cell(ANCOVA, 200, "urn", 0, 4)],
    )
    yield (
        "Unequal ratios",
        [Cell(method, 150, ratio=(1, 2), side=side) for method in METHODS for side in sides]
        + [Cell(LOG_RANK, 60, covariates=8, ratio=(1, 2), side=side) for side in sides],
    )
    yield (
        "Rare events and skewed outcomes",
        [
            cell
            for method in (RARE, RARE_DEATHS, SKEWED)
            for n in (150, 600)
            for cell in (Cell(method, n), *(Cell(method, n, ratio=(1, 2), side=side) for side in sides))
        ],
    )
    with_margins = (*main, RISK_RATIO, ODDS_RATIO)
    yield "Margins", [Cell(method, n, side="higher", on_margin=True) for method in with_margins for n in (100, 400)]
    yield (
        "Stages",
        [Cell(method, n, "ps", stages=2) for method in main for n in (200, 600)]
        + [Cell(method, 360, "ps", stages=3, efficacy="obrien_fleming") for method in main],
    )
    with_looks = [
        method for method in METHODS if method in main or method.name in ("Cox score", "Restricted mean", "DR-WLS")
    ]
    yield (
        "Looks",
        [
            Cell(method, 400, "ps", looks=True, efficacy=name)
            for method in with_looks
            for name in ("obrien_fleming", "pocock")
        ],
    )
    names = ("DR-WLS", "Restricted mean", "Rate ratio", "Net benefit")
    tested = (*with_margins, *(method for method in METHODS if method.name in names))
    yield (
        "Interaction tests",
        [
            cell
            for method in tested
            for cell in (
                Cell(method, 300, levels=3),
                Cell(method, 300, "cr", 0, levels=20),
                Cell(method, 300, ratio=(1, 2), levels=20),
            )
        ],
    )

    yield (
        "Visits",
        [Cell(method, n, design) for method in VISIT_METHODS for n, design in ((60, "strpb"), (150, "ps"))]
        + [Cell(method, 120, ratio=(1, 2), covariates=0) for method in VISIT_METHODS[::3]]
        + [Cell(MMRM, 240, "ps", stages=2)],
    )

    yield (
        "Named analyses",
        [
            cell
            for method in NAMED_METHODS
            for cell in (
                Cell(method, 40),
                Cell(method, 100, "ps", strata=4),
                Cell(method, 200, "ps", strata=4, ratio=(1, 2)),
                *(Cell(method, 150, ratio=(1, 2), side=side) for side in sides),
            )
        ]
        + [Cell(MANTEL_HAENSZEL, 300, strata=76)],
    )

    yield (
        "Balanced measurements",
        [
            cell
            for method in main
            for shape in ("normal", "skewed")
            for cell in (
                Cell(method, 400, "ps", 0, measured=shape),
                Cell(method, 100, "ps", 0, measured=shape),
                Cell(method, 100, "hh", 0, ratio=(1, 2), measured=shape),
                Cell(method, 200, "ps", 3, 20, measured=shape),
            )
        ],
    )
