"""Power control for the sum rate by weighted minimum mean squared error (WMMSE)."""

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._auction import auction
from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import checked_assignment, checked_cell

_SETTLED = 1e-6  # of the full amplitude


def wmmse(cell: Cell, assignment: ArrayLike | None = None, *, rounds: int = 100) -> Ints:
    """Keep an assignment's channels, by default the auction's, and give each pair the level nearest its WMMSE power.

    It needs `objective="sum_rate"`, and both `fixed_power_w` and `power_caps_w`, which make power a direct action.
    Cellular UEs stay at `fixed_power_w`. It does not heed `min_cellular_rate`.
    """
    config = checked_cell(cell).config
    if config.objective != "sum_rate" or config.fixed_power_w is None or not config.power_caps_w:
        raise ValueError(
            "wmmse sets powers for the sum rate, so it needs objective='sum_rate', a fixed_power_w and power_caps_w; "
            f"got {config.objective!r}, {config.fixed_power_w} and {config.power_caps_w}"
        )
    rounds = checks.integer("rounds", rounds, 1)
    choices = auction(cell) if assignment is None else checked_assignment(cell, assignment, complete=True)
    channels = choices % config.num_channels
    levels = np.sqrt(np.minimum([np.inf, *config.power_caps_w], config.fixed_power_w) / config.fixed_power_w)
    nearest: Ints = abs(amplitudes(cell, channels, rounds)[:, None] - levels).argmin(axis=1)
    return nearest * config.num_channels + channels


def amplitudes(cell: Cell, channels: Ints, rounds: int) -> Floats:
    """Return each pair's √(power / `fixed_power_w`) after WMMSE from full power. No round lowers the sum rate."""
    receiver, transmitter, snr = _links(cell, channels)
    own = receiver == transmitter
    direct = np.bincount(receiver, snr * own)
    cross, cellular = snr * ~own, cell.config.num_channels
    amplitude = np.ones(len(direct))
    for _ in range(rounds):
        signal = direct * amplitude**2
        disturbance = 1 + np.bincount(receiver, cross * amplitude[transmitter] ** 2)
        # With the MMSE receiver u = √direct × amplitude / (signal + disturbance) and the weight w = 1 + SINR:
        wanted = direct * amplitude / disturbance  # w u √direct
        cost = signal / disturbance / (signal + disturbance)  # w u²
        charged = np.bincount(transmitter, snr * cost[receiver])
        new = np.minimum(wanted / np.maximum(charged, np.finfo(float).tiny), 1.0)
        new[:cellular] = 1.0
        moved, amplitude = abs(new - amplitude).max(), new
        if moved < _SETTLED:
            break
    return amplitude[cellular:]


def _links(cell: Cell, channels: Ints) -> tuple[Ints, Ints, Floats]:
    """List the receiver, the transmitter and the full-power SNR of each co-channel link. Cellular UEs come first."""
    config, cellular = cell.config, np.arange(cell.config.num_channels)
    assert config.fixed_power_w is not None
    pair = np.arange(config.num_pairs)
    to_enb = np.broadcast_to(cell.pair_to_enb, (len(cellular), len(pair)))
    to_pair = np.broadcast_to(cell.pair_to_pair, (len(cellular), len(pair), len(pair)))
    sender, hearer = np.nonzero(channels[:, None] == channels)
    first = len(cellular)
    receiver = np.concatenate([cellular, first + pair, channels, first + hearer])
    transmitter = np.concatenate([cellular, channels, first + pair, first + sender])
    gains = (
        cell.cellular_to_enb,
        cell.cellular_to_pair[channels, pair],
        to_enb[channels, pair],
        to_pair[channels[sender], sender, hearer],
    )
    return receiver, transmitter, np.concatenate(gains) * (config.fixed_power_w / config.noise_w)
