"""The spec as written. `plan.py` and `design.py` fill in the defaults that depend on other keys."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carcli import limits
from carcli.spec.dates import parse_date
from carcli.spec.fields import (
    WHOLE,
    Expression,
    KeyProblem,
    Label,
    Labels,
    Scalar,
    Section,
    aliases,
    one_or_more,
    shorthand,
)

Method = Literal["cr", "strpb", "ps", "hh", "biased_coin", "urn", "platform"]
Variance = Literal["conventional", "robust", "corrected"]
VARIANCES: tuple[Variance, ...] = ("conventional", "robust", "corrected")
Measure = Literal[
    "difference", "log_risk_ratio", "log_odds_ratio", "log_hazard_ratio", "rmst_difference", "survival_difference"
]
Estimator = Literal[
    "standardized", "dr_wls", "logrank", "cox_score", "kaplan_meier",
    "naive", "ipw", "sipw", "aipw", "saipw", "post_stratified", "adjusted_post_stratified",
]  # fmt: skip

Weight = Annotated[float, Field(ge=0, le=1e9)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Seed = Annotated[int, Field(ge=0, lt=2**256), WHOLE]
Patients = Annotated[int, Field(ge=4, le=limits.SIMULATED_PATIENTS), WHOLE]
Filter = dict[Label, Annotated[Labels, Field(min_length=1)]]


def _one_character(given: str) -> str:
    character = "\t" if given in ("tab", "\\t") else given
    if len(character) != 1 or character in '"\r\n\0':
        raise ValueError('must be one character, such as ";", or the word tab.')
    return character


class Reading(Section):
    """How to read a data file. Whatever is left out is detected."""

    path: Label | None = None
    """The data file, relative to the spec."""
    sheet: Label | None = None
    """The worksheet of a workbook."""
    encoding: Label | None = None
    """The text encoding, such as utf-8 or cp1252."""
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    """The character between fields, or tab."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    missing_values: Annotated[tuple[Literal[""] | Label, ...], one_or_more(Scalar)] | None = None
    """What marks a missing value, in place of the usual markers. A blank cell always does."""
    date_order: Literal["dmy", "mdy"] | None = None
    """How to read a date such as 03/04/2022."""
    case_sensitive: bool = False
    """Whether labels that differ only in case are different labels."""


class Join(Reading):
    path: Label
    """The file whose other columns are added."""
    by: Annotated[Labels, Field(min_length=1)]
    """The column or columns that identify a patient in both files."""


class Data(Reading):
    arm: Label = "arm"
    """The column that holds the arm."""
    id: Label | None = None
    """The column that identifies a patient. It must be unique after `where`."""
    order: Label | None = None
    """A number or date column that gives the order of enrollment. Without it, row order does."""
    substudy: Label = "substudy"
    """The column that holds the sub-study, in a platform trial that has them."""
    join: Join | None = None
    """A second file with more columns for the same patients."""
    where: Filter = {}
    """The rows that make up the trial: a value or a list for each column."""


class Stratum(Section):
    column: Label
    """The column to stratify by."""
    cuts: Annotated[Labels, Field(max_length=limits.CUTS)] = ()
    """Increasing numbers or dates at which to cut the column. A value equal to a cut goes up."""
    levels: Labels = ()
    """The allowed values. With `cuts`, the names of the intervals."""
    categorical: bool = False
    """Declares that the column's many numbers are codes, such as site numbers, and not a measurement."""

    @property
    def cuts_are_dates(self) -> bool:
        return bool(self.cuts) and _number(self.cuts[0]) is None

    @property
    def cut_points(self) -> list[float]:
        points = map(parse_date if self.cuts_are_dates else _number, self.cuts)
        return [point for point in points if point is not None]

    @model_validator(mode="after")
    def _check_cuts(self) -> Self:
        points = self.cut_points
        if len(points) < len(self.cuts):
            raise KeyProblem("cuts", "must be all numbers, or all dates such as 2022-01-14.")
        if points != sorted(set(points)):
            raise KeyProblem("cuts", "must increase.")
        if self.cuts and self.levels and len(self.levels) != len(points) + 1:
            raise KeyProblem("levels", f"must name the {len(points) + 1} intervals that the cuts make.")
        return self


def _number(text: str) -> float | None:
    try:
        return float(text) if abs(float(text)) < float("inf") else None
    except ValueError:
        return None


class Weights(Section):
    overall: Weight | None = None
    """hh: the weight of the overall imbalance; 0.2 by default."""
    stratum: Weight | None = None
    """hh: the weight of the imbalance in the patient's stratum; 0.3 by default."""
    margins: Annotated[tuple[Weight, ...], one_or_more(float)] | None = None
    """ps, hh: one weight for each factor. By default they share 1 (ps) or 0.5 (hh) equally."""


class Urn(Section):
    initial: Annotated[int, Field(ge=0, le=10_000), WHOLE] = 1
    """The balls of each arm at the start."""
    added: Annotated[int, Field(ge=1, le=10_000), WHOLE] = 1
    """The balls of every other arm added after a draw."""


def _equal_shares(given: Any) -> Any:
    return {str(arm): 1 for arm in given} if isinstance(given, list | tuple) else given


def _split_ratio(given: Any) -> Any:
    return given.split(":") if isinstance(given, str) else given


SubStudy = Annotated[
    dict[Label, Positive],
    Field(min_length=1),
    BeforeValidator(_equal_shares, json_schema_input_type=list[Scalar] | dict[str, float]),
]
Ratio = Annotated[tuple[Positive, ...], BeforeValidator(_split_ratio, json_schema_input_type=list[float] | str)]
BlockSize = Annotated[int, Field(ge=2, le=limits.BLOCK_SIZE), WHOLE]


class Design(Section):
    name: Label | None = None
    """The design's name in a simulation; its method by default."""
    method: Method | None = None
    """How patients are allocated."""
    ratio: Ratio | None = None
    """The allocation ratio, one number for each arm; equal by default."""
    block_sizes: Annotated[tuple[BlockSize, ...], Field(min_length=1, max_length=20), one_or_more(int)] | None = None
    """strpb: twice the sum of the ratio by default. With several, each block's size is drawn at random."""
    p: Annotated[float, Field(gt=0, le=1)] = 0.85
    """ps, hh, biased_coin: the chance of the arm that balances best."""
    weights: Weights = Weights()
    """ps, hh: what each kind of imbalance counts for."""
    urn: Urn = Urn()
    """urn: Wei's urn."""
    probabilities: Label | tuple[dict[Label, Label], ...] | None = None
    """platform: a file or inline rows, with a column for each stratum and for each arm or sub-study."""
    substudies: dict[Label, SubStudy] = {}
    """platform: the arms of each sub-study, as a list or with their ratio."""
    propensity: Literal["known", "estimated"] = "known"
    """platform: whether weights use the table's probabilities or each stratum's observed shares."""


class Outcome(Section):
    column: Label | None = None
    """The column that holds the outcome, or the time."""
    type: Literal["continuous", "binary", "count", "time_to_event"] | None = None
    """The kind of outcome."""
    event: Label | None = None
    """The value that means a response or an event. It is needed unless the column is 0/1 or true/false."""
    event_column: Label | None = None
    """time_to_event: the column that marks events."""
    censor_column: Label | None = None
    """time_to_event: the column that marks censoring, as ADaM's CNSR does: 0 is the event."""
    better: Literal["higher", "lower", "longer", "shorter"] | None = None
    """Which way is good: longer or shorter for a time to event. A one-sided test takes higher or longer by default."""


class WorkingModel(Section):
    covariates: Annotated[Labels, Field(max_length=limits.MODEL_COLUMNS)] = ()
    """Column names, or a:b for a product. Text columns are categorical."""
    categorical: Labels = ()
    """Numeric columns to treat as categories."""
    family: Literal["gaussian", "binomial", "poisson", "negative_binomial", "gamma"] | None = None
    """By default gaussian, binomial or poisson, to suit the outcome."""
    link: Literal["identity", "log", "logit", "probit", "cloglog"] | None = None
    """By default the canonical link, and log for gamma and negative_binomial."""
    by_arm: bool = False
    """Whether each arm has its own slopes."""
    stratify: Labels = ()
    """logrank, cox_score: the columns whose combinations have their own baseline hazards."""


class Estimand(Section):
    measure: Annotated[
        Measure | None,
        BeforeValidator(
            aliases(ate="difference", logrr="log_risk_ratio", lor="log_odds_ratio"),
            json_schema_input_type=Measure | Literal["ate", "logrr", "lor"],
        ),
    ] = None
    """By default difference, or log_hazard_ratio for a time to event."""
    horizon: Annotated[float, Field(gt=0)] | None = None
    """The time at which survival, or up to which the restricted mean, is compared."""


class Missing(Section):
    outcome: Literal["error", "drop"] = "error"
    """What to do with a missing outcome. dr_wls needs no setting."""
    covariates: Literal["error", "impute"] = "error"
    """What to do with a missing covariate. impute uses the median or mode over all arms."""
    model_covariates: Annotated[Labels, Field(max_length=limits.MODEL_COLUMNS)] | None = None
    """dr_wls: the covariates of the model for being observed; the working model's by default."""


def _pmf_choice(given: Any) -> Any:
    if isinstance(given, str) and given not in ("empirical", "independent"):
        raise ValueError(f'must be empirical, independent or {{path: FILE}}, not "{given}".')
    return given


class Bootstrap(Section):
    replicates: Annotated[int, Field(ge=10, le=limits.RESAMPLES), WHOLE] = 2000
    """How many trials are allocated to estimate the imbalance covariance."""
    pmf: Annotated[Reading | Literal["empirical", "independent"], BeforeValidator(_pmf_choice)] = "empirical"
    """Where strata are drawn from: the trial's patients, the product of their margins, or a larger sample."""
    seed: Seed = 0
    """The seed of the bootstrap and of the re-randomization test."""


class Inference(Section):
    sides: Annotated[Literal[1, 2], WHOLE] | None = None
    """2 by default. Trials with stages are always one-sided."""
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] | None = None
    """0.05 when two-sided and 0.025 when one-sided."""
    margin: Annotated[float, Field(ge=-1e100, le=1e100)] = 0
    """The null value, on the estimand's scale: a difference of 10 points is 0.1, and a ratio is its logarithm."""
    margin_ratio: Annotated[float, Field(ge=1e-9, le=1e9)] | None = None
    """The null value of a ratio, as a ratio such as 1.3. It stands in place of `margin`."""
    variance: Variance = "robust"
    """The variance that decides."""
    bootstrap: Bootstrap = Bootstrap()
    """The bootstrap of the imbalance covariance."""
    rerandomizations: Annotated[int, Field(ge=0, le=limits.RESAMPLES), WHOLE] = 0
    """How many allocations the re-randomization test draws; 0 for no test."""


class Platform(Section):
    comparisons: Annotated[tuple[tuple[Label, Label], ...], Field(max_length=limits.ARMS)] = ()
    """Pairs [arm, reference]. By default each arm is compared with the control."""
    post_strata: Labels = ()
    """The columns whose combinations are the post-strata. By default, the distinct pairs of probabilities."""
    calibrate: bool = False
    """aipw, saipw: shift the predictions by each post-stratum's mean residual."""
    substudies: Labels = ()
    """Use outcomes from these sub-studies only, or with `own` from those that hold both arms."""


class Analysis(Section):
    outcome: Outcome = Outcome()
    """What is measured."""
    working_model: WorkingModel = WorkingModel()
    """The model used for adjustment. It need not be right."""
    estimand: Annotated[Estimand, shorthand("measure", Estimand)] = Estimand()
    """The effect to estimate."""
    estimator: Estimator | None = None
    """By default standardized; logrank or kaplan_meier for a time to event; saipw for a platform."""
    missing: Missing = Missing()
    """How missing values are handled."""
    subset: Filter = {}
    """Who is analysed. The others still count as randomized."""
    inference: Inference = Inference()
    """Tests and intervals."""
    platform: Platform = Platform()
    """Choices for the analysis of a platform trial."""


class Stages(Section):
    column: Label = "stage"
    """The column that holds 1 or 2."""
    sizes: tuple[Patients, Patients] | None = None
    """The planned number of patients in each stage."""
    select: Literal["max_z", "max_estimate"] = "max_z"
    """How arms are ranked at the interim."""
    keep: Annotated[int, Field(ge=1), WHOLE] = 1
    """How many experimental arms go on."""
    futility: Annotated[float, Field(gt=0, le=1)] | None = None
    """Stop if the stage 1 p-value is above this. It is non-binding."""
    intersection: Literal["dunnett", "simes", "bonferroni"] = "dunnett"
    """The test of an intersection of hypotheses."""
    combination: Literal["fisher", "inverse_normal"] = "fisher"
    """How the two stages' p-values are combined."""
    weights: tuple[Positive, Positive] | None = None
    """inverse_normal: scaled so that their squares sum to 1. By default the square roots of the planned shares."""


Parameter = Annotated[float, Field(ge=-1e100, le=1e100)]
Designs = Annotated[tuple[Annotated[Design, shorthand("method", Design)], ...], one_or_more(str | Design)]


class Simulation(Section):
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES), WHOLE] = 10_000
    """How many trials are simulated for each scenario, design and size."""
    seed: Seed = 1
    """The only source of randomness."""
    n: Annotated[tuple[Patients, ...], one_or_more(int)] = ()
    """One or more trial sizes. With stages, totals that are split as `stages.sizes` is."""
    designs: Designs = ()
    """The designs to compare; `design` by default."""
    baseline_from: Label | None = None
    """A data file whose rows are resampled."""
    baseline: dict[Label, Expression] = {}
    """Columns drawn in order, before allocation."""
    response: dict[Label, Expression] = {}
    """Columns drawn in order, after allocation."""
    scenarios: dict[Label, dict[Label, Parameter | tuple[Parameter, ...]] | None] = {}
    """Named sets of parameters. A list has one value for each arm; a number is a constant."""
    truth: dict[Label, Expression] = {}
    """Columns to replace when true values are computed, so that nothing is lost or censored."""
    imbalance_covariance: Literal["once", "each_replicate"] = "once"
    """Whether the bootstrap runs once for each design and size, or in every trial."""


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
    strata: Annotated[
        tuple[Annotated[Stratum, shorthand("column", Stratum)], ...],
        Field(max_length=limits.STRATIFICATION_FACTORS),
        one_or_more(str | Stratum),
    ] = ()
    """The factors that the randomization balances."""
    design: Annotated[Design, shorthand("method", Design)] = Design()
    """The randomization."""
    ledger: Label | None = None
    """The trial's ledger, relative to the spec. `enroll` then needs no `--ledger`, and refuses any other file."""
    stages: Stages | None = None
    """Makes the trial a seamless phase II/III trial."""
    analyses: dict[Label, Analysis | None] = {}
    """Named analyses, each overriding the keys above one by one."""
    simulation: Simulation | None = None
    """The model that `carcli simulate` draws from."""

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if len(self.arms) == 1:
            raise KeyProblem("arms", "needs at least two, the control first, as in [placebo, active].")
        if len({stratum.column.casefold() for stratum in self.strata}) < len(self.strata):
            raise KeyProblem("strata", "lists a column twice. Keep one.")
        return self
