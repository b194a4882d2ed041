"""How well a simulated design balances, and how far it can be guessed."""

import numpy as np

from carcli.randomization.imbalance import cell_counts, deviations, margin_deviations
from carcli.randomization.rule import allocate
from carcli.simulation.setting import Setting
from carcli.simulation.tallying.tallies import Tally, tally_of
from carcli.simulation.trials.enrollment import Enrolled


def tally_design(setting: Setting, enrolled: Enrolled, count: int) -> Tally:
    """Stage 1's largest imbalances, and the success of always guessing the likeliest next arm."""
    rule = setting.first_rule
    stratum = enrolled.assignment.stratum[:count]
    allocation = allocate(rule, stratum, enrolled.uniforms[:count], with_probabilities=True)
    imbalance = deviations(cell_counts(rule, stratum, allocation.arm), rule)
    factors = range(len(rule.strata.factors))
    margins = [np.abs(margin_deviations(imbalance, rule, factor)).max(axis=(1, 2)) for factor in factors]
    overall = np.abs(imbalance.sum(axis=1)).max(axis=1)
    likeliest = np.maximum.reduce([allocation.probabilities[..., k] for k in range(rule.arms)])
    metrics = {
        "overall_imbalance": overall,
        "margin_imbalance": np.max(margins or [overall], axis=0),
        "stratum_imbalance": np.abs(imbalance).max(axis=(1, 2)),
        "correct_guesses": likeliest.mean(axis=1),
    }
    return tally_of(metrics, count)
