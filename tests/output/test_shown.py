"""The stored spec comes back as the types that it was made from, and words take their sides from the plan."""

from dataclasses import replace
from pathlib import Path

import pytest
from helpers import HIGHER, spec

import carcli
from carcli.errors import Notices
from carcli.output.people.labelled import labelled
from carcli.output.shown import ShownResults
from carcli.output.words import methods_words
from carcli.spec.loading import load_spec
from carcli.spec.resolution import resolve_plans, resolved_spec
from carcli.spec.scheme import resolve_design
from carcli.spec.sections.whole import Spec

TEMPLATES = sorted((Path(carcli.__file__).parent / "templates").glob("*.yaml"))
STAGES = {"sizes": [90, 90], "combination": "inverse_normal", "efficacy": "pocock", "futility": 0.5}


def checked(given):
    """Results that hold only the resolved spec, and the plans that it was made from."""
    whole, _ = load_spec(given)
    scheme = resolve_design(whole, Notices())
    plans = resolve_plans(whole, scheme.method == "platform", Notices())
    return carcli.Results("check", {}, [], resolved_spec(whole, scheme.settings(), plans), {}), plans


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda path: path.stem)
def test_a_stored_spec_gives_the_plans_that_were_run(template):
    results, plans = checked(template)
    shown = ShownResults.of(results)
    assert shown.spec == Spec.model_validate(results.spec).model_copy(update={"analyses": {}})
    assert [plan.settings() for plan in shown.plans.values()] == [plan.settings() for plan in plans]
    for parsed, plan in zip(shown.plans.values(), plans, strict=True):
        assert (parsed.schedule, parsed.pairs, parsed.direction) == (plan.schedule, plan.pairs, plan.direction)
        assert (parsed.inference.margin, parsed.only_describes) == (plan.inference.margin, plan.only_describes)


def test_values_that_a_user_could_not_write_are_still_shown():
    results, _ = checked(spec(outcome=HIGHER))
    results.spec["analyses"]["primary"]["assume"] = {"sd": 1e12, "means": [0, 1], "dropout": {"share": 0.1, "by": 2}}
    shown = ShownResults.of(replace(results, spec=results.spec | {"simulation": {"n": 1_200_000}}))
    assume = shown.primary.assume
    assert (assume.sd, assume.means, assume.dropout.by) == (1e12, (0, 1), 2)
    assert shown.simulation.n == (1_200_000,)


def test_labels_reach_the_plan_and_leave_the_results_alone():
    results, _ = checked(spec(outcome=HIGHER, stages=STAGES, labels={"y": "Score", "primary": "Main"}))
    plan = labelled(results).primary
    assert (plan.name, plan.column, plan.schedule.cohort_sizes) == ("Main", "Score", (90, 90))
    assert results.spec["analyses"]["primary"]["outcome"]["column"] == "y"


def test_two_sided_stages_say_which_p_values_are_one_sided():
    results, _ = checked(spec(outcome=HIGHER, stages=STAGES))
    one_sided = methods_words.testing_words(labelled(results), "primary")
    assert "unless the stage 1 p-value is above 0.5" in one_sided and "mirrored" not in one_sided

    results.spec["analyses"]["primary"]["inference"] |= {"sides": 2, "alpha": 0.05}
    words = methods_words.testing_words(labelled(results), "primary")
    assert words.startswith("Tests are two-sided at 5%") and "unless the one-sided stage 1 p-value is" in words
    assert "one-sided at 2.5%" in words and "the mirrored boundary stops it for harm" in words
