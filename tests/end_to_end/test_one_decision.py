"""Boundaries, p-values, verdicts and sentences are one decision, over generated designs and data."""

import re

import numpy as np
import pytest
from generated_trials import generated_trial
from scipy.stats import norm

SEEDS = [*range(32), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(32, 96))]
NUMBER = r"(-?\d[\d,]*\.?\d*(?<![.,]))"


def rows_of(results, table, name, arm=None):
    """Under the deciding variance. A table that was not written has no rows."""
    if table not in results.tables:
        return []
    variance = results.spec["analyses"][name]["inference"]["variance"]
    rows = [row for row in results[table].itertuples() if row.analysis == name]
    return [
        row
        for row in rows
        if getattr(row, "variance", variance) == variance and arm in (None, getattr(row, "arm", arm))
    ]


def deciding_words(results, name):
    """Without what another variance would say, or what is said of the whole trial."""
    words = results.conclusions[list(results.spec["analyses"]).index(name)].split("The corrected variance")[0]
    return re.sub(r"(Claimed|Pending|Not claimed): .*?\.( |$)", "", words)


def has_a_say(results, name):
    verdict = results.verdicts[name]
    return name == "first" or verdict.is_last or (verdict.is_in_graph and verdict.boundaries and verdict.look)


def check_rejections(results, name, earlier_z):
    verdict, inference = results.verdicts[name], results.spec["analyses"][name]["inference"]
    boundaries = rows_of(results, "boundaries", name)
    for arm in verdict.arms:
        is_significant = arm.p <= inference["alpha"]
        is_mirrored_harm = arm.action == "harm" and inference["sides"] == 2 and not verdict.is_in_graph
        assert is_significant == arm.rejected or is_mirrored_harm
        assert (arm.nominal.p <= arm.nominal.threshold) == arm.rejected or arm.action == "harm"
        has_top_level = not verdict.is_in_graph or arm.alpha == max(other.alpha for other in verdict.arms)
        if boundaries and has_top_level:
            z = [*earlier_z, *(row.z for row in rows_of(results, "sequential", name))] or arm.z_by_stage
            assert any(own >= row.z_efficacy for own, row in zip(z, boundaries, strict=False)) == arm.rejected
        if has_a_say(results, name):
            says = re.search(f"{arm.arm} is (better|worse|non-inferior|on the wrong)", deciding_words(results, name))
            assert bool(says) == arm.rejected
        for row in rows_of(results, "hierarchy", name, arm.arm):
            assert (row.p_adjusted <= inference["alpha"]) == bool(row.rejected) == arm.rejected or is_mirrored_harm


def check_harm_and_futility(results, name):
    """With stages, the primary's rules on harm stop the others too, and an arm that has left keeps its verdict."""
    verdict, boundaries = results.verdicts[name], rows_of(results, "boundaries", name)
    for arm in verdict.arms if boundaries and (verdict.look or name == "first") else ():
        now = boundaries[verdict.stage - 1]
        has_key = (results.spec.get("looks") or results.spec["stages"]).get("harm")
        has_crossed = (has_key and arm.z_for_harm < now.z_harm) or arm.z_mirrored <= now.z_mirrored
        assert has_crossed == (arm.action == "harm") or arm.rejected or np.isnan(arm.z_for_harm)
    for row in rows_of(results, "sequential", name):
        boundary = boundaries[row.look - 1]
        if not results.spec["analyses"][name]["inference"]["margin"] and row.decision != "efficacy":
            assert (row.z < boundary.z_harm) == (row.decision == "harm")
        if row.decision in ("futile", "continue"):
            assert (norm.sf(row.z) > boundary.p_futility) == (row.decision == "futile")


def check_numbers(results, name):
    """Each figure of the conclusion, rounded as it is printed, is in the column that it quotes."""
    sides = results.spec["analyses"][name]["inference"]["sides"]

    def cells(*columns, times=1):
        pairs = [column.split(".") for column in columns]
        values = [getattr(row, column, None) for table, column in pairs for row in rows_of(results, table, name)]
        return times * np.array([value for value in values if isinstance(value, int | float | np.number)], float)

    estimates = ["effects.estimate", "sequential.estimate", "overall.estimate_pooled", "overall.estimate_unbiased"]
    lower, upper = (
        [f"effects.ci_{end}", f"effects.simultaneous_{end}", f"sequential.ci_{end}"] for end in ("lower", "upper")
    )
    adjusted = ["sequential.p_final", "hierarchy.p_adjusted", "combined.p_combined", "effects.p_dunnett"]
    quoted = {
        "z is ": cells("sequential.z"),
        "efficacy boundary, ": cells("boundaries.z_efficacy"),
        "adjusted p = ": cells(*adjusted),
        "; p = ": cells(*adjusted),
        "(?<!pooled )difference ": cells(*estimates),
        "(?<!plain 95% )CI ": cells(*lower),
        r"(?<!plain 95% )CI \S+ to ": cells(*upper),
        "at least ": cells("combined.simultaneous_lower"),
        "(?<!of )at most ": cells("combined.simultaneous_upper"),
        "p-value of at most ": cells("combined.p_stage2_needed", "combined.p_stage3_needed"),
        r"chance of success is (?:then )?": cells(
            "sequential.conditional_power", "combined.conditional_power", times=100
        ),
        r"Enlarge stage \d from \d+ to ": cells("combined.n_next"),
        r"look \d, with ": cells("sequential.count"),
    }
    if results.verdicts[name].look:
        quoted["threshold of "] = cells("boundaries.p_efficacy", times=sides)
        quoted[r"p-value, \S+ is above "] = cells("boundaries.p_futility")
    for start, values in quoted.items():
        for printed in re.findall(start + NUMBER, deciding_words(results, name)):
            last_digit = 10.0 ** -len(printed.partition(".")[2])
            assert (np.abs(values - float(printed.replace(",", ""))) <= last_digit).any(), (start, printed)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_analysis_of_a_trial_agrees_with_itself(seed):
    trial = generated_trial(seed)
    earlier_z = {name: [] for name in trial.spec["analyses"]}
    levels = {}
    for results in trial.analyses():
        for name, verdict in results.verdicts.items():
            check_rejections(results, name, earlier_z[name])
            check_harm_and_futility(results, name)
            check_numbers(results, name)
            earlier_z[name] += [row.z for row in rows_of(results, "sequential", name) if row.due]
            for arm in verdict.arms:
                assert not arm.alpha < levels.get((name, arm.arm), 0)
                levels[name, arm.arm] = arm.alpha
