"""A whole episode: the true gains of every slot, and the charge that each pair starts with."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.cell import Cell, checked_cells, copy_links, key_of
from d2d_gym.config import Config, check_one_config, checked_config
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.feeds import SampledFeed
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats
from d2d_gym.support.memory import memory_limit_bytes


class Trace:
    """An immutable episode. Make one with `sample` or `from_cells`."""

    _cells: tuple[Cell, ...]
    _charge: Floats | None
    _means: tuple[Cell, ...] | None

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a trace with Trace.sample or Trace.from_cells")

    @classmethod
    def _of(cls, cells: Iterable[Cell], charge: Floats | None, means: Iterable[Cell] | None) -> Self:
        trace = object.__new__(cls)
        trace._cells, trace._means = tuple(cells), None if means is None else tuple(means)
        trace._charge = None if charge is None or np.isinf(charge).all() else charge
        return trace

    @classmethod
    def sample(
        cls, config: Config | None = None, dynamics: Dynamics | None = None, seed: int | None = None, episode: int = 0
    ) -> Self:
        """Draw the episode that an env plays after `reset(seed=seed)` and `episode` further resets.

        Its first slot is the cell that `Cell.sample` draws.
        """
        if not isinstance(dynamics, Dynamics | None):
            raise TypeError(f"dynamics must be a d2d_gym.Dynamics or None, got {type(dynamics).__name__}")
        return cls._of_key(checked_config(config, Config()), dynamics or Dynamics(), key_of(seed, episode))

    @classmethod
    def _of_key(cls, config: Config, dynamics: Dynamics, key: np.uint64) -> Self:
        count, (rows, columns) = dynamics.num_slots, config.links_shape
        if count > (most := memory_limit_bytes() / (16 * rows * (columns + 2) + 1000)):
            raise ValueError(f"num_slots must be at most {int(most):,} for a whole trace to fit here, got {count:,}")
        feed = SampledFeed(config, dynamics, key)
        positions = np.empty((count, config.num_channels + 2 * config.num_pairs, 2))
        means, links = np.empty((2, count, rows, columns))
        for slot in range(count):
            feed.load(slot, positions[slot], means[slot], links[slot])
        cells, mean_cells = (
            [Cell._of(config, *slot) for slot in zip(x, positions, strict=True)] for x in (links, means)
        )
        return cls._of(cells, feed.charge, mean_cells)

    @classmethod
    def from_cells(
        cls, cells: Iterable[Cell], charge: ArrayLike | None = None, means: Iterable[Cell] | None = None
    ) -> Self:
        """Take a user's own slots, which share one config.

        `charge` has an amount for each pair, in slots at the circuit power; None is unlimited. `means` has each slot's
        gains without fading; None stands for the running mean of the slots so far.
        """
        listed = checked_cells(cells)
        config = listed[0].config
        if charge is not None:
            charge = checks.amounts("charge", charge, config.num_pairs)
        if means is not None:
            means = checked_cells(means)
            found, wanted = ((len(x), x[0].config.num_channels, x[0].config.num_pairs) for x in (means, listed))
            if found != wanted or len(means[0]._links) > len(listed[0]._links):
                raise ValueError(
                    f"means must have the cells' (slots, channels, pairs), {wanted}, and gains for each channel only "
                    f"if they have; got {found} with fading={means[0].config.fading!r}"
                )
        return cls._of(listed, charge, means)

    def replace(self, **settings: Any) -> Self:
        """Return the same gains and charges under other `Config` settings."""
        config = self._cells[0].replace(**settings).config
        cells = (Cell._of(config, cell._links, cell._positions) for cell in self._cells)
        return self._of(cells, self._charge, self._means)

    @property
    def config(self) -> Config:
        """The settings of every slot."""
        return self._cells[0].config

    @property
    def cells(self) -> list[Cell]:
        """The true gains of each slot."""
        return list(self._cells)

    @property
    def charge(self) -> Floats | None:
        """What each pair starts with, or None if it is unlimited."""
        return None if self._charge is None else self._charge.copy()

    @property
    def means(self) -> list[Cell] | None:
        """Each slot's gains without fading, or None if they are not known."""
        return None if self._means is None else list(self._means)

    def __len__(self) -> int:
        return len(self._cells)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Trace)
            and self._cells == other._cells
            and np.array_equal(np.asarray(self._charge), np.asarray(other._charge))
            and np.array_equal([x._links for x in self._means or ()], [x._links for x in other._means or ()])
        )

    def __hash__(self) -> int:
        return hash((self._cells[0], len(self)))

    def __repr__(self) -> str:
        return f"<Trace: {len(self)} slots, {self.config.num_channels} channels, {self.config.num_pairs} pairs>"


class TraceFeed:
    """A trace as a `Feed`."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.num_slots = trace, len(trace)
        self.charge = np.full(trace.config.num_pairs, np.inf) if trace._charge is None else trace._charge
        self._sum: Floats | float = 0.0

    def load(self, slot: int, positions: Floats, means: Floats, links: Floats) -> None:
        """Copy the next slot."""
        cell = self.trace._cells[slot]
        positions[:] = np.nan if cell._positions is None else cell._positions
        copy_links(cell, links)
        if self.trace._means is None:
            self._sum = self._sum + links
            means[:] = self._sum / (slot + 1)
        else:
            copy_links(self.trace._means[slot], means)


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
