"""How a trial is tested, and a methods section for its analysis plan."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Heading, Paragraph
from carcli.output.formats import in_words
from carcli.output.shown import ShownPlan, ShownResults
from carcli.output.words.estimand_words import (
    design_words,
    estimand_words,
    estimator_words,
    event_condition,
    filled_in,
    has_covariates,
    is_coefficient,
    is_modified_poisson,
    margin_words,
    measure_name,
)
from carcli.output.words.graph_words import ending_words, multiplicity_blocks
from carcli.output.words.inference_words import correction_words, eventless_words, statistic_words, variance_words
from carcli.output.words.interim_words import look_words, stage_words

_REFERENCES = {
    "yi": "Yi and Xia. Model-robust inference for seamless II/III trials with covariate adaptive randomization.",
    "wang": (
        "Wang et al. Model-robust inference for clinical trials that improve precision by stratified randomization "
        "and adjustment for additional baseline variables."
    ),
    "zhao": (
        "Zhao, Song, Jiang and Tu. Consistent covariance estimation for stratum imbalances under minimization "
        "method for covariate-adaptive randomization."
    ),
    "ma": "Ma et al. A new and unified family of covariate adaptive randomization procedures and their properties.",
    "bretz": "Bretz et al. A graphical approach to sequentially rejective multiple test procedures.",
    "maurer": "Maurer and Bretz. Multiple testing in group sequential trials using graphical approaches.",
    "qian": "Qian et al. From estimands to robust inference of treatment effects in platform trials.",
    "kent": "Kent. Robust properties of likelihood ratio tests.",
    "zou": "Zou. A modified Poisson regression approach to prospective studies with binary data.",
}


def testing_words(results: ShownResults, name: str) -> str:
    """How an analysis is tested: its level, margin and variance, and then its interims or its multiplicity."""
    plan = results.plans[name]
    schedule = plan.schedule
    is_primary = plan is results.primary
    if plan.only_describes:
        return "It has no looks of its own, so it only describes."
    words = f"Tests are {plan.sided} at {100 * plan.alpha:g}%"
    if plan.sides == 1:
        words += f", for a {plan.better_side} {measure_name(plan)}"
    if plan.inference.margin:
        words += f", against {margin_words(plan)} as the margin"
    words += ", by Fisher's exact test" if plan.inference.exact else f", with the {plan.variance} variance"
    if schedule.has_cohorts:
        if is_primary:
            return f"{words}. {stage_words(plan, len(results.spec.arms) - 1)}"
        say = "chooses the arms" if schedule.adaptation.select_on == name else "has no say in choosing the arms"
        return f"{words}. Its stages are joined as the primary analysis's are, and it {say}."
    if schedule.is_sequential:
        is_alone = name not in results.sharing_analyses
        return f"{words}. {look_words(plan, is_alone, has_say=is_primary or not is_alone)}"
    if any(owner == name and arm for owner, arm in results.hypotheses.values()):
        return f"{words}. The graph allows for the several arms."
    comparisons = len(plan.platform.comparisons or results.spec.arms[1:])
    return words + (f" and {plan.arms_adjustment}'s adjustment for multiplicity." if comparisons > 1 else ".")


def methods_blocks(results: ShownResults) -> Iterator[Block]:
    """The methods section. It says once what is true of every analysis, and then what is true of each."""
    spec = results.spec
    by_name = {name: _sentences(results, name) for name in results.plans}
    first, *others = by_name
    designs = results.simulation.designs
    assumed = results.provenance.get("assumed", ())
    allocation = "each of the designs above" if len(designs) > 1 else design_words(spec, assumed=assumed)
    allocated = f"Patients are allocated to {in_words(spec.arms)} by {allocation}."
    yield Heading("Methods")
    if words := _preparation(results):
        yield Paragraph(words)
    common = [sentence for sentence in by_name[first] if all(sentence in by_name[name] for name in others)]
    yield Paragraph(" ".join([allocated, *["In every analysis:"] * bool(others and common), *common]))
    for name, sentences in by_name.items():
        is_described = results.command == "analyze" and name != first  # beside its results
        if own := [sentence for sentence in sentences[2 * is_described :] if sentence not in common]:
            yield Paragraph(f"In the analysis {name}: {' '.join(own)}")
    yield from multiplicity_blocks(results)
    if any(plan.subgroups for plan in results.plans.values()):
        yield Paragraph(
            "Each subgroup is analysed as the whole trial is. Interaction tests are score tests of one common effect, "
            "with a baseline for each level. They take no credit for the design, and are not adjusted for their number."
        )


def _preparation(results: ShownResults) -> str:
    """What was done to the file before any analysis."""
    spec = results.spec
    data = spec.data
    sentences = []
    if join := data.join:
        sentences.append(f"Columns of {join.path} are added by {in_words(join.by)}.")
    if data.where:
        conditions = in_words(f"{column} is {' or '.join(values)}" for column, values in data.where.items())
        sentences.append(f"The trial's rows are those in which {conditions}.")
    if data.visits:
        sentences.append(f"The visits are {in_words(data.visits)}, in that order. Rows at any other are not used.")
    if spec.derive:
        definitions = "; ".join(f"{name} = {expression}" for name, expression in spec.derive.items())
        sentences.append(f"These columns are derived, in order: {definitions}.")
    factors = [*spec.strata, *(factor for plan in results.plans.values() for factor in plan.subgroups)]
    if cuts := dict.fromkeys(f"{factor.column} at {in_words(factor.cuts)}" for factor in factors if factor.cuts):
        sentences.append(f"Classes are made by cutting {'; '.join(cuts)}. A value equal to a cut goes up.")
    return " ".join(sentences)


def _steps(plan: ShownPlan, has_medians: bool) -> Iterator[str]:
    """What else someone needs to reproduce an analysis's numbers."""
    outcome = plan.outcome
    model = plan.model
    estimator = plan.estimator
    if model.covariates and estimator.adjusts:
        yield filled_in(estimator.steps, plan)
        if categorical := model.categorical:
            yield f"The values of {in_words(categorical)} are taken as categories."
    if model.family == "negative_binomial" and (model.covariates or estimator.is_conditional):
        yield "The dispersion is estimated by maximum likelihood."
    if outcome.levels:
        yield f"The levels of {outcome.column}, from worst to best, are {in_words(outcome.levels)}."
    if plan.outcome_type.is_censored:
        yield f"A time ends in the event where {event_condition(plan)}."
        if not plan.measure.needs_horizon:
            ties = model.ties if estimator.reads_ties else "breslow"
            yield f"Tied events are handled by {ties.capitalize()}'s method."
        if outcome.competing and not plan.measure.needs_horizon:
            yield "A competing event censors the time, so the hazard is cause-specific."
        if outcome.competing:
            yield "Curves are Aalen and Johansen's cumulative incidence."
        elif has_medians:
            yield (
                "A median is the first time at which the Kaplan-Meier curve reaches a half or, if it is exactly a half "
                "there, midway to its next step. Its interval is Brookmeyer and Crowley's, on the log(-log) scale."
            )


def _sentences(results: ShownResults, name: str) -> list[str]:
    """An analysis's methods. The first two items are its estimand and its estimator."""
    spec = results.spec
    plan = results.plans[name]
    inference = plan.inference
    missing = plan.missing
    method = spec.design.method
    variance = inference.variance
    designs = results.simulation.designs
    if len(designs) > 1:
        method = next((design.method for design in designs if design.method != "cr"), method)
    sentences = [estimand_words(spec, plan, results.is_filtered), estimator_words(plan)]
    is_adaptive = method not in ("cr", "platform")
    of_variance = (variance_words(plan, is_adaptive), correction_words(plan, is_adaptive))
    sentences += filter(None, (*of_variance, statistic_words(plan), eventless_words(plan)))
    bootstrapped = {"robust": ("ps", "urn"), "corrected": ("ps", "urn", "strpb", "hh", "biased_coin")}
    measurements = spec.design.continuous
    if measurements and len(designs) < 2:
        scales = "; ".join(
            f"{one.column} with a mean of {one.mean:g}, an SD of {one.sd:g} and a weight of {one.weight:g}"
            for one in measurements
        )
        sentences.append(f"The design standardizes {scales}.")
    uses_bootstrap = method in bootstrapped.get(variance, ()) or (measurements and variance == "robust")
    if uses_bootstrap and not (designs or inference.exact):
        sentences.append(
            "The covariance of the imbalances is estimated from "
            f"{inference.bootstrap.replicates:,} bootstrap allocations."
        )
    sentences += filter(None, _steps(plan, has_medians=results.command == "analyze"))
    estimator = plan.estimator
    assumption = (not has_covariates(plan) and estimator.assumption_unadjusted) or estimator.assumption
    if assumption and not (estimator.accepts_missing_outcomes and missing.outcome == "failure"):
        sentences.append(filled_in(assumption, plan))
    if missing.outcome == "drop" and not estimator.accepts_missing_outcomes:
        sentences.append(
            "Patients without an outcome are left out, which assumes that they are missing completely at random."
        )
    if plan.has_learner:
        tuning = plan.model.tuning.model_dump(exclude_none=True)
        settings = in_words(f"{key.replace('_', ' ')} {value:g}" for key, value in tuning.items())
        sentences.append(f"The learner is scikit-learn's, with {settings}, and seed {plan.model.seed}.")
    if missing.shifts:
        sentences.append(f"Shifts are then added to the imputed outcomes of {in_words(missing.shifts)}.")
    if missing.covariates == "impute":
        sentences.append("A missing covariate is replaced by its median or mode over all arms.")
    sentences.append(testing_words(results, name))
    if inference.rerandomizations:
        sentences.append(
            f"A re-randomization test with {inference.rerandomizations:,} allocations supports the analysis."
        )
    return sentences


def references(results: ShownResults) -> list[str]:
    """The papers that the methods rest on."""
    spec, plans = results.spec, results.plans.values()
    papers = ["qian"] if spec.design.method == "platform" else ["yi", "wang", "zhao"]
    papers += ["ma"] * bool(spec.design.continuous)
    papers += ["bretz"] * bool(spec.graph) + ["maurer"] * bool(ending_words(results))
    papers += ["kent"] * any(is_coefficient(plan) and plan.variance == "corrected" for plan in plans)
    papers += ["zou"] * any(map(is_modified_poisson, plans))
    estimators = [plan.estimator for plan in plans if plan.terms or plan.estimator.uses_visits]
    others = dict.fromkeys(estimator.reference for estimator in estimators if estimator.reference)
    return [*(_REFERENCES[paper] for paper in papers), *others]
