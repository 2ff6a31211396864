"""Estimates with bootstrap intervals."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from d2d_gym.support.arrays import Floats, Ints

RESAMPLES = 2000


class Estimate(NamedTuple):
    """A value and its 95% interval. What is undefined is NaN."""

    value: float
    low: float
    high: float


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def jain_index(values: Floats) -> float:
    """Return Jain's fairness index: 1 if all values are equal, 1/n if one has everything."""
    return float(values.sum() ** 2 / (values.size * np.square(values).sum())) if values.any() else 1.0


def bootstrap(statistic: Callable[[Floats], Floats], samples: Floats) -> list[Estimate]:
    """Estimate a function of means, where `samples[series, run, cell]` holds paired series.

    Runs and cells are resampled independently, each in the same way for all series. The statistic maps
    `means[series, ...]` to `results[result, ...]`. The intervals are percentiles, from a fixed seed.
    """
    _, runs, cells = samples.shape

    def weights(picks: Ints, size: int) -> Floats:
        rows = picks.reshape(-1, size)
        flat = (rows + size * np.arange(len(rows))[:, None]).ravel()
        return np.bincount(flat, minlength=rows.size).reshape(rows.shape) / size

    def resampled(cell_picks: Ints, run_picks: Ints | None = None, axis: int = -1) -> Floats:
        means = samples @ weights(cell_picks, cells).T
        means = means[:, 0] if run_picks is None else (means * weights(run_picks, runs).T).sum(1)
        return np.asarray(statistic(means if cell_picks.ndim > 1 else means[:, 0]))

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # 0 / 0 where there is no gap to close
        values = statistic(samples.mean((1, 2)))
        low: Any = np.full(len(values), math.nan)
        high = low
        if cells > 1:
            indices = (np.arange(cells), np.arange(runs))[: 1 + (runs > 1)]
            low, high = scipy.stats.bootstrap(
                indices, resampled, n_resamples=RESAMPLES, batch=250, method="percentile", rng=np.random.default_rng(0)
            ).confidence_interval
    return [
        Estimate(*(float(x) if math.isfinite(x) else math.nan for x in row))
        for row in zip(values, low, high, strict=True)
    ]


def mean_of(samples: ArrayLike) -> Estimate:
    """Estimate a mean by Student's t. The last axis holds the cases, and any other the training seeds of a policy."""
    return ratio_of(samples, 1.0)


def ratio_of(top: ArrayLike, bottom: ArrayLike) -> Estimate:
    """Estimate a ratio of the means of paired samples, with axes as for `mean_of`, by Fieller's theorem.

    The interval holds each r for which the mean of top − r × bottom is within its margin of 0. Each axis adds the
    square of its own t × standard error to that of the margin (Banerjee, 1961). There is no interval for one case, or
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

    The members of a case are not independent, so the interval comes from that of the share of them below the quantile.
    """
    flat = samples.reshape(len(samples), -1)
    value = float(np.quantile(flat, share, axis=1).mean())
    below = mean_of((samples <= value).mean(-1))
    margin = below.high - below.value
    if not margin < min(share, 1 - share):
        return Estimate(value, math.nan, math.nan)
    low, high = np.quantile(flat, [share - margin, share + margin]).tolist()
    return Estimate(value, min(low, value), max(high, value))
