"""Local search from the auction's result."""

from d2d_baselines._auction import auction
from d2d_baselines.search.climb import new_tables
from d2d_baselines.search.iterate import iterate
from d2d_gym import Cell
from d2d_gym.support import checks
from d2d_gym.support.arrays import Ints
from d2d_gym.toolkit import kernel_inputs


def local_search(cell: Cell, *, kicks: int = 4) -> Ints:
    """Improve the auction's result by moves, swaps, chains and exchanges of whole packages, until none helps.

    Each of the `kicks` then disturbs the best assignment so far and searches again. The result is deterministic.
    """
    kicks = checks.integer("kicks", kicks, 0, 2**62)
    return improve(cell, auction(cell), range(kicks))


def improve(cell: Cell, start: Ints, kicks: range) -> Ints:
    """Search from a valid, complete assignment. The numbers in `kicks` seed the kicks."""
    tables, best = (new_tables(start, cell.config.num_channels) for _ in range(2))
    iterate(*kernel_inputs(cell), tables, best, kicks.start, kicks.stop)
    return best.assignment
