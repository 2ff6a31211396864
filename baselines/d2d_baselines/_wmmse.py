"""Power control for the sum rate by weighted minimum mean squared error (WMMSE), and FPLinQ, which iterates alike."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._auction import all_on
from d2d_gym import Cell, Config
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import checked_assignment, checked_cell, objective_of

_SETTLED = 1e-6  # `wmmse` stops once no amplitude moves by this share of the full amplitude
_LEAST_GAIN = 1e-3  # `continuous_wmmse` stops once a round gains no more than this, in bit/s/Hz
_ROUNDS = 100


def wmmse(cell: Cell, assignment: ArrayLike | None = None, *, rounds: int = _ROUNDS) -> Ints:
    """Keep the pairs' channels, and give each pair the power level whose amplitude is nearest to WMMSE's amplitude.

    Write v for an amplitude, √(power / `fixed_power_w`). From v = 1, each round sets u = √g v / (all received power +
    noise), w = 1 + SINR and v = min(1, w u √g / Σⱼ gain to j × wⱼ uⱼ²). Gains include the full power, and g is the own
    gain over the SNR gap. Cellular UEs stay at full power, and `min_cellular_rate` is not heeded. If your own objective
    is a weighted sum of rates, WMMSE uses its weights. Under any other objective WMMSE still aims at the sum rate, as
    the field's baselines do, and tables say so.

    Args:
        cell: A drop with `objective="sum_rate"` or a function, and with both `fixed_power_w` and `power_caps_w`,
            which make power a direct action.
        assignment: The choices whose channels to keep, shape (D,). By default they are the auction's.
        rounds: The most rounds. It stops earlier once no amplitude moves by 1e-6.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = _checked_config("wmmse", cell, levels=True)
    rounds, channels = checks.integer("rounds", rounds, 1), _channels(cell, assignment)
    return _nearest_choices(config, channels, amplitudes(cell, channels, rounds))


def continuous_wmmse(cell: Cell, assignment: ArrayLike | None = None, *, rounds: int = _ROUNDS) -> tuple[Ints, Floats]:
    """Run the iteration of `wmmse` until a round gains 1e-3 bit/s/Hz or less, and keep its powers as they are.

    Args:
        cell: A drop as for `wmmse`, which needs no caps.
        assignment: The choices whose channels to keep, shape (D,). By default they are the auction's.
        rounds: The most rounds.

    Returns:
        `(channels, cap_w)`, each of shape (D,), for `solve(cell, channels, cap_w=cap_w)`. The caps are in W.
    """
    config = _checked_config("continuous_wmmse", cell, levels=False)
    rounds, channels = checks.integer("rounds", rounds, 1), _channels(cell, assignment)
    last_rate, weights = -np.inf, _weights(config)
    for done, (amplitude, sinr) in enumerate(_iterate(cell, channels, config.snr_gap_db)):  # noqa: B007
        rate = (weights * np.log2(1 + sinr)).sum()
        if done == rounds or rate - last_rate <= _LEAST_GAIN:
            break
        last_rate = rate
    return channels, amplitude**2 * (config.fixed_power_w or 0.0)


def fplinq(cell: Cell) -> Ints:
    """Schedule links by FPLinQ as it is published, which ignores the SNR gap.

    From x = 1, it makes 100 rounds of z = SINR, y = √((1 + z) g x) / (all received power + noise) and
    x = min(1, (y √((1 + z) g) / Σⱼ gain to j × yⱼ²)²), where g is the own gain and gains include the full power. This
    round equals the round of `wmmse`, for v = √x. Each pair gets the level nearest to √x, so with on and off alone it
    is on if √x > 0.5. With several channels, the pairs keep the channels that `auction` gives them.

    Args:
        cell: A drop as for `wmmse`, such as one of `D2DLinks-v0`.

    Returns:
        A choice for each pair, shape (D,). On `D2DLinks-v0`, 0 is on and 1 is off.
    """
    return _fplinq(cell, _checked_config("fplinq", cell, levels=True), 0.0)


def fplinq_with_gap(cell: Cell) -> Ints:
    """Run `fplinq` with each own gain divided by the SNR gap, so that it aims at the rates that are scored.

    Args:
        cell: A drop as for `fplinq`.

    Returns:
        A choice for each pair, shape (D,).
    """
    config = _checked_config("fplinq_with_gap", cell, levels=True)
    return _fplinq(cell, config, config.snr_gap_db)


def amplitudes(cell: Cell, channels: Ints, rounds: int) -> Floats:
    """Return each pair's amplitude once WMMSE has settled, or after `rounds`."""
    steps = itertools.islice(_iterate(cell, channels, cell.config.snr_gap_db), rounds + 1)
    amplitude = next(steps)[0]
    for new, _ in steps:
        moved, amplitude = abs(new - amplitude).max(), new
        if moved < _SETTLED:
            break
    return amplitude


def weighted_fplinq(cell: Cell, weights: Floats) -> Ints:
    """Run `fplinq` for a weighted sum of rates, with `weights` of shape (D,).

    Each pair's (1 + z) is multiplied by its weight, and cellular UEs get the mean weight.

    A pair with a weight of 0 is off from the first round.
    """
    config = _checked_config("weighted_fplinq", cell, levels=True)
    num_cellular = config.num_channels if config.cellular_ues else 0
    of_cellular = np.full(num_cellular, weights.mean())
    return _fplinq(cell, config, 0.0, np.concatenate([of_cellular, weights]))


def _fplinq(cell: Cell, config: Config, gap_db: float, weights: Floats | None = None) -> Ints:
    channels = _channels(cell, None)
    amplitude, _ = next(itertools.islice(_iterate(cell, channels, gap_db, weights), _ROUNDS, None))
    return _nearest_choices(config, channels, amplitude)


def _weights(config: Config) -> Floats:
    """Return the weight of each UE that exists, at most 1: the objective's, or else all alike."""
    weights = objective_of(config).rate_weights
    weights = weights if weights is not None and weights.any() else np.ones(config.num_channels + config.num_pairs)
    return np.asarray(weights[0 if config.cellular_ues else config.num_channels :] / weights.max())


def _checked_config(name: str, cell: Cell, *, levels: bool) -> Config:
    config = checked_cell(cell).config
    applies = callable(config.objective) or objective_of(config).is_sum_rate
    if not applies or config.fixed_power_w is None or (levels and not config.power_caps_w):
        raise ValueError(
            f"{name} sets powers for the sum rate, so it needs objective='sum_rate'"
            f"{', a fixed_power_w and power_caps_w' if levels else ' and a fixed_power_w'}; got objective="
            f"{config.objective!r}, fixed_power_w={config.fixed_power_w} and power_caps_w={config.power_caps_w}"
        )
    return config


def _channels(cell: Cell, assignment: ArrayLike | None) -> Ints:
    choices = all_on(cell) if assignment is None else checked_assignment(cell, assignment, complete=True)
    return choices % cell.config.num_channels


def _nearest_choices(config: Config, channels: Ints, amplitude: Floats) -> Ints:
    assert config.fixed_power_w is not None
    levels = np.sqrt(np.minimum([np.inf, *config.power_caps_w], config.fixed_power_w) / config.fixed_power_w)
    nearest: Ints = abs(amplitude[:, None] - levels).argmin(axis=1)
    return nearest * config.num_channels + channels


def _iterate(
    cell: Cell, channels: Ints, gap_db: float, weights: Floats | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the pairs' amplitudes and every UE's SINR over the gap, from full power. No round lowers the sum rate."""
    cross = _snr(cell, channels)
    is_on = True if weights is None else weights > 0
    weights = _weights(cell.config) if weights is None else weights
    direct = cross.diagonal() / 10 ** (gap_db / 10)
    cellular = len(cross) - len(channels)  # how many cellular UEs come before the pairs
    np.fill_diagonal(cross, 0.0)
    amplitude = np.ones(len(direct)) * is_on
    tiny = np.finfo(float).tiny
    worth = weights * direct
    while True:
        power = amplitude**2
        signal, disturbance = direct * power, 1 + power @ cross
        sinr = signal / disturbance
        yield amplitude[cellular:], sinr
        cost = weights * sinr / (signal + disturbance)  # w u²
        wanted = worth * amplitude / disturbance  # w u √g
        amplitude = np.minimum(wanted / np.maximum(cross @ cost + direct * cost, tiny), 1.0)
        amplitude[:cellular] = 1.0


def _snr(cell: Cell, channels: Ints) -> Floats:
    """Return the full-power SNR [transmitter, receiver] of each co-channel link. Any cellular UEs come first."""
    config, pair = cell.config, np.arange(len(channels))
    assert config.fixed_power_w is not None
    gains = cell.pair_to_pair if cell.pair_to_pair.ndim == 2 else cell.pair_to_pair[channels, pair]
    if config.cellular_ues:
        louder = (config.cellular_power_w or config.fixed_power_w) / config.fixed_power_w
        gains = np.block(
            [
                [louder * np.diag(cell.cellular_to_enb), louder * cell.cellular_to_pair],
                [np.broadcast_to(cell.pair_to_enb, cell.cellular_to_pair.shape).T, gains],
            ]
        )
        channels = np.concatenate([np.arange(config.num_channels), channels])
    return np.where(channels[:, None] == channels, gains, 0.0) * (config.fixed_power_w / config.noise_w)
