"""The features by which a design balances continuous covariates without cutting them (Ma, Li, Zhang and Hu).

Each covariate gives two features: z = (x - mean) / sd, truncated at -4 and 4, and (z^2 - 1) / 2. They are whole
multiples of 1 / UNIT, so that an allocation replays exactly on any machine. The format is frozen: see
docs/allocation.md.
"""

from collections.abc import Sequence

import numpy as np

from carcli.arrays import Floats, Ints
from carcli.data.frame import Frame
from carcli.errors import KeyPath, Notices, SpecError, quoted
from carcli.spec.scheme import Scheme
from carcli.spec.sections.design import Measurement
from carcli.spec.sections.whole import Spec
from carcli.spec.text.labels import label_key

UNIT = 256
_FARTHEST = 4  # standard deviations
_FEWEST_TO_JUDGE = 20  # patients, for their mean and SD


def read_features(frame: Frame, scheme: Scheme) -> Ints | None:
    """The features (R, features, n) in units of 1 / UNIT, or None if the design has no continuous covariates."""
    if not scheme.measurements:
        return None
    features = np.empty((frame.shape[0], 2 * len(scheme.measurements), frame.shape[1]), np.intp)
    for index, measured in enumerate(scheme.measurements):
        standardized = _standardized(frame, measured, (*scheme.key, "continuous", index))
        z = np.rint(UNIT * np.clip(standardized, -_FARTHEST, _FARTHEST))
        features[:, 2 * index] = z
        features[:, 2 * index + 1] = np.rint((z * z - UNIT**2) / (2 * UNIT))
    return features


def _standardized(frame: Frame, measured: Measurement, key: KeyPath) -> Floats:
    frame.require(measured.column, key)
    values = frame.numbers(measured.column)
    frame.complete(values, measured.column, remedy="The design balances it, so every patient needs a value.")
    if measured.mean is None or measured.sd is None:
        raise SpecError(key, lacks_scale(measured, values))
    return (values - measured.mean) / measured.sd


def lacks_scale(measured: Measurement, values: Floats | None = None) -> str:
    """The message for a covariate with no stated mean and SD. It suggests them if there are enough `values`."""
    problem = f"needs the expected mean and sd of {quoted(measured.column)}."
    if values is None or values.size < _FEWEST_TO_JUDGE:
        return f"{problem} Add them. Given data, carcli check suggests them."
    return f"{problem} These data suggest {_observed(measured, values)}."


def _observed(measured: Measurement, values: Floats) -> str:
    return f"{{column: {measured.column}, mean: {values.mean():.4g}, sd: {values.std(ddof=1):.3g}}}"


def warn_of_far_values(frame: Frame, measurements: Sequence[Measurement], notices: Notices) -> None:
    """Warn of values far from the stated mean, which may be in another unit. Call it after `read_features`."""
    for measured in measurements:
        assert measured.mean is not None and measured.sd is not None
        values = frame.numbers(measured.column)
        z = (values - measured.mean) / measured.sd
        stated = f"the stated mean, {measured.mean:g}, with an SD of {measured.sd:g}"
        if z.size >= _FEWEST_TO_JUDGE and (abs(z.mean()) > 1 or not 1 / 3 < z.std() < 3):
            message = f"{frame.name}: {quoted(measured.column)} is far from {stated}, so it is balanced poorly."
            notices.add("far_from_mean", f"{message} Check its unit. These data suggest {_observed(measured, values)}.")
        elif (is_far := np.abs(z) > _FARTHEST).any() and (z.size < 100 or np.abs(z).max() > 2 * _FARTHEST):
            value = f"{measured.column} = {values.flat[np.abs(z).argmax()]:g}"
            message = (
                f"{frame.place(is_far, measured.column)}: {value} is over {_FARTHEST} SDs from {stated}, and counts as "
                f"{_FARTHEST}. Check its unit."
            )
            notices.add("far_from_mean", message)


def feature_names(measurements: Sequence[Measurement]) -> list[str]:
    """The names of the features, in the order in which `read_features` returns them."""
    return [name for measured in measurements for name in (measured.column, f"{measured.column} squared")]


def measured_columns(spec: Spec) -> list[str]:
    """The continuous covariates that any design balances, with or without cuts. Each gets a standardized difference."""
    designs = (spec.design, *(spec.simulation.designs if spec.simulation else ()))
    cut = [stratum.column for stratum in spec.strata if stratum.cuts and not stratum.cuts_are_dates]
    names = [*(measured.column for design in designs for measured in design.continuous), *cut]
    return list({label_key(name): name for name in names}.values())
