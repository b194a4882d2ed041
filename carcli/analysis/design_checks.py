"""The bootstrap for a real trial, and warnings about whether the design variance can be trusted."""

import numpy as np
from scipy.special import chdtrc

from carcli.analysis.trial import Stage, Trial
from carcli.arrays import ratio_or_zero
from carcli.data.patients import read_other_patients
from carcli.data.strata import observed_strata, read_factors
from carcli.inference.variance import Randomization
from carcli.randomization.imbalance import Bootstrap, bootstrap_of_sample, cell_counts, deviations, discrepancy
from carcli.spec import models

SMALL_CELLS = 15  # patients, on average


def checked_designs(trial: Trial, stage: Stage) -> dict[models.Bootstrap, Randomization]:
    """The stage's design under each bootstrap setting that an analysis uses."""
    settings = dict.fromkeys(plan.inference.bootstrap for plan in trial.plans)
    scheme = stage.rule.scheme
    designs = {
        own: Randomization(scheme, [_bootstrap(trial, stage, own)] if scheme.adaptive else []) for own in settings
    }
    counts = cell_counts(stage.rule, stage.assignment.stratum, stage.assignment.arm)
    if not _is_plausible(counts, stage, next(iter(designs.values()))):
        trial.notices.add(
            "implausible_balance",
            trial.sentence(
                stage,
                None,
                f"the arms are less balanced than a {scheme.method} design would leave them, "
                "and the standard errors rely "
                "on that design. Check design, ratio and strata, and that the data hold every randomized patient.",
            ),
        )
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


def _is_plausible(counts: np.ndarray, stage: Stage, design: Randomization) -> bool:
    rule, d = stage.rule, deviations(counts, stage.rule)
    if design.bootstraps:
        return bool(discrepancy(d, rule)[0] <= design.bootstraps[0].summary.plausible_discrepancy + 1e-9)
    # Pearson's test, on strata pooled where they have the same probabilities.
    kind = np.unique(rule.targets, axis=0, return_inverse=True)[1].ravel()
    excess, expected = (np.array([np.bincount(kind, by_arm) for by_arm in x[0].T]) for x in (d, counts - d))
    freedom = (expected > 1e-9).sum() - expected.shape[1]
    return freedom == 0 or bool(chdtrc(freedom, ratio_or_zero(excess**2, expected).sum()) > 1e-4)


def _bootstrap(trial: Trial, stage: Stage, settings: models.Bootstrap) -> Bootstrap:
    assignment, pmf = stage.assignment, settings.pmf
    if settings.replicates < 100:
        trial.notices.add("few_replicates", "Under 100 bootstrap replicates make standard errors noisy. Use 2000.")
    stratum = assignment.stratum[0]
    if isinstance(pmf, str):
        return bootstrap_of_sample(stage.rule, stratum, pmf == "independent", settings.replicates, settings.seed)
    larger = read_other_patients(trial.source.path(str(pmf.path)), "pmf", trial.spec, pmf, trial.notices)
    trial.inputs.extend(record for record in larger.records if record not in trial.inputs)
    factors, levels = read_factors(larger, trial.spec, assignment.strata.factors)
    own = len(assignment.strata)
    joined = [np.append(assignment.strata.members[:, f], level)[None] for f, level in enumerate(levels)]
    strata, codes = observed_strata(factors, joined, (1, own + len(larger)))
    tracked, pool = codes[0, :own], np.sort(codes[0, own:])
    for absent in np.flatnonzero(~np.isin(tracked, pool))[:1]:
        trial.notices.add(
            "stratum_not_in_pmf",
            f"{larger.name} has nobody with {assignment.strata.describe(absent)}, though the trial "
            "does. Add the trial's patients to it.",
        )
    return Bootstrap(
        trial.setup.rule(strata, stage.positions), (pool,), tracked, len(stratum), settings.replicates, settings.seed
    )
