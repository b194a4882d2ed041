"""A few cases that hold every pair of levels, found greedily as in Cohen et al.'s AETG."""

import random
from itertools import combinations, cycle, product

from studies.sweep.features import METHOD, choices, features, has_known_truth, is_allowed, plain_cases

_TRIES = 12
_SLOW = ("learner", True)  # it is taken only where it covers something


def pairs_in(case):
    return {frozenset(pair) for pair in combinations(case.items(), 2)}


def every_pair():
    levels = features()
    return [
        dict(zip(names, pair, strict=True))
        for names in combinations(levels, 2)
        for pair in product(*(levels[name] for name in names))
    ]


def _is_swept(case):
    return is_allowed(case) and has_known_truth(case)


def refused_cases():
    """One for each pair that no allowed case can hold, with as little else wrong as possible."""
    plain = plain_cases()

    def suits(case, feature, level):
        return case[feature] == level or is_allowed(case | {feature: level})

    return [
        max(plain, key=lambda case: sum(suits(case, *item) for item in pair.items())) | pair
        for pair in every_pair()
        if not any(is_allowed(case | pair) for case in plain)
    ]


def covering_cases():
    """They also hold each estimator with each of its estimands."""
    chance = random.Random(1)
    plain = list(filter(_is_swept, plain_cases()))
    pairs = [pair for pair in every_pair() if any(_is_swept(case | pair) for case in plain)]
    uncovered = {frozenset(pair.items()) for pair in pairs}
    cases = []
    for fixed in [{feature: case[feature] for feature in METHOD} for case in plain] + pairs:
        if len(fixed) > 2 or frozenset(fixed.items()) in uncovered:
            starts = [case | fixed for case in plain if _is_swept(case | fixed)]
            tried = [_filled(chance.choice(starts), fixed, uncovered, chance) for _ in range(_TRIES)]
            cases.append(max(tried, key=lambda case: len(pairs_in(case) & uncovered)))
            uncovered -= pairs_in(cases[-1])
    for name, (applies, levels) in choices().items():
        for case, level in zip(filter(applies, cases), cycle(levels)):
            case[name] = level
    return cases


def _filled(case, fixed, uncovered, chance):
    """Each other feature in turn takes the level that makes the most new pairs with those already settled."""
    levels = features()
    settled = [(feature, case[feature]) for feature in (*METHOD, *fixed)]
    others = [feature for feature in levels if feature not in dict(settled)]
    for feature in chance.sample(others, len(others)):
        merits = {
            level: sum(frozenset([(feature, level), other]) in uncovered for other in settled)
            + chance.random() * ((feature, level) != _SLOW)
            for level in levels[feature]
            if _is_swept(case | {feature: level})
        }
        case = case | {feature: max(merits, key=merits.get)}
        settled.append((feature, case[feature]))
    return case
