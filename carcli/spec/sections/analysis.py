"""The sections of one analysis as written. `spec/resolution.py` turns them into a Plan."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from carcli import limits
from carcli.spec.catalog.declarations import OneOf
from carcli.spec.catalog.estimators import ESTIMATORS
from carcli.spec.catalog.outcome_types import OUTCOME_TYPES, measures_by_name
from carcli.spec.sections.assume import Assume
from carcli.spec.sections.data import Factors, Filter, Reading
from carcli.spec.sections.fields import WHOLE, Label, Labels, Section, Seed, aliases, one_or_more, shorthand
from carcli.spec.sections.looks import Looks

Variance = Literal["conventional", "robust", "corrected"]

VARIANCES: tuple[Variance, ...] = ("conventional", "robust", "corrected")

Structure = Literal["unstructured", "toeplitz", "ar1", "compound_symmetry"]
MeasureName = Annotated[str, OneOf(measures_by_name)]


def _one_event(given: object) -> object:
    if isinstance(given, list | tuple):
        raise ValueError(
            "must be a single value. To count several as the event, name a column that joins them, "
            "as in derive: {either: status == 1 or status == 2}, with event: 1."
        )
    return given


class Outcome(Section):
    column: Label | None = None
    """The column that holds the outcome, or the time."""
    type: Annotated[str, OneOf(OUTCOME_TYPES.keys)] | None = None
    """The kind of outcome."""
    event: Annotated[Label | None, BeforeValidator(_one_event)] = None
    """The value that means a response or an event. It is needed unless the column is 0/1 or true/false."""
    event_column: Label | None = None
    """time_to_event: the column that marks events."""
    censor_column: Label | None = None
    """time_to_event: the column that marks censoring, as ADaM's CNSR does: 0 is the event."""
    competing: Labels = ()
    """time_to_event: the values of `event_column` that are competing events, which prevent the event."""
    unit: Literal["days", "weeks", "months", "years"] | None = None
    """time_to_event: the unit of the times and of the horizon, for sentences and axes. It converts nothing."""
    exposure: Label | None = None
    """count: the column with each patient's time at risk. The estimand is then a rate."""
    levels: Labels = ()
    """ordinal: the outcome's values, worst first. They are needed unless the column holds numbers."""
    better: Literal["higher", "lower", "longer", "shorter"] | None = None
    """The direction of benefit: longer or shorter for a time. A one-sided test assumes higher or longer."""
    at: Label | None = None
    """With `data.visit`: the visit that is analysed; the last by default."""
    earlier: Annotated[Labels, Field(max_length=limits.VISITS - 1)] = ()
    """With one row for each patient, and in a simulation: the columns of the earlier visits, in order."""
    where: Filter = {}
    """The rows of long data that hold this outcome, as in {PARAMCD: SYSBP}. It needs `data.id`."""


class Tuning(Section):
    """The hyperparameters of a learner. Each has its own defaults, and refuses the keys that it does not use."""

    trees: Annotated[int, Field(ge=1, le=10_000), WHOLE] | None = None
    """gradient_boosting, random_forest: the number of trees. Boosting may stop early, judged on a held-out tenth."""
    depth: Annotated[int, Field(ge=1, le=100), WHOLE] | None = None
    """gradient_boosting: the depth of a tree."""
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    """gradient_boosting: the shrinkage, by which each tree's prediction is multiplied."""
    leaf_size: Annotated[int, Field(ge=1, le=100_000), WHOLE] | None = None
    """gradient_boosting, random_forest: the fewest patients in a leaf."""
    column_share: Annotated[float, Field(gt=0, le=1)] | None = None
    """random_forest: the proportion of the columns that each split chooses from."""
    penalties: Annotated[int, Field(ge=2, le=1_000), WHOLE] | None = None
    """lasso: how many penalties are compared, by cross-validation within the training folds."""


LEARNERS = {  # with their defaults
    "gradient_boosting": Tuning(trees=300, depth=3, learning_rate=0.1, leaf_size=10),
    "random_forest": Tuning(trees=100, leaf_size=5, column_share=0.5),
    "lasso": Tuning(penalties=25),
}
POST_STRATUM = "post_stratum"  # as a platform's covariate, it stands for each comparison's own post-strata


class WorkingModel(Section):
    covariates: Annotated[Labels, Field(max_length=limits.MODEL_COLUMNS)] = ()
    """Column names, or a:b for a product. Text columns are categorical. In a platform, also `post_stratum`."""
    shared: Annotated[Labels, Field(max_length=limits.MODEL_COLUMNS)] = ()
    """Covariates that have one slope for all visits. Those in `covariates` have a slope for each visit."""
    covariance: Annotated[tuple[Structure, ...], Field(min_length=1), one_or_more(Structure)] = ("unstructured",)
    """mmrm, conditional_mean: the covariance structure, unstructured by default. A list is tried in turn."""
    categorical: Labels = ()
    """Numeric columns to treat as categories."""
    family: Literal["gaussian", "binomial", "poisson", "negative_binomial", "gamma"] | None = None
    """The GLM family. By default it is gaussian, binomial or poisson, to suit the outcome."""
    link: Literal["identity", "log", "logit", "probit", "cloglog"] | None = None
    """The GLM link. By default it is the canonical one, or log for gamma and negative_binomial."""
    by_arm: bool = False
    """Whether each arm has its own slopes, as with treatment-by-covariate interactions."""
    stratify: Labels = ()
    """Columns whose combinations have their own baseline hazards or, for mantel_haenszel, their own tables."""
    ties: Literal["efron", "breslow"] = "efron"
    """cox: how tied events are handled."""
    learner: Literal["glm", "gradient_boosting", "random_forest", "lasso"] = "glm"
    """How the outcome is predicted. Any learner but glm is cross-fitted, and needs carcli's `ml` extra."""
    folds: Annotated[int, Field(ge=2, le=100), WHOLE] = 5
    """The number of folds for cross-fitting, in which a learner predicts each fold from the others."""
    seed: Seed = 0
    """The seed of a learner and of its folds."""
    tuning: Tuning = Tuning()
    """The learner's hyperparameters."""
    calibrate: Literal["joint"] | None = None
    """Refit linearly on every arm's predictions and the strata, so a poor model does no harm in large samples."""


class Estimand(Section):
    measure: Annotated[
        MeasureName | None,
        BeforeValidator(
            aliases(ate="difference", logrr="log_risk_ratio", lor="log_odds_ratio"),
            json_schema_input_type=MeasureName | Literal["ate", "logrr", "lor"],
        ),
    ] = None
    """The effect measure: by default difference, log_hazard_ratio, log_rate_ratio or net_benefit, by outcome."""
    horizon: Annotated[float, Field(gt=0)] | None = None
    """The time at which survival is compared, or up to which the restricted mean survival time is taken."""


Shifts = Annotated[
    tuple[Annotated[float, Field(ge=-1e100, le=1e100)], ...], Field(min_length=1, max_length=101), one_or_more(float)
]


class Missing(Section):
    outcome: Literal["error", "drop", "failure"] = "error"
    """How to treat a missing outcome. failure imputes a binary one as the worse. Some estimators need no setting."""
    covariates: Literal["error", "impute"] = "error"
    """How to treat a missing covariate. impute uses the median or the mode over all arms."""
    model_covariates: Annotated[Labels, Field(max_length=limits.MODEL_COLUMNS)] | None = None
    """The covariates of the missingness (dr_wls) or censoring (aipcw) model; the working model's by default."""
    assume: Literal["mar", "jump_to_reference", "copy_reference", "copy_increments"] = "mar"
    """conditional_mean: the assumption under which outcomes after an intercurrent event are imputed."""
    first_visit_after: Label | None = Field(default=None, alias="from")
    """The column with each patient's first visit after an intercurrent event; by default, after the last seen."""
    discard: bool = False
    """Whether to set aside the outcomes that were observed from the visit in `missing.from` on."""
    shifts: dict[Label, Shifts] = {}
    """conditional_mean: the deltas of a tipping-point analysis, added in turn to each arm's imputed outcomes."""


def _pmf_choice(given: Any) -> Any:
    if isinstance(given, str) and given not in ("empirical", "independent"):
        raise ValueError(f'must be empirical, independent or {{path: FILE}}, not "{given}".')
    return given


class BootstrapSettings(Section):
    replicates: Annotated[int, Field(ge=10, le=limits.RESAMPLES), WHOLE] = 2000
    """How many trials are allocated to estimate the imbalance covariance."""
    pmf: Annotated[Reading | Literal["empirical", "independent"], BeforeValidator(_pmf_choice)] = "empirical"
    """Where strata are drawn from: the trial's patients, the product of their margins, or a larger sample."""
    seed: Seed = 0
    """The seed of the bootstrap and of the re-randomization test."""


class Inference(Section):
    sides: Annotated[Literal[1, 2], WHOLE] | None = None
    """Whether tests are one-sided or two-sided. The default is 2, or 1 in a trial with stages or looks."""
    alpha: Annotated[float, Field(ge=1e-12, lt=0.5)] | None = None
    """The significance level. By default it is 0.05 when two-sided and 0.025 when one-sided."""
    margin: Annotated[float, Field(ge=-1e100, le=1e100)] = 0
    """The null value, on the estimand's scale: a difference of 10 points is 0.1, and a ratio is its logarithm."""
    margin_ratio: Annotated[float, Field(ge=1e-9, le=1e9)] | None = None
    """The null value of a ratio, as a ratio such as 1.3. It stands in place of `margin`."""
    variance: Variance = "robust"
    """The variance estimator on which the decision rests. Choose `corrected` in a new analysis plan."""
    exact: bool = False
    """binary: whether the decision rests on Fisher's exact test."""
    bootstrap: BootstrapSettings = BootstrapSettings()
    """The bootstrap of the imbalance covariance."""
    rerandomizations: Annotated[int, Field(ge=0, le=limits.RESAMPLES), WHOLE] = 0
    """How many allocations the re-randomization test draws; 0 for no test."""


class Platform(Section):
    comparisons: Annotated[tuple[tuple[Label, Label], ...], Field(max_length=limits.ARMS)] = ()
    """The comparisons, as pairs [arm, reference]. By default each arm is compared with the control."""
    population: Literal["pairwise", "common"] = "pairwise"
    """The target population: those eligible for both arms of a comparison, or for every arm that is compared."""
    post_strata: Labels = ()
    """The columns whose combinations are the post-strata. By default, the distinct pairs of probabilities."""
    calibrate: bool = False
    """aipw, saipw: shift the predictions by each post-stratum's mean residual."""
    substudies: Labels = ()
    """The only sub-studies whose outcomes are used. `own` means those that hold both arms of a comparison."""


class Analysis(Section):
    outcome: Outcome = Outcome()
    """What is measured."""
    working_model: WorkingModel = WorkingModel()
    """The model that is used for covariate adjustment. It need not be correctly specified."""
    estimand: Annotated[Estimand, shorthand("measure", Estimand)] = Estimand()
    """The effect to estimate."""
    estimator: Annotated[str, OneOf(ESTIMATORS.keys)] | None = None
    """The estimator. By default it is the first that suits the estimand, or saipw in a platform trial."""
    missing: Missing = Missing()
    """How missing values are handled."""
    subset: Filter = {}
    """The patients who are analysed: a value or a list for each column. The others still count as randomized."""
    subgroups: Factors = ()
    """Baseline columns within whose levels the effect is also estimated. They take the keys of `strata`."""
    inference: Inference = Inference()
    """How hypotheses are tested and confidence intervals are formed."""
    platform: Platform = Platform()
    """Choices for the analysis of a platform trial."""
    looks: Looks | None = None
    """Interim looks at one cohort of two arms, as its data accumulate."""
    assume: Assume | None = None
    """What `carcli size` assumes. Lists have a value for each arm."""
