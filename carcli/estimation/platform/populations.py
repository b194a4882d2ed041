"""Each platform comparison's entire concurrently eligible (ECE) population, weights and post-strata."""

from dataclasses import dataclass

import numpy as np

from carcli.arrays import (
    Bools,
    Floats,
    Ints,
    all_along,
    any_along,
    first_marked,
    group_sums,
    per_patient,
    ratio_or_zero,
)
from carcli.data.probabilities import Probabilities
from carcli.data.sample import Sample
from carcli.errors import SpecError, listed, quoted
from carcli.estimation.estimate import Diagnostic
from carcli.spec.plan import Plan
from carcli.spec.text.labels import find_label


@dataclass(frozen=True)
class Population:
    """Pairs of arrays are (arm, reference) along axis 1."""

    pair: tuple[int, int]
    name: str
    member: Bools  # (R, n)
    assigned: Bools  # (R, 2, n): a member, in that arm, in the analysis set, and with an outcome
    probabilities: Floats  # (strata, 2): the probability of `assigned`
    weights: Floats  # (R, 2, n)
    weights_before_loss: Floats  # the same, had every outcome been seen
    failures: tuple[Diagnostic, ...]


def comparison_name(arms: tuple[str, ...], pair: tuple[int, int]) -> str:
    return f"{arms[pair[0]]} vs {arms[pair[1]]}"


def concurrent_strata(probabilities: Probabilities, plan: Plan, pair: tuple[int, int]) -> Bools:
    return all_along(probabilities.by_arm[:, plan.eligible_for(pair)] > 0, 1)


def analysis_set(
    probabilities: Probabilities, plan: Plan, arms: tuple[str, ...], pair: tuple[int, int], present: Bools
) -> Bools:
    """The sub-studies whose outcomes are used, after checking positivity (Qian et al., Condition S2)."""
    name = comparison_name(arms, pair)
    chosen = plan.platform.substudies
    eligible = concurrent_strata(probabilities, plan, pair) & present
    if not eligible.any() and len(every := plan.eligible_for(pair)) > 2:
        problem = f"{listed(arms[arm] for arm in every)} were never all open to any patient."
        raise SpecError(plan.key("platform", "population"), f"{problem} Compare fewer arms, or use pairwise.")
    if not eligible.any():
        problem = f"{name}: these arms were never open together to any patient. List pairs that were."
        raise SpecError(plan.key("platform", "comparisons"), problem)
    if not chosen:
        return np.ones(probabilities.joint.shape[1], bool)
    of_pair = probabilities.joint[:, :, pair]  # (strata, sub-studies, 2)
    used = np.array([find_label(substudy, chosen) is not None for substudy in probabilities.substudies])
    if not used.any():  # `own`
        used = all_along(of_pair.sum(axis=0) > 0, 1)
    unreachable = (of_pair[:, used].sum(axis=1) == 0) & eligible[:, None]
    if unreachable.any():
        stratum, side = first_marked(unreachable)
        raise SpecError(
            plan.key("platform", "substudies"),
            f"{name}: positivity fails, because patients with {probabilities.strata.describe(stratum)} could not get "
            f"{quoted(arms[pair[side]])} within {listed(chosen)}. Add sub-studies, or drop this comparison.",
        )
    return used


def population(sample: Sample, plan: Plan, pair: tuple[int, int]) -> Population:
    assignment = sample.assignment
    assert assignment.probabilities is not None
    table = assignment.probabilities
    stratum = assignment.stratum
    strata = len(assignment.strata)
    name = comparison_name(assignment.arms, pair)
    used = analysis_set(table, plan, assignment.arms, pair, np.bincount(stratum.ravel(), minlength=strata) > 0)
    member = sample.analysed & concurrent_strata(table, plan, pair)[stratum]
    in_set = member if used.all() or assignment.substudy is None else member & used[assignment.substudy]
    randomized = np.stack([in_set & (assignment.arm == arm) for arm in pair], axis=1)
    assigned = randomized & sample.observed[:, None]
    probabilities = table.joint[:, used][:, :, pair].sum(axis=1)
    if not assignment.estimates_probabilities:
        inverse = ratio_or_zero(1.0, probabilities)
        weights = before_loss = randomized * np.stack([inverse[stratum, side] for side in (0, 1)], axis=1)
        if (assigned != randomized).any():  # those who stay also stand for their arm's lost patients
            kept = before_loss * assigned
            weights = kept * ratio_or_zero(before_loss.sum(axis=2), kept.sum(axis=2))[..., None]
        return Population(pair, name, member, assigned, probabilities, weights, before_loss, ())
    shares = _observed_shares(member, assigned, stratum, strata)
    failures: tuple[Diagnostic, ...] = ()
    if (empty := shares.with_fewer_than(1)).any():
        _, side, first = first_marked(empty)
        message = (
            f"{name}: nobody with {table.strata.describe(first)} is in arm {quoted(assignment.arms[pair[side]])}, "
            "so its probability cannot be estimated. Use design.propensity: known."
        )
        failures = (Diagnostic("empty_stratum", message, any_along(empty, (1, 2))),)
    return Population(pair, name, member, assigned, probabilities, shares.weights, shares.weights, failures)


@dataclass(frozen=True)
class _Shares:
    size: Floats  # (R, groups)
    counts: Floats  # (R, 2, groups): in each arm
    weights: Floats  # (R, 2, n): the inverse of the arm's observed share of the group

    def with_fewer_than(self, patients: int) -> Bools:
        """(R, 2, groups), among the groups that have anyone at all."""
        return (self.counts < patients) & (self.size > 0)[:, None]


def _observed_shares(member: Bools, assigned: Bools, group: Ints, groups: int) -> _Shares:
    size = group_sums(group, groups, member)
    counts = np.stack([group_sums(group, groups, assigned[:, side]) for side in (0, 1)], axis=1)
    weights = [per_patient(ratio_or_zero(size, counts[:, side]), group) for side in (0, 1)]
    return _Shares(size, counts, np.stack(weights, axis=1) * assigned)


@dataclass(frozen=True)
class PostStrata:
    group: Ints  # (R, n)
    count: int
    size: Floats  # (R, n): of each patient's post-stratum
    weights: Floats  # (R, 2, n)
    failures: tuple[Diagnostic, ...]

    def means(self, values: Floats, rows: Bools) -> Floats:
        """(R, 2, n): for each patient, the mean of `values` over the `rows` in their post-stratum."""
        means = np.empty(values.shape)
        for side in (0, 1):
            totals = group_sums(self.group, self.count, values[:, side] * rows[:, side])
            means[:, side] = per_patient(
                ratio_or_zero(totals, group_sums(self.group, self.count, rows[:, side])), self.group
            )
        return means


def post_strata(sample: Sample, plan: Plan, people: Population) -> PostStrata:
    """The distinct pairs of probabilities, or the user's own strata if probabilities are constant in each."""
    distinct, kind = np.unique(people.probabilities.round(12), axis=0, return_inverse=True)
    group = kind.ravel()[sample.assignment.stratum]
    names = [f"with probabilities {first:.4g} and {second:.4g}" for first, second in distinct]
    if sample.group is not None and sample.groups is not None:
        names = [sample.groups.describe(position) for position in range(len(sample.groups))]
        combinations = np.unique((sample.group * len(distinct) + group)[people.member])
        kinds_in_group = np.bincount(combinations // len(distinct))
        if (kinds_in_group > 1).any():
            (mixed,) = first_marked(kinds_in_group > 1)
            problem = f"probabilities vary within the post-stratum {names[mixed]}. Add the columns that set them."
            raise SpecError(plan.key("platform", "post_strata"), f"{people.name}: {problem}")
        group = sample.group
    shares = _observed_shares(people.member, people.assigned, group, len(names))
    failures: tuple[Diagnostic, ...] = ()
    if (small := shares.with_fewer_than(2)).any():
        _, side, first = first_marked(small)
        message = (
            f"{people.name}: the post-stratum {names[first]} has fewer than two patients in arm "
            f"{quoted(sample.assignment.arms[people.pair[side]])}. Use coarser post-strata, or sipw or saipw."
        )
        failures = (Diagnostic("small_post_stratum", message, any_along(small, (1, 2))),)
    return PostStrata(group, len(names), per_patient(shares.size, group), shares.weights, failures)


def check_populations(sample: Sample, plan: Plan) -> None:
    """Raises whatever a platform's spec gets wrong, without estimating anything."""
    for pair in plan.pairs if plan.in_platform else ():
        post_strata(sample, plan, population(sample, plan, pair))
