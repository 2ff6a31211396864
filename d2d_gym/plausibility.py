"""Signs that a user's drops are valid but mean something else, each with its likely cause.

The readers look for these signs in every drop of a file, and `drawing` in the first drop of a user's scenario.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from d2d_gym.config import Config
from d2d_gym.links import BLOCKS
from d2d_gym.support.arrays import Array

_LEAST_SNR_DB = -20.0  # a median direct link below this at full power suggests a wrong unit
_ABSENT_SNR_DB = -40.0  # a cellular UE below this probably stands for a free channel
_LEAST_EXTENT_M = 3.0  # UEs that all lie closer together were probably given in km or in degrees
_MOST_RANGE_M = 20e3  # a UE farther from the eNB suggests a wrong unit or origin
_REAL_GAIN = 1e-7  # direct gains below this surely include a path loss


class FileWarning(UserWarning):
    """Your own data was read, but part of it is not used, or it may not mean what it was taken to mean."""


class Finding(NamedTuple):
    """One sign, looked for in a stack of drops."""

    holds: Array  # for each drop, whether it shows the sign
    text: str
    values: Array | None = None  # for each drop, the number that goes into the text's braces

    def message(self, drop: int) -> str:
        """Return what to say of one drop."""
        return self.text if self.values is None else self.text.format(self.values[drop])


class Advice(NamedTuple):
    """How the user can state a unit, which depends on where the drops came from."""

    for_losses: str
    for_km: str
    for_other_units: str


def findings(config: Config, arrays: dict[str, Array], advice: Advice, *, has_enb: bool) -> Iterator[Finding]:
    """Yield the signs, with the most telling first.

    Args:
        config: The config of the drops.
        arrays: The four gain blocks and, if they are known, the "positions", each with a first axis of drops.
        advice: How the messages should tell the user to state a unit.
        has_enb: Whether the user has said where the eNB is.
    """
    if "positions" in arrays:
        yield from _of_positions(config, arrays["positions"], advice, has_enb)
    else:
        yield from _of_gains(config, arrays, advice)
    yield from _of_links(config, arrays)


def of_fitted_loss(config: Config, gains: dict[str, Array]) -> Finding:
    """Find drops that keep the default `extra_loss_db`, though their gains already include a real path loss."""
    at_the_edge = max(config.cell_radius_m, 1.0) ** -Config.path_loss_exponent
    return Finding(
        (config.extra_loss_db == Config.extra_loss_db) & (_direct_gain(config, gains) < at_the_edge / 100),
        f"the gains seem to include a real path loss, and extra_loss_db={config.extra_loss_db:g} comes on top of "
        "them. That default is a fit that goes with the paper's law of 1 / d². Set it to 0 or to a noise figure.",
    )


def _by_drop(values: Array) -> Array:
    return values.reshape(len(values), -1)


def _medians(values: Array) -> Array:
    return np.asarray(np.median(_by_drop(values), axis=1))


def _direct_gain(config: Config, gains: dict[str, Array]) -> Array:
    """Return each drop's median gain of the pairs' own links, or of the cellular UEs' links if that is less."""
    own = _medians(np.diagonal(gains["pair_to_pair"], axis1=-2, axis2=-1))
    return np.minimum(own, _medians(gains["cellular_to_enb"])) if config.cellular_ues else own


def _of_gains(config: Config, gains: dict[str, Array], advice: Advice) -> Iterator[Finding]:
    if config.max_power_w < 1e3 * config.noise_w:  # at such a noise, gains are meant to be near 1
        return
    is_one = {name: _by_drop(gains[name] == 1) for name in BLOCKS}
    yield Finding(
        np.asarray(is_one["pair_to_pair"].all(axis=1)),
        "all gains of pair_to_pair are 1, or 0 dB. Were they never filled in?",
    )
    for name in BLOCKS if config.num_pairs > 1 else BLOCKS[:-1]:  # a single link of a metre can fade up to more than 1
        yield Finding(
            _medians(gains[name]) >= 1,
            f"most gains of {name} are 1 or more, so receivers get more than was sent. If they are path losses in dB, "
            f"{advice.for_losses}. Otherwise check that they include the path loss, are not divided by "
            "the noise, and are in the stated unit.",
        )
    for name in BLOCKS:
        yield Finding(
            (_direct_gain(config, gains) < _REAL_GAIN) & is_one[name].any(axis=1),
            f"some gains of {name} are exactly 1, or 0 dB. No link is a gain of 0, or -Inf dB.",
        )


def _of_positions(config: Config, points: Array, advice: Advice, has_enb: bool) -> Iterator[Finding]:
    points = points if config.cellular_ues else points[:, config.num_channels :]
    extent_m, ranges_m = np.linalg.norm(np.ptp(points, axis=1), axis=-1), np.linalg.norm(points, axis=-1)
    nearest_m, farthest_m = ranges_m.min(axis=1), ranges_m.max(axis=1)
    yield Finding(
        extent_m < _LEAST_EXTENT_M,
        "all UEs lie within {:.2g} m of each other. If x and y are degrees, project them to metres; if they are km, "
        f"{advice.for_km}.",
        extent_m,
    )
    if config.cellular_ues and not has_enb:
        in_a_corner = (points >= 0).all(axis=(1, 2)) & (points.shape[1] >= 16)
        yield Finding(
            in_a_corner | (nearest_m > np.maximum(3 * extent_m, config.cell_radius_m)),
            "the eNB row is missing, so the eNB is at (0, 0), with all UEs to one side and {:,.0f} m or more away. If "
            "these are map coordinates, add a row of the type enb.",
            nearest_m,
        )
    yield Finding(
        (farthest_m if config.cellular_ues else extent_m) > max(_MOST_RANGE_M, 2 * config.cell_radius_m),
        f"a UE is {{:,.0f}} km from the eNB. Check that all rows have one origin, and {advice.for_other_units}.",
        farthest_m / 1000,
    )


def _of_links(config: Config, gains: dict[str, Array]) -> Iterator[Finding]:
    def snr_db_of(gain: Array) -> Array:
        return np.asarray(10 * np.log10(gain * config.max_power_w / config.noise_w))

    if config.cellular_ues:
        cellular_db = snr_db_of(gains["cellular_to_enb"]) + config.extra_loss_db
        if config.cellular_power_w:
            cellular_db += 10 * np.log10(config.cellular_power_w / config.max_power_w)
        yield Finding(
            (cellular_db.min(axis=1) < _ABSENT_SNR_DB) & (cellular_db.max(axis=1) > 0),
            "the cellular UE of channel {} is far below the noise even when it is alone. If it stands for a free "
            "channel, note that it still counts: it is in outage, and a floor on its SINR bars every pair. Either "
            "every channel has a cellular UE, or with cellular_ues=False none has.",
            cellular_db.argmin(axis=1),
        )

    snr_db = snr_db_of(_direct_gain(config, gains))
    faint = "most pairs or most cellular UEs are {:.0f} dB or more below the noise at full power."
    yield Finding(
        snr_db + config.extra_loss_db < _LEAST_SNR_DB,
        f"{faint} Is the unit wrong, or are gains squared twice?",
        -snr_db,
    )
    yield Finding(
        snr_db < _LEAST_SNR_DB,
        f"{faint} extra_loss_db={config.extra_loss_db:g} comes on top of the gains; set it to 0 or to a noise figure.",
        -snr_db,
    )

    pairs = config.num_pairs
    among = gains["pair_to_pair"].reshape(len(snr_db), -1, pairs, pairs).mean(axis=1)
    outshone = (among.max(axis=1) > 100 * among.diagonal(axis1=1, axis2=2)).sum(axis=1)
    different_senders = 1 + np.count_nonzero(np.diff(np.sort(among.argmax(axis=1))), axis=1)
    crossed = (outshone > pairs / 2) & (different_senders >= 0.9 * pairs)
    yield Finding(
        crossed & (crossed.mean() > 0.5),  # some drops look so by chance where vehicles both send and receive
        f"{{}} of {pairs} receivers each hear a different pair's transmitter 20 dB above their own. Are the "
        "transmitters and the receivers in different orders?",
        outshone,
    )
