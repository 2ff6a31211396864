"""An episode: the true gains of every slot and each pair's first charge, and what an allocator may know of it."""

import inspect
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, Positions, checked_cells, stacked_positions
from d2d_gym.config import Config, check_one_config, checked_config
from d2d_gym.drawing import call_scenario, checked_seed, key_of
from d2d_gym.links import BLOCKS, config_for_given_gains, fitted_links, joined_links
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.feeds import DiscFeed, Stretch, drawn_charge
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.memory import memory_limit_bytes

_SURELY_FITS = 2**20  # gains in a trace


class Trace:
    """An immutable episode of T slots. Make one with `sample`, `from_gains` or `from_cells`."""

    _config: Config
    _positions: Floats  # [slot or 1, ...], NaN where they are not known
    _means: "Trace | None"  # of as many slots, or of one for all
    _links: Floats  # [slot, ...]
    _charge: Floats | None

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a trace with Trace.sample, Trace.from_gains or Trace.from_cells")

    @classmethod
    def _of(
        cls, config: Config, positions: Floats, means: "Trace | None", links: Floats, charge: Floats | None
    ) -> Self:
        trace = object.__new__(cls)
        trace._config, trace._positions, trace._means, trace._links = config, positions, means, links
        trace._charge = None if charge is None or np.isinf(charge).all() else charge
        return trace

    @classmethod
    def sample(
        cls, config: Config | None = None, dynamics: Dynamics | None = None, seed: int | None = None, episode: int = 0
    ) -> Self:
        """Draw the episode that an environment plays for a seed: on the disc, or by the config's `scenario`.

        On the disc, its first slot is the drop that `Cell.sample` draws. If a scenario gives no charges, they are drawn
        from `charge_range`.

        Args:
            config: The settings of every slot; None for the defaults.
            dynamics: The settings of the episode; None for the defaults.
            seed: As given to `reset`, from 0 to 2⁶⁴ − 1; None for a fresh one.
            episode: How many resets with no seed follow that one.
        """
        if not isinstance(dynamics, Dynamics | None):
            raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
        config = checked_config(config)
        dynamics, seed = dynamics or Dynamics(), checked_seed(seed)
        count, (rows, columns) = dynamics.num_slots, config.links_shape
        if count * rows * columns > _SURELY_FITS and count > (
            most := memory_limit_bytes() / (16 * rows * (columns + 2))
        ):
            raise ValueError(f"num_slots must be at most {int(most):,} for a whole trace to fit here, got {count:,}")
        if config.scenario is None:
            feed = DiscFeed(config, dynamics, key_of(seed, episode))
            places, means, links = feed.read(0, count)
            return cls._of(config, places, cls._of(config, places, None, means, None), links, feed.charge)
        if _draws_one_drop(config.scenario):
            held = cls.from_cells([Cell.sample(config, seed, episode=episode)])
            links = np.lib.stride_tricks.as_strided(held._links, (count, rows, columns), (0, *held._links.strides[1:]))
            trace = cls._of(config, held._positions, held, links, None)
        else:
            trace = call_scenario(cls, config, seed, episode, dynamics)._under(config)
        trace._means = trace._means and trace._means._under(config)
        if trace._charge is None and dynamics.charge_range:
            trace._charge = drawn_charge(config, dynamics, key_of(seed, episode))
        return trace

    @classmethod
    def from_gains(
        cls,
        *,
        cellular_to_enb: ArrayLike | None = None,
        cellular_to_pair: ArrayLike | None = None,
        pair_to_enb: ArrayLike | None = None,
        pair_to_pair: ArrayLike,
        config: Config | None = None,
        charge: ArrayLike | None = None,
        means: "Cell | Trace | None" = None,
        positions: Positions | None = None,
    ) -> Self:
        """Take your own linear power gains, as for `Cell.from_gains` but stacked over T slots.

        Args:
            cellular_to_enb: Of shape (T, K).
            cellular_to_pair: Of shape (T, K, D).
            pair_to_enb: Of shape (T, D), or (T, K, D) with gains for each channel.
            pair_to_pair: Of shape (T, D, D), or (T, K, D, D). Alone, it makes a trace with no cellular UEs.
            config: The other settings; None for the defaults with `extra_loss_db=0`.
            charge: What each pair starts with, in slots at the circuit power, of shape (D,); None is unlimited.
            means: The gains without fading: one `Cell` for all slots, or a `Trace`. None stands for the running mean of
                the slots so far.
            positions: Where the UEs stand in all slots, for pictures alone; by default those of `means`.
        """
        blocks = dict(zip(BLOCKS, (cellular_to_enb, cellular_to_pair, pair_to_enb, pair_to_pair), strict=True))
        config, links = joined_links(blocks, config, stacked=True)
        if not isinstance(means, Cell | Trace | None):
            raise TypeError(f"means must be a d2d_gym.Cell, a Trace or None, got {type(means).__name__}")
        fixed = isinstance(means, Cell)
        means = cls.from_cells([means]) if isinstance(means, Cell) else means
        places = (
            _places(config, stacked_positions(config, positions))[None] if positions or not means else means._positions
        )
        return cls._checked(config, places, means, links, charge, 1 if fixed else len(links))

    @classmethod
    def from_cells(
        cls, cells: Iterable[Cell], charge: ArrayLike | None = None, means: Iterable[Cell] | None = None
    ) -> Self:
        """Take your own slots, one drop for each.

        Args:
            cells: The true gains of each slot. They must share one config.
            charge: What each pair starts with, in slots at the circuit power, of shape (D,); None is unlimited.
            means: Each slot's gains without fading; None stands for the running mean of the slots so far.
        """
        listed = checked_cells(cells)
        config, links = listed[0].config, np.array([cell._links for cell in listed])
        places = np.array([_places(config, cell._positions) for cell in listed])
        return cls._checked(config, places, None if means is None else cls.from_cells(means), links, charge, len(links))

    @classmethod
    def _checked(
        cls, config: Config, places: Floats, means: "Trace | None", links: Floats, charge: Any, mean_slots: int
    ) -> Self:
        charge = None if charge is None else checks.amounts("charge", charge, config.num_pairs)
        if means is None:
            return cls._of(config, places, None, links, charge)
        found = len(means), means.config.num_channels, means.config.num_pairs
        wanted = mean_slots, config.num_channels, config.num_pairs
        if config.cellular_ues and not means.config.cellular_ues:
            raise ValueError("means must have the gains of cellular UEs, as the slots do")
        if found != wanted or means._links.shape[1] > links.shape[1]:
            raise ValueError(
                f"means must have the cells' (slots, channels, pairs), {wanted}, and gains for each channel only "
                f"if they have; got {found} with fading={means.config.fading!r}"
            )
        return cls._of(config, places, means, links, charge)

    def replace(self, **settings: Any) -> Self:
        """Return the same gains and charges under other `settings` of `Config`."""
        return self._under(config_for_given_gains(self._config, settings))

    def _under(self, config: Config) -> Self:
        return self._of(
            config, self._positions, self._means, fitted_links(self._links, self._config, config), self._charge
        )

    @property
    def config(self) -> Config:
        """The settings of every slot."""
        return self._config

    @property
    def cells(self) -> list[Cell]:
        """The true gains of each slot."""
        places = self._positions
        return [cell_at(self._config, links, places[slot % len(places)]) for slot, links in enumerate(self._links)]

    @property
    def charge(self) -> Floats | None:
        """What each pair starts with, in slots at the circuit power, of shape (D,); None if it is unlimited."""
        return None if self._charge is None else self._charge.copy()

    @property
    def means(self) -> list[Cell] | None:
        """Each slot's gains without fading, or None if they are not known."""
        return None if self._means is None else self._means.cells * (len(self) // len(self._means))

    def __len__(self) -> int:
        return len(self._links)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Trace)
            and self.cells == other.cells
            and np.array_equal([c._links for c in self.means or ()], [c._links for c in other.means or ()])
            and np.array_equal(np.asarray(self._charge), np.asarray(other._charge))
        )

    def __hash__(self) -> int:
        return hash((self._config, self._links[0, -1, -1], len(self)))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Trace: {len(self)} slots, {self.config.num_channels} channels, {self.config.num_pairs} pairs>"


class TraceFeed:
    """A trace as a `Feed`, for an env with this config."""

    def __init__(self, trace: Trace, config: Config) -> None:
        self.trace, self.num_slots = trace, len(trace)
        self._config = config
        self.charge = np.full(config.num_pairs, np.inf) if trace._charge is None else trace._charge
        self._sum: Floats | float = 0.0

    def read(self, first: int, stop: int) -> Stretch:
        """Return the next slots. An array of one row stands for all of them."""
        places, links = _stretch(self.trace._positions, first, stop), self._links(self.trace, first, stop)
        if self.trace._means:
            return places, self._links(self.trace._means, first, stop), links
        sums = links.copy()
        sums[0] += self._sum
        self._sum = np.cumsum(sums, axis=0, out=sums)[-1]
        return places, sums / np.arange(first + 1, stop + 1)[:, None, None], links

    def _links(self, trace: Trace, first: int, stop: int) -> Floats:
        return fitted_links(_stretch(trace._links, first, stop), trace.config, self._config)


def _draws_one_drop(scenario: Any) -> bool:
    """Return whether a scenario is a function of the config and a generator alone."""
    try:
        inspect.signature(scenario).bind(None, None, None)
    except TypeError:
        return True
    return False


def _stretch(by_slot: Floats, first: int, stop: int) -> Floats:
    return by_slot[first:stop] if len(by_slot) > 1 else by_slot


def cell_at(config: Config, links: Floats, positions: Floats) -> Cell:
    """Return a slot as a drop, given positions that are NaN if they are not known."""
    return Cell._of(config, links, None if np.isnan(positions.item(0)) else positions)


def _places(config: Config, positions: Floats | None) -> Floats:
    return np.full((config.num_channels + 2 * config.num_pairs, 2), np.nan) if positions is None else positions


def checked_trace(trace: object) -> Trace:
    """Return the `trace` argument of a public function."""
    if not isinstance(trace, Trace):
        raise TypeError(f"trace must be a d2d_gym.Trace, got {type(trace).__name__}")
    return trace


def checked_traces(traces: Trace | Iterable[Trace]) -> list[Trace]:
    """Return one or more traces that share a config."""
    listed = list(map(checked_trace, traces if isinstance(traces, Iterable) else [traces]))
    check_one_config("trace", [trace.config for trace in listed])
    return listed


class SlotView(NamedTuple):
    """All that is known at the start of a slot. A policy that uses nothing else cannot look ahead.

    Attributes:
        cell: The reported gains. Under an objective over the episode, it is scored by what this slot adds.
        means: The same without fading.
        age: How many slots old the report is.
        charge: What each pair has left, in slots at the circuit power, of shape (D,); infinite if it is unlimited.
        last_channel: Where each pair last sent, or -1; shape (D,).
        slot: How many slots have been played.
        slots_left: How many are left, this one included.
        dynamics: The settings of the slots.
        payload: What each pair has left to deliver, in bits / (`bandwidth_hz` × `slot_s`), which is the rate that
            would deliver it in one slot; shape (D,). It is infinite if there are no payloads.
        episode_rate: Each pair's mean rate in the slots played, as it arrived, in bit/s/Hz; shape (D,).
    """

    cell: Cell
    means: Cell
    age: int
    charge: Floats
    last_channel: Ints
    slot: int
    slots_left: int
    dynamics: Dynamics
    payload: Floats = math.inf  # type: ignore[assignment]
    episode_rate: Floats = 0.0  # type: ignore[assignment]
