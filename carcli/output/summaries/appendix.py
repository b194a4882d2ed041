"""What a statistician may want to check: the variances that do not decide, the balance, and the provenance."""

from collections.abc import Iterator

from carcli.output.blocks import Block, Grid, Heading, note
from carcli.output.formats import BLANK, is_number, number, p_cell
from carcli.output.shown import ShownResults
from carcli.output.summaries.balance_summary import balance_blocks, worst_case_blocks
from carcli.output.view import AnalysisView, views_of
from carcli.output.words.estimand_words import score_decides
from carcli.spec.sections.analysis import VARIANCES


def appendix_blocks(results: ShownResults) -> Iterator[Block]:
    """The results under every variance, the test of proportional hazards, the balance and the provenance."""
    yield Heading("Appendix", starts_page=True)
    yield from _variance_blocks(results)
    yield from _hazard_blocks(results)
    yield Heading("Balance", 2)
    yield from balance_blocks(results)
    if "worst_case" in results.tables:
        yield from worst_case_blocks(results)
    yield from provenance_blocks(results)


def _variance_blocks(results: ShownResults) -> Iterator[Block]:
    by_variance = list[list[str]]()
    gains = list[list[str]]()
    for view in views_of(results):
        for stage in view.stages:
            names = [view.name] * (len(results.plans) > 1)
            names += filter(None, [view.vocabulary.cohort_name(stage)])
            by_variance += _rows(view, stage, names)
            for row in view.rows("gains", stage):
                by_covariates = _gain(row.covariate_percent, row.covariate_patients)
                by_design = _gain(row.design_percent, row.design_patients)
                gains.append([", ".join([*names, view.comparison(row)]), by_covariates, by_design])
    yield Heading("Under each variance", 2)
    yield Grid(["Comparison", *(f"{name.capitalize()}:\nSE, p" for name in VARIANCES)], by_variance)
    yield from note("* The variance that decides. P-values are unadjusted, and a ratio's SE is its logarithm's.")
    if gains:
        yield Heading("Variance gained", 2)
        yield Grid(["Comparison", "Saved by covariates", "Saved by the design"], gains)
        yield from note("Shares of the unadjusted variance, and the extra patients that they are worth.")


def _rows(view: AnalysisView, stage: int, names: list[str]) -> Iterator[list[str]]:
    cells: dict[str, list[str]] = {}
    for variance in VARIANCES:
        effects = {view.comparison(row): row for row in view.rows("effects", stage, variance)}
        tests = view.rows("tests", stage, variance)
        scores = {view.comparison(row): row.p for row in tests if row.test != "rerandomization"}
        for name in effects or scores:
            uses_score = score_decides(view.plan) or (scores and not is_number(effects[name].p_wald))
            p = scores[name] if uses_score else effects[name].p_wald
            se = number(effects[name].se * (100 if view.in_points else 1)) if effects else BLANK
            cells.setdefault(name, []).append(f"{se}, {p_cell(p)}{'*' if variance == view.plan.variance else ''}")
    return ([", ".join([*names, name]), *figures] for name, figures in cells.items())


def _hazard_blocks(results: ShownResults) -> Iterator[Block]:
    if "proportional_hazards" not in results.tables:
        return
    rows = []
    for view in views_of(results):
        for row in view.rows("proportional_hazards"):
            name = view.name + view.vocabulary.in_cohort(row.stage)
            rows.append([name, row.variable, f"{row.statistic:.2f}", str(row.df), p_cell(row.p)])
    yield Heading("Proportional hazards", 2)
    yield Grid(["Analysis", "Term", "Chi-squared", "df", "p"], rows, 2)
    yield from note(
        "Grambsch and Therneau's test. A small p suggests that the term's hazard ratio changes with time, so that its "
        "estimate is an average over this trial's follow-up."
    )


def _gain(percentage: float, patients: float) -> str:
    is_known = is_number(percentage) and is_number(patients)
    return f"{round(percentage, 1) + 0.0:.1f}% ({round(patients):+,})" if is_known else BLANK


def provenance_blocks(results: ShownResults) -> Iterator[Block]:
    """The inputs' checksums, the libraries' versions and the seeds."""
    origin = results.provenance
    seeds = {
        purpose: seed if isinstance(seed, str) else ", ".join(dict.fromkeys(seed.values()))
        for purpose, seed in origin["seeds"].items()
    }
    yield Heading("Provenance", 2)
    for record in origin["inputs"]:
        yield from note(f"The {record['role']}: {record['name']}, SHA-256 {record['sha256']}")
    versions = ", ".join(f"{name} {version}" for name, version in origin["versions"].items())
    sentences = [f"{versions}.", *(f"Seed of the {purpose}: {seed}." for purpose, seed in seeds.items())]
    yield from note(*sentences, "" if results.warnings else "There were no warnings.")
