"""One cell: its config, its gains and, where known, its positions."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.config import DRAWING_FIELDS, Config, check_one_config, checked_config
from d2d_gym.kernels import sampling
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.radio import Radio, radio_of
from d2d_gym.kernels.workspace import Games
from d2d_gym.support import checks
from d2d_gym.support.arrays import Array, Floats

BLOCKS = ("cellular_to_enb", "cellular_to_pair", "pair_to_enb", "pair_to_pair")
MIN_DIRECT_GAIN, MAX_GAIN = 1e-130, 1e100
MAX_COORDINATE_M = 1e8


class Positions(NamedTuple):
    """Coordinates (x, y) in metres, with the eNB at the origin."""

    cellular: Floats
    transmitters: Floats
    receivers: Floats


class Cell:
    """An immutable cell. Make one with `sample`, `from_gains` or `from_positions`.

    The four gain blocks are linear power gains, indexed [transmitter, receiver], without `extra_loss_db`.
    """

    __slots__ = ("_config", "_links", "_pair_state", "_positions")
    _config: Config
    _links: Floats
    _positions: Floats | None
    _pair_state: Floats  # only on a cell of `with_pair_state`

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a cell with Cell.sample, Cell.from_gains or Cell.from_positions")

    @classmethod
    def _of(cls, config: Config, links: Floats, positions: Floats | None) -> Self:
        """Wrap arrays that are known to be valid and that nobody else holds."""
        cell = object.__new__(cls)
        cell._config, cell._links, cell._positions = config, links, positions
        return cell

    @classmethod
    def sample(cls, config: Config | None = None, seed: int | None = None, *, episode: int = 0) -> Self:
        """Draw the cell that an env shows after `reset(seed=seed)` and `episode` further resets."""
        config = checked_config(config, Config())
        key = key_of(seed, episode)
        positions = np.empty((config.num_channels + 2 * config.num_pairs, 2))
        sampling.place(sampling.terrain_of(config), key, positions)
        return cls._of(config, _propagate(config, key, positions), positions)

    @classmethod
    def from_positions(
        cls,
        *,
        cellular: ArrayLike,
        transmitters: ArrayLike,
        receivers: ArrayLike,
        config: Config | None = None,
        seed: int | None = 0,
    ) -> Self:
        """Apply the config's channel model to given (x, y) in metres. `seed` draws the fading and the shadowing."""
        positions = checked_positions(cellular, transmitters, receivers)
        sizes = {"num_channels": len(positions.cellular), "num_pairs": len(positions.transmitters)}
        config = checked_config(config, Config()).replace(**sizes)
        stacked = np.ascontiguousarray(np.concatenate(positions))
        return cls._of(config, _propagate(config, key_of(seed, 0), stacked), stacked)

    @classmethod
    def from_gains(
        cls,
        *,
        cellular_to_enb: ArrayLike,
        cellular_to_pair: ArrayLike,
        pair_to_enb: ArrayLike,
        pair_to_pair: ArrayLike,
        config: Config | None = None,
        positions: Positions | None = None,
    ) -> Self:
        """Take a user's own gains. K, D and per-channel fading follow from the arrays.

        With no `config`, `extra_loss_db` is 0. `positions` serve only for pictures.
        """
        given = (cellular_to_enb, cellular_to_pair, pair_to_enb, pair_to_pair)
        blocks = {name: checks.real_array(name, block) for name, block in zip(BLOCKS, given, strict=True)}
        config = _sized(checked_config(config, Config(extra_loss_db=0.0)), blocks)
        links = np.empty(config.links_shape)
        for name, target in split_links(links, config).items():
            if blocks[name].shape != target.shape:
                raise ValueError(
                    f"{name} must have shape {target.shape} to go with {config.num_channels} channels and "
                    f"{config.num_pairs} pairs, got {blocks[name].shape}"
                )
            target[...] = blocks[name]
        check_gains(links, config)
        if positions is None:
            return cls._of(config, links, None)
        positions = checked_positions(*positions)
        if (len(positions.cellular), len(positions.receivers)) != (config.num_channels, config.num_pairs):
            raise ValueError(f"positions must be of {config.num_channels} cellular UEs and {config.num_pairs} pairs")
        return cls._of(config, links, np.concatenate(positions))

    def replace(self, **settings: Any) -> Self:
        """Return the same gains under other settings, such as `fixed_power_w=0.05`."""
        config = self._config.replace(**settings)
        for name in DRAWING_FIELDS:
            if getattr(config, name) != getattr(self._config, name):
                raise ValueError(
                    f"{name} must stay {getattr(self._config, name)!r}, because the cell's gains are given; "
                    f"got {getattr(config, name)!r}"
                )
        changed = self._of(config, self._links, self._positions)
        if hasattr(self, "_pair_state"):
            changed._pair_state = self._pair_state
        return changed

    @property
    def config(self) -> Config:
        """The cell's settings."""
        return self._config

    @property
    def cellular_to_enb(self) -> Floats:
        """Shape (K,)."""
        return self._block("cellular_to_enb")

    @property
    def cellular_to_pair(self) -> Floats:
        """Shape (K, D)."""
        return self._block("cellular_to_pair")

    @property
    def pair_to_enb(self) -> Floats:
        """Shape (D,), or (K, D) under per-channel fading."""
        return self._block("pair_to_enb")

    @property
    def pair_to_pair(self) -> Floats:
        """Shape (D, D), or (K, D, D) under per-channel fading. The diagonal is each pair's own link."""
        return self._block("pair_to_pair")

    @property
    def positions(self) -> Positions | None:
        """Where the UEs are, or None for a cell made of gains alone."""
        if self._positions is None:
            return None
        channels, pairs = self._config.num_channels, self._config.num_pairs
        return Positions(*np.split(_read_only(self._positions), [channels, channels + pairs]))

    def _block(self, name: str) -> Floats:
        return split_links(_read_only(self._links), self._config)[name]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cell)
            and self._config == other._config
            and np.array_equal(self._links, other._links)
            and np.array_equal(np.asarray(self._positions), np.asarray(other._positions))
        )

    def __hash__(self) -> int:
        return hash((self._config, self._links[0, 0]))

    def __repr__(self) -> str:
        return f"<Cell: {self._config.num_channels} channels, {self._config.num_pairs} pairs>"


def checked_cell(cell: object) -> Cell:
    """Return the `cell` argument of a public function."""
    if not isinstance(cell, Cell):
        raise TypeError(f"cell must be a d2d_gym.Cell, got {type(cell).__name__}")
    return cell


def checked_cells(cells: Cell | Iterable[Cell]) -> list[Cell]:
    """Return one or more cells that share a config."""
    listed = list(map(checked_cell, cells if isinstance(cells, Iterable) else [cells]))
    check_one_config("cell", [cell.config for cell in listed])
    return listed


def kernel_inputs(cell: Cell) -> tuple[Floats, Radio, Games]:
    """Return the first three arguments of most kernels, for use on this thread."""
    radio = radio_of(checked_cell(cell)._config)
    if hasattr(cell, "_pair_state"):
        radio = Radio(*radio[:-1], cell._pair_state)
    return cell._links, radio, scratch(cell._config)


def with_pair_state(
    cell: Cell,
    *,
    price: ArrayLike = 0.0,
    charge: ArrayLike = np.inf,
    last_channel: ArrayLike = -1,
    switch_cost: ArrayLike = 0.0,
) -> Cell:
    """Return the cell with an objective that counts what each pair has to lose in a slot. Nothing is checked.

    `price` is in units of the objective for a unit of drain, and must not be negative. `replace` keeps it.
    """
    in_slot = Cell._of(cell._config, cell._links, cell._positions)
    in_slot._pair_state = np.empty((cell._config.num_pairs, 4))
    for column, value in enumerate((charge, price, last_channel, switch_cost)):
        in_slot._pair_state[:, column] = value
    return in_slot


def copy_links(cell: Cell, links: Floats) -> None:
    """Copy a cell's gains into a matrix for its size. A flat cell fills every channel's layer."""
    channels = cell.config.num_channels
    links[:channels] = cell._links[:channels]
    links[channels:].reshape(-1, *cell._links[channels:].shape)[:] = cell._links[channels:]


def split_links(links: Array, config: Config) -> dict[str, Array]:
    """Return the four blocks as views of a links matrix, or of a batch of them."""
    channels = config.num_channels
    pairs = links[..., channels:, :]
    if config.fading == "per_channel":
        pairs = pairs.reshape(*links.shape[:-2], channels, config.num_pairs, links.shape[-1])
    views = (links[..., :channels, 0], links[..., :channels, 1:], pairs[..., 0], pairs[..., 1:])
    return dict(zip(BLOCKS, views, strict=True))


def checked_positions(*groups: ArrayLike) -> Positions:
    """Return the cellular UEs', transmitters' and receivers' coordinates as arrays."""
    positions = Positions(*map(checks.real_array, Positions._fields, groups))
    for name, group in positions._asdict().items():
        if group.ndim != 2 or group.shape[1] != 2 or not len(group):
            raise ValueError(f"{name} must have one or more rows of (x, y), got shape {group.shape}")
        checks.every(name, group, abs(group) <= MAX_COORDINATE_M, f"within {MAX_COORDINATE_M:g} m of the eNB")
    if len(positions.transmitters) != len(positions.receivers):
        raise ValueError(
            f"transmitters and receivers must be equally many, got {len(positions[1])} and {len(positions[2])}"
        )
    return positions


def key_of(seed: int | None, episode: int) -> np.uint64:
    """Return the key of all draws of an episode. With no seed, it is a fresh one."""
    seed = fresh_seed(np.random.default_rng()) if seed is None else checks.seed(seed)
    return np.uint64(sampling.episode_key(np.uint64(seed), checks.integer("episode", episode, 0, 2**63 - 1)))


def fresh_seed(generator: np.random.Generator) -> int:
    """Draw a seed from the upper half of the range, far from every evaluation seed."""
    return 2**63 + int(generator.integers(2**62))


def _propagate(config: Config, key: np.uint64, positions: Floats) -> Floats:
    links = np.empty(config.links_shape)
    sampling.propagate(sampling.terrain_of(config), key, positions, links, scratch(config).coupling)
    if config.path_loss is not None:
        apply_path_loss(config, positions, links)
    return links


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


def _sized(config: Config, blocks: dict[str, Floats]) -> Config:
    """Return the config with the size and the fading that the blocks imply."""
    to_enb, to_pair = blocks["cellular_to_enb"], blocks["cellular_to_pair"]
    if to_enb.ndim != 1 or not to_enb.size:
        raise ValueError(f"cellular_to_enb must have shape (K,) with K ≥ 1, got {to_enb.shape}")
    if to_pair.ndim != 2 or not to_pair.size:
        raise ValueError(f"cellular_to_pair must have shape ({len(to_enb)}, D) with D ≥ 1, got {to_pair.shape}")
    fading = "per_channel" if blocks["pair_to_pair"].ndim == 3 else config.fading.replace("per_channel", "flat")
    return config.replace(num_channels=len(to_enb), num_pairs=to_pair.shape[1], fading=fading)


def check_gains(links: Floats, config: Config) -> None:
    blocks = split_links(links, config)
    direct = {"cellular_to_enb": np.ones(1, bool), "pair_to_pair": np.eye(config.num_pairs, dtype=bool)}
    for name, block in blocks.items():
        checks.every(name, block, (block >= 0) & (block <= MAX_GAIN), f"a linear gain from 0 to {MAX_GAIN:g}, not dB")
        if name in direct:
            rule = f"positive (at least {MIN_DIRECT_GAIN:g}), being a direct gain"
            checks.every(name, block, ~direct[name] | (block >= MIN_DIRECT_GAIN), rule)


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
