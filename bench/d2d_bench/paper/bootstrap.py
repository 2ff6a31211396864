"""Intervals for the paper's claims, which are arbitrary functions of means."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats

from d2d_bench.support.estimates import Estimate
from d2d_gym.support.arrays import Floats, Ints

RESAMPLES = 2000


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
