"""The speed of link scheduling. The search and FPLinQ take turns, so that each ratio compares runs under one load."""

import math
import time
from collections.abc import Callable

import numpy as np

from d2d_baselines import fplinq, local_search
from d2d_bench.speed.benchmark import Figure
from d2d_gym import Cell, solve
from d2d_gym.toolkit import config_of

_ID = "D2DLinks-v0"
_DROPS_PER_ROUND = {50: 25, 500: 1}  # by the number of links


def search_against_fplinq(rounds: int, on_progress: Callable[[str, int, int], None]) -> list[Figure]:
    """Compare `local_search` with `fplinq`, which is plain NumPy, in time and sum rate at the density of the id."""
    usual, figures = config_of(_ID), []
    for links, drops in _DROPS_PER_ROUND.items():
        side_m = usual.to_dict()["scenario"]["side_m"] * math.sqrt(links / usual.num_pairs)
        config = usual.replace(num_pairs=links, **{"scenario.side_m": side_m})
        local_search(Cell.sample(config, 0))  # compiles or loads the search
        results = []
        for seed in range(rounds * drops):
            cell = Cell.sample(config, seed)
            results.append([_timed(policy, cell) for policy in (local_search, fplinq)])
            on_progress(f"{links} links", seed + 1, rounds * drops)
        (search_s, fplinq_s), (search_rate, fplinq_rate) = np.transpose(results)
        share = np.mean(search_rate / fplinq_rate)
        ratios = f"{np.median(search_s / fplinq_s):.2f} × FPLinQ, for {share:.1%} of its rate"
        figures.append(Figure(f"Links, search at {links} links", f"{1e3 * np.median(search_s):.2f} ms", ratios))
    return figures


def _timed(policy: Callable[[Cell], np.ndarray], cell: Cell) -> tuple[float, float]:
    start = time.perf_counter()
    choices = policy(cell)
    return time.perf_counter() - start, solve(cell, choices).objective
