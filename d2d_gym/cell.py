"""A drop, which is one random placement of the UEs: its config, its gains and, where known, its positions."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.config import Config, check_one_config, checked_config
from d2d_gym.drawing import apply_path_loss, at_places, call_scenario, checked_seed, key_of, warn_of_short_links
from d2d_gym.kernels import sampling
from d2d_gym.kernels.lockstep import scratch
from d2d_gym.kernels.radio import HORIZON, RATE_SUM, SILENT_TERM, STATE_COLUMNS, Radio
from d2d_gym.kernels.sampling import SPARE
from d2d_gym.kernels.workspace import Games
from d2d_gym.links import BLOCKS, config_for_given_gains, fitted_links, joined_links, split_links
from d2d_gym.scoring import radio_of
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats

MAX_COORDINATE_M = 1e8
_NEAR = f"finite and within {MAX_COORDINATE_M:g} m of the eNB"


class Positions(NamedTuple):
    """Coordinates (x, y) in m, with the eNB, if there is one, at the origin.

    Attributes:
        cellular: The cellular UEs, of shape (K, 2), or (0, 2) with `cellular_ues=False`.
        transmitters: The pairs' transmitters, of shape (D, 2).
        receivers: The pairs' receivers, of shape (D, 2).
    """

    cellular: Floats
    transmitters: Floats
    receivers: Floats


class PairState(NamedTuple):
    """What a slot, or a scheduler's view of it, adds to a drop. Each field is one number or has shape (D,).

    A pair's rate counts as min(rate × share, payload). The share is the part of the slot's data that the pair keeps if
    its charge runs out or it switches channels. Let the pair's *gain* be its term at that rate, less its term when
    silent. In the objective, the gain is replaced by weight × gain − price × drain, where the drain is the charge that
    the slot takes. A pair is silent if its charge, payload or cap is 0.

    Attributes:
        charge: What is left of the pair's battery, in slots at the circuit power.
        price: What a unit of drain costs, in units of the objective; at least 0.
        last_channel: The channel on which the pair last sent, or -1.
        switch_cost: The share of its rate that the pair loses on any other channel.
        cap_w: The most power that the pair may send with, in W.
        weight: The factor on the pair's gain over silence; at least 0.
        payload: The data that the pair has to send, a payload or a queue of packets, as the rate in bit/s/Hz that would
            send it in one slot.
        silent_term: The pair's term while it is silent, in place of the objective's own value; NaN for no change.
        horizon: Under an objective over the episode, the number of slots in the episode, and otherwise 0. With a
            horizon, the drop is scored by what it adds to the objective of the UEs' mean rates.
        rate_sum: With a horizon, the sum of the pair's rates in earlier slots, in bit/s/Hz.
        cellular_rate_sum: With a horizon, the sum of each cellular UE's rates in earlier slots, of shape (K,).
    """

    charge: ArrayLike = np.inf
    price: ArrayLike = 0.0
    last_channel: ArrayLike = -1
    switch_cost: ArrayLike = 0.0
    cap_w: ArrayLike = np.inf
    weight: ArrayLike = 1.0
    payload: ArrayLike = np.inf
    silent_term: ArrayLike = np.nan
    horizon: ArrayLike = 0
    rate_sum: ArrayLike = 0.0
    cellular_rate_sum: ArrayLike = 0.0


_BLANK_ROW = np.array(PairState()[:STATE_COLUMNS], float)
_COLUMNS = {name: column for column, name in enumerate(PairState._fields[:STATE_COLUMNS])}


class Cell:
    """One drop: an immutable set of gains with its settings. Make one with `sample`, `from_gains` or `from_positions`.

    The four gain blocks are linear power gains, indexed [transmitter, receiver], without `extra_loss_db`.
    """

    __slots__ = ("_config", "_links", "_pair_state", "_positions")
    _config: Config
    _links: Floats
    _positions: Floats | None
    _pair_state: Floats | None  # as `Radio.pair_state`

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a cell with Cell.sample, Cell.from_gains or Cell.from_positions")

    @classmethod
    def _of(
        cls,
        config: Config,
        links: Floats,
        positions: Floats | None,
        pair_state: Floats | None = None,
    ) -> Self:
        """Wrap arrays that are known to be valid and that nobody changes."""
        cell = object.__new__(cls)
        cell._config, cell._links, cell._positions, cell._pair_state = config, links, positions, pair_state
        return cell

    @classmethod
    def sample(cls, config: Config | None = None, seed: int | None = None, *, episode: int = 0) -> Self:
        """Draw the drop that an environment shows for a seed: on the disc, or by the config's `scenario`.

        Args:
            config: The settings; None for the defaults.
            seed: As given to `reset`, from 0 to 2⁶⁴ − 1; None for a fresh one.
            episode: Which episode of the seed to draw. 0 is that of `reset(seed=seed)`, 1 is that of the next `reset()`
                without a seed, and so on.
        """
        config, seed = checked_config(config), checked_seed(seed)
        if config.scenario is not None:
            drawn: Self = call_scenario(cls, config, seed, episode)
            return drawn._with_config(config)
        positions = np.empty((config.num_channels + 2 * config.num_pairs, 2))
        return cls._of(config, _draw(config, key_of(seed, episode), positions, placed=False), positions)

    @classmethod
    def from_positions(
        cls,
        *,
        cellular: ArrayLike | None = None,
        transmitters: ArrayLike,
        receivers: ArrayLike,
        config: Config | None = None,
        seed: int | None = 0,
    ) -> Self:
        """Make a drop by applying the config's path loss, shadowing and fading to given positions.

        The numbers of channels and pairs, K and D, follow from the positions. If the config has a scenario that takes
        `positions`, as `Square` does, the scenario's own laws of propagation are applied.

        Args:
            cellular: (x, y) of the cellular UEs in m, of shape (K, 2), with the eNB at the origin. It may be left out
                if the config has `cellular_ues=False`.
            transmitters: (x, y) of the pairs' transmitters in m, of shape (D, 2).
            receivers: (x, y) of their receivers in m, of shape (D, 2).
            config: The settings; None for the defaults.
            seed: The seed of the fading and the shadowing; None for a fresh seed.
        """
        config = checked_config(config)
        positions = checked_positions(config, cellular, transmitters, receivers)
        channels, pairs = len(positions.cellular), len(positions.transmitters)
        if config.scenario is not None:
            drawing, config = at_places(config, positions, (channels, pairs), slotted=False)
            return cls.sample(drawing, seed)._with_config(config)
        warn_of_short_links(config, positions.transmitters, positions.receivers)
        config = config.replace(num_channels=channels, num_pairs=pairs)
        stacked = np.ascontiguousarray(np.concatenate(positions))
        return cls._of(config, _draw(config, key_of(seed, 0), stacked, placed=True), stacked)

    @classmethod
    def from_gains(
        cls,
        *,
        cellular_to_enb: ArrayLike | None = None,
        cellular_to_pair: ArrayLike | None = None,
        pair_to_enb: ArrayLike | None = None,
        pair_to_pair: ArrayLike,
        config: Config | None = None,
        positions: Positions | None = None,
    ) -> Self:
        """Make a drop from your own linear power gains, indexed [transmitter, receiver].

        The shapes set K, D and whether the fading is per channel. `pair_to_pair` alone makes a drop with no cellular
        UEs. If that block then has no axis of channels, the drop has one channel, unless the config's `num_channels`
        was changed from its default.

        Args:
            cellular_to_enb: The gains from the cellular UEs to the eNB, of shape (K,).
            cellular_to_pair: The gains from the cellular UEs to the pairs' receivers, of shape (K, D).
            pair_to_enb: The gains from the pairs' transmitters to the eNB, of shape (D,), or (K, D) with gains for each
                channel.
            pair_to_pair: The gains from the pairs' transmitters to the pairs' receivers, of shape (D, D) or (K, D, D).
                The diagonal is each pair's own link.
            config: The other settings; None for the defaults with `extra_loss_db=0`.
            positions: Where the UEs are. Only pictures use the positions.
        """
        blocks = dict(zip(BLOCKS, (cellular_to_enb, cellular_to_pair, pair_to_enb, pair_to_pair), strict=True))
        config, links = joined_links(blocks, config)
        return cls._of(config, links, stacked_positions(config, positions))

    def replace(self, **settings: Any) -> Self:
        """Return the same gains under other `settings` of `Config`, such as `fixed_power_w=0.05`."""
        return self._with_config(config_for_given_gains(self._config, settings))

    def _with_config(self, config: Config) -> Self:
        """Return the same gains with another config of the same size."""
        links = fitted_links(self._links, self._config, config)
        return self._of(config, links, self._positions, self._pair_state)

    @property
    def config(self) -> Config:
        """The drop's settings."""
        return self._config

    @property
    def cellular_to_enb(self) -> Floats:
        """The gains from the cellular UEs to the eNB, of shape (K,)."""
        return self._block("cellular_to_enb")

    @property
    def cellular_to_pair(self) -> Floats:
        """The gains from the cellular UEs to the pairs' receivers, of shape (K, D)."""
        return self._block("cellular_to_pair")

    @property
    def pair_to_enb(self) -> Floats:
        """The gains from the pairs' transmitters to the eNB, of shape (D,), or (K, D) under per-channel fading."""
        return self._block("pair_to_enb")

    @property
    def pair_to_pair(self) -> Floats:
        """The gains among the pairs, of shape (D, D) or (K, D, D). The diagonal is each pair's own link."""
        return self._block("pair_to_pair")

    @property
    def positions(self) -> Positions | None:
        """Where the UEs are, or None for a drop made of gains alone."""
        if self._positions is None:
            return None
        channels, pairs = self._config.num_channels, self._config.num_pairs
        cellular, transmitters, receivers = np.split(_read_only(self._positions), [channels, channels + pairs])
        if not self._config.cellular_ues:
            cellular = cellular[:0]
        return Positions(cellular=cellular, transmitters=transmitters, receivers=receivers)

    @property
    def pair_state(self) -> PairState | None:
        """What a slot adds to the objective, such as charges, prices or the rates so far; None for a plain drop."""
        if self._pair_state is None:
            return None
        of_pairs, of_cellular = np.split(_read_only(self._pair_state), [self._config.num_pairs])
        return PairState(**dict(zip(_COLUMNS, of_pairs.T, strict=True)), cellular_rate_sum=of_cellular[:, RATE_SUM])

    def _block(self, name: str) -> Floats:
        return split_links(_read_only(self._links), self._config)[name]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cell)
            and self._config == other._config
            and np.array_equal(self._links, other._links)
            and np.array_equal(
                np.asarray(self._pair_state, float), np.asarray(other._pair_state, float), equal_nan=True
            )
            and np.array_equal(np.asarray(self._positions), np.asarray(other._positions))
        )

    def __hash__(self) -> int:
        return hash((self._config, self._links[-1, -1], self._pair_state is None))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __repr__(self) -> str:
        state = "" if self._pair_state is None else ", with a pair state"
        return f"<Cell: {self._config.num_channels} channels, {self._config.num_pairs} pairs{state}>"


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
    """Return the first three arguments of most kernels: the matrix of gains, the `Radio` and this thread's scratch."""
    radio = radio_of(checked_cell(cell)._config)
    if (state := cell._pair_state) is not None:
        radio = radio._replace(pair_state=state)
        if not math.isnan(state.item(0, SILENT_TERM)):
            radio = radio._replace(silent=state[: radio.num_pairs, SILENT_TERM].copy())
    return cell._links, radio, scratch(cell._config)


def with_pair_state(cell: Cell, **fields: ArrayLike) -> Cell:
    """Return the drop with these fields of its `PairState` set. Nothing is checked."""
    pairs = cell._config.num_pairs
    table = blank_pair_states(cell._config) if cell._pair_state is None else cell._pair_state.copy()
    for name, value in fields.items():
        if name == "cellular_rate_sum":
            table[pairs:, RATE_SUM] = value
        else:
            table[:pairs, _COLUMNS[name]] = value
    return Cell._of(cell._config, cell._links, cell._positions, table)


def restricts_pairs(cell: Cell) -> bool:
    """Return whether a drop's `PairState` does more than record the rates so far for an objective over the episode."""
    state = cell._pair_state
    if state is None:
        return False
    return not state[0, HORIZON] or not (state[:, :SILENT_TERM] == _BLANK_ROW[:SILENT_TERM]).all()


def with_links(cell: Cell, links: Floats) -> Cell:
    """Return the drop with another matrix of gains, laid out as `d2d_gym.links` describes. Nothing is checked."""
    return Cell._of(cell._config, links, None, cell._pair_state)


def blank_pair_states(config: Config, *batch: int) -> Floats:
    """Return the kernels' table of a `PairState` that changes nothing, or a batch of such tables."""
    tables = np.empty((*batch, config.num_pairs + config.num_channels, STATE_COLUMNS))
    tables[:] = _BLANK_ROW
    return tables


def checked_positions(config: Config, cellular: Any, *ends: ArrayLike) -> Positions:
    """Check the coordinates of the cellular UEs and of the pairs' two `ends`, and return them as arrays.

    If the config has no cellular UEs, `cellular` may be None or empty, and K positions at the origin take its place.
    """
    if not config.cellular_ues and (cellular is None or not np.size(cellular)):
        cellular = np.zeros((config.num_channels, 2))
    if cellular is None:
        raise TypeError("cellular must be the places of the cellular UEs, unless the config has cellular_ues=False")
    positions = Positions(*map(checks.floats, Positions._fields, (cellular, *ends)))
    for name, group in positions._asdict().items():
        if group.ndim != 2 or group.shape[1] != 2 or not len(group):
            raise ValueError(f"{name} must have one or more rows of (x, y), got shape {group.shape}")
        checks.every(name, group, abs(group) <= MAX_COORDINATE_M, _NEAR)
    if len(positions.transmitters) != len(positions.receivers):
        raise ValueError(
            "transmitters and receivers must be equally many, "
            f"got {len(positions.transmitters)} and {len(positions.receivers)}"
        )
    return positions


def stacked_positions(config: Config, given: Positions | None) -> Floats | None:
    """Return the `positions` argument of a public function as one array, for a drop of this size."""
    if given is None:
        return None
    positions = checked_positions(config, *given)
    if (len(positions.cellular), len(positions.receivers)) != (config.num_channels, config.num_pairs):
        raise ValueError(f"positions must be of {config.num_channels} cellular UEs and {config.num_pairs} pairs")
    return np.concatenate(positions)


def _draw(config: Config, key: np.uint64, positions: Floats, *, placed: bool) -> Floats:
    links = np.empty(config.links_shape)
    sampling.draw_drop(sampling.terrain_of(config), key, placed, positions, links, np.empty(config.num_pairs + SPARE))
    if config.path_loss is not None:
        apply_path_loss(config, positions, links)
    return links


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
