"""Warnings about files that are valid but may mean something else, each with its likely cause."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.files.messages import option, warn
from d2d_gym.files.saved import stacked
from d2d_gym.links import BLOCKS
from d2d_gym.support.arrays import Array

# Which drops show something odd, what to say of it, and each drop's values for the fields of that text.
_Findings: TypeAlias = Iterator[tuple[Array, str, *tuple[Array, ...]]]
_LEAST_SNR_DB = -20.0
_LEAST_EXTENT_M, _MOST_RANGE_M = 3.0, 20e3


def check(episodes: Sequence[Sequence[Cell]], over_time: bool, has_enb: bool = False) -> None:
    """Judge every drop or slot. Each gets at most one warning, which names the first that it holds for."""
    drops = [drop for episode in episodes for drop in episode]
    places = [f"drop {n} of {len(drops)}" for n in range(1, len(drops) + 1)]
    if over_time:
        within = [f" in episode {n}" if len(episodes) > 1 else "" for n in range(1, len(episodes) + 1)]
        places = [
            f"slot {n + 1} of {len(x)}{at}" for x, at in zip(episodes, within, strict=True) for n in range(len(x))
        ]
    by_size = defaultdict(list)
    for index, drop in enumerate(drops):
        by_size[drop.config.links_shape].append(index)
    for indices in by_size.values():
        config, arrays = drops[indices[0]].config, stacked([drops[index] for index in indices])
        own = _of_positions(config, arrays["positions"], has_enb) if drops[0].positions else _of_gains(config, arrays)
        unexplained = np.ones(len(indices), bool)
        for odd, text, *values in (*own, *_of_links(config, arrays)):
            if len(found := np.flatnonzero(odd & unexplained)):
                place = f"in {places[indices[found[0]]]}{f' and {len(found) - 1} more' if len(found) > 1 else ''}, "
                warn(("" if len(found) == len(drops) else place) + text.format(*(x[found[0]] for x in values)))
                unexplained[found] = False


def _medians(values: Array) -> Array:
    return np.asarray(np.median(values.reshape(len(values), -1), axis=1))


def _direct_gain(config: Config, gains: dict[str, Array]) -> Array:
    """Return each drop's median gain of the pairs' own links, or of the cellular UEs' if that is less."""
    own = _medians(np.diagonal(gains["pair_to_pair"], axis1=-2, axis2=-1))
    return np.minimum(own, _medians(gains["cellular_to_enb"])) if config.cellular_ues else own


def _of_gains(config: Config, gains: dict[str, Array]) -> _Findings:
    if config.max_power_w < 1e3 * config.noise_w:  # at such a noise, gains are meant to be near 1
        return
    ones = {name: (gains[name] == 1).reshape(len(gains[name]), -1) for name in BLOCKS}
    yield ones["pair_to_pair"].all(axis=1), "all gains of pair_to_pair are 1, or 0 dB. Were they never filled in?"
    for name in BLOCKS if config.num_pairs > 1 else BLOCKS[:-1]:  # a single link of a metre can fade up to more than 1
        yield (
            _medians(gains[name]) >= 1,
            f"most gains of {name} are 1 or more, so receivers get more than was sent. If they are path losses in dB, "
            f"state {option('unit', 'loss_db')}. Otherwise check that they include the path loss, are not divided by "
            "the noise, and are in the stated unit.",
        )
    for name in BLOCKS:
        odd = (_direct_gain(config, gains) < 1e-7) & ones[name].any(axis=1)
        yield odd, f"some gains of {name} are exactly 1, or 0 dB. No link is a gain of 0, or -Inf dB."


def _of_positions(config: Config, points: Array, has_enb: bool) -> _Findings:
    points = points if config.cellular_ues else points[:, config.num_channels :]
    extent_m, ranges_m = np.linalg.norm(np.ptp(points, axis=1), axis=-1), np.linalg.norm(points, axis=-1)
    nearest_m, farthest_m = ranges_m.min(axis=1), ranges_m.max(axis=1)
    in_a_corner = (points >= 0).all(axis=(1, 2)) & (points.shape[1] >= 16)
    yield (
        extent_m < _LEAST_EXTENT_M,
        "all UEs lie within {:.2g} m of each other. If x and y are degrees, project them to metres; if they are km, "
        "say so in the header, as in x_km.",
        extent_m,
    )
    yield (
        (in_a_corner | (nearest_m > np.maximum(3 * extent_m, config.cell_radius_m)))
        & (config.cellular_ues and not has_enb),
        "the eNB row is missing, so the eNB is at (0, 0), with all UEs to one side and {:,.0f} m or more away. If "
        "these are map coordinates, add a row of the type enb.",
        nearest_m,
    )
    yield (
        (farthest_m if config.cellular_ues else extent_m) > max(_MOST_RANGE_M, 2 * config.cell_radius_m),
        "a UE is {:,.0f} km from the eNB. Check that all rows have one origin, and give any unit but metres in the "
        "header, as in x_cm.",
        farthest_m / 1000,
    )


def _of_links(config: Config, gains: dict[str, Array]) -> _Findings:
    snr_db = 10 * np.log10(_direct_gain(config, gains) * config.max_power_w / config.noise_w)
    faint = "most pairs or most cellular UEs are {:.0f} dB or more below the noise at full power."
    cause = f"extra_loss_db={config.extra_loss_db:g} comes on top of the gains; set it to 0 or to a noise figure."
    is_faint = snr_db + config.extra_loss_db < _LEAST_SNR_DB
    yield is_faint, f"{faint} Is the unit wrong, or are gains squared twice?", -snr_db
    yield snr_db < _LEAST_SNR_DB, f"{faint} {cause}", -snr_db
    pairs = config.num_pairs
    among = gains["pair_to_pair"].reshape(len(snr_db), -1, pairs, pairs).mean(axis=1)
    outshone = (among.max(axis=1) > 100 * among.diagonal(axis1=1, axis2=2)).sum(axis=1)
    different = 1 + np.count_nonzero(np.diff(np.sort(among.argmax(axis=1))), axis=1)
    crossed = (outshone > pairs / 2) & (different >= 0.9 * pairs)
    yield (
        crossed & (crossed.mean() > 0.5),  # some drops look so by chance where vehicles both send and receive
        f"{{}} of {pairs} receivers each hear a different pair's transmitter 20 dB above their own. Are the "
        "transmitters and the receivers in different orders?",
        outshone,
    )
