"""What an assignment leads to."""

import dataclasses
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, checked_cell, kernel_inputs
from d2d_gym.config import Config
from d2d_gym.kernels import game
from d2d_gym.kernels.packages import settle_each
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.threads import available_cores, run_shared

Total = TypeVar("Total", float, Floats)
_ROWS_PER_THREAD = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome(Generic[Total]):
    """The equilibrium of every channel. From `solve_batch`, every array has a leading axis.

    Per-UE arrays hold the K cellular UEs and then the D pairs. An unplaced pair is silent: it has no power, rate or
    utility, and an idle UE's lifetime.
    """

    config: Config
    assignment: Ints
    power_w: Floats
    rate: Floats  # bit/s/Hz
    lifetime_h: Floats
    utility: Floats  # rate × lifetime
    channel_utility: Floats
    total_utility: Total

    def metrics(self) -> dict[str, Total]:
        """Return the paper's metrics: the sum rate, the total transmit power and the means of each class of UE."""
        ues = np.stack([self.power_w, self.rate, self.lifetime_h, self.utility], axis=-2)
        return {"total_utility": self.total_utility, **summarise(ues, self.config)}


def summarise(ues: Floats, config: Config) -> dict[str, Any]:
    """Return the metrics of `ues[..., quantity, UE]`."""
    sums = np.add.reduceat(ues, (0, config.num_channels), axis=-1).T  # [class, quantity, ...]
    metrics = {
        "sum_rate": sums[0, game.RATE] + sums[1, game.RATE],
        "total_power_w": sums[0, game.POWER] + sums[1, game.POWER],
    }
    for name, total, count in (("cellular", sums[0], config.num_channels), ("d2d", sums[1], config.num_pairs)):
        mean = total / count
        metrics[f"{name}_power_w"] = mean[game.POWER]
        metrics[f"{name}_rate"] = mean[game.RATE]
        metrics[f"{name}_lifetime_h"] = mean[game.LIFETIME]
        metrics[f"{name}_data_bits"] = mean[game.UTILITY] * (config.bandwidth_hz * 3600)
    return metrics


def solve(cell: Cell, assignment: ArrayLike) -> Outcome[float]:
    """Play the power games of an assignment: a channel for each pair, or -1 to leave it unplaced."""
    rows = checked_assignment(cell, assignment)[None]
    ues, channel_utility, totals = _settle(cell, rows, threads=1)
    power_w, rate, lifetime_h, utility = ues[0]
    return Outcome(cell.config, rows[0], power_w, rate, lifetime_h, utility, channel_utility[0], float(totals[0]))


def solve_batch(cell: Cell, assignments: ArrayLike) -> Outcome[Floats]:
    """`solve` N assignments of one cell, of shape (N, D), on all cores."""
    config = checked_cell(cell).config
    rows = checks.integer_array("assignments", assignments, (None, config.num_pairs), -1, config.num_channels - 1)
    ues, channel_utility, totals = _settle(cell, rows, max(1, min(available_cores(), len(rows) // _ROWS_PER_THREAD)))
    power_w, rate, lifetime_h, utility = ues.swapaxes(0, 1)
    return Outcome(config, rows, power_w, rate, lifetime_h, utility, channel_utility, totals)


def power_trace(cell: Cell, assignment: ArrayLike, channel: int) -> Floats:
    """Return the powers in W on one channel, a row for each round from 0: the cellular UE, then its pairs."""
    links, radio, games = kernel_inputs(cell)
    channel = checks.integer("channel", channel, 0, radio.num_channels - 1)
    players = [channel, *np.flatnonzero(checked_assignment(cell, assignment) == channel)]
    if radio.fixed_power_w:
        return np.full((1, len(players)), radio.fixed_power_w)
    games.players[: len(players), 0] = players
    powers = np.zeros((game.MAX_ROUNDS + 2, len(players)))
    rows = game.trace(links, radio, games, len(players), powers)
    if rows == len(powers):
        raise game.ConvergenceError(game.NOT_CONVERGED)
    return powers[:rows].copy()


def checked_assignment(cell: Cell, assignment: ArrayLike, *, complete: bool = False) -> Ints:
    """Return a private copy of an assignment. A `complete` one leaves no pair unplaced."""
    config = checked_cell(cell).config
    return checks.integer_array(
        "assignment", assignment, (config.num_pairs,), 0 if complete else -1, config.num_channels - 1
    )


def _settle(cell: Cell, rows: Ints, threads: int) -> tuple[Floats, Floats, Floats]:
    channels, pairs = cell.config.num_channels, cell.config.num_pairs
    outputs = np.empty((len(rows), 4, channels + pairs)), np.empty((len(rows), channels)), np.empty(len(rows))

    def work(thread: int) -> bool:
        share = slice(len(rows) * thread // threads, len(rows) * (thread + 1) // threads)
        settle_each(*kernel_inputs(cell), rows[share], *(output[share] for output in outputs))
        return threads == 1

    run_shared(work, threads)
    return outputs
