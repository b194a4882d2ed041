"""An ordinal outcome for which lower is better, turned for people so that a win is a better outcome.

The files keep `estimate` as it is defined, and the spec its margin, with a higher value winning. The odds of a better
level are turned already, so there only the margin is left to turn.
"""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from carcli.output.words.estimand_words import measure_of, outcome_type_of
from carcli.results import Results
from carcli.verdicts import AnalysisResults, ArmVerdict, Verdict

_LIMITS = {"ci_lower": "ci_upper", "simultaneous_lower": "simultaneous_upper"}
_SIGNED = {"estimate": "estimate", "estimate_pooled": "estimate_pooled", "estimate_unbiased": "estimate_unbiased"}
_OPPOSITES = _SIGNED | _LIMITS | {upper: lower for lower, upper in _LIMITS.items()}  # each is minus the other


def turned(results: Results) -> Results:
    lower_wins = {
        name: analysis
        for name, analysis in results.spec.get("analyses", {}).items()
        if outcome_type_of(analysis).has_levels and analysis["outcome"].get("better") == "lower"
    }
    if not lower_wins:
        return results
    names = [name for name, analysis in lower_wins.items() if not measure_of(analysis).is_of_benefit]
    spec = deepcopy(results.spec)
    for name in lower_wins:
        spec["analyses"][name]["outcome"] |= {"better": "higher", "lower_wins": True}
        spec["analyses"][name]["inference"]["margin"] *= -1
    tables = {name: _table(name, table, names) for name, table in results.tables.items()}
    shown = replace(results, spec=spec, tables=tables)
    if not isinstance(shown, AnalysisResults):
        return shown
    verdicts = {name: _verdict(verdict) if name in names else verdict for name, verdict in shown.verdicts.items()}
    return replace(shown, verdicts=verdicts)


def _table(name: str, table: Any, analyses: list[str]) -> Any:
    if name == "operating":
        rows = table.analysis.isin(analyses) & table.metric.str.match("true_value|bias")
        return table.assign(value=table.value.mask(rows, -table.value))
    if name not in ("effects", "subgroups", "overall", "sequential", "tests"):
        return table
    rows = table.analysis.isin(analyses)
    opposites = {"z": "z"} if name == "tests" else _OPPOSITES
    return table.assign(
        **{column: table[column].mask(rows, -table[other]) for column, other in opposites.items() if column in table}
    )


def _verdict(verdict: Verdict) -> Verdict:
    look = verdict.look
    return replace(
        verdict,
        arms=tuple(map(_arm, verdict.arms)),
        look=look and replace(look, estimate=-look.estimate, lower=-look.upper, upper=-look.lower),
        corrected=verdict.corrected and _verdict(verdict.corrected),
    )


def _arm(arm: ArmVerdict) -> ArmVerdict:
    harm = arm.harm and replace(arm.harm, estimate=-arm.harm.estimate, lower=-arm.harm.upper, upper=-arm.harm.lower)
    return replace(arm, is_higher=not arm.is_higher, bound=-arm.bound, harm=harm)
