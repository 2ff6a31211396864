"""What an assignment leads to."""

import dataclasses
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, checked_cell, kernel_inputs, with_pair_state
from d2d_gym.config import Config
from d2d_gym.kernels import lockstep
from d2d_gym.kernels.packages import list_players, settle_each
from d2d_gym.kernels.radio import CAP, HORIZON, Radio
from d2d_gym.kernels.workspace import LIFETIME, POWER, QUANTITIES, RATE, TERM, UTILITY, WHOLE_TERM, Games
from d2d_gym.scoring import radio_of
from d2d_gym.support import checks
from d2d_gym.support.arrays import Bools, Floats, Ints
from d2d_gym.support.threads import available_cores, run_shared

Total = TypeVar("Total", float, Floats)
_ROWS_PER_THREAD = 64
_UNSET: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome(Generic[Total]):
    """The powers and rates that an assignment leads to. From `solve_batch`, every array has a leading axis.

    Per-UE arrays, of shape (K + D,), hold the K cellular UEs and then the D pairs. A UE that is silent, unplaced or
    absent has a power, a rate and a utility of 0, and the lifetime of an idle UE.

    Attributes:
        config: The drop's settings.
        assignment: Each pair's choice, level × K + channel, or -1 if it is unplaced; shape (D,).
        power_w: Each UE's transmit power p, in W.
        rate: Each UE's log₂(1 + SINR / Γ), in bit/s/Hz.
        lifetime_h: Each UE's battery lifetime C·(V / (p + p₀))^a, in hours.
        utility: Each UE's rate × lifetime. Times bandwidth × 3600, it is the bits that the UE sends on one battery.
        channel_utility: The utility on each channel; shape (K,).
        total_utility: The sum of all utilities, which is the paper's objective.
        term: Each UE's share of the objective. Under an objective over the episode, it is how much this slot raised the
            UE's share.
        channel_objective: The objective on each channel, less what its pairs would count if silent; shape (K,).
        objective: The sum of all terms.
        own_cap_w: The continuous caps that the pairs were given, in W, of shape (D,); infinite if there were none.
    """

    config: Config
    assignment: Ints
    power_w: Floats
    rate: Floats
    lifetime_h: Floats
    utility: Floats
    channel_utility: Floats
    total_utility: Total
    # These three default to their counterparts under the paper's objective.
    term: Floats = _UNSET
    channel_objective: Floats = _UNSET
    objective: Total = _UNSET
    own_cap_w: Floats | float = np.inf

    def __post_init__(self) -> None:
        if self.objective is _UNSET:
            vars(self).update(term=self.utility, channel_objective=self.channel_utility, objective=self.total_utility)

    @property
    def channel(self) -> Ints:
        """Each pair's channel, or -1 if it is unplaced."""
        return np.where(self.assignment < 0, -1, self.assignment % self.config.num_channels)

    @property
    def cap_w(self) -> Floats:
        """Each pair's power cap in W: the lower of its level's and its own. Level 0 has none, which is infinite."""
        caps_w: Floats = np.array([np.inf, *self.config.power_caps_w])
        levels = np.maximum(self.assignment, 0) // self.config.num_channels
        return np.asarray(np.minimum(caps_w[levels], self.own_cap_w))

    @property
    def sinr(self) -> Floats:
        """Each UE's SINR, linear and before the SNR gap; 0 if it is silent."""
        return np.asarray(10 ** (self.config.snr_gap_db / 10) * np.expm1(self.rate * np.log(2)))

    @property
    def silent(self) -> Bools:
        """Whether each pair sends nothing."""
        return np.equal(self.power_w[..., self.config.num_channels :], 0)

    @property
    def in_outage(self) -> Bools:
        """Whether each cellular UE is below `min_cellular_rate`."""
        least_rate = self.config.min_cellular_rate if self.config.cellular_ues else 0.0
        return self.rate[..., : self.config.num_channels] < least_rate

    def metrics(self) -> dict[str, Total]:
        """Return the figures that an environment's last `info` has.

        They are `objective`, `total_utility`, `sum_rate`, `total_power_w`, `outage_share` (of cellular UEs) and
        `silent_share` (of pairs). The means `power_w`, `rate`, `lifetime_h` and `data_bits` come once with the prefix
        `cellular_` and once with `d2d_`.

        With no cellular UEs, the cellular figures are left out and `sum_rate_mbit_s` is added. If the objective is a
        function, `admitted_share` is the share of the pairs whose term is higher than it would be if they were silent.
        """
        ues = np.stack([self.power_w, self.rate, self.lifetime_h, self.utility, self.term], axis=-2)
        if len(silent := radio_of(self.config).silent):
            ues[..., TERM, self.config.num_channels :] -= silent
        return {"total_utility": self.total_utility, "objective": self.objective, **summarise(ues, self.config)}


def summarise(ues: Floats, config: Config) -> dict[str, Any]:
    """Return the metrics of `ues[..., quantity, UE]`. Its terms are counted from silence, as the kernels count them."""
    channels, pairs = config.num_channels, config.num_pairs
    sums = np.add.reduceat(ues[..., :TERM, :], (0, channels), axis=-1).T  # [class, quantity, ...]
    cellular, d2d = sums.tolist() if ues.ndim == 2 else sums  # plain floats are quicker
    metrics = {"sum_rate": cellular[RATE] + d2d[RATE], "total_power_w": cellular[POWER] + d2d[POWER]}
    groups = [("cellular", cellular, channels)] if config.cellular_ues else []
    groups.append(("d2d", d2d, pairs))
    for name, total, count in groups:
        metrics[f"{name}_power_w"] = total[POWER] / count
        metrics[f"{name}_rate"] = total[RATE] / count
        metrics[f"{name}_lifetime_h"] = total[LIFETIME] / count
        metrics[f"{name}_data_bits"] = total[UTILITY] / count * (config.bandwidth_hz * 3600)
    axis = None if ues.ndim == 2 else -1
    if config.cellular_ues:
        outages = np.count_nonzero(ues[..., RATE, :channels] < config.min_cellular_rate, axis)
        metrics["outage_share"] = outages / channels
    else:
        metrics["sum_rate_mbit_s"] = metrics["sum_rate"] * (config.bandwidth_hz / 1e6)
    metrics["silent_share"] = (pairs - np.count_nonzero(ues[..., POWER, channels:], axis)) / pairs
    if callable(config.objective):
        metrics["admitted_share"] = np.count_nonzero(ues[..., TERM, channels:] > 0, axis) / pairs
    return metrics


def solve(cell: Cell, assignment: ArrayLike, cap_w: ArrayLike | None = None) -> Outcome[float]:
    """Play the power games of an assignment, and return each UE's power and rate and the objective.

    Args:
        cell: The drop.
        assignment: A choice for each pair, of shape (D,), or -1 to leave it unplaced. A choice is level × K + channel,
            so a plain channel means no cap.
        cap_w: None, or a cap of its own for each pair, in W, of shape (D,). The pair plays min(best response, cap), or
            with `fixed_power_w` sends min(`fixed_power_w`, cap).
    """
    rows = checked_assignment(cell, assignment)[None]
    if cap_w is not None:
        cell = with_pair_state(cell, cap_w=checks.amounts("cap_w", cap_w, cell.config.num_pairs))
    links, radio, games = kernel_inputs(cell)
    ues, channels, totals = settled(links[None], radio.pair_state[None], radio, games, rows)
    own_cap_w = radio.pair_state[: radio.num_pairs, CAP].copy() if len(radio.pair_state) else np.inf
    return outcome_of(cell.config, radio, rows[0], ues[0], channels[0], totals[0], own_cap_w)


def solve_batch(cell: Cell, assignments: ArrayLike) -> Outcome[Floats]:
    """`solve` many assignments of one drop, on all cores.

    Args:
        cell: The drop.
        assignments: N assignments, each with a choice or -1 for each pair, of shape (N, D).
    """
    config = checked_cell(cell).config
    rows = checks.integer_array("assignments", assignments, (None, config.num_pairs), -1, config.num_choices - 1)
    count, (links, radio, _) = len(rows), kernel_inputs(cell)
    outputs = _room_for(radio, count)
    threads = min(available_cores(), count // _ROWS_PER_THREAD) if count >= 2 * _ROWS_PER_THREAD else 1
    shares = iter([slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)])

    def work(_thread: int) -> None:
        for share in shares:
            out = outputs[0][share], outputs[1][share], outputs[2][share]
            settle_each(links[None], radio.pair_state[None], radio, lockstep.scratch(config), rows[share], out)

    run_shared(work, threads)
    return outcome_of(config, radio, rows, *outputs)


def power_trace(cell: Cell, assignment: ArrayLike, channel: int) -> Floats:
    """Return the rounds of one channel's power game.

    Args:
        cell: The drop.
        assignment: A choice for each pair, of shape (D,), as for `solve`.
        channel: The channel whose game is played, from 0 to K − 1.

    Returns:
        Powers in W, a row for each round from 0 and a column for each player: the cellular UE, then its pairs.
    """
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


def checked_plan(cell: Cell, plan: Any) -> tuple[Ints, Floats | None]:
    """Return the choices and any caps of what a policy returned: a complete assignment, or `(channels, cap_w)`."""
    if isinstance(plan, tuple) and len(plan) == 2 and np.ndim(plan[0]):
        return checked_assignment(cell, plan[0], complete=True), checks.amounts("cap_w", plan[1], cell.config.num_pairs)
    return checked_assignment(cell, plan, complete=True), None


def outcome_of(
    config: Config, radio: Radio, assignment: Ints, ues: Floats, channels: Floats, totals: Floats, cap_w: Any = np.inf
) -> Outcome[Any]:
    """Wrap the results of `settled`, or one row of them, in an `Outcome`. The arrays are not copied."""
    by_quantity = ues.swapaxes(0, -2)
    channel_objective, channel_utility = channels.swapaxes(0, -2)
    objective, total_utility = totals.tolist() if totals.ndim == 1 else totals.T
    term = by_quantity[TERM]
    over_episode = len(radio.pair_state) and radio.pair_state[0, HORIZON]
    if len(radio.silent) and not over_episode:  # the kernels' totals leave the silent terms out
        term = by_quantity[WHOLE_TERM]
        objective = float(term.sum()) if term.ndim == 1 else term.sum(-1)
    return Outcome(
        config=config,
        assignment=assignment,
        power_w=by_quantity[POWER],
        rate=by_quantity[RATE],
        lifetime_h=by_quantity[LIFETIME],
        utility=by_quantity[UTILITY],
        channel_utility=channel_utility,
        total_utility=total_utility,
        term=term,
        channel_objective=channel_objective,
        objective=objective,
        own_cap_w=cap_w,
    )


def settled(links: Floats, states: Floats, radio: Radio, games: Games, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Play each row of assignments on its row of the links and the pair states, and return what `settle_each` fills."""
    outputs = _room_for(radio, len(rows))
    settle_each(links, states, radio, games, rows, outputs)
    return outputs


def _room_for(radio: Radio, count: int) -> tuple[Floats, Floats, Floats]:
    channels, pairs = radio.num_channels, radio.num_pairs
    return np.empty((count, QUANTITIES, channels + pairs)), np.empty((count, 2, channels)), np.empty((count, 2))
