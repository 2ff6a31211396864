"""The simulations behind the figures. Realisation i uses seed i at every point, so all comparisons are paired."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from d2d_baselines import at_fixed_power, auction, fair_auction, greedy
from d2d_baselines.toolkit import jain_index
from d2d_bench.paper.bootstrap import bootstrap
from d2d_bench.support.estimates import Estimate
from d2d_bench.support.process_pool import Mapper
from d2d_gym import Cell, Config, power_trace, solve
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import config_of

AS_PRINTED = config_of("D2DAuctionAsPrinted-v0")
FITTED = Config(tolerance_w=AS_PRINTED.tolerance_w)
PAIRS = (6, 10, 14, 18, 22, 26, 30)
CHANNELS = (5, 10, 15, 20, 25, 30)
DISTANCES = tuple(tenths / 10 for tenths in range(1, 11))
LOSSES_DB = tuple(range(0, 95, 5))
WEIGHTS = (0.0, 0.001, 0.01, 0.1, 1.0, 10.0)
FAIRNESS_ROUNDS = 20
FIXED = "auction at 50 mW"

Key = tuple[str, str]  # an algorithm and a metric
Means = dict[Key, Floats]  # each [point, ...]
Measure = Callable[[Cell, float, int], dict[Key, float]]  # of a cell, the point on the axis and the seed


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Measurements along one axis."""

    points: Sequence[float]
    samples: Means  # each [point, realisation]

    def estimate(self, statistic: Callable[[Means], Floats]) -> list[Estimate]:
        """Bootstrap a function of the means over realisations. It returns one figure, or one for each point."""
        stacked = np.array(list(self.samples.values()))

        def flat(means: Floats) -> Floats:
            by_key = means.reshape(*stacked.shape[:2], *means.shape[1:])
            return np.reshape(statistic(dict(zip(self.samples, by_key, strict=True))), (-1, *means.shape[1:]))

        return bootstrap(flat, stacked.reshape(-1, 1, stacked.shape[-1]))


class Experiments:
    """Runs each sweep when it is first needed, and keeps it."""

    def __init__(self, realizations: int, starmap: Mapper[Any], on_progress: Callable[[str, int, int], None]) -> None:
        self._realizations, self._starmap, self._on_progress = realizations, starmap, on_progress
        self._done: dict[str, Sweep] = {}

    def convergence(self, base: Config) -> Sweep:
        """Rounds of the game for one cellular UE and two pairs."""
        return self._sweep("convergence", {0: trio(base)}, _rounds)

    def pairs(self, base: Config) -> Sweep:
        """Against the number of pairs."""
        return self._sweep("pairs", {count: base.replace(num_pairs=count) for count in PAIRS}, _three_algorithms)

    def channels(self, base: Config) -> Sweep:
        """Against the number of channels, with 4 pairs."""
        return self._sweep(
            "channels", {k: base.replace(num_channels=k, num_pairs=4) for k in CHANNELS}, _two_algorithms
        )

    def distance(self, base: Config) -> Sweep:
        """Against the longest D2D link as a share of the radius, with 6 pairs."""
        configs = {x: base.replace(num_pairs=6, max_d2d_distance_m=x * base.cell_radius_m) for x in DISTANCES}
        return self._sweep("distance", configs, _two_algorithms)

    def loss(self, num_pairs: int) -> Sweep:
        """Against `extra_loss_db`."""
        configs = {loss: FITTED.replace(num_pairs=num_pairs, extra_loss_db=loss) for loss in LOSSES_DB}
        return self._sweep(f"loss, {num_pairs} pairs", configs, _auction_alone)

    def fairness(self, config: Config) -> Sweep:
        """Against the penalty's weight. A realisation is many auctions, so there are a tenth as many."""
        name = f"fairness, {config.num_channels} × {config.num_pairs}"
        return self._sweep(name, dict.fromkeys(WEIGHTS, config), _fairness, max(2, self._realizations // 10))

    def _sweep(self, name: str, configs: dict[Any, Config], measure: Measure, realizations: int = 0) -> Sweep:
        losses = {config.extra_loss_db for config in configs.values()}
        name += f", {losses.pop():g} dB" if len(losses) == 1 else ""
        if name not in self._done:
            tasks = [(measure, config, point, realizations or self._realizations) for point, config in configs.items()]
            results: list[Means] = []
            self._on_progress(name, 0, len(tasks))
            for result in self._starmap(_measure_point, tasks):
                results.append(result)
                self._on_progress(name, len(results), len(tasks))
            self._done[name] = Sweep(list(configs), {key: np.array([r[key] for r in results]) for key in results[0]})
        return self._done[name]


def trio(base: Config) -> Config:
    """Return the config of one cellular UE and two pairs."""
    return base.replace(num_channels=1, num_pairs=2)


def _measure_point(measure: Measure, config: Config, point: float, realizations: int) -> Means:
    rows = [measure(Cell.sample(config, seed), point, seed) for seed in range(realizations)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _metrics(name: str, policy: Callable[[Cell], Any], cell: Cell) -> dict[Key, float]:
    return {(name, metric): value for metric, value in solve(cell, policy(cell)).metrics().items()}


def _auction_alone(cell: Cell, *_: float) -> dict[Key, float]:
    return _metrics("auction", auction, cell)


def _two_algorithms(cell: Cell, *_: float) -> dict[Key, float]:
    return _auction_alone(cell) | _metrics("greedy", greedy, cell)


def _three_algorithms(cell: Cell, *_: float) -> dict[Key, float]:
    return _two_algorithms(cell) | _metrics(FIXED, auction, at_fixed_power(cell))


def _rounds(cell: Cell, *_: float) -> dict[Key, float]:
    return {("game", "rounds"): len(power_trace(cell, [0, 0], 0)) - 1}


def _fairness(cell: Cell, weight: float, seed: int) -> dict[Key, float]:
    outcomes = fair_auction(cell, weight, rounds=FAIRNESS_ROUNDS, seed=seed)
    utility = np.mean([outcome.utility for outcome in outcomes], axis=0)
    return {
        ("auction", "jain_index"): jain_index(utility[cell.config.num_channels :]),
        ("auction", "total_utility"): utility.sum(),
    }
