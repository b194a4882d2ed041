"""Each estimator, declared once. Validation, `build_sample`, the wording and the schema consult this."""

from dataclasses import dataclass
from typing import Literal

from carcli.spec.catalog.declarations import Implementation

MEANS = ("difference", "log_risk_ratio", "log_odds_ratio")  # the estimands that compare the arms' means
AT_HORIZON = ("rmst_difference", "survival_difference")


@dataclass(frozen=True)
class Estimator:
    """An estimator's function, what it accepts, and the words that describe it in a report."""

    name: str
    function: Implementation  # (sample, plan, solver) -> Estimate
    words: str  # completes "It is estimated by ..."
    measures: tuple[str, ...] = MEANS
    outcomes: tuple[str, ...] = ("continuous", "binary", "count", "time_to_event")
    # What it takes from a comparison's population, to allow for propensities that differ between patients: the weights,
    # the post-strata as its strata, or the post-strata as covariates. Declaring one lets it run in a platform.
    takes: Literal["weights", "strata", "covariates"] | None = None
    only_in_platform: bool = False  # it is not offered in an ordinary trial, which has `standardized` for its purpose
    adjusts: bool = True  # it reads working_model.covariates
    accepts_missing_outcomes: bool = False  # patients without an outcome stay in the analysis
    uses_visits: bool = False  # it reads every visit's outcome, working_model.shared and working_model.covariance
    imputes: bool = False  # it reads missing.assume and missing.shifts
    model_variance: str = ""  # a sentence for the methods section, if `conventional` is not the sandwich
    models_missingness: bool = False  # it reads missing.model_covariates
    stratifies: bool = False  # it reads working_model.stratify
    calibrates: bool = False  # it reads platform.calibrate
    takes_learner: bool = False  # it needs only a working model's predictions, and not its coefficients
    calibrates_jointly: bool = False  # it reads working_model.calibrate
    needs_canonical_link: bool = False
    gives_effect: bool = True  # otherwise it is only a test
    is_conditional: bool = False  # its effect is a coefficient, common to all values of the covariates and strata
    stratifies_by_design: bool = False  # unless working_model.stratify is given
    reads_ties: bool = False
    test_name: str = ""  # of its score test, if it has one
    test_key: str = ""  # that test's name in the results, if it is not the estimator's
    score_decides: bool = True  # otherwise the score test only stands in where the effect is infinite
    words_unadjusted: str = ""  # a whole sentence, in place of the usual one when there are no covariates
    steps: str = ""  # sentences for the methods section: how the covariates are used
    assumption: str = ""  # a sentence for the methods section; {predictors} are the missingness model's
    assumption_unadjusted: str = ""  # in its place, when neither model has covariates
    reference: str = ""  # a source beyond the main papers, cited when there are covariates

    def suits_design(self, is_platform: bool) -> bool:
        """Whether it may be used in a platform or, if `is_platform` is false, in an ordinary trial."""
        if is_platform:
            return self.takes is not None or self.only_in_platform
        return not self.only_in_platform


_STANDARDIZING = (
    "Every patient's outcome is predicted under every arm, and an arm's mean is the mean of its predictions plus that "
    "of its residuals. The effect compares those means: it is marginal, and is not the model's coefficient."
)
_REPEATED = (
    "The model has an intercept for each arm at each visit, and is fitted by restricted maximum likelihood with "
    "{covariance}."
)
_MODEL_BASED = "Standard errors are the model's own. They rely on it, and treat assignments as independent."


def _weighting(
    name: str, words: str, takes: Literal["weights", "strata"] | None, *, adjusts: bool = False
) -> Estimator:
    """Describes one of Qian et al.'s estimators, whose function has the same name."""
    return Estimator(
        name,
        f"carcli.estimation.means.weighted:{name}",
        words,
        takes=takes,
        only_in_platform=True,
        adjusts=adjusts,
        calibrates=adjusts and takes == "weights",
        takes_learner=adjusts,
        calibrates_jointly=adjusts,
        steps="Each arm's predictions are averaged over the population, and its weighted residuals are added.",
    )


_BUILT_IN = (
    Estimator(
        "standardized",
        "carcli.estimation.means.standardized:standardized",
        "standardization over a working model",
        takes_learner=True,
        calibrates_jointly=True,
        steps=_STANDARDIZING,
        words_unadjusted="It is estimated from the arms' own means, without covariates.",
    ),
    Estimator(
        "dr_wls",
        "carcli.estimation.means.dr_wls:dr_wls",
        "doubly robust weighted least squares",
        accepts_missing_outcomes=True,
        models_missingness=True,
        needs_canonical_link=True,
        steps="The working model is fitted with weights of one over the chance of being observed, and its predictions "
        "under each arm are averaged over all patients.",
        assumption="Outcomes are assumed missing at random, and being observed is modelled by logistic regression on "
        "{predictors}.",
        words_unadjusted="It is estimated from each arm's observed outcomes, since neither model has covariates.",
        assumption_unadjusted="Outcomes are assumed missing completely at random within each arm.",
    ),
    Estimator(
        "mmrm",
        "carcli.estimation.visits.mmrm:mmrm",
        "a mixed model for repeated measures",
        ("difference",),
        ("continuous",),
        accepts_missing_outcomes=True,
        uses_visits=True,
        model_variance="Standard errors are the model's, with Kenward and Roger's linear correction and degrees of "
        "freedom. They treat assignments as independent.",
        assumption=f"{_REPEATED} An arm's mean is its prediction averaged over all patients. Outcomes are assumed "
        "missing at random.",
        reference="Wang and Du. Improving the mixed model for repeated measures to robustly increase precision in "
        "randomized trials.",
    ),
    Estimator(
        "conditional_mean",
        "carcli.estimation.visits.conditional_mean:conditional_mean",
        "conditional mean imputation",
        ("difference",),
        ("continuous",),
        accepts_missing_outcomes=True,
        uses_visits=True,
        imputes=True,
        model_variance="Standard errors treat assignments as independent.",
        assumption=f"{_REPEATED} Each missing outcome is replaced by its mean given those observed, and the completed "
        "visit is analysed by a linear model. The variance is the jackknife's over all those steps, or its "
        "linearization. It is the frequentist one, which under a reference-based assumption is smaller than Rubin's.",
        reference="Wolbers, Noci, Delmar, Gower-Page, Yiu and Bartlett. Standard and reference-based conditional mean "
        "imputation.",
    ),
    Estimator(
        "logrank",
        "carcli.estimation.survival.logrank:logrank",
        "the log-rank score",
        ("log_hazard_ratio",),
        stratifies=True,
        test_name="Log-rank",
        steps="The score residuals are regressed on the covariates in each arm, and the part that they explain is "
        "taken off the score. The hazard ratio is not conditional on them, as a Cox model's would be.",
        reference="Ye, Shao and Yi. Covariate-adjusted log-rank test: guaranteed efficiency gain and universal "
        "applicability.",
    ),
    Estimator(
        "cox_score",
        "carcli.estimation.survival.cox_score:cox_score",
        "Lin and Wei's robust Cox score test, which gives no estimate",
        ("log_hazard_ratio",),
        stratifies=True,
        gives_effect=False,
        test_name="Cox score",
        steps="The arm's score is taken at a Cox model that has the covariates alone.",
    ),
    Estimator(
        "kaplan_meier",
        "carcli.estimation.survival.kaplan_meier:kaplan_meier",
        "{curve}",
        (*AT_HORIZON, "incidence_difference"),
        steps="Each patient's jackknife pseudo-value is standardized, by a linear model in each arm.",
    ),
    Estimator(
        "aipcw",
        "carcli.estimation.survival.aipcw:aipcw",
        "augmented inverse probability of censoring weighting",
        AT_HORIZON,
        models_missingness=True,
        calibrates_jointly=True,
        assumption="Censoring is assumed independent of the event given {predictors}. Each arm has a Cox model for the "
        "event and one for censoring, and the estimate is consistent if either is right.",
        words_unadjusted="It is estimated by inverse probability of censoring weighting, without covariates.",
        assumption_unadjusted="Censoring is assumed independent of the event within each arm.",
        reference="van der Laan and Robins. Unified methods for censored longitudinal data and causality.",
    ),
    Estimator(
        "rates",
        "carcli.estimation.means.rates:rates",
        "standardizing the mean count and the mean exposure",
        ("log_rate_ratio", "rate_difference"),
        takes_learner=True,
        calibrates_jointly=True,
        steps="The count is predicted by the working model, without an offset, and the exposure by a linear model on "
        "the same covariates. Each is averaged over all patients under each arm, and an arm's rate is their ratio. "
        "So the effect is marginal, and differs from the coefficient of a regression with an offset.",
        words_unadjusted="It is estimated from each arm's total count over its total exposure, without covariates.",
    ),
    Estimator(
        "ranks",
        "carcli.estimation.means.ranks:ranks",
        "each patient's placement among the other arm",
        ("net_benefit", "log_win_odds"),
        ("ordinal",),
        takes_learner=True,
        calibrates_jointly=True,
        steps="The placements are standardized, with a model in each arm.",
        words_unadjusted="It is estimated from all pairs of patients, as in Brunner and Munzel's test.",
    ),
    Estimator(
        "cox",
        "carcli.estimation.coefficients.cox:cox",
        "a Cox model",
        ("log_hazard_ratio",),
        stratifies=True,
        is_conditional=True,
        reads_ties=True,
        test_name="Score",
        test_key="score",
        score_decides=False,
        model_variance=_MODEL_BASED,
        steps="The effects are the arms' coefficients in one model for all arms.",
    ),
    Estimator(
        "regression",
        "carcli.estimation.coefficients.regression:regression",
        "{regression} regression",
        (*MEANS, "log_rate_ratio"),
        ("continuous", "binary", "count", "ordinal"),
        is_conditional=True,
        test_name="Score",
        test_key="score",
        score_decides=False,
        model_variance=_MODEL_BASED,
        steps="The effects are the arms' coefficients in one model for all arms.",
    ),
    Estimator(
        "mantel_haenszel",
        "carcli.estimation.coefficients.mantel_haenszel:mantel_haenszel",
        "Mantel and Haenszel's method",
        outcomes=("binary",),
        adjusts=False,
        stratifies=True,
        stratifies_by_design=True,
        is_conditional=True,
        test_name="CMH",
        test_key="cmh",
        model_variance="Standard errors are Sato's for a difference, Greenland and Robins's for a risk ratio, and "
        "Robins, Breslow and Greenland's for an odds ratio. They treat assignments as independent.",
        assumption="Each arm is compared with the control on those two arms' patients. The Cochran-Mantel-Haenszel "
        "test has no continuity correction.",
    ),
    _weighting("saipw", "stabilized augmented inverse probability weighting", "weights", adjusts=True),
    _weighting("aipw", "augmented inverse probability weighting", "weights", adjusts=True),
    _weighting("sipw", "stabilized inverse probability weighting", "weights"),
    _weighting("ipw", "inverse probability weighting", "weights"),
    _weighting("post_stratified", "post-stratification", "strata"),
    _weighting("adjusted_post_stratified", "covariate-adjusted post-stratification", "strata", adjusts=True),
    _weighting("naive", "the naive comparison of means, which is biased", None),
)
ESTIMATORS = {estimator.name: estimator for estimator in _BUILT_IN}


def declare(estimator: Estimator) -> None:
    """Adds an estimator to the catalogue, after those that are there."""
    ESTIMATORS[estimator.name] = estimator


def suited_to(measure: str, is_platform: bool, outcome_type: str) -> list[Estimator]:
    """Lists the estimators of this estimand, for this kind of design and type of outcome. The first is the default."""
    return [
        estimator
        for estimator in ESTIMATORS.values()
        if measure in estimator.measures and estimator.suits_design(is_platform) and outcome_type in estimator.outcomes
    ]
