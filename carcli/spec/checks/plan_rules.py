"""The combinations of keys that are refused within one analysis. An error's key is relative to that analysis."""

from collections.abc import Callable
from importlib.util import find_spec

from carcli.errors import SpecError, listed, quoted
from carcli.spec.catalog.estimators import ESTIMATORS, Estimator
from carcli.spec.expressions.syntax import ancestors
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import POST_STRATUM, Platform
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key

CANONICAL = (("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log"))

NO_LEARNERS = (
    'needs scikit-learn. Install carcli with its ml extra, as in pip install ".[ml]", or pip install scikit-learn.'
)


def check_trial(spec: Spec, is_platform: bool) -> None:
    """Refuses data.where on a platform's sub-study, which would leave its probabilities wrong."""
    if is_platform and label_key(spec.data.substudy) in map(label_key, spec.data.where):
        problem = "would leave the probabilities of the whole platform in use. Choose sub-studies with subset instead."
        raise refusal("data.where", f"choosing rows by {quoted(spec.data.substudy)} {problem}")


def check_plan(plan: Plan, spec: Spec) -> None:
    """Raises a SpecError for the first setting that does not suit the plan's outcome, estimator or design."""
    _check_outcome(plan)
    _check_working_model(plan, spec)
    _check_learner(plan)
    _check_subgroups(plan, spec)
    _check_inference(plan)
    if plan.in_platform:
        _check_platform(plan, spec)
    elif plan.platform != Platform():
        raise refusal("platform", "is for design.method: platform. Remove it.")


def refusal(key: str, problem: str) -> SpecError:
    """Makes the error that blames a dotted key, such as inference.margin."""
    return SpecError(tuple(key.split(".")), problem)


def those_that(have: Callable[[Estimator], bool]) -> str:
    """Lists, for a message, the estimators that have this property."""
    *others, last = (name for name, estimator in ESTIMATORS.items() if have(estimator))
    return f"{', '.join(others)} and {last}" if others else last


def _require(plan: Plan, key: str, accepts: Callable[[Estimator], bool]) -> None:
    """Refuses a key that the plan's estimator does not accept, and names the estimators that do."""
    if not accepts(plan.estimator):
        raise refusal(key, f"is for {those_that(accepts)}, not {plan.estimator.name}. Set it in those analyses only.")


def _check_outcome(plan: Plan) -> None:
    outcome = plan.outcome
    measure = plan.measure
    if measure.needs_horizon and not plan.horizon:
        raise refusal("estimand", f"needs a horizon, as in {{measure: {measure.name}, horizon: 365}}.")
    if plan.horizon and not measure.needs_horizon:
        at_horizon = " or ".join(other.name for other in plan.outcome_type.measures if other.needs_horizon)
        remedy = f"For an effect at that time, set measure to {at_horizon}." if at_horizon else "Remove it."
        raise refusal("estimand.horizon", f"has no meaning for {measure.name}. {remedy}")
    if outcome.better not in (None, *plan.outcome_type.directions):
        problem = f"{outcome.better} is for a time to event. For {quoted(plan.column)}, write higher or lower."
        raise refusal("outcome.better", problem)
    if measure.needs_exposure and not outcome.exposure:
        raise refusal("outcome", f"{measure.name} needs each patient's time at risk. Name its column in exposure.")
    has_rates = any(other.needs_exposure for other in plan.outcome_type.measures)
    if outcome.exposure and has_rates and not measure.needs_exposure:
        remedy = "Use log_rate_ratio or rate_difference, or clear outcome.exposure."
        raise refusal("estimand", f"{measure.name} would ignore the exposure. {remedy}")
    if outcome.levels and outcome.better == "lower":
        raise refusal(
            "outcome.better",
            f"must be higher, because levels are listed worst first. If {quoted(outcome.levels[0])} is the best, write "
            f"levels: [{listed(outcome.levels[::-1], 40)}]. Then write better: higher.",
        )
    if plan.outcome_type.is_censored:
        if bool(outcome.event_column) == bool(outcome.censor_column):
            raise refusal("outcome", "a time to event needs either event_column or censor_column.")
        if outcome.censor_column and outcome.event not in (None, "0"):
            problem = f"in a censor_column the event is always 0. If {outcome.event} is the event, use event_column."
            raise refusal("outcome.event", problem)


def _adjusted_for(plan: Plan, spec: Spec) -> set[str]:
    """Collects the label keys of the columns that any model uses, and of those from which they are derived."""
    model = plan.model
    terms = (*plan.terms, *model.stratify, *(plan.missing.model_covariates or ()), *plan.platform.post_strata)
    return {key for term in terms for part in term.split(":") for key in ancestors(part.strip(), spec.derive)}


def _after_randomization(plan: Plan, spec: Spec) -> list[str]:
    columns = (*plan.outcome_columns, *plan.outcome.earlier, plan.missing.first_visit_after, spec.data.arm)
    return [column for column in columns if column]


def _check_working_model(plan: Plan, spec: Spec) -> None:
    model = plan.model
    estimator = plan.estimator
    if _adjusted_for(plan, spec) & set(map(label_key, _after_randomization(plan, spec))):
        raise refusal(
            "working_model.covariates",
            f"the outcome{', its exposure' if plan.measure.needs_exposure else ''} and the arm cannot be "
            "covariates, nor can what is derived from them. "
            "Use baseline columns, and by_arm for separate slopes.",
        )
    if model.stratify and not estimator.stratifies:
        others = those_that(lambda other: other.stratifies)
        problem = f"is for {others}. With {estimator.name}, list these columns as covariates."
        raise refusal("working_model.stratify", problem)
    if plan.outcome_type.family is None and (model.family or model.link):
        raise refusal(
            "working_model", f"family and link have no meaning for the outcome type {plan.outcome.type}. Remove them."
        )
    if estimator.needs_canonical_link and (plan.family, plan.link) not in CANONICAL:
        raise refusal(
            "working_model",
            f"{estimator.name} is doubly robust only under a canonical link. "
            "Use gaussian, binomial or poisson with the default link.",
        )


def _check_learner(plan: Plan) -> None:
    model = plan.model
    if model.calibrate:
        _require(plan, "working_model.calibrate", lambda estimator: estimator.calibrates_jointly)
    if not plan.has_learner:
        if model.tuning.model_dump(exclude_none=True):
            raise refusal("working_model.tuning", "is for a learner. Name one, or remove this.")
        return
    _require(plan, "working_model.learner", lambda estimator: estimator.takes_learner)
    if model.family or model.link:
        raise refusal("working_model", f"family and link are for a glm, not {model.learner}. Remove them.")
    if find_spec("sklearn") is None:
        raise refusal("working_model.learner", NO_LEARNERS)


def _check_subgroups(plan: Plan, spec: Spec) -> None:
    columns = [label_key(factor.column) for factor in plan.subgroups]
    if len(set(columns)) < len(columns):
        raise refusal("subgroups", "lists a column twice. Keep one, or copy it under derive.")
    drawn = _after_randomization(plan, spec)
    if plan.in_platform:
        drawn.append(spec.data.substudy)
    for factor in plan.subgroups:
        if set(ancestors(factor.column, spec.derive)) & set(map(label_key, drawn)):
            problem = "is not known before randomization, so its levels are not randomized comparisons."
            raise refusal("subgroups", f"{quoted(factor.column)} {problem} Use baseline columns.")


def _check_inference(plan: Plan) -> None:
    inference = plan.inference
    name = plan.estimator.name
    if not plan.estimator.gives_effect:
        if inference.margin:
            raise refusal(
                "inference.margin", f"{name} gives no estimate to hold against a margin. Use another estimator."
            )
        if plan.stages and plan.stages.select == "max_estimate":
            raise refusal("estimator", f"{name} gives no estimate to select by. Use stages.select: max_z.")
    if inference.rerandomizations and (plan.stages or plan.looks):
        problem = "the re-randomization test is for single-stage trials, without looks. Remove this key."
        raise refusal("inference.rerandomizations", problem)
    if inference.rerandomizations and inference.margin:
        problem = "the re-randomization test is of no effect at all, so it takes no margin. Remove this key."
        raise refusal("inference.rerandomizations", problem)
    if not isinstance(inference.bootstrap.pmf, str) and not inference.bootstrap.pmf.path:
        raise refusal("inference.bootstrap.pmf", "needs a path, as in {path: more_patients.csv}.")


def _check_platform(plan: Plan, spec: Spec) -> None:
    platform = plan.platform
    estimator = plan.estimator
    substudy = label_key(spec.data.substudy)
    remedy = f"not {estimator.name}. Set it in those analyses only."
    if platform.calibrate:
        _require(plan, "platform.calibrate", lambda other: other.calibrates)
    takes_post_strata = estimator.takes in ("strata", "covariates") or POST_STRATUM in plan.model.covariates
    if platform.post_strata and not (takes_post_strata or platform.calibrate or plan.model.calibrate):
        raise refusal("platform.post_strata", f"is for the post-stratified estimators and for calibrate, {remedy}")
    if spec.design.substudies and substudy in _adjusted_for(plan, spec) and len(plan.subset_substudies) != 1:
        raise refusal(
            "working_model.covariates",
            "the sub-study is drawn at randomization and reveals the arm, so adjusting for it biases the estimate. "
            "Adjust for the strata instead.",
        )
    chosen_by = {key for name in plan.baseline_subset for key in ancestors(name, spec.derive)}
    if chosen_by & {substudy, label_key(spec.data.arm)}:
        raise refusal(
            "subset",
            "depends on the randomization, which changes the probabilities. "
            f"List sub-studies directly, as in {{{spec.data.substudy}: A}}, and choose arms in platform.comparisons.",
        )
    if plan.substudy_column and not spec.design.substudies:
        problem = "chooses sub-studies, whose probabilities are not known. Give the design with design.substudies."
        raise refusal("subset", problem)
    if plan.substudy_column and plan.inference.rerandomizations:
        problem = "would move patients in and out of the sub-studies that subset chooses. Remove this key."
        raise refusal("inference.rerandomizations", problem)
