"""How well a simulated design balances, and how far it can be guessed."""

import numpy as np

from carcli.data.measurements import measured_columns
from carcli.randomization.balance import standardized_differences
from carcli.randomization.imbalance import cell_counts, deviations, margin_deviations
from carcli.randomization.rule import allocate
from carcli.simulation.setting import Setting
from carcli.simulation.tallying.tallies import Tally, tally_of
from carcli.simulation.trials.enrollment import Enrolled


def tally_design(setting: Setting, enrolled: Enrolled, count: int) -> Tally:
    """Stage 1's largest imbalances, and the success of always guessing the likeliest next arm."""
    rule = setting.first_rule
    stratum = enrolled.assignment.stratum[:count]
    features = enrolled.assignment.features
    allocation = allocate(
        rule,
        stratum,
        enrolled.uniforms[:count],
        None if features is None else features[:count],
        with_probabilities=True,
    )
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
    by_column = [
        standardized_differences(enrolled.frame.numbers(column)[:count], allocation.arm, rule.arms)[1]
        for column in measured_columns(setting.spec)
    ]
    return tally_of(
        metrics | ({"standardized_difference": np.abs(by_column).max(axis=(0, 2))} if by_column else {}), count
    )
