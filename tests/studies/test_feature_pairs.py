"""Each pair of features is either refused, or right in a large trial."""

import pytest
from studies.sweep.bounds import misses
from studies.sweep.covering import covering_cases, refused_cases
from studies.sweep.features import name_of, plain_cases
from studies.sweep.model import spec_of
from studies.sweep.running import power, sweep

import carcli


@pytest.mark.sweep
def test_every_supported_pair_is_unbiased_and_holds_its_levels():
    assert misses(sweep(covering_cases())) == []


@pytest.mark.long
def test_every_supported_pair_finds_a_large_benefit():
    assert [name_of(case) for case in covering_cases() if power(case) < 0.7] == []


@pytest.mark.slow
def test_every_other_pair_is_refused_at_a_key():
    cases = refused_cases()
    assert len(cases) > 500
    for case in cases:
        with pytest.raises(carcli.InputError, match=r"^spec, [\w.]+: "):
            carcli.simulate(spec_of(case, margin=-0.2 * case["margin"]), replicates=10, workers=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"where": {"substudy": "A"}}}, "with subset instead"),
        ({"derive": {"first": 'substudy == "A"'}, "subset": {"first": 1}}, "depends on the randomization"),
        ({"subset": {"arm": ["control", "a"]}}, "depends on the randomization"),
        ({"working_model": {"covariates": ["substudy"]}}, "reveals the arm"),
        ({"subset": {"substudy": "A"}, "inference": {"rerandomizations": 10}}, "in and out of the sub-studies"),
        ({"subset": {"substudy": "C"}}, "not one of the sub-studies"),
    ],
)
def test_other_ways_of_conditioning_on_the_sub_study_are_refused(keys, message):
    spec = spec_of(next(case for case in plain_cases() if case["estimator"] == "aipw"))
    analysis = spec.pop("analyses")["tested"]
    with pytest.raises(carcli.InputError, match=message):
        carcli.simulate(spec | analysis | {"inference": {}} | keys, replicates=10, workers=1)
