"""Where alpha is shared, what people read as power is the chance of making the claim."""

from dataclasses import replace

from carcli.output.shown import ShownResults

_RENAMED = {"reject": "reject_alone", "reject_in_hierarchy": "reject", "familywise_error": "familywise_error_alone"}


def with_power_of_claims(results: ShownResults) -> ShownResults:
    """Make `reject` the chance of the claim, and give the figures of an analysis on its own the suffix `_alone`."""
    if "operating" not in results.tables or not (names := results.sharing_analyses):
        return results
    operating = results["operating"]
    metric = operating.metric.replace(_RENAMED).where(operating.analysis.isin(names), operating.metric)
    return replace(results, tables=results.tables | {"operating": operating.assign(metric=metric)})
