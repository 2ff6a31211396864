"""The sweeps behind the figures. Realisation i uses seed i at every point, so all comparisons are paired."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_baselines import fair_auction
from d2d_baselines.toolkit import jain_index, task_of
from d2d_bench.evaluation.comparison import Comparison
from d2d_bench.evaluation.suite import Suite
from d2d_bench.evaluation.sweeps import run_each
from d2d_bench.support.messages import OnProgress
from d2d_bench.support.process_pool import Mapper
from d2d_gym import Cell, Config, power_trace
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of

AS_PRINTED = config_of("D2DAuctionAsPrinted-v0")
FITTED = Config(tolerance_w=AS_PRINTED.tolerance_w)
PAIRS = (6, 10, 14, 18, 22, 26, 30)
CHANNELS = (5, 10, 15, 20, 25, 30)
DISTANCES = tuple(tenths / 10 for tenths in range(1, 11))  # the longest D2D link, as a share of the cell's radius
LOSSES_DB = tuple(range(0, 95, 5))
WEIGHTS = (0.0, 0.001, 0.01, 0.1, 1.0, 10.0)  # of the fairness penalty
FAIRNESS_ROUNDS = 20  # the auctions that are held on each placement
FIXED = "fixed_power_auction"
_PER_UE = [f"{kind}_{metric}" for kind in ("cellular", "d2d") for metric in ("data_bits", "rate", "lifetime_h")]
_METRICS = ("sum_rate", "total_power_w", *_PER_UE)

Series = dict[tuple[str, str], Floats]  # by algorithm and metric, each [point, ...]


class Samples(NamedTuple):
    """Measurements along one axis."""

    points: Sequence[float]
    series: Series  # each [point, realisation]


class Experiments:
    """Runs each sweep when it is first needed, and keeps it."""

    def __init__(self, realizations: int, starmap: Mapper[Any], on_progress: OnProgress) -> None:
        self._seeds = tuple(range(realizations))
        self._starmap = starmap
        self._on_progress = on_progress
        self._sweep = functools.cache(self._run)

    def convergence(self, base: Config) -> Samples:
        """Return the rounds of the power game for one cellular UE and two pairs."""
        rounds = [len(trio_powers_w(base, seed)) - 1 for seed in self._seeds]
        return Samples([0], {("game", "rounds"): np.array([rounds], float)})

    def pairs(self, base: Config) -> Samples:
        """Sweep the number of pairs."""
        return self._sweep(base, "num_pairs", PAIRS, "greedy", FIXED)

    def channels(self, base: Config) -> Samples:
        """Sweep the number of channels, with 4 pairs."""
        return self._sweep(base.replace(num_pairs=4), "num_channels", CHANNELS, "greedy")

    def distance(self, base: Config) -> Samples:
        """Sweep the longest D2D link as a share of the radius, with 6 pairs."""
        lengths_m = tuple(share * base.cell_radius_m for share in DISTANCES)
        return Samples(
            DISTANCES, self._sweep(base.replace(num_pairs=6), "max_d2d_distance_m", lengths_m, "greedy").series
        )

    def loss(self, num_pairs: int) -> Samples:
        """Sweep `extra_loss_db`."""
        return self._sweep(FITTED.replace(num_pairs=num_pairs), "extra_loss_db", LOSSES_DB)

    def fairness(self, config: Config) -> Samples:
        """Sweep the fairness penalty's weight, on a tenth of the realisations, as each takes many auctions."""
        seeds, found = self._seeds[: max(2, len(self._seeds) // 10)], {}
        for weight, figures in self._starmap(_fairness, [(config, weight, seeds) for weight in WEIGHTS]):
            found[weight] = figures
            self._on_progress(f"fairness, {config.num_channels} × {config.num_pairs}", len(found), len(WEIGHTS))
        jain, utility = np.array([found[weight] for weight in WEIGHTS]).transpose(2, 0, 1)
        return Samples(WEIGHTS, {("auction", "jain_index"): jain, ("auction", "total_utility"): utility})

    def _run(self, base: Config, name: str, values: Sequence[float], *others: str) -> Samples:
        """Sweep a setting for the auction and the `others`, on the realisations' seeds and not the suite's seeds."""
        suites = {x: Suite(task_of("D2DAuction-v0", base.to_dict() | {name: x}), self._seeds) for x in values}
        comparisons = {x: Comparison.of(others, suite, bound=False, references=False) for x, suite in suites.items()}
        series: dict[tuple[str, str], list[Floats]] = {}
        for done, (_, report) in enumerate(run_each(name, comparisons, self._starmap, None, lambda *_: None), 1):
            self._on_progress(name, done, len(values))
            for policy, metric in itertools.product(("auction", *others), _METRICS):
                series.setdefault((policy, metric), []).extend(report.per_cell(policy, metric))
        return Samples(values, {key: np.array(rows) for key, rows in series.items()})


def trio_powers_w(base: Config, seed: int) -> Floats:
    """Return the powers of one cellular UE and two pairs in each round of their game."""
    return power_trace(Cell.sample(base.replace(num_channels=1, num_pairs=2), seed), [0, 0], 0)


def _fairness(config: Config, weight: float, seeds: Iterable[int]) -> tuple[float, list[tuple[float, float]]]:
    """Return the weight, and for each seed Jain's index of the pairs' mean utilities, and the total utility."""
    figures = []
    for seed in seeds:
        outcomes = fair_auction(Cell.sample(config, seed), weight, rounds=FAIRNESS_ROUNDS, seed=seed)
        utility = np.mean([outcome.utility for outcome in outcomes], axis=0)
        figures.append((jain_index(utility[config.num_channels :]), utility.sum()))
    return weight, figures
