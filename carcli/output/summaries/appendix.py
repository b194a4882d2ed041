"""What a statistician may want to check: the variances that do not decide, the balance, and the provenance."""

from collections.abc import Iterator

from carcli.output.blocks import BLANK, Block, Grid, Heading, Paragraph, is_number, number, p_cell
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
            gains += [
                [
                    ", ".join([*names, view.comparison(row)]),
                    _gain(row.covariate_percent, row.covariate_patients),
                    _gain(row.design_percent, row.design_patients),
                ]
                for row in view.rows("gains", stage)
            ]
    yield Heading("Under each variance", 2)
    yield Grid(["Comparison", *(f"{name.capitalize()}:\nSE, p" for name in VARIANCES)], by_variance)
    yield Paragraph(
        "* The variance that decides. P-values are unadjusted, and a ratio's SE is its logarithm's.", is_note=True
    )
    if gains:
        yield Heading("Variance gained", 2)
        yield Grid(["Comparison", "Saved by covariates", "Saved by the design"], gains)
        yield Paragraph("Shares of the unadjusted variance, and the extra patients that they are worth.", is_note=True)


def _rows(view: AnalysisView, stage: int, names: list[str]) -> Iterator[list[str]]:
    cells: dict[str, list[str]] = {}
    for variance in VARIANCES:
        effects = {view.comparison(row): row for row in view.rows("effects", stage, variance)}
        scores = {
            view.comparison(row): row.p for row in view.rows("tests", stage, variance) if row.test != "rerandomization"
        }
        for name in effects or scores:
            p = (
                scores[name]
                if score_decides(view.plan) or (scores and not is_number(effects[name].p_wald))
                else effects[name].p_wald
            )
            se = number(effects[name].se * (100 if view.in_points else 1)) if effects else BLANK
            cells.setdefault(name, []).append(f"{se}, {p_cell(p)}{'*' if variance == view.plan.variance else ''}")
    return ([", ".join([*names, name]), *figures] for name, figures in cells.items())


def _hazard_blocks(results: ShownResults) -> Iterator[Block]:
    if "proportional_hazards" not in results.tables:
        return
    rows = [
        [
            view.name + view.vocabulary.in_cohort(row.stage),
            row.variable,
            f"{row.statistic:.2f}",
            str(row.df),
            p_cell(row.p),
        ]
        for view in views_of(results)
        for row in view.rows("proportional_hazards")
    ]
    yield Heading("Proportional hazards", 2)
    yield Grid(["Analysis", "Term", "Chi-squared", "df", "p"], rows, 2)
    yield Paragraph(
        "Grambsch and Therneau's test. A small p suggests that the term's hazard ratio changes with time, so that its "
        "estimate is an average over this trial's follow-up.",
        is_note=True,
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
    yield from (
        Paragraph(f"The {record['role']}: {record['name']}, SHA-256 {record['sha256']}", is_note=True)
        for record in origin["inputs"]
    )
    versions = ", ".join(f"{name} {version}" for name, version in origin["versions"].items())
    sentences = [f"{versions}.", *(f"Seed of the {purpose}: {seed}." for purpose, seed in seeds.items())]
    yield Paragraph(" ".join(sentences) + (" There were no warnings." if not results.warnings else ""), is_note=True)
