"""Where alpha is shared, what people read as power is the chance of making the claim."""

from dataclasses import replace

from carcli.output.words.graph_words import sharing_analyses
from carcli.results import Results

_RENAMED = {"reject": "reject_alone", "reject_in_hierarchy": "reject", "familywise_error": "familywise_error_alone"}


def with_power_of_claims(results: Results) -> Results:
    """`reject` becomes the claim's. The figures of the analysis on its own get the suffix `_alone`."""
    if "operating" not in results.tables or not (names := sharing_analyses(results.spec)):
        return results
    operating = results.operating
    metric = operating.metric.replace(_RENAMED).where(operating.analysis.isin(names), operating.metric)
    return replace(results, tables=results.tables | {"operating": operating.assign(metric=metric)})
