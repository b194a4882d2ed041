"""`carcli simulate` as a library call."""

import pandas as pd
from threadpoolctl import threadpool_limits

from carcli.errors import Notices, listed
from carcli.results import Results, provenance
from carcli.simulation.running import Execution, run_settings
from carcli.simulation.search.searches import FoundDesign, search_sizes
from carcli.simulation.search.sized_spec import at_setting
from carcli.simulation.study import Study
from carcli.simulation.tallying import operating_tables
from carcli.spec.loading import Source
from carcli.spec.sections.whole import Spec


def simulate_study(spec: Spec, source: Source, execution: Execution, target_power: float | None = None) -> Results:
    """Simulates every scenario, design and size. With `target_power`, it searches for the sizes instead."""
    notices = source.notices()
    with source.locating(), threadpool_limits(1):
        study = Study(spec, source, notices, is_search=target_power is not None)
        study.rehearse()
        sized: list[FoundDesign] = []
        if target_power is None:
            settings = study.all_settings()
            runs = list(zip(settings, run_settings(settings, study.settings.replicates, execution), strict=True))
        else:
            sized = search_sizes(study, execution, target_power)
            runs = [run for design in sized for run in design.runs]
    specs = {f"sized{f'_{number}' if number > 1 else ''}.yaml": design.spec for number, design in enumerate(sized, 1)}
    sizes = [design.row | {"spec": name} for design, name in zip(sized, specs, strict=True)]
    makers = {
        "operating": operating_tables.operating_rows,
        "designs": operating_tables.design_rows,
        "failures": operating_tables.failure_rows,
    }
    rows = {name: [row for run in runs for row in make(*run)] for name, make in makers.items()} | {"sample_size": sizes}
    tables = {
        name: pd.DataFrame(of_table).drop_duplicates(ignore_index=True) for name, of_table in rows.items() if of_table
    }
    _warn_of_gaps(tables, study, notices)
    origin = provenance(
        study.inputs, {"simulation": str(study.settings.seed)}, any(plan.has_learner for plan in study.plans)
    )
    resolved = at_setting(study.resolved(), runs[0][0]) if sized else study.resolved()
    return Results("simulate", tables, list(notices), resolved, origin, specs=specs)


def _warn_of_gaps(tables: dict[str, pd.DataFrame], study: Study, notices: Notices) -> None:
    """Warns of trials that failed, that never reached their planned count, or whose effect was undefined."""
    replicates = study.settings.replicates
    operating = tables["operating"]
    deciding = operating[
        operating.variance == operating.analysis.map({plan.name: plan.variance for plan in study.plans})
    ]
    if "failures" in tables:
        worst = tables["failures"].groupby(["scenario", "design", "n", "analysis", "variance"])["count"].sum().max()
        message = (
            f"Up to {worst:,} of {replicates:,} trials in a setting could not be analysed "
            f"({listed(tables['failures'].cause.unique())}). They count as not rejecting; see the failures table."
        )
        notices.add("failed_replicates", message)
    if (short := deciding.query("metric == 'count_not_reached'").value.max()) > 0:
        message = (
            f"Up to {short:.1%} of the trials of a setting never reach their planned count. Each is analysed at the "
            "end of follow-up, as its last look. Enroll more patients, follow them for longer, or plan a smaller count."
        )
        notices.add("count_not_reached", message)
    undefined = deciding.query("metric == 'effect_undefined'").value.max()
    if undefined > 0:
        message = (
            f"An effect is undefined, for want of events, in up to {undefined:.1%} of the trials of a setting. "
            "Those are left out of its bias, and reject only if a score test does."
        )
        notices.add("effect_undefined", message)
