"""An event column with more than two codes is refused with a remedy."""

import pytest
from helpers import SURVIVAL, spec, trial

import carcli

DATA = trial(90).assign(died=lambda data: data.index % 3)


@pytest.mark.parametrize(
    ("event", "remedy"), [(None, "outcome.censor_column"), (1, "outcome.censor_column"), ([1, 2], "as in derive")]
)
def test_three_codes(event, remedy):
    with pytest.raises(carcli.InputError, match=remedy):
        carcli.analyze(spec(outcome=SURVIVAL | {"event": event}), DATA)
