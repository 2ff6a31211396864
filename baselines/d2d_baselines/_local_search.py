"""Local search, with perturbations."""

import functools
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from d2d_baselines._auction import auction
from d2d_baselines._heuristics import myopic
from d2d_baselines._precision import with_all_digits
from d2d_baselines.fixed_power.coupling import coupling_of, is_plain_sum_of_rates
from d2d_baselines.fixed_power.search import search
from d2d_baselines.search.climb import iterate
from d2d_baselines.search.tables import Tables, new_tables
from d2d_gym import Cell, solve_batch
from d2d_gym.compiler.jit import specialised
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import checked_cell, kernel_inputs, objective_of, with_pair_state

MAX_DRAIN_PRICE = 1e100
_MOST_ENTRIES_TO_KEEP = 2**16  # larger tables are not worth their memory between calls


def local_search(cell: Cell, *, kicks: int = 4, drain_price: ArrayLike | None = None) -> Ints:
    """Make the best small change to an assignment until none helps, then perturb the result and search again.

    The search starts from the auction's result, and tries moves, changes of level, swaps, chains and exchanges of two
    channels' pairs. The auction never silences a pair, so under your own objective the search starts from the result of
    `myopic` if that result is better. For a weighted sum of rates with fixed powers and no cellular UEs, as on
    `D2DLinks-v0`, a far quicker search changes one choice at a time. With equal weights the quick search starts with
    all pairs on. The result is deterministic.

    Args:
        cell: The drop.
        kicks: How many perturbations to make, each from the best assignment so far. In the quick search,
            each is a round that perturbs the neighbourhood of every pair in turn.
        drain_price: What comes off the objective for each unit of a sending pair's drain, (1 + p / p0)^a, where p is
            the pair's power, p0 the circuit power and a the Peukert exponent. It is one number for all pairs, or has
            shape (D,).

    Returns:
        A choice for each pair, shape (D,).
    """
    kicks = checks.integer("kicks", kicks, 0, 2**62)
    cell = priced(cell, drain_price)
    return improve(cell, first_assignment(cell), range(kicks))


def first_assignment(cell: Cell) -> Ints:
    """Return the assignment from which searches start.

    Where there is no power game to play, the auction would take longer than the search, and is skipped.
    """
    config, quick = cell.config, is_plain_sum_of_rates(cell)
    if callable(config.objective) and not objective_of(config).is_sum_rate:
        if quick or (config.num_channels == 1 and config.num_levels > 1):
            return myopic(cell)
        starts = [myopic(cell), auction(cell)]
        return starts[int(solve_batch(cell, starts).objective.argmax())]
    return np.arange(config.num_pairs) % config.num_channels if quick else auction(cell)


def priced(cell: Cell, drain_price: ArrayLike | None) -> Cell:
    """Return the drop with the `drain_price` argument of a public function in its objective."""
    pairs = checked_cell(cell).config.num_pairs
    if drain_price is None:
        return cell
    price = checks.real_array("drain_price", drain_price)
    if price.shape not in ((), (pairs,)):
        raise ValueError(f"drain_price must be a number or have shape ({pairs},), got shape {price.shape}")
    price = price.reshape(-1)
    checks.every("drain_price", price, (price >= 0) & (price <= MAX_DRAIN_PRICE), f"from 0 to {MAX_DRAIN_PRICE:g}")
    return with_pair_state(cell, price=price)


def improve(cell: Cell, start: Ints, kicks: range) -> Ints:
    """Run local search from the choices in `start`, shape (D,), and return the best choices found.

    The objective includes any charge, prices and weights that the drop carries. `kicks` holds the numbers of the
    perturbations to make, and each number always gives the same perturbation.
    """
    start = checks.integer_array("start", start, (cell.config.num_pairs,), -1, cell.config.num_choices - 1)
    if is_plain_sum_of_rates(cell):
        return search(coupling_of(cell), cell.config.num_channels, np.maximum(start, 0), kicks)

    def search_on(drop: Cell) -> Ints:
        nonlocal start
        start = _search_tables(drop, start, kicks)
        return start

    return with_all_digits(cell, search_on)


def _search_tables(cell: Cell, start: Ints, kicks: range) -> Ints:
    links, radio, games = kernel_inputs(cell)
    channels, pairs, levels = radio.num_channels, radio.num_pairs, len(radio.limits_w)
    small = (channels * levels + pairs) * (channels + pairs) <= _MOST_ENTRIES_TO_KEEP
    tables, best = (_kept_tables if small else _two_tables)(threading.get_ident(), channels, pairs, levels)
    tables.assignment[:] = start
    _iterate()(links, radio, games, tables, best, kicks.start, kicks.start + len(kicks))
    return best.assignment.copy()


def _two_tables(_thread: int, channels: int, pairs: int, levels: int) -> tuple[Tables, Tables]:
    return new_tables(channels, pairs, levels), new_tables(channels, pairs, levels)


_kept_tables = functools.lru_cache(maxsize=32)(_two_tables)


@functools.cache
def _iterate() -> Callable[..., float]:
    return specialised(iterate, *kernel_inputs(Cell.sample(seed=0)), *_two_tables(0, 1, 1, 1), 0, 0)
