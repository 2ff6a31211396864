"""The parts of drawing an episode that run in Python: its random key, a user's path loss, and scenarios."""

import contextlib
import functools
import inspect
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from d2d_gym.config import Config
from d2d_gym.kernels import sampling
from d2d_gym.links import check_gains, split_links
from d2d_gym.plausibility import Advice, FileWarning, findings, of_fitted_loss
from d2d_gym.support import checks, plugins
from d2d_gym.support.arrays import Floats

_ADVICE = Advice(
    for_losses="return 10 ** (-loss / 10)",
    for_km="multiply them by 1000",
    for_other_units="that they are in metres",
)


class ScenarioError(ValueError):
    """A scenario raised, or returned something that cannot be played. The message names the scenario and the seed."""


def fresh_seed(generator: np.random.Generator) -> int:
    """Draw a seed from the upper half of the range, far from every evaluation seed."""
    return 2**63 + int(generator.integers(2**62))


def checked_seed(seed: int | None) -> int:
    """Return a user's seed, or for None a fresh one."""
    return fresh_seed(np.random.default_rng()) if seed is None else checks.seed(seed)


def key_of(seed: int | None, episode: int) -> np.uint64:
    """Return the key of all draws of an episode."""
    episode = checks.integer("episode", episode, 0, 2**63 - 1)
    return np.uint64(sampling.episode_key(np.uint64(checked_seed(seed)), episode))


def apply_path_loss(config: Config, positions: Floats, *matrices: Floats) -> None:
    """Multiply gains by the config's `path_loss` function, which the kernels cannot call."""
    assert config.path_loss is not None
    squares = np.empty(config.links_shape)
    sampling.squared_distances(sampling.terrain_of(config), positions, squares)
    gains = checks.real_array("path_loss(distance_m)", config.path_loss(np.sqrt(squares)))
    if gains.shape != squares.shape:
        raise ValueError(f"path_loss must return a gain for each distance: shape {squares.shape}, got {gains.shape}")
    checks.every("path_loss(distance_m)", gains, gains >= 0, "a linear gain of at least 0, not dB")
    first = 0 if config.enb_path_loss_exponent is None else 1  # links to the eNB may have a law of their own
    for links in matrices:
        links[:, first:] *= gains[:, first:]
        check_gains(links, config)


def call_scenario(kind: Any, config: Config, seed: int, episode: int, *dynamics: Any) -> Any:
    """Return the `Cell` or the `Trace` that the config's scenario draws, checked to fit the config."""
    rng = np.random.Generator(np.random.PCG64(int(key_of(seed, episode))))
    try:
        drawn = config.scenario(_without_scenario(config), *dynamics, rng)
        if not isinstance(drawn, kind):
            raise TypeError(f"it must return a d2d_gym.{kind.__name__}, got {type(drawn).__name__}")
        _check_fit(drawn.config, config)
        if dynamics and len(drawn) != dynamics[0].num_slots:
            raise ValueError(f"it must return num_slots={dynamics[0].num_slots} slots, got {len(drawn)}")
    except Exception as error:
        called = "(config, dynamics, rng)" if dynamics else "(config, rng)"
        raise ScenarioError(
            f"The scenario {plugins.name_of(config.scenario)}{called} failed on seed {seed}, episode {episode}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not type(config.scenario).__module__.startswith("d2d_gym."):
        cell = drawn.cells[0] if dynamics else drawn
        is_at_places = isinstance(config.scenario, functools.partial) and "positions" in config.scenario.keywords
        if not is_at_places and next(_drops_of(config)) == 0:  # a file's places are judged by its reader
            _warn_if_implausible(cell._with_config(config), config)
        _warn_of_lost_laws(cell, config)
    return drawn


@functools.lru_cache(maxsize=64)
def _drops_of(config: Config) -> Iterator[int]:
    """Return the counter of the drops that a config's scenario has drawn in this process."""
    return itertools.count()


def _warn_if_implausible(cell: Any, config: Config) -> None:
    """Warn of the first sign that a scenario's drop is implausible, by the checks that a user's file gets."""
    arrays = split_links(cell._links[None], config)
    if cell._positions is not None:
        arrays["positions"] = cell._positions[None]
    for finding in *findings(config, arrays, _ADVICE, has_enb=True), of_fitted_loss(config, arrays):
        if finding.holds[0]:
            place = f"In the first drop of the scenario {plugins.name_of(config.scenario)}"
            warnings.warn(f"{place}, {finding.message(0)}", FileWarning, stacklevel=1)
            return


def warn_of_short_links(config: Config, transmitters: Floats, receivers: Floats) -> None:
    """Warn if pairs at given positions, of shape (D, 2), are shorter than 1 m and so get the path loss of 1 m.

    The built-in laws of path loss state that limit, and random positions often put a pair or two under it. With those
    laws, the warning therefore comes only if more than a quarter of the pairs are that short.
    """
    share = np.mean(np.linalg.norm(transmitters - receivers, axis=1) < 1 - 1e-9)
    if share > 0.25 or (share > 0 and config.path_loss is not None):
        warnings.warn(
            "Some pairs are less than 1 m long, and get the gain of 1 m: distances are raised to 1 m before any law of "
            "path loss, even your own. Check that the places are in metres. For shorter links, compute the gains "
            "yourself and use Cell.from_gains.",
            FileWarning,
            stacklevel=1,  # so that it is shown once, whoever draws
        )


def _warn_of_lost_laws(cell: Any, config: Config) -> None:
    """Warn if a scenario's gains follow 1 / d², the disc's default law, under settings meant for a real path loss.

    That happens when a user replaces the scenario of D2DLinks-v0, which holds the id's law of path loss.
    """
    if not config.fixed_power_w or config.extra_loss_db > 20 or config.path_loss or not (places := cell.positions):
        return
    squares = ((places.transmitters[:, None] - places.receivers) ** 2).sum(axis=-1)
    if abs(np.median(10 * np.log10(cell.pair_to_pair * np.maximum(squares, 1.0) + 1e-300))) < 10:
        warnings.warn(
            f"The gains of the scenario {plugins.name_of(config.scenario)} are about 1 / d², the disc's default law, "
            "with no loss at 1 m. The path loss of D2DLinks-v0 and D2DV2X-v0 is part of their scenarios, and is lost "
            "with them. To keep it, return Square()(config, rng, positions=...) or Streets()(config, dynamics, rng, "
            "positions=...), from d2d_gym.scenarios. Or state your own law as path_loss.",
            stacklevel=1,  # so that it is shown once, whoever draws
        )


def at_places(config: Config, positions: Any, size: tuple[int, int], *, slotted: bool) -> tuple[Config, Config]:
    """Return a config whose scenario draws gains at the given `positions`, and the config for the drop that results.

    Both have the numbers of channels and pairs in `size`.
    """
    scenario = config.scenario
    wanted = ["config", "dynamics", "rng", "positions"] if slotted else ["config", "rng", "positions"]
    if list(inspect.signature(scenario).parameters)[len(wanted) - 1 :] != ["positions"]:
        raise ValueError(
            f"Positions cannot be given to the scenario {plugins.name_of(scenario)}, as it does not take "
            f"({', '.join(wanted)}). Square does for drops, and Streets for traces. Give gains, or set scenario=None "
            "and the laws of path loss that you want."
        )
    config = config.replace(num_channels=size[0], num_pairs=size[1], scenario=None)
    with contextlib.suppress(ValueError):  # the scenario may refuse a size at which it cannot place UEs itself
        config = config.replace(scenario=scenario)
    return config.replace(scenario=functools.partial(scenario, positions=positions)), config


@functools.lru_cache(maxsize=16)
def _without_scenario(config: Config) -> Config:
    """Return the config that a scenario gets, with which it can call `Cell.sample` and `Cell.from_positions`."""
    return config.replace(scenario=None)


def _check_fit(drawn: Config, wanted: Config) -> None:
    if (drawn.num_channels, drawn.num_pairs) != (wanted.num_channels, wanted.num_pairs):
        raise ValueError(
            f"it must return the config's {wanted.num_channels} channels and {wanted.num_pairs} pairs, "
            f"got {drawn.num_channels} and {drawn.num_pairs}"
        )
    if drawn.links_shape[0] > wanted.links_shape[0]:
        raise ValueError("it returned gains for each channel, which need the setting fading='per_channel'")
    if wanted.cellular_ues and not drawn.cellular_ues:
        raise ValueError("it returned the pairs' gains alone, which need the setting cellular_ues=False")
