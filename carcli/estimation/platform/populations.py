"""A platform comparison's entire concurrently eligible (ECE) population, with its weights and post-strata.

It holds everyone who had a positive probability of both arms (Qian et al., section 3.2).
"""

from functools import cache, partial

import numpy as np

from carcli.arrays import Bools, Floats, all_along, any_along, first_marked, ratio_or_zero
from carcli.data.probabilities import Probabilities
from carcli.data.sample import Sample
from carcli.errors import SpecError, listed, quoted
from carcli.estimation.estimate import Diagnostic
from carcli.estimation.population import Population, PostStrata, comparison_name
from carcli.spec.plan import Plan
from carcli.spec.text.labels import find_label


def concurrent_strata(probabilities: Probabilities, plan: Plan, pair: tuple[int, int]) -> Bools:
    """Marks the design's strata whose patients were eligible for every arm that this comparison requires."""
    return all_along(probabilities.by_arm[:, plan.eligible_for(pair)] > 0, 1)


def population(sample: Sample, plan: Plan, pair: tuple[int, int]) -> Population:
    """Finds the comparison's population, and weights it by the design's propensities or by estimates of them."""
    assignment = sample.assignment
    table = assignment.probabilities
    assert table is not None
    stratum = assignment.stratum
    strata = len(assignment.strata)
    name = comparison_name(assignment.arms, pair)
    used = _substudies_used(table, plan, assignment.arms, pair, np.bincount(stratum.ravel(), minlength=strata) > 0)
    member = sample.analysed & concurrent_strata(table, plan, pair)[stratum]
    in_set = member if used.all() or assignment.substudy is None else member & used[assignment.substudy]
    randomized = np.stack([in_set & (assignment.arm == arm) for arm in pair], axis=1)
    assigned = randomized & sample.observed[:, None]
    propensities = table.joint[:, used][:, :, pair].sum(axis=1)  # (strata, 2): of that arm, in a sub-study that is used
    failures: tuple[Diagnostic, ...] = ()
    if assignment.estimates_probabilities:
        by_stratum = PostStrata.of(stratum, strata, table.strata.describe, member, assigned)
        weights = before_loss = by_stratum.weights
        if empty := by_stratum.with_fewer_than(1):
            message = (
                f"{name}: nobody with {empty.stratum} is in arm {quoted(assignment.arms[pair[empty.side]])}, "
                "so its probability cannot be estimated. Use design.propensity: known."
            )
            failures = (Diagnostic("empty_stratum", message, empty.where),)
    else:
        inverse = ratio_or_zero(1.0, propensities)
        weights = before_loss = randomized * np.stack([inverse[:, side][stratum] for side in (0, 1)], axis=1)
        if (assigned != randomized).any():  # those who stay also stand for their arm's lost patients
            kept = before_loss * assigned
            weights = kept * ratio_or_zero(before_loss.sum(axis=2), kept.sum(axis=2))[..., None]
    post_strata = cache(partial(_post_strata, sample, plan, name, propensities, member, assigned))
    analysis_set = any_along(randomized, 1)
    return Population(pair, name, member, analysis_set, assigned, weights, before_loss, post_strata, failures)


def check_populations(sample: Sample, plan: Plan) -> None:
    """Raises a SpecError if a platform's populations or post-strata cannot be formed. It estimates nothing."""
    for pair in plan.pairs if plan.in_platform else ():
        population(sample, plan, pair).post_strata()


def _substudies_used(
    probabilities: Probabilities, plan: Plan, arms: tuple[str, ...], pair: tuple[int, int], present: Bools
) -> Bools:
    """Marks the sub-studies whose outcomes are used, after checking positivity (Qian et al., Condition S2)."""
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
    if not used.any():  # the spec says `own`, which means the sub-studies that hold both arms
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


def _post_strata(
    sample: Sample, plan: Plan, name: str, propensities: Floats, member: Bools, assigned: Bools
) -> PostStrata:
    """Groups the patients by their pair of propensities (Qian et al., section 4.4).

    The strata of a stratified analysis are split by that pair. Those of platform.post_strata must need no splitting.
    """
    distinct, kind = np.unique(propensities.round(12), axis=0, return_inverse=True)
    group = kind.ravel()[sample.assignment.stratum]
    labels = [f"with probabilities {first:.4g} and {second:.4g}" for first, second in distinct]
    if sample.group is not None and sample.groups is not None:
        own = [sample.groups.describe(position) for position in range(len(sample.groups))]
        group = sample.group * len(distinct) + group
        if not plan.platform.post_strata:
            labels = [f"{stratum} {label}" for stratum in own for label in labels]
        elif (is_mixed := np.bincount(np.unique(group[member]) // len(distinct)) > 1).any():
            problem = f"probabilities vary within the post-stratum {own[is_mixed.argmax()]}."
            raise SpecError(plan.key("platform", "post_strata"), f"{name}: {problem} Add the columns that set them.")
        else:
            group, labels = sample.group, own
    return PostStrata.of(group, len(labels), labels.__getitem__, member, assigned)
