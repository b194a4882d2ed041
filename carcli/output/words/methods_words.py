"""How a trial is tested, and a methods section for its analysis plan."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Heading, Paragraph, in_words
from carcli.output.view import is_filtered
from carcli.output.words.estimand_words import (
    Section,
    better_side,
    design_words,
    estimand_words,
    estimator_of,
    estimator_words,
    event_condition,
    filled_in,
    has_covariates,
    is_coefficient,
    is_modified_poisson,
    margin_words,
    measure_name,
    measure_of,
    outcome_type_of,
    terms_of,
)
from carcli.output.words.graph_words import ending_words, graph_words, hypotheses_of, sharing_analyses
from carcli.output.words.inference_words import correction_words, eventless_words, statistic_words, variance_words
from carcli.output.words.interim_words import look_words, stage_words
from carcli.results import Results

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


def testing_words(spec: Section, name: str) -> str:
    analysis = spec["analyses"][name]
    is_alone = name not in sharing_analyses(spec)
    is_primary = name == next(iter(spec["analyses"]))
    inference = analysis["inference"]
    words = f"Tests are {'two' if inference['sides'] == 2 else 'one'}-sided at {100 * inference['alpha']:g}%"
    if inference["sides"] == 1:
        words += f", for a {better_side(analysis)} {measure_name(analysis)}"
    if inference["margin"]:
        words += f", against {margin_words(analysis)} as the margin"
    words += ", by Fisher's exact test" if inference["exact"] else f", with the {inference['variance']} variance"
    if "stages" in spec:
        if not is_primary:
            return f"{words}. Its stages are joined as the primary analysis's are, and {_chooser(spec, name)}."
        return f"{words}. {stage_words(spec['stages'], len(spec['arms']) - 1)}"
    if "looks" in analysis:
        return f"{words}. {look_words(analysis['looks'], inference['sides'], is_alone, is_primary or not is_alone)}"
    if "looks" in spec:
        return "It has no looks of its own, so it only describes."
    if any(owner == name and arm for owner, arm in hypotheses_of(spec).values()):
        return f"{words}. The graph allows for the several arms."
    adjustment = "Šidák" if inference["exact"] else "Dunnett"
    comparisons = len(analysis.get("platform", {}).get("comparisons") or spec["arms"][1:])
    return words + (f" and {adjustment}'s adjustment for multiplicity." if comparisons > 1 else ".")


def _chooser(spec: Section, name: str) -> str:
    return "it chooses the arms" if spec["stages"].get("select_on") == name else "it has no say in choosing the arms"


def methods_blocks(results: Results) -> Iterator[Block]:
    """What is true of every analysis once, and then what is true of each."""
    spec = results.spec
    by_name = {name: _sentences(results, name) for name in spec["analyses"]}
    first, *others = by_name
    designs = spec.get("simulation", {}).get("designs", ())
    assumed = results.provenance.get("assumed", ())
    allocation = "each of the designs above" if len(designs) > 1 else design_words(spec, assumed=assumed)
    allocated = f"Patients are allocated to {in_words(spec['arms'])} by {allocation}."
    yield Heading("Methods")
    if words := _preparation(spec):
        yield Paragraph(words)
    common = [sentence for sentence in by_name[first] if all(sentence in by_name[name] for name in others)]
    yield Paragraph(" ".join([allocated, *["In every analysis:"] * bool(others and common), *common]))
    for name, sentences in by_name.items():
        is_described = results.command == "analyze" and name != first  # beside its results
        if own := [sentence for sentence in sentences[2 * is_described :] if sentence not in common]:
            yield Paragraph(f"In the analysis {name}: {' '.join(own)}")
    if words := graph_words(spec):
        yield Paragraph(f"{words} {ending_words(spec)}".strip())
    if any(analysis["subgroups"] for analysis in spec["analyses"].values()):
        yield Paragraph(
            "Each subgroup is analysed as the whole trial is. Interaction tests are score tests of one common effect, "
            "with a baseline for each level. They take no credit for the design, and are not adjusted for their number."
        )


def _preparation(spec: Section) -> str:
    """What was done to the file before any analysis."""
    data = spec["data"]
    sentences = []
    if join := data.get("join"):
        sentences.append(f"Columns of {join['path']} are added by {in_words(join['by'])}.")
    if data["where"]:
        conditions = in_words(f"{column} is {' or '.join(values)}" for column, values in data["where"].items())
        sentences.append(f"The trial's rows are those in which {conditions}.")
    if data["visits"]:
        sentences.append(f"The visits are {in_words(data['visits'])}, in that order. Rows at any other are not used.")
    if spec["derive"]:
        definitions = "; ".join(f"{name} = {expression}" for name, expression in spec["derive"].items())
        sentences.append(f"These columns are derived, in order: {definitions}.")
    factors = [*spec["strata"], *(factor for analysis in spec["analyses"].values() for factor in analysis["subgroups"])]
    if cuts := dict.fromkeys(
        f"{factor['column']} at {in_words(factor['cuts'])}" for factor in factors if factor["cuts"]
    ):
        sentences.append(f"Classes are made by cutting {'; '.join(cuts)}. A value equal to a cut goes up.")
    return " ".join(sentences)


def _steps(analysis: Section, has_medians: bool) -> Iterator[str]:
    """What else someone needs to reproduce an analysis's numbers."""
    outcome = analysis["outcome"]
    model = analysis["working_model"]
    estimator = estimator_of(analysis)
    if model["covariates"] and estimator.adjusts:
        yield filled_in(estimator.steps, analysis)
        if categorical := model["categorical"]:
            yield f"The values of {in_words(categorical)} are taken as categories."
    if model.get("family") == "negative_binomial" and (model["covariates"] or estimator.is_conditional):
        yield "The dispersion is estimated by maximum likelihood."
    if outcome["levels"]:
        yield f"The levels of {outcome['column']}, from worst to best, are {in_words(outcome['levels'])}."
    if outcome_type_of(analysis).is_censored:
        yield f"A time ends in the event where {event_condition(analysis)}."
        if not measure_of(analysis).needs_horizon:
            yield f"Tied events are handled by {model.get('ties', 'breslow').capitalize()}'s method."
        if outcome["competing"] and not measure_of(analysis).needs_horizon:
            yield "A competing event censors the time, so the hazard is cause-specific."
        if outcome["competing"]:
            yield "Curves are Aalen and Johansen's cumulative incidence."
        elif has_medians:
            yield (
                "A median is the first time at which the Kaplan-Meier curve reaches a half or, if it is exactly a half "
                "there, midway to its next step. Its interval is Brookmeyer and Crowley's, on the log(-log) scale."
            )


def _sentences(results: Results, name: str) -> list[str]:
    """The first two are the estimand and the estimator."""
    spec = results.spec
    analysis = spec["analyses"][name]
    inference = analysis["inference"]
    missing = analysis["missing"]
    method = spec["design"]["method"]
    variance = inference["variance"]
    designs = spec.get("simulation", {}).get("designs", ())
    if len(designs) > 1:
        method = next((design["method"] for design in designs if design["method"] != "cr"), method)
    sentences = [
        estimand_words(spec, analysis, is_filtered(results)),
        estimator_words(analysis),
    ]
    is_adaptive = method not in ("cr", "platform")
    of_variance = (variance_words(analysis, is_adaptive), correction_words(analysis, is_adaptive))
    sentences += filter(None, (*of_variance, statistic_words(analysis), eventless_words(analysis)))
    bootstrapped = {"robust": ("ps", "urn"), "corrected": ("ps", "urn", "strpb", "hh", "biased_coin")}
    measurements = spec["design"].get("continuous", ())
    if measurements and len(designs) < 2:
        scales = "; ".join(
            "{column} with a mean of {mean:g}, an SD of {sd:g} and a weight of {weight:g}".format(**one)
            for one in measurements
        )
        sentences.append(f"The design standardizes {scales}.")
    uses_bootstrap = method in bootstrapped.get(variance, ()) or (measurements and variance == "robust")
    if uses_bootstrap and not (designs or inference["exact"]):
        sentences.append(
            "The covariance of the imbalances is estimated from "
            f"{inference['bootstrap']['replicates']:,} bootstrap allocations."
        )
    sentences += filter(None, _steps(analysis, has_medians=results.command == "analyze"))
    estimator = estimator_of(analysis)
    assumption = (not has_covariates(analysis) and estimator.assumption_unadjusted) or estimator.assumption
    if assumption and not (estimator.accepts_missing_outcomes and missing["outcome"] == "failure"):
        sentences.append(filled_in(assumption, analysis))
    if missing["outcome"] == "drop" and not estimator.accepts_missing_outcomes:
        sentences.append(
            "Patients without an outcome are left out, which assumes that they are missing completely at random."
        )
    if tuning := analysis["working_model"].get("tuning"):
        settings = in_words(f"{key.replace('_', ' ')} {value:g}" for key, value in tuning.items())
        sentences.append(
            f"The learner is scikit-learn's, with {settings}, and seed {analysis['working_model']['seed']}."
        )
    if missing["shifts"]:
        sentences.append(f"Shifts are then added to the imputed outcomes of {in_words(missing['shifts'])}.")
    if missing["covariates"] == "impute":
        sentences.append("A missing covariate is replaced by its median or mode over all arms.")
    sentences.append(testing_words(spec, name))
    if inference["rerandomizations"]:
        sentences.append(
            f"A re-randomization test with {inference['rerandomizations']:,} allocations supports the analysis."
        )
    return sentences


def references(spec: Section) -> list[str]:
    papers = ["qian"] if spec["design"]["method"] == "platform" else ["yi", "wang", "zhao"]
    papers += ["ma"] * ("continuous" in spec["design"])
    papers += ["bretz"] * ("graph" in spec) + ["maurer"] * bool(ending_words(spec))
    analyses = spec["analyses"].values()
    papers += ["kent"] * any(is_coefficient(one) and one["inference"]["variance"] == "corrected" for one in analyses)
    papers += ["zou"] * any(map(is_modified_poisson, analyses))
    adjusted = [analysis for analysis in analyses if terms_of(analysis) or estimator_of(analysis).uses_visits]
    others = dict.fromkeys(filter(None, (estimator_of(analysis).reference for analysis in adjusted)))
    return [*(_REFERENCES[paper] for paper in papers), *others]
