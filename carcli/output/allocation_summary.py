"""Balance, allocations and checks as blocks of text and tables."""

from collections.abc import Iterator

from carcli.data.strata import condition
from carcli.errors import counted
from carcli.output import wording
from carcli.output.analysis_summary import population_blocks, trial_words
from carcli.output.blocks import Block, Grid, Heading, Paragraph, in_words
from carcli.output.decision_summary import boundary_blocks
from carcli.output.view import AnalysisView
from carcli.results import Results

_MOST_COLUMNS = 5  # of counts; more arms share one
_MOST_ROWS = 24  # of each scope; with more, the least balanced are shown


def balance_blocks(results: Results) -> Iterator[Block]:
    for stage, balance in results.balance.groupby("stage"):
        arms, rows, hidden = list(balance[balance.scope == "overall"].arm), [], 0
        for scope, own in balance.groupby("scope", sort=False):
            counts, first = own.n.to_numpy().reshape(-1, len(arms)), own.iloc[:: len(arms)]
            worst = own.imbalance.abs().to_numpy().reshape(-1, len(arms)).max(axis=1)
            hidden += max(0, len(worst) - _MOST_ROWS)
            for index in sorted((-worst).argsort(kind="stable")[:_MOST_ROWS]):
                factor, level = first.factor.iloc[index], first.level.iloc[index]
                group = condition(factor, level) if factor else level or "all"
                rows.append([scope.capitalize(), group, *(f"{n:,}" for n in counts[index]), f"{worst[index]:.1f}"])
        if results.balance.stage.max() > 1:
            yield Heading(f"Stage {stage}", 2)
        if len(arms) > _MOST_COLUMNS:
            arms, rows = [" / ".join(arms)], [[*row[:2], " / ".join(row[2:-1]), row[-1]] for row in rows]
        yield Grid(["Balance", "Patients with", *arms, "Largest\nimbalance"], rows, 2)
        if hidden:
            yield Paragraph(f"{counted(hidden, 'better balanced row')} not shown.", is_note=True)
    yield Paragraph("Imbalance is an arm's count less its target share of the row's patients.", is_note=True)


def worst_case_blocks(results: Results) -> Iterator[Block]:
    spec, start = results.spec, "At worst, for an outcome that an interaction of the factors decides, this minimization"
    if spec["design"]["method"] != "ps" or len(spec["strata"]) < 2:
        return
    if "worst_case" not in results.tables:
        yield Paragraph(
            f"{start} can make the conventional variance too small. With known "
            "strata, up to 100, carcli says by how much."
        )
        return
    (found,) = results.worst_case.itertuples()
    shortfall, error = 1 - 1 / found.variance_ratio, f"Monte Carlo error {found.mc_se:.1%}"
    if shortfall < 0.005:
        yield Paragraph(
            f"{start} leaves the true variance at {found.variance_ratio:.0%} of the conventional "
            f"one ({error}), so that one is not too small."
        )
        return
    yield Paragraph(
        f"{start} makes the conventional variance {shortfall:.0%} too small "
        f"({error}). The other two variances allow for it."
    )


def randomize_blocks(results: Results) -> Iterator[Block]:
    new, everyone = len(results.allocations), results.balance[results.balance.scope == "overall"].n.sum()
    earlier = f" The balance includes {counted(everyone - new, 'earlier patient')}." if everyone > new else ""
    stage = f" to stage {results.balance.stage.max()}" if results.balance.stage.max() > 1 else ""
    yield Paragraph(f"Allocated {counted(new, 'patient')}{stage} by {wording.design_words(results.spec)}.{earlier}")
    yield from balance_blocks(results)
    yield Paragraph(f"The seed was {results.provenance['seeds']['allocation']}.")


def lists_blocks(results: Results) -> Iterator[Block]:
    made = (
        f"Made {len(results.lists):,} allocations to {in_words(results.spec['arms'])} by "
        f"{wording.design_words(results.spec)}."
    )
    yield Paragraph(f"{made} Keep the lists, and results.json with its seed, from anyone who enrolls patients.")


def check_blocks(results: Results) -> Iterator[Block]:
    spec = results.spec
    yield Heading(spec.get("title", "Trial"))
    has_data = "flow" in results.tables
    yield Paragraph(
        trial_words(results)
        if has_data
        else f"Patients are allocated to {in_words(spec['arms'])} by {wording.design_words(spec)}."
    )
    if has_data:
        yield from balance_blocks(results)
    yield from worst_case_blocks(results)
    for name, analysis in spec.get("analyses", {}).items():
        yield Heading(f"Analysis {name}", 2)
        yield Paragraph(
            f"{wording.estimand_words(spec, analysis)} {wording.estimator_words(analysis)} "
            f"{wording.testing_words(spec, analysis)}"
        )
        if has_data:
            view = AnalysisView(results, name)
            yield from population_blocks(view)
            counts = ("randomized", "analysed", "missing", "imputed")
            planned = spec.get("stages", {}).get("sizes")
            rows = [
                [
                    f"{row.stage}, with {planned[row.stage - 1]:,} planned" if planned else str(row.stage),
                    *(f"{getattr(row, count):,}" for count in counts),
                ]
                for row in view.rows("flow")
            ]
            yield Grid(["Stage", *map(str.capitalize, counts)], rows)
    for name in list(spec.get("analyses") or ["primary"])[:1]:
        yield from boundary_blocks(results, name)
    if simulation := spec.get("simulation"):
        yield Heading("Simulation", 2)
        yield Paragraph(
            f"{simulation['replicates']:,} trials for each scenario "
            f"({in_words(simulation['scenarios'] or ['default'])}), design "
            f"({in_words(design['name'] for design in simulation['designs'])}) and size ({in_words(simulation['n'])})."
        )
