"""The figures in a verdict, on data whose z statistics are set exactly, against normal theory."""

import numpy as np
import pandas as pd
import pytest
from by_hand import inside
from helpers import codes, row
from scipy import optimize, stats
from scipy.stats import norm

import carcli

SE = 0.2  # of an effect between two arms of 50
BETTER = pytest.mark.parametrize("sign", [1, -1])
LOOKS = {"patients": [50, 100, 200], "efficacy": {"spent": [0.005, 0.01, 0.025]}, "held": [50]}
STAGES = {"sizes": [150, 150], "combination": "inverse_normal", "intersection": "bonferroni", "keep": 2}
EARLY = STAGES | {"efficacy": {"spent": [0.01, 0.025]}}


def with_z(**z):
    """50 patients in each arm, with a standard deviation of 1. Each outcome lists its arms' z; NaN is no arm."""
    noise = np.tile([-1.0, 1.0], 25) * np.sqrt(49 / 50)
    shifts = pd.DataFrame({name: [0, *np.atleast_1d(values)] for name, values in z.items()}).dropna() * SE
    arms = ["placebo", "low", "high"]
    return pd.concat([pd.DataFrame({"arm": arms[k], **{y: noise + own[y] for y in z}}) for k, own in shifts.iterrows()])


def in_stages(*z, sign=1):
    return pd.concat([with_z(y=sign * np.array(own)).assign(stage=number) for number, own in enumerate(z, 1)])


def analysed(data, sign=1, options=None, **keys):
    arms = [arm for arm in ("placebo", "low", "high") if arm in set(data.arm)]
    outcome = {"column": "y", "type": "continuous", "better": "higher" if sign > 0 else "lower"}
    return carcli.analyze({"arms": arms, "design": "cr", "outcome": outcome} | keys, data, **options or {})


def arms_of(results, analysis="primary"):
    return results.verdicts[analysis].arms


def figures(harm):
    return harm and (harm.stage, *np.round([harm.estimate, harm.lower, harm.upper], 9))


def harm_at(stage, estimate, se):
    return (stage, *np.round([estimate, *norm.interval(0.95, estimate, se)], 9))


@BETTER
def test_harm_is_a_plain_interval_on_the_wrong_side(sign):
    low, high = arms_of(analysed(with_z(y=[-1.95 * sign, -1.97 * sign]), sign, inference={"sides": 1}))
    assert low.harm is None and figures(high.harm)[1:] == harm_at(None, -1.97 * sign * SE, SE)[1:]


@BETTER
def test_harm_in_one_stage_comes_before_harm_in_all_together(sign):
    low, high = arms_of(analysed(in_stages([-1.2, -2.5], [-1.6, -0.5], sign=sign), sign, stages=STAGES))
    assert figures(low.harm) == harm_at(None, -1.4 * sign * SE, SE / np.sqrt(2))
    assert figures(high.harm) == harm_at(1, -2.5 * sign * SE, SE)
    low, _ = arms_of(analysed(in_stages([-1.2, 0], [-1.55, 0], sign=sign), sign, stages=STAGES))
    assert low.harm is None


@BETTER
@pytest.mark.parametrize("stages", [STAGES, EARLY, STAGES | {"combination": "fisher"}])
def test_the_simultaneous_bound_solves_its_equation(sign, stages):
    first, last = norm.isf([0.01, 0.025])
    if stages is EARLY:
        last = optimize.brentq(lambda z: inside([1, 2], [first, z]) - 0.975, 1, 3)

    def clearance(null):
        p = np.array([2 * norm.sf(1.5 - null), norm.sf(2.5 - null)])
        if stages["combination"] == "fisher":
            return 0.025 - stats.combine_pvalues(p).pvalue
        return norm.isf(p).sum() / np.sqrt(2) - last

    low, high = arms_of(analysed(in_stages([1.5, 0.4], [2.5, np.nan], sign=sign), sign, stages=stages | {"keep": 1}))
    assert low.bound == pytest.approx(sign * SE * optimize.brentq(clearance, -1, 1.4), abs=1e-8)
    dropped = sign * SE * (0.4 - norm.isf(0.005)) if stages is EARLY else np.nan
    assert high.bound == pytest.approx(dropped, abs=1e-8, nan_ok=True)


def test_each_stages_figures_and_when_an_arm_was_rejected():
    low, high = arms_of(analysed(in_stages([1.5, 3.0], [2.5, np.nan]), stages=EARLY | {"sizes": [100, 100]}))
    last = optimize.brentq(lambda z: inside([1, 2], [norm.isf(0.01), z]) - 0.975, 1, 3)
    assert (low.stage_rejected, high.stage_rejected) == (2, 1)
    assert low.z_by_stage == pytest.approx((1.5, 4 / np.sqrt(2)))
    assert high.z_by_stage == pytest.approx((norm.isf(2 * norm.sf(3)), np.nan), nan_ok=True)
    assert low.p_needed == pytest.approx((norm.sf(last * np.sqrt(2) - 1.5),))
    assert np.isnan([*high.p_needed, low.conditional_power, high.conditional_power]).all()


def test_an_arm_that_was_stopped_for_harm_is_not_called_dropped():
    results = analysed(in_stages([1.0, -2.5], [0.5, np.nan]), stages=STAGES | {"harm": 0.01})
    assert [arm.action for arm in arms_of(results)] == ["not_rejected", "harm"]
    assert [arm.stage_rejected for arm in arms_of(results)] == [0, 0]
    assert not {"after_boundary", "selection_differs"} & set(codes(results))


@pytest.mark.parametrize(
    ("z", "keys", "expected"),
    [
        (([1, 2], [1, 1]), {}, {}),
        (([1, 3], [1, 1]), {}, {"after_boundary": "high had crossed the efficacy"}),
        (([1, 3], [1, np.nan]), {}, {}),
        (([1, 0], [1, 1]), {"futility": 0.2}, {"after_boundary": "crossed the futility"}),
        (([1, -3], [1, 1]), {"harm": 0.01}, {"after_boundary": "high went on", "selection_differs": "picks low."}),
        (([1, 2], [1, 1]), {"keep": 1}, {"selection_differs": "picks high."}),
        (([1, 1], [np.nan, 1]), {"keep": 1}, {"tied_selection": "low and high are tied"}),
        (([1, 1],), {"keep": 1}, {"tied_selection": "low and high are tied"}),
    ],
)
def test_going_on_against_the_rule_is_warned_of(z, keys, expected):
    results = analysed(in_stages(*z), options={"stage_complete": True}, stages=EARLY | keys)
    found = {own.code: own.message for own in results.warnings}
    for code in ("after_boundary", "selection_differs", "tied_selection"):
        assert expected[code] in found[code] if code in expected else code not in found


def test_the_second_of_three_stages_is_judged_by_its_own_rules():
    stages = STAGES | {"sizes": [150, 150, 100], "keep": [2, 1], "futility": [0.9, 0.05]}
    interim = analysed(in_stages([1, 0.5], [0.2, 0.3]), stages=stages).verdicts["primary"]
    assert interim.futile and interim.n_next == 100 and [arm.selected for arm in interim.arms] == [True, False]
    p = 2 * norm.sf([1, 0.3])
    assert interim.p_overall == pytest.approx((p[0], norm.sf(norm.isf(p).sum() / np.sqrt(2))))
    final = analysed(in_stages([1, 0.5], [0.2, 0.3], [np.nan, 1]), stages=stages)
    assert final.verdicts["primary"].futile and final.verdicts["primary"].n_next is None
    assert {"after_boundary", "selection_differs"} <= set(codes(final))


FIRST = norm.isf(0.005)
SECOND = optimize.brentq(lambda z: inside([1, 2], [FIRST, z]) - 0.99, 1, 4)


@BETTER
@pytest.mark.parametrize(("z", "decision"), [(3.0, "efficacy"), (0.2, "futile")])
def test_the_stage_wise_ordering_after_a_stop(sign, z, decision):
    found = row(analysed(with_z(y=sign * z), sign, looks=LOOKS | {"futility": [0.9, 0.3]}).sequential)

    def as_extreme(effect):
        return 1 - inside([0.5, 1], [FIRST, z], drift=effect / SE)

    effects = [sign * optimize.brentq(lambda x, p=p: as_extreme(x) - p, -2, 2) for p in (0.025, 0.5, 0.975)]
    assert [found.decision, found["count"], found.look] == [decision, 100, 2]
    assert [found.z, found.se, found.p_final] == pytest.approx([z, SE, as_extreme(0)], abs=1e-7)
    assert [found.ci_lower, found.estimate, found.ci_upper] == pytest.approx(sorted(effects), abs=1e-6)


@pytest.mark.parametrize(("z", "decision"), [(3.0, "efficacy"), (-3.0, "harm")])
def test_a_two_sided_p_value_is_twice_the_tail_on_the_side_that_was_crossed(z, decision):
    looks = LOOKS | {"efficacy": "pocock"}
    results = analysed(with_z(y=z), looks=looks, inference={"sides": 2})
    first = norm.isf(0.025 * np.log(1 + (np.e - 1) / 4))
    found = row(results.sequential)
    assert found.decision == decision and found.p_final == pytest.approx(2 - 2 * inside([1, 2], [first, 3]), abs=1e-6)
    assert found.harm == (z < 0) and arms_of(results)[0].is_higher == (z > 0)


def test_a_look_that_goes_on_has_its_boundary_its_futility_level_and_its_conditional_power():
    results = analysed(with_z(y=1.5), looks=LOOKS | {"futility": [0.9, 0.3]})
    verdict, found = results.verdicts["primary"], row(results.sequential)
    last = results.boundaries.z_efficacy.iloc[-1]
    assert [verdict.look.boundary, verdict.look.futility_p, verdict.p_overall[-1]] == pytest.approx(
        [SECOND, 0.3, norm.sf(1.5)]
    )
    assert found.conditional_power == pytest.approx(norm.sf(last * np.sqrt(2) - 2 * 1.5))
    assert found.decision == "continue" and not (found.harm or verdict.futile or verdict.is_last)
    assert found[["p_final", "estimate", "look_rejected"]].isna().all()


@BETTER
def test_an_earlier_crossing_keeps_its_own_p_value_and_side(sign):
    results = analysed(with_z(y=-0.5 * sign), sign, looks=LOOKS | {"held_z": [2.8], "futility": 0.5})
    found = row(results.sequential)
    assert [found.decision, found.look_rejected] == ["efficacy", 1] and found.p_final == pytest.approx(norm.sf(2.8))
    assert arms_of(results)[0].is_higher == (sign > 0) and np.isnan(found.estimate)


def in_graph(graph, z, own=None, **keys):
    analyses = {name: {"outcome": {"column": name}} | (own or {}).get(name, {}) for name in "ab"}
    data = z if isinstance(z, pd.DataFrame) else with_z(a=z[0], b=z[1])
    return analysed(data, analyses=analyses, **{"graph" if isinstance(graph, dict) else "hierarchy": graph}, **keys)


SHARED = {"shares": {"a": 0.4, "b": 0.6}, "passes": {"a": {"b": 0.5}, "b": {"a": 1}}}
CHAIN = {"shares": {"a": 1}, "passes": {"a": {"b": 1}}}
FIRST_LOOK = {"patients": [100, 200], "efficacy": {"spent": [0.01, 0.025]}, "futility": 0.5, "harm": 0.01}


@pytest.mark.parametrize(
    ("graph", "stop", "z", "advice", "actions", "shares"),
    [
        (SHARED, "primary", (1, 1), "continue", ["continue", "continue"], [0.4, 0.6]),
        (SHARED, "primary", (3, 1), "efficacy", ["efficacy", "not_rejected"], [0.4, 0.8]),
        (SHARED, "all", (3, 1), "continue", ["efficacy", "continue"], [0.4, 0.8]),
        (SHARED, "all", (2.4, 3), "efficacy", ["efficacy", "efficacy"], [1, 0.6]),
        (SHARED, "primary", (-1, 1), "futile", ["futile", "continue"], [0.4, 0.6]),
        (SHARED, "primary", (1, -1), "continue", ["continue", "futile"], [0.4, 0.6]),
        (SHARED, "all", (-1, 1), "continue", ["futile", "continue"], [0.4, 0.6]),
        (SHARED, "all", (-1, -1), "futile", ["futile", "futile"], [0.4, 0.6]),
        (SHARED, "all", (1, -3), "harm", ["not_rejected", "harm"], [0.4, 0.6]),
        (CHAIN, "all", (-1, 5), "futile", ["futile", "continue"], [1, 0]),
    ],
)
def test_the_course_of_a_graph_at_a_look(graph, stop, z, advice, actions, shares):
    verdicts = in_graph(graph, z, looks=FIRST_LOOK | {"stop": stop}).verdicts
    assert [verdicts["a"].advice, verdicts["b"].advice] == [advice, None]
    for name, action, share in zip("ab", actions, shares, strict=True):
        (arm,) = verdicts[name].arms
        assert arm.action == action and arm.alpha == pytest.approx(0.025 * share) and not verdicts[name].is_last
        assert np.isnan(arm.conditional_power) == (action not in ("continue", "futile") or not share)
        assert verdicts[name].look.boundary == pytest.approx(norm.isf(0.01 * share))
        assert action == "futile" or verdicts[name].arms[0].median_unbiased is None


def test_a_graphs_p_values_at_a_look_and_its_end():
    results = in_graph(SHARED, (3, 2), looks=FIRST_LOOK)
    assert [arms_of(results, name)[0].p for name in "ab"] == pytest.approx(norm.sf([3, 2]) / 0.4 / [0.4, 0.8])
    last = in_graph(SHARED, (3, 1), looks=FIRST_LOOK | {"patients": [50, 100], "held": [50]}).verdicts
    assert last["a"].advice == "end" and last["b"].is_last and last["b"].actions == ("not_rejected",)
    whole = in_graph(CHAIN, (3, 3), looks=FIRST_LOOK).verdicts
    assert whole["a"].arms[0].median_unbiased.estimate == pytest.approx(3 * SE)
    assert whole["b"].arms[0].median_unbiased is None


@pytest.mark.parametrize(("z", "action"), [(1.0, "not_rejected"), (2.1, "efficacy")])
def test_a_hypothesis_that_has_had_its_last_look_is_pending_only_while_alpha_may_come(z, action):
    own = {"b": {"looks": {"patients": [100], "efficacy": None, "futility": None, "harm": None}}}
    keys = {"own": own, "looks": FIRST_LOOK | {"stop": "all"}}
    assert in_graph(SHARED, (1, z), **keys).verdicts["b"].actions == ("continue",)
    assert in_graph(SHARED, (3, z), **keys).verdicts["b"].actions == (action,)


@BETTER
@pytest.mark.parametrize("graph", [SHARED, ["a", "b"]])
def test_a_two_sided_graph_passes_alpha_on_only_for_benefit(sign, graph):
    for z, share in ((3, 0.8 if graph is SHARED else 1), (-3, 0.6 if graph is SHARED else 0)):
        results = in_graph(graph, (sign * z, sign * 2.1), sign=sign)
        (arm,) = arms_of(results, "b")
        assert arm.alpha == pytest.approx(0.05 * share) and arm.rejected == (z > 0)
        assert arm.p == pytest.approx(2 * norm.sf(2.1) / share if share else 1)
        assert results.verdicts["b"].stopped_at == (None if share else "a")


def test_with_stages_the_primary_steers_and_only_it_has_figures_at_the_whole_of_alpha():
    graph = {"shares": {"a/low": 1}, "passes": {"a/low": {"b/low": 1}}}
    first = with_z(a=[2, 1], b=[1, 3]).assign(stage=1)
    stages = STAGES | {"keep": 1}
    interim = in_graph(graph, first, stages=stages)
    assert interim.verdicts["b"].actions == ("continue", "drop") and "hierarchy" not in interim.tables
    assert [arm.selected for arm in arms_of(interim, "b")] == [True, False]
    assert np.isnan([arms_of(interim, "b")[0].conditional_power, *arms_of(interim, "b")[0].p_needed]).all()
    data = pd.concat([first, with_z(a=[2, np.nan], b=[3.5, np.nan]).assign(stage=2)])
    final = in_graph(graph, data, stages=stages, options={"stage_complete": True})
    assert final.verdicts["b"].actions == ("efficacy", "drop") and arms_of(final, "b")[0].stage_rejected == 2
    p = norm.sf(np.array([norm.isf(2 * norm.sf(2)) + 2, 1 + 3.5]) / np.sqrt(2))
    assert [arms_of(final, name)[0].p for name in "ab"] == pytest.approx(np.maximum.accumulate(p))
    chain = in_graph(["a", "b"], first, stages=STAGES)
    assert arms_of(chain, "a")[0].p_needed == pytest.approx(
        (norm.sf(np.sqrt(2) * norm.isf(0.025) - norm.isf(2 * norm.sf(2))),)
    )
