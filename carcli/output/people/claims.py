"""In a hierarchy, what people read as power is the chance of making the claim, which needs every earlier step."""

from dataclasses import replace

from carcli.results import Results


def with_power_of_claims(results: Results) -> Results:
    """`reject` becomes the claim's, and the analysis's own is kept as `reject_alone`."""
    if "operating" not in results.tables or len(results.spec["hierarchy"]) < 2:
        return results
    operating = results.operating
    renamed = operating.metric.replace({"reject": "reject_alone", "reject_in_hierarchy": "reject"})
    metric = renamed.where(operating.analysis.isin(results.spec["hierarchy"]), operating.metric)
    return replace(results, tables=results.tables | {"operating": operating.assign(metric=metric)})
