"""Each platform comparison's entire concurrently eligible (ECE) population, weights and post-strata."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import Bools, Floats, Ints, group_sums, per_patient, ratio_or_zero
from carcli.data.platform import Chances
from carcli.data.sample import Sample
from carcli.errors import SpecError, listed, quoted
from carcli.estimation.estimate import Finding
from carcli.spec.labels import find_label
from carcli.spec.plan import Plan


@dataclass(frozen=True)
class Population:
    """Pairs of arrays are (arm, reference) along axis 1."""

    pair: tuple[int, int]
    name: str
    member: Bools  # (R, n)
    assigned: Bools  # (R, 2, n): a member, in that arm, in the analysis set, and with an outcome
    chances: Floats  # (strata, 2): the probability of `assigned`
    weights: Floats  # (R, 2, n)
    weights_before_loss: Floats  # the same, had every outcome been seen
    failures: tuple[Finding, ...]


def comparison_name(arms: tuple[str, ...], pair: tuple[int, int]) -> str:
    return f"{arms[pair[0]]} vs {arms[pair[1]]}"


def concurrent_strata(chances: Chances, pair: tuple[int, int]) -> Bools:
    return (chances.by_arm[:, pair] > 0).all(axis=1)


def analysis_set(chances: Chances, plan: Plan, arms: tuple[str, ...], pair: tuple[int, int], present: Bools) -> Bools:
    """The sub-studies whose outcomes are used, after checking positivity (Qian et al., Condition S2)."""
    name, chosen = comparison_name(arms, pair), plan.platform.substudies
    eligible = concurrent_strata(chances, pair) & present
    if not eligible.any():
        problem = f"{name}: these arms were never open together to any patient. List pairs that were."
        raise SpecError(plan.key("platform", "comparisons"), problem)
    if not chosen:
        return np.ones(chances.joint.shape[1], bool)
    used = np.array([find_label(substudy, chosen) is not None for substudy in chances.substudies])
    if not used.any():  # `own`
        used = (chances.joint[:, :, pair].sum(axis=0) > 0).all(axis=1)
    for stratum, side in np.argwhere((chances.joint[:, used][:, :, pair].sum(axis=1) == 0) & eligible[:, None])[:1]:
        raise SpecError(
            plan.key("platform", "substudies"),
            f"{name}: positivity fails, because patients with {chances.strata.describe(stratum)} could not get "
            f"{quoted(arms[pair[side]])} within {listed(chosen)}. Add sub-studies, or drop this comparison.",
        )
    return used


def population(sample: Sample, plan: Plan, pair: tuple[int, int]) -> Population:
    assignment = sample.assignment
    assert assignment.chances is not None
    table, stratum, strata = assignment.chances, assignment.stratum, len(assignment.strata)
    name = comparison_name(assignment.arms, pair)
    used = analysis_set(table, plan, assignment.arms, pair, np.bincount(stratum.ravel(), minlength=strata) > 0)
    member = sample.analysed & concurrent_strata(table, pair)[stratum]
    in_set = member if used.all() or assignment.substudy is None else member & used[assignment.substudy]
    randomized = np.stack([in_set & (assignment.arm == arm) for arm in pair], axis=1)
    assigned = randomized & sample.observed[:, None]
    chances = table.joint[:, used][:, :, pair].sum(axis=1)
    if not assignment.estimate_chances:
        weights = before_loss = randomized * ratio_or_zero(np.ones(()), chances).T[:, stratum].swapaxes(0, 1)
        if (assigned != randomized).any():  # those who stay also stand for their arm's lost patients
            kept = before_loss * assigned
            weights = kept * ratio_or_zero(before_loss.sum(axis=2), kept.sum(axis=2))[..., None]
        return Population(pair, name, member, assigned, chances, weights, before_loss, ())
    weights, counts = inverse_shares(member, assigned, stratum, strata)
    empty = (counts == 0) & (group_sums(stratum, strata, member) > 0)[:, None] & ("ipw" in plan.estimator)
    failures = tuple(
        Finding(
            "empty_stratum",
            f"{name}: nobody with {table.strata.describe(first)} is in arm "
            f"{quoted(assignment.arms[pair[side]])}, so its "
            "probability cannot be estimated. Use design.propensity: known.",
            empty.any(axis=(1, 2)),
        )
        for _, side, first in np.argwhere(empty)[:1]
    )
    return Population(pair, name, member, assigned, chances, weights, weights, failures)


def inverse_shares(member: Bools, assigned: Bools, group: Ints, groups: int) -> tuple[Floats, Floats]:
    """Weights (R, 2, n) from each arm's observed share of each group, and the arms' counts (R, 2, groups)."""
    size = group_sums(group, groups, member)
    counts = np.stack([group_sums(group, groups, assigned[:, side]) for side in (0, 1)], axis=1)
    weights = [per_patient(ratio_or_zero(size, counts[:, side]), group) for side in (0, 1)]
    return assigned * np.stack(weights, axis=1), counts


@dataclass(frozen=True)
class PostStrata:
    group: Ints  # (R, n)
    count: int
    weights: Floats  # (R, 2, n)
    failures: tuple[Finding, ...]


def post_strata(sample: Sample, plan: Plan, people: Population) -> PostStrata:
    """The distinct pairs of probabilities, or the user's own strata if probabilities are constant in each."""
    distinct, kind = np.unique(people.chances.round(12), axis=0, return_inverse=True)
    group = kind.ravel()[sample.assignment.stratum]
    names = [f"with probabilities {first:.4g} and {second:.4g}" for first, second in distinct]
    if sample.group is not None and sample.groups is not None:
        names = [sample.groups.describe(own) for own in range(len(sample.groups))]
        combinations = np.unique((sample.group * len(distinct) + group)[people.member]) // len(distinct)
        for mixed in combinations[1:][np.diff(combinations) == 0][:1]:
            problem = (
                f"{people.name}: probabilities vary within the post-stratum {names[mixed]}. "
                "Add the columns that set them."
            )
            raise SpecError(plan.key("platform", "post_strata"), problem)
        group = sample.group
    weights, counts = inverse_shares(people.member, people.assigned, group, len(names))
    small = (counts < 2) & (group_sums(group, len(names), people.member) > 0)[:, None]
    failures = tuple(
        Finding(
            "small_post_stratum",
            f"{people.name}: the post-stratum {names[first]} has fewer than two patients in arm "
            f"{quoted(sample.assignment.arms[people.pair[side]])}. Use coarser post-strata, or sipw or saipw.",
            small.any(axis=(1, 2)),
        )
        for _, side, first in np.argwhere(small)[:1]
    )
    return PostStrata(group, len(names), weights, failures)
