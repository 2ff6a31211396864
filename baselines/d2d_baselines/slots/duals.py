"""The Lagrange multipliers of an episode: the prices at which its slots use up the charge and deliver the payloads."""

from typing import NamedTuple

import numpy as np

from d2d_baselines._local_search import first_assignment, improve
from d2d_baselines._optimal import optimal
from d2d_baselines.exact.relaxation import new_highs
from d2d_baselines.slots.prices import price_unit
from d2d_gym import Cell, solve
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import with_pair_state

_ROUNDS, _DAMPING = 16, 0.5


class Multipliers(NamedTuple):
    """Each pair's prices, in units of the objective."""

    drain: Floats
    rate: Floats  # 1 without payloads


class Plans:
    """Choices for each of some slots, and the linear programme that mixes them to reach most on a given charge.

    Its rows are each pair's charge, each slot, and any payloads. Its first columns are the shares of those delivered.
    """

    def __init__(self, cells: list[Cell], charge: Floats, allowance: Floats, payload: float) -> None:
        """Take the charge that pairs start with, and the drain that they may be counted in all."""
        self._allowance = allowance
        self._cells, self._charge, self._unit = cells, charge, price_unit(cells[0].config)
        self._payloads = np.arange(len(charge) if payload < np.inf else 0, dtype=np.int32)
        self._latest, self._known = [first_assignment(cell) for cell in cells], set[tuple[int, bytes]]()
        self._lp, first = new_highs(), len(charge) + len(cells)
        upper, nothing = np.r_[allowance, np.ones(len(cells)), np.zeros(len(self._payloads))], np.empty(0, np.int32)
        lower = np.full(len(upper), -np.inf)
        lower[len(charge) : first] = 1.0
        self._lp.addRows(len(upper), lower, upper, 0, nothing, nothing, np.empty(0))
        self._payload_rows = first + self._payloads
        for row in self._payload_rows:
            self._lp.addCol(0.0, 0.0, 1.0, 1, np.array([row]), np.array([payload]))
        for slot in range(len(cells)):
            self._add(slot, np.full(len(charge), -1))

    def prices(self, rewards: Floats | None = None) -> Multipliers:
        """Find the prices by cutting planes, where each payload is worth its entry of `rewards` and may be split."""
        if rewards is not None:
            self._lp.changeColsCost(len(rewards), self._payloads, -rewards / self._unit)
        prices = best = np.array([np.where(np.isfinite(self._charge), self._unit, 0.0), np.ones(len(self._charge))])
        for number in range(_ROUNDS):
            for slot, cell in enumerate(self._priced(Multipliers(*prices))):
                kicks = range(number, number + (2 * number >= _ROUNDS))
                self._latest[slot] = improve(cell, self._latest[slot], kicks)
                self._add(slot, self._latest[slot])
            best = np.array(self._duals())
            prices = best + _DAMPING * (prices - best)
        return Multipliers(*best)

    def bound(self, prices: Multipliers, work_limit: float) -> float:
        """Return what the charge is worth at these prices, plus the exact solver's bound on each slot."""
        priced = prices.drain > 0
        slots = sum(optimal(cell, work_limit=work_limit).upper_bound for cell in self._priced(prices))
        return float(prices.drain[priced] @ self._allowance[priced]) + slots

    def _priced(self, prices: Multipliers) -> list[Cell]:
        return [with_pair_state(x, price=prices.drain, weight=prices.rate, charge=self._charge) for x in self._cells]

    def _duals(self) -> Multipliers:
        """Return the prices that give the lowest bound, as far as the choices so far tell."""
        self._lp.run()
        duals, pairs = self._unit * np.maximum(-np.array(self._lp.getSolution().row_dual), 0.0), len(self._charge)
        rate = duals[self._payload_rows] if len(self._payloads) else np.ones(pairs)
        return Multipliers(np.where(np.isfinite(self._charge), duals[:pairs], 0.0), rate)

    def _add(self, slot: int, choices: Ints) -> None:
        if (slot, choices.tobytes()) in self._known:
            return
        self._known.add((slot, choices.tobytes()))
        cell, pairs = self._cells[slot], len(choices)
        free, dear = (
            solve(with_pair_state(cell, price=price, charge=self._charge), choices) for price in (0, self._unit)
        )
        spent, sent = (free.term - dear.term)[-pairs:] / self._unit, free.term[-pairs:][self._payloads]
        rows = np.array([*range(pairs), pairs + slot, *self._payload_rows], np.int32)
        entries = np.concatenate([spent, [1.0], -sent])
        self._lp.addCol((sent.sum() - free.objective) / self._unit, 0.0, np.inf, len(rows), rows, entries)
