"""The one matrix that holds a drop's four gain blocks, or a stack of such matrices along a leading axis.

Its rows are the transmitters: the K cellular UEs, and then the D pairs, once for each channel under per-channel fading.
Its columns are the receivers: the eNB, and then the D pairs.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.config import DRAWING_FIELDS, Config, checked_config
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats

BLOCKS = ("cellular_to_enb", "cellular_to_pair", "pair_to_enb", "pair_to_pair")
MIN_DIRECT_GAIN = 1e-130
MAX_GAIN = 1e100
_OF_OWN_GAINS = Config(extra_loss_db=0.0)


def split_links(links: Array, config: Config) -> dict[str, Array]:
    """Return the four blocks as views."""
    channels = config.num_channels
    pairs = links[..., channels:, :]
    if config.fading == "per_channel":
        pairs = pairs.reshape(*links.shape[:-2], channels, config.num_pairs, links.shape[-1])
    views = (links[..., :channels, 0], links[..., :channels, 1:], pairs[..., 0], pairs[..., 1:])
    return dict(zip(BLOCKS, views, strict=True))


def joined_links(
    given: Mapping[str, ArrayLike | None], config: Config | None, *, stacked: bool = False
) -> tuple[Config, Floats]:
    """Check a user's gain blocks, and return the config with their sizes and the matrix that joins them.

    With `stacked`, the blocks and the matrix have a first axis of slots.
    """
    blocks = {name: checks.floats(name, block) for name, block in given.items() if block is not None}
    if len(blocks) not in (1, len(BLOCKS)) or "pair_to_pair" not in blocks:
        missing = ", ".join(name for name in BLOCKS if name not in blocks)
        raise TypeError(f"Give all four gain blocks, or pair_to_pair alone for no cellular UEs. Missing: {missing}.")
    config = _sized(checked_config(config, _OF_OWN_GAINS), blocks, int(stacked))
    links = np.zeros((*blocks["pair_to_pair"].shape[: int(stacked)], *config.links_shape))
    for name, target in split_links(links, config).items():
        if name in blocks and blocks[name].shape != target.shape:
            raise ValueError(
                f"{name} must have shape {target.shape} to go with {config.num_channels} channels and "
                f"{config.num_pairs} pairs, got {blocks[name].shape}"
            )
        if config.cellular_ues or name == "pair_to_pair":
            target[...] = blocks[name]
        elif name in blocks:  # the block is left out of the matrix, so `check_gains` never sees it
            checks.real_array(name, blocks[name])
    check_gains(links, config)
    return config, links


def _sized(config: Config, blocks: dict[str, Floats], lead: int) -> Config:
    """Return the config with the size, the fading and the cellular UEs that the blocks imply.

    `lead` is 1 if the blocks have a first axis of slots, and otherwise 0.
    """
    among, slots = blocks["pair_to_pair"], "T, " if lead else ""
    per_channel = among.ndim == lead + 3
    found: dict[str, object] = {
        "fading": "per_channel" if per_channel else config.fading.replace("per_channel", "flat")
    }
    if len(blocks) == 1:
        if among.ndim not in (lead + 2, lead + 3) or not among.size:
            raise ValueError(f"pair_to_pair must have shape ({slots}D, D) or ({slots}K, D, D), got {among.shape}")
        stated = 1 if config.num_channels == _OF_OWN_GAINS.num_channels else config.num_channels
        channels = among.shape[-3] if per_channel else stated
        found |= {"num_channels": channels, "num_pairs": among.shape[-1], "cellular_ues": False}
    else:
        to_enb, to_pair = blocks["cellular_to_enb"], blocks["cellular_to_pair"]
        if to_enb.ndim != lead + 1 or not to_enb.size:
            raise ValueError(f"cellular_to_enb must have shape ({slots}K,) with K ≥ 1, got {to_enb.shape}")
        channels = to_enb.shape[-1]
        if to_pair.ndim != lead + 2 or not to_pair.size:
            raise ValueError(f"cellular_to_pair must have shape ({slots}{channels}, D) with D ≥ 1, got {to_pair.shape}")
        found |= {"num_channels": channels, "num_pairs": to_pair.shape[-1]}
    changed = {name: value for name, value in found.items() if getattr(config, name) != value}
    return config.replace(**changed) if changed else config


def check_gains(links: Floats, config: Config) -> None:
    """Refuse gains that are negative, huge or NaN, and direct gains of 0."""
    blocks = split_links(links, config)
    direct = {"pair_to_pair": blocks["pair_to_pair"].diagonal(axis1=-2, axis2=-1)}
    direct |= {"cellular_to_enb": blocks["cellular_to_enb"]} if config.cellular_ues else {}
    if links.min() >= 0 and links.max() <= MAX_GAIN and all(own.min() >= MIN_DIRECT_GAIN for own in direct.values()):
        return
    for name, block in blocks.items():
        checks.real_array(name, block)
        checks.every(name, block, (block >= 0) & (block <= MAX_GAIN), f"a linear gain from 0 to {MAX_GAIN:g}, not dB")
        if name in direct:
            others = ~np.eye(config.num_pairs, dtype=bool) if name == "pair_to_pair" else False
            rule = f"positive (at least {MIN_DIRECT_GAIN:g}), being a direct gain"
            checks.every(name, block, others | (block >= MIN_DIRECT_GAIN), rule)


def fitted_links(links: Floats, old: Config, new: Config) -> Floats:
    """Return gains that go with the config `old` in the form that `new` needs.

    `new` has the same size, but may lack the cellular UEs or have gains for each channel.
    """
    channels = new.num_channels
    if new.cellular_ues and not old.cellular_ues:
        raise ValueError("cellular_ues must be False, because the gains are of the pairs alone; got True")
    if links.shape[-2:] != new.links_shape:
        links = np.concatenate([links[..., :channels, :], *[links[..., channels:, :]] * channels], axis=-2)
    if old.cellular_ues and not new.cellular_ues:
        links = links.copy()
        links[..., :channels, :] = links[..., 0] = 0.0
    return links


def config_for_given_gains(config: Config, settings: Mapping[str, object]) -> Config:
    """Return the config with some settings changed, which must not be those that draw gains."""
    changed = config.replace(**settings)
    for name in DRAWING_FIELDS:
        if getattr(changed, name) != getattr(config, name):
            raise ValueError(
                f"{name} must stay {getattr(config, name)!r}, because the cell's gains are given; "
                f"got {getattr(changed, name)!r}"
            )
    return changed
