"""Estimates with 95% intervals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from d2d_gym.support.arrays import Floats


class Estimate(NamedTuple):
    """A value and its 95% interval. What is undefined is NaN.

    Attributes:
        value: The estimate.
        low: The interval's lower end.
        high: Its upper end.
    """

    value: float
    low: float
    high: float


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def mean_of(samples: ArrayLike) -> Estimate:
    """Estimate a mean by Student's t. The last axis holds the cases, and other axes hold training seeds."""
    return ratio_of(samples, 1.0)


def ratio_of(top: ArrayLike, bottom: ArrayLike) -> Estimate:
    """Estimate a ratio of the means of paired samples, with axes as for `mean_of`, by Fieller's theorem.

    The interval holds each r for which the mean of top − r × bottom is within its margin of 0. The squared margin is
    the sum over the axes of (Student's t × standard error)² (Banerjee, 1961). There is no interval for one case, or
    where the mean of `bottom` could itself be 0.
    """
    above, below = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    if not (above.size and np.isfinite([above, below]).all() and (scale := below.mean())):
        return UNKNOWN
    value, squares = float(above.mean() / scale), np.zeros((2, 2))
    both = np.array([above - value * below, below]) / scale
    for axis, count in enumerate(above.shape, 1):
        if count > 1:
            means = np.moveaxis(both, axis, 1).reshape(2, count, -1).mean(2)
            squares += stdtrit(count - 1, 0.975) ** 2 * np.cov(means - means[:, :1]) / count
    (spread, cross), (_, unsure) = squares.tolist()
    if above.shape[-1] < 2 or unsure >= 1:
        return Estimate(value, math.nan, math.nan)
    root = math.sqrt(cross**2 + spread * (1 - unsure))
    return Estimate(value, value - (cross + root) / (1 - unsure), value - (cross - root) / (1 - unsure))


def quantile_of(samples: Floats, share: float) -> Estimate:
    """Estimate a quantile of `samples[run, case, member]`, as a mean over runs, by Woodruff's method.

    The members of a case are not independent, so the interval is derived from the interval of the share of members that
    lie below the quantile.
    """
    flat = samples.reshape(len(samples), -1)
    value = float(np.quantile(flat, share, axis=1).mean())
    below = mean_of((samples <= value).mean(-1))
    margin = below.high - below.value
    if not margin < min(share, 1 - share):
        return Estimate(value, math.nan, math.nan)
    low, high = np.quantile(flat, [share - margin, share + margin]).tolist()
    return Estimate(value, min(low, value), max(high, value))
