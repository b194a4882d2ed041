"""The bootstrap for a real trial, and warnings about whether the design variance can be trusted."""

import numpy as np
from scipy.special import chdtrc

from carcli.analysis.trial import Stage, Trial
from carcli.arrays import Bools, Floats, Ints, first_marked, ratio_or_zero
from carcli.data.measurements import read_features
from carcli.data.patients import read_other_patients
from carcli.data.sample import Sample
from carcli.data.strata import observed_strata, read_factors
from carcli.inference.variance.covariances import Randomization
from carcli.randomization.imbalance import (
    Bootstrap,
    arm_totals,
    bootstrap_of_sample,
    cell_counts,
    deviations,
    discrepancy,
    in_fixed_order,
)
from carcli.spec.plan import Plan
from carcli.spec.sections.analysis import BootstrapSettings

SMALL_CELLS = 15  # patients, on average


def checked_designs(trial: Trial, stage: Stage) -> dict[BootstrapSettings, Randomization]:
    """The stage's design under each bootstrap setting in use. It warns of implausible balance and of small cells."""
    scheme = stage.rule.scheme
    designs = {
        settings: Randomization(scheme, [_bootstrap(trial, stage, settings)] if scheme.adaptive else [])
        for settings in dict.fromkeys(plan.inference.bootstrap for plan in trial.plans)
    }
    counts = cell_counts(stage.rule, stage.assignment.stratum, stage.assignment.arm)
    if not _is_plausible(counts, stage, next(iter(designs.values()))):
        consequence = "Patients may be missing, or may have been randomized in another way."
        if scheme.adaptive and any(
            plan.variance != "conventional" and not plan.inference.exact for plan in trial.plans
        ):
            consequence = (
                "The robust and corrected variances rely on that design, so if it was another, their intervals and "
                "p-values are wrong."
            )
        message = (
            f"the arms are less balanced than the declared design would leave them. {consequence} "
            "Check design, ratio and strata, and that the data hold every randomized patient."
        )
        trial.notices.add("implausible_balance", trial.sentence(stage, None, message))
    sparse = counts.mean() < SMALL_CELLS or counts.min() < 2
    if scheme.adaptive and sparse and any(plan.inference.variance == "robust" for plan in trial.plans):
        trial.notices.add(
            "small_cells",
            trial.sentence(
                stage,
                None,
                f"the {counts.size:,} stratum-by-arm cells hold {counts.mean():.1f} patients on "
                f"average, and {counts.min()} at "
                "the least. With small cells the robust variance can be too small. "
                "Consider inference.variance: corrected.",
            ),
        )
    return designs


def check_who_is_analysed(trial: Trial, plan: Plan, stage: Stage, sample: Sample) -> None:
    """Warn if the arms' proportions among those analysed suggest that who was left out depends on the arm."""
    assignment = sample.assignment
    if assignment.as_randomized:
        return
    targets = assignment.probabilities.by_arm if assignment.probabilities else stage.rule.targets

    def follows_design(rows: Bools) -> bool:
        counts = cell_counts(stage.rule, assignment.stratum[rows][None], assignment.arm[rows][None])
        return _fits_probabilities(counts[0], targets)

    if not sample.eligible.all() and not follows_design(sample.eligible):
        message = (
            "the arms' shares of the subset are far from the design's. If it was chosen by something that happened "
            "after randomization, the comparison is not a randomized one. Choose it by baseline columns."
        )
        trial.notices.add("uneven_subset", trial.sentence(stage, plan, message))
    elif plan.in_platform and (sample.analysed != sample.eligible).any() and not follows_design(sample.analysed):
        message = (
            "the arms lost different shares of their outcomes, so the design's probabilities no longer describe "
            "those who are left, and the estimate may be biased."
        )
        trial.notices.add("uneven_loss", trial.sentence(stage, plan, message))


def _is_plausible(counts: Ints, stage: Stage, design: Randomization) -> bool:
    if not design.bootstraps:
        return _fits_probabilities(counts[0], stage.rule.targets)
    assignment = stage.assignment
    totals = arm_totals(stage.rule, assignment.stratum, assignment.arm, assignment.features)
    observed = discrepancy(deviations(totals, stage.rule), stage.rule)[0]
    return bool(observed <= design.bootstraps[0].summary.plausible_discrepancy + 1e-9)


def _fits_probabilities(counts: Ints, targets: Floats) -> bool:
    """Pearson's test of counts (strata, arms), on strata pooled where they have the same probabilities."""
    kinds, kind = np.unique(targets, axis=0, return_inverse=True)
    observed = np.stack([np.bincount(kind.ravel(), in_arm) for in_arm in counts.T], axis=1)
    expected = observed.sum(axis=1, keepdims=True) * kinds
    freedom = (expected > 1e-9).sum() - expected.any(axis=1).sum()
    return freedom == 0 or bool(chdtrc(freedom, ratio_or_zero((observed - expected) ** 2, expected).sum()) > 1e-4)


def _bootstrap(trial: Trial, stage: Stage, settings: BootstrapSettings) -> Bootstrap:
    assignment = stage.assignment
    pmf = settings.pmf
    if settings.replicates < 100:
        trial.notices.add("few_replicates", "Under 100 bootstrap replicates make standard errors noisy. Use 2000.")
    stratum = assignment.stratum[0]
    if isinstance(pmf, str):
        features = None if assignment.features is None else assignment.features[0]
        return bootstrap_of_sample(
            stage.rule, stratum, pmf == "independent", settings.replicates, settings.seed, features
        )
    larger = read_other_patients(trial.source.path(str(pmf.path)), "pmf", trial.spec, pmf, trial.notices)
    trial.inputs.extend(record for record in larger.records if record not in trial.inputs)
    factors, levels = read_factors(larger, trial.spec, assignment.strata.factors)
    in_trial = len(assignment.strata)
    joined = [np.append(assignment.strata.members[:, f], level)[None] for f, level in enumerate(levels)]
    strata, codes = observed_strata(factors, joined, (1, in_trial + len(larger)))
    tracked = codes[0, :in_trial]
    of_larger = read_features(larger, stage.rule.scheme)
    pool, features = in_fixed_order(codes[0, in_trial:], None if of_larger is None else of_larger[0])
    if (is_absent := ~np.isin(tracked, pool)).any():
        (absent,) = first_marked(is_absent)
        trial.notices.add(
            "stratum_not_in_pmf",
            f"{larger.name} has nobody with {assignment.strata.describe(absent)}, though the trial "
            "does. Add the trial's patients to it.",
        )
    return Bootstrap(
        trial.setup.rule(strata, stage.positions),
        (pool,),
        tracked,
        len(stratum),
        settings.replicates,
        settings.seed,
        features,
    )
