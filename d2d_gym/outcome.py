"""What an assignment leads to."""

import dataclasses
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, checked_cell, kernel_inputs
from d2d_gym.config import Config
from d2d_gym.kernels import lockstep
from d2d_gym.kernels.packages import list_players, settle_each
from d2d_gym.kernels.workspace import LIFETIME, POWER, QUANTITIES, RATE, TERM, UTILITY
from d2d_gym.support import checks
from d2d_gym.support.arrays import Bools, Floats, Ints
from d2d_gym.support.threads import available_cores, run_shared

Total = TypeVar("Total", float, Floats)
_ROWS_PER_THREAD = 64
_UNSET: Any = None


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
    # These three default to their counterparts under the paper's objective.
    term: Floats = _UNSET  # each UE's share of the objective
    channel_objective: Floats = _UNSET
    objective: Total = _UNSET

    def __post_init__(self) -> None:
        if self.objective is _UNSET:
            vars(self).update(term=self.utility, channel_objective=self.channel_utility, objective=self.total_utility)

    @property
    def channel(self) -> Ints:
        """Each pair's channel, or -1 if it is unplaced."""
        return np.where(self.assignment < 0, -1, self.assignment % self.config.num_channels)

    @property
    def cap_w(self) -> Floats:
        """Each pair's power cap, which is infinite at level 0 and for an unplaced pair."""
        caps_w: Floats = np.array([np.inf, *self.config.power_caps_w])
        return np.asarray(caps_w[np.maximum(self.assignment, 0) // self.config.num_channels])

    @property
    def silent(self) -> Bools:
        """Whether each pair sends nothing."""
        return np.equal(self.power_w[..., self.config.num_channels :], 0)

    @property
    def in_outage(self) -> Bools:
        """Whether each cellular UE is below `min_cellular_rate`."""
        return self.rate[..., : self.config.num_channels] < self.config.min_cellular_rate

    def metrics(self) -> dict[str, Total]:
        """Return the objective, the paper's metrics, and the shares of UEs that are in outage or silent."""
        ues = np.stack([self.power_w, self.rate, self.lifetime_h, self.utility], axis=-2)
        return {"total_utility": self.total_utility, "objective": self.objective, **summarise(ues, self.config)}


def summarise(ues: Floats, config: Config) -> dict[str, Any]:
    """Return the metrics of `ues[..., quantity, UE]`."""
    channels, pairs = config.num_channels, config.num_pairs
    sums = np.add.reduceat(ues[..., :TERM, :], (0, channels), axis=-1).T  # [class, quantity, ...]
    cellular, d2d = sums.tolist() if ues.ndim == 2 else sums  # plain floats are quicker
    metrics = {"sum_rate": cellular[RATE] + d2d[RATE], "total_power_w": cellular[POWER] + d2d[POWER]}
    for name, total, count in (("cellular", cellular, channels), ("d2d", d2d, pairs)):
        metrics[f"{name}_power_w"] = total[POWER] / count
        metrics[f"{name}_rate"] = total[RATE] / count
        metrics[f"{name}_lifetime_h"] = total[LIFETIME] / count
        metrics[f"{name}_data_bits"] = total[UTILITY] / count * (config.bandwidth_hz * 3600)
    axis = None if ues.ndim == 2 else -1
    metrics["outage_share"] = np.count_nonzero(ues[..., RATE, :channels] < config.min_cellular_rate, axis) / channels
    metrics["silent_share"] = (pairs - np.count_nonzero(ues[..., POWER, channels:], axis)) / pairs
    return metrics


def solve(cell: Cell, assignment: ArrayLike) -> Outcome[float]:
    """Play the power games of an assignment: a choice for each pair, or -1 to leave it unplaced.

    A choice is level × K + channel, so a plain channel means no cap.
    """
    rows = checked_assignment(cell, assignment)[None]
    ues, channels, totals = _settle(cell, rows)
    return outcome_of(cell.config, rows[0], ues[0], channels[0], totals[0].tolist())


def solve_batch(cell: Cell, assignments: ArrayLike) -> Outcome[Floats]:
    """`solve` N assignments of one cell, of shape (N, D), on all cores."""
    config = checked_cell(cell).config
    rows = checks.integer_array("assignments", assignments, (None, config.num_pairs), -1, config.num_choices - 1)
    return outcome_of(config, rows, *(output.swapaxes(0, 1) for output in _settle(cell, rows)))


def power_trace(cell: Cell, assignment: ArrayLike, channel: int) -> Floats:
    """Return the powers in W on one channel, a row for each round from 0: the cellular UE, then its pairs."""
    links, radio, games = kernel_inputs(cell)
    channel = checks.integer("channel", channel, 0, radio.num_channels - 1)
    n = list_players(radio, games, checked_assignment(cell, assignment), channel)
    powers = np.zeros((radio.max_rounds + 2, n))
    rows = lockstep.trace(links, radio, games, n, powers)
    if rows == len(powers):
        raise lockstep.ConvergenceError(lockstep.NOT_CONVERGED)
    return powers[:rows].copy()


def checked_assignment(cell: Cell, assignment: ArrayLike, *, complete: bool = False) -> Ints:
    """Return a private copy of an assignment. A `complete` one leaves no pair unplaced."""
    config = checked_cell(cell).config
    return checks.integer_array(
        "assignment", assignment, (config.num_pairs,), 0 if complete else -1, config.num_choices - 1
    )


def outcome_of(config: Config, assignment: Ints, ues: Floats, channels: Floats, totals: Any) -> Outcome[Any]:
    """Wrap the kernels' results, in which the objective comes before the utility."""
    power_w, rate, lifetime_h, utility, term = ues
    return Outcome(
        config, assignment, power_w, rate, lifetime_h, utility, channels[1], totals[1], term, channels[0], totals[0]
    )


def _settle(cell: Cell, rows: Ints) -> tuple[Floats, Floats, Floats]:
    count, channels, pairs = len(rows), cell.config.num_channels, cell.config.num_pairs
    outputs = np.empty((count, QUANTITIES, channels + pairs)), np.empty((count, 2, channels)), np.empty((count, 2))
    threads = min(available_cores(), count // _ROWS_PER_THREAD) if count >= 2 * _ROWS_PER_THREAD else 1
    shares = iter([slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)])

    def work(_thread: int) -> None:
        for share in shares:
            settle_each(*kernel_inputs(cell), rows[share], *(output[share] for output in outputs))

    run_shared(work, threads)
    return outputs
