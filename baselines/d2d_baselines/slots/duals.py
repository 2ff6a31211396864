"""The prices of drain at which a set of slots uses up the charge: the Lagrange multipliers of the batteries."""

import numpy as np

from d2d_baselines._auction import auction
from d2d_baselines._local_search import improve
from d2d_baselines.exact.relaxation import new_highs
from d2d_baselines.slots.prices import price_unit
from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import with_pair_state

_ROUNDS, _DAMPING = 16, 0.5


class Plans:
    """Choices for each of some slots, and the linear programme that mixes them to deliver most on a given charge."""

    def __init__(self, cells: list[Cell], charge: Floats) -> None:
        self._cells, self._charge, self._unit = cells, charge, price_unit(cells[0].config)
        self._latest = [auction(cell) for cell in cells]
        self._lp = new_highs()  # a row for each pair's charge, and then for each slot
        upper, nothing = np.r_[charge, np.ones(len(cells))], np.empty(0, np.int32)
        lower = np.r_[np.full(len(charge), -np.inf), np.ones(len(cells))]
        self._lp.addRows(len(upper), lower, upper, 0, nothing, nothing, np.empty(0))
        for slot in range(len(cells)):
            self._add(slot, np.full(len(charge), -1))

    def search(self, slot: int, price: Floats, kicks: range) -> None:
        """Add the choices that the search finds for a slot at these prices."""
        cell = with_pair_state(self._cells[slot], price=price, charge=self._charge)
        self._latest[slot] = improve(cell, self._latest[slot], kicks)
        self._add(slot, self._latest[slot])

    def prices(self) -> Floats:
        """Return the prices that give the lowest bound, as far as the choices so far tell."""
        self._lp.run()
        duals = np.array(self._lp.getSolution().row_dual[: len(self._charge)])
        return np.where(np.isfinite(self._charge), self._unit * np.maximum(-duals, 0.0), 0.0)

    def _add(self, slot: int, choices: Ints) -> None:
        cell, pairs = self._cells[slot], len(choices)
        free, dear = (
            solve(with_pair_state(cell, price=price, charge=self._charge), choices) for price in (0, self._unit)
        )
        spent = (free.term - dear.term)[-pairs:] / self._unit
        rows = np.array([*range(pairs), pairs + slot], np.int32)
        self._lp.addCol(-free.objective / self._unit, 0.0, np.inf, len(rows), rows, np.append(spent, 1.0))


def hindsight_prices(cells: list[Cell], charge: Floats) -> Floats:
    """Find the prices by cutting planes, in which each round of searches gives a subgradient."""
    plans = Plans(cells, charge)
    price = best = np.where(np.isfinite(charge), price_unit(cells[0].config), 0.0)
    for number in range(_ROUNDS):
        for slot in range(len(cells)):
            plans.search(slot, price, range(number, number + (2 * number >= _ROUNDS)))
        best = plans.prices()
        price = best + _DAMPING * (price - best)
    return best
