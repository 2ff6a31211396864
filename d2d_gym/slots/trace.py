"""An episode: the true gains of every slot, each pair's first charge, and any arrivals of packets."""

import copy
import inspect
import zlib
from collections.abc import Iterable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, Positions, checked_cells, stacked_positions
from d2d_gym.config import Config, check_one_config, checked_config
from d2d_gym.drawing import call_scenario, checked_seed, key_of
from d2d_gym.kernels.slots.errors import GAINS, misreport
from d2d_gym.links import BLOCKS, config_for_given_gains, fitted_links, joined_links
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.feeds import DiscFeed, PoissonArrivals, Stretch, drawn_arrivals, drawn_charge, errors_of
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.memory import memory_limit_bytes

AnyTrace = TypeVar("AnyTrace", bound="Trace")
_SURELY_FITS = 2**20  # a trace with no more gains than this needs no check of the memory limit
MAX_ARRIVALS = 10**9  # at one pair in one slot


class Trace:
    """An immutable episode of T slots. Make one with `sample`, `from_gains` or `from_cells`.

    A trace also fixes the errors of its reports and the `chance` of "local_signals", so all policies meet the same
    random numbers.
    """

    _config: Config
    _positions: Floats  # [slot or 1, ...], NaN where they are not known
    _means: "Trace | None"  # the gains without fading: of every slot, or one slot that stands for all
    _links: Floats  # [slot, ...]
    _charge: Floats | None
    _arrivals: Ints | PoissonArrivals | None = None
    _key = np.uint64(0)  # of the draws that an env makes as it plays the trace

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

    def _with(self, **private: Any) -> Self:
        """Return a copy with some attributes changed."""
        trace = copy.copy(self)
        vars(trace).update(private)
        return trace

    def _with_arrivals_of(self, dynamics: Dynamics) -> Self:
        """Return the trace as an env plays it: with Poisson arrivals if the env has packets and the trace has none."""
        if self._arrivals is not None:
            check_arrivals(self, dynamics)
        elif dynamics.arrival_rate is not None:
            return self._with(_arrivals=drawn_arrivals(self._config, dynamics, self._key))
        return self

    @classmethod
    def sample(
        cls, config: Config | None = None, dynamics: Dynamics | None = None, seed: int | None = None, episode: int = 0
    ) -> Self:
        """Draw the episode that an environment plays for a seed: on the disc, or by the config's `scenario`.

        On the disc, its first slot is the drop that `Cell.sample` draws. If a scenario gives no charges or
        arrivals, they are drawn from `charge_range` and `arrival_rate`.

        Args:
            config: The settings of every slot; None for the defaults.
            dynamics: The settings of the episode; None for the defaults.
            seed: As given to `reset`, from 0 to 2⁶⁴ − 1; None for a fresh one.
            episode: Which episode of the seed to draw. 0 is that of `reset(seed=seed)`, 1 is that of the next `reset()`
                without a seed, and so on.
        """
        if not isinstance(dynamics, Dynamics | None):
            raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
        config = checked_config(config)
        dynamics, seed = dynamics or Dynamics(), checked_seed(seed)
        count, (rows, columns) = dynamics.num_slots, config.links_shape
        is_held = config.scenario is not None and _draws_one_drop(config.scenario)
        if count * rows * columns > _SURELY_FITS and not is_held:
            most = int(memory_limit_bytes() / (16 * rows * (columns + 2)))
            if count > most:
                raise ValueError(f"num_slots must be at most {most:,} for a whole trace to fit here, got {count:,}")
        key = key_of(seed, episode)
        if config.scenario is None:
            feed = DiscFeed(config, dynamics, key)
            places, means, links = feed.read(0, count)
            trace = cls._of(config, places, cls._of(config, places, None, means, None), links, feed.charge)
        elif is_held:
            held = cls.from_cells([Cell.sample(config, seed, episode=episode)])
            links = np.lib.stride_tricks.as_strided(held._links, (count, rows, columns), (0, *held._links.strides[1:]))
            trace = cls._of(config, held._positions, held, links, None)
        else:
            trace = call_scenario(cls, config, seed, episode, dynamics)._with_config(config)
        trace._means = trace._means and trace._means._with_config(config)
        if trace._charge is None and dynamics.charge_range:
            trace._charge = drawn_charge(config, dynamics, key)
        trace._key = key
        return trace._with_arrivals_of(dynamics)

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
        arrivals: ArrayLike | None = None,
    ) -> Self:
        """Make a trace from your own linear power gains, as for `Cell.from_gains` but stacked over T slots.

        Args:
            cellular_to_enb: The gains from the cellular UEs to the eNB, of shape (T, K).
            cellular_to_pair: The gains from the cellular UEs to the pairs' receivers, of shape (T, K, D).
            pair_to_enb: The gains from the pairs' transmitters to the eNB, of shape (T, D), or (T, K, D) with gains for
                each channel.
            pair_to_pair: The gains from the pairs' transmitters to the pairs' receivers, of shape (T, D, D) or (T, K,
                D, D). This block alone makes a trace with no cellular UEs.
            config: The other settings; None for the defaults with `extra_loss_db=0`.
            charge: What each pair starts with, in slots at the circuit power, of shape (D,); None is unlimited.
            means: The gains without fading: one `Cell` for all slots, or a `Trace`. None stands for the running mean of
                the slots so far.
            positions: Where the UEs stand in all slots. Only pictures use the positions. The default is the positions
                of `means`.
            arrivals: How many packets arrive at each pair as each slot starts: whole numbers of shape (T, D). They take
                the place of the Poisson arrivals of `arrival_rate`.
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
        trace = cls._checked(config, places, means, links, charge, 1 if fixed else len(links))
        return with_arrivals(trace, arrivals)

    @classmethod
    def from_cells(
        cls, cells: Iterable[Cell], charge: ArrayLike | None = None, means: Iterable[Cell] | None = None
    ) -> Self:
        """Make a trace from your own drops, with one drop for each slot.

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
        trace = cls._of(config, places, means, links, charge)
        trace._key = np.uint64(zlib.crc32(links[[0, -1]].clip(max=1e30).astype("<f4").tobytes()))
        if means is None:
            return trace
        found = len(means), means.config.num_channels, means.config.num_pairs
        wanted = mean_slots, config.num_channels, config.num_pairs
        if config.cellular_ues and not means.config.cellular_ues:
            raise ValueError("means must have the gains of cellular UEs, as the slots do")
        if found != wanted or means._links.shape[1] > links.shape[1]:
            raise ValueError(
                f"means must have the cells' (slots, channels, pairs), {wanted}, and gains for each channel only "
                f"if they have; got {found} with fading={means.config.fading!r}"
            )
        return trace

    def replace(self, **settings: Any) -> Self:
        """Return the same gains, charges and arrivals under other `settings` of `Config`."""
        return self._with_config(config_for_given_gains(self._config, settings))

    def _with_config(self, config: Config) -> Self:
        """Return the same episode with another config of the same size."""
        return self._with(_config=config, _links=fitted_links(self._links, self._config, config))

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
    def arrivals(self) -> Ints | None:
        """How many packets arrive at each pair as each slot starts, of shape (T, D); None if it has no packets."""
        return None if self._arrivals is None else self._arrivals[0 : len(self)].copy()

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
            and np.array_equal(np.asarray(self.arrivals), np.asarray(other.arrivals))
        )

    def __hash__(self) -> int:
        return hash((self._config, self._links[0, -1, -1], len(self)))

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Trace: {len(self)} slots, {self.config.num_channels} channels, {self.config.num_pairs} pairs>"


class TraceFeed:
    """A trace as a `Feed`, for an env with these settings."""

    def __init__(self, trace: Trace, config: Config, dynamics: Dynamics) -> None:
        self.trace, self.num_slots, self.key, self.arrivals = trace, len(trace), trace._key, trace._arrivals
        self._config, self._errors = config, errors_of(dynamics)
        self.charge = np.full(config.num_pairs, np.inf) if trace._charge is None else trace._charge
        self._sum: Floats | float = 0.0

    def read(self, first: int, stop: int) -> Stretch:
        """Return the next slots. An array of one row stands for all of them."""
        places, links = _stretch(self.trace._positions, first, stop), self._links(self.trace, first, stop)
        if self.trace._means:
            return places, self._links(self.trace._means, first, stop), links
        sums = links.copy()
        if any(self._errors):  # average the noisy reports, as running means of the true gains would reveal those gains
            for slot, gains in enumerate(sums, first):
                misreport(self._errors, self.key, (GAINS, slot, 0), gains, 1.0)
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


def cell_at(config: Config, links: Floats, positions: Floats, pair_state: Floats | None = None) -> Cell:
    """Return a slot as a drop, given positions that are NaN if they are not known."""
    return Cell._of(config, links, None if np.isnan(positions.item(0)) else positions, pair_state)


def _places(config: Config, positions: Floats | None) -> Floats:
    return np.full((config.num_channels + 2 * config.num_pairs, 2), np.nan) if positions is None else positions


def with_arrivals(trace: AnyTrace, arrivals: ArrayLike | None) -> AnyTrace:
    """Return a trace with a private copy of a user's arrivals, if there are any. Whole floats and bools count too."""
    if arrivals is None:
        return trace
    counts = (
        np.asarray(arrivals, float)
        if getattr(arrivals, "dtype", None) == np.bool_
        else checks.floats("arrivals", arrivals)
    )
    if counts.shape != (shape := (len(trace), trace.config.num_pairs)):
        raise ValueError(f"arrivals must have the shape (slots, pairs), {shape}, got {counts.shape}")
    is_count = (counts >= 0) & (counts <= MAX_ARRIVALS) & (counts == np.rint(counts))
    checks.every("arrivals", counts, is_count, f"a whole number of packets from 0 to {MAX_ARRIVALS:,}")
    return trace._with(_arrivals=counts.astype(np.int64))


def check_arrivals(trace: Trace, dynamics: Dynamics) -> None:
    """Refuse a trace with arrivals where there are no packets, as they would be ignored."""
    if trace._arrivals is not None and dynamics.arrival_rate is None:
        raise ValueError(
            "This trace has arrivals, but arrival_rate is None, which is data without end. Set arrival_rate to any "
            "number, such as 0, to turn packets on: the trace's own arrivals are then played."
        )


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
