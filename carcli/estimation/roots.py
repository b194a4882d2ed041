"""SciPy's root finder, for a function that can only be evaluated on a whole array at once."""

from collections.abc import Callable

import numpy as np

from carcli.arrays import Floats, Ints

_LARGEST = 1e100  # stands for an infinite value of the function, which SciPy cannot interpolate


def decreasing_root(function: Callable[[Floats], Floats], shape: tuple[int, ...], bound: float) -> Floats:
    """For each element of a decreasing function of an array of this `shape`, the point where it stops being positive.

    A root beyond plus or minus `bound` is infinite. Where the function is undefined at 0, the root is NaN.
    """
    from scipy.optimize.elementwise import find_root

    at_zero = function(np.zeros(shape)).ravel()

    def of_unsolved(x: Floats, unsolved: Ints) -> Floats:
        if not x.any():
            values = at_zero[unsolved]
        else:
            whole = np.zeros(shape)
            whole.flat[unsolved] = x
            values = function(whole).ravel()[unsolved]
        # Zero counts as negative, so that the search goes on to the lower end of a stretch of zeros.
        return np.where(values > 0, np.fmin(values, _LARGEST), np.fmax(np.fmin(values, -1 / _LARGEST), -_LARGEST))

    # The bound itself is left out, since a statistic may be undefined at the very end of its range.
    far = np.where(at_zero > 0, bound, -bound) * (1 - 1e-14)
    bracket = np.minimum(far, 0), np.maximum(far, 0)
    found = find_root(of_unsolved, bracket, args=(np.arange(len(far)),), tolerances={"xatol": 1e-14, "xrtol": 1e-13})
    return np.where(np.isnan(at_zero), np.nan, np.where(found.success, found.x, far * np.inf)).reshape(shape)
