"""The best assignment among given packages, by branch and bound.

A branch either keeps two rows together or keeps them apart. This rule needs few nodes, and on these problems it is
several times quicker than HiGHS's own integer solver.
"""

import math
from collections.abc import Iterable

import numpy as np

from d2d_baselines.exact.incumbent import Budget
from d2d_baselines.exact.pricing import Package
from d2d_baselines.exact.relaxation import Relaxation, Rows
from d2d_gym.support.arrays import Floats, Ints

_WHOLE = 1e-6  # a weight this near to 0 or 1 counts as a whole number
_MOST_OPEN_NODES = 500  # with more open nodes the search goes depth first, which bounds its memory


def best_partition(
    rows: Rows, columns: Iterable[Package], floor: float, slack: float, budget: Budget, most_nodes: float = math.inf
) -> tuple[Ints | None, float]:
    """Return the best assignment of these `columns` whose objective is above `floor`, or None, and an upper bound.

    The bound holds, to within `slack`, for every assignment that is made of these columns.
    """
    by_value = sorted(columns, key=lambda column: column.value)
    best_levels = {(column.channel, column.pairs): column for column in by_value}
    relaxation = Relaxation(rows, budget)
    relaxation.extend(list(best_levels.values()), most=1.0)
    covered = _padded(list(map(rows.of, relaxation.columns)))
    applied = np.ones(len(covered), bool)
    best = None
    nodes = 0
    open_nodes = [(math.inf, applied)]  # each node's bound, and the columns that it allows
    diving = False
    while open_nodes and nodes < most_nodes and budget.lasts():
        if not diving and len(open_nodes) <= _MOST_OPEN_NODES:
            open_nodes.sort(key=lambda node: node[0])
        (bound, allowed), diving = open_nodes.pop(), False
        if bound <= floor + slack:
            continue
        changed = np.flatnonzero(allowed != applied)
        relaxation.allow(changed, allowed[changed])
        value, applied, nodes = relaxation.solve(1.0, floor + slack), allowed, nodes + 1
        if value is None:
            open_nodes.append((bound, allowed))
            break
        if value <= floor + slack:
            continue
        weights, costs = relaxation.weights_and_costs()
        if (undecided := _most_undecided(covered, weights)) is None:
            best, floor = relaxation.assignment(), value
            continue
        allowed = allowed & (costs < value - floor)
        count = ((covered == undecided[0]) | (covered == undecided[1])).sum(axis=1)
        open_nodes += [(value, allowed & (count != 2)), (value, allowed & (count != 1))]
        diving = True
    return best, max([floor, *(bound for bound, _ in open_nodes)])


def _padded(lists: list[list[int]]) -> Ints:
    """Return a table of the lists, filled up with -1."""
    width = max(map(len, lists), default=0)
    return np.array([row + [-1] * (width - len(row)) for row in lists], np.int64).reshape(len(lists), width)


def _most_undecided(covered: Ints, weights: Floats) -> tuple[int, int] | None:
    """Return the two rows with the most weight both together and apart. If there are none, no columns overlap."""
    used = np.flatnonzero((weights > _WHOLE) & (weights < 1 - _WHOLE))
    if len(used) == 0:
        return None
    rows = np.setdiff1d(covered[used], [-1])
    covers = (covered[used, :, None] == rows).any(axis=1).astype(float)
    together = (covers.T * weights[used]) @ covers
    apart = (together.diagonal() + together.diagonal()[:, None]) / 2 - together
    score = np.minimum(together, apart)
    one, other = divmod(int(score.argmax()), len(rows))
    return (int(rows[one]), int(rows[other])) if score[one, other] > _WHOLE / 4 else None
