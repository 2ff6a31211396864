"""The proof for link scheduling: one channel, no cellular UEs, and each pair on or off."""

import numpy as np

from d2d_baselines.exact.incumbent import RELATIVE_GAP, SLICE, Incumbent
from d2d_baselines.fixed_power.branching import explore, new_stack
from d2d_baselines.fixed_power.coupling import coupling_of, is_plain_sum_of_rates
from d2d_gym import Cell
from d2d_gym.toolkit import objective_of

_MOST_PAIRS_TO_PROVE = 70  # with more pairs, a limited budget is better spent on local search


def is_on_off(cell: Cell) -> bool:
    """Return whether `OnOffSolver` can solve a drop."""
    config = cell.config
    alike = isinstance(config.objective, str) or objective_of(config).is_sum_rate
    return config.num_channels == 1 and config.power_caps_w == (0.0,) and is_plain_sum_of_rates(cell) and alike


class OnOffSolver(Incumbent):
    """Solves a drop that `is_on_off`, by branching on single pairs."""

    def prove(self, kicks: range) -> None:
        """Make these perturbations, and then search the tree."""
        self.kick(kicks, share=0.2)
        pairs, coupling = self._cell.config.num_pairs, coupling_of(self._cell)
        cross, noise, on = coupling.cross[0], coupling.noise[0], self.best.assignment == 0
        nats = float(np.log1p(on / (noise + on @ cross[:pairs])[:pairs]).sum())
        unit = self.best.objective / nats
        stack, size, record = new_stack(noise, pairs), 1, nats * (1 + RELATIVE_GAP / 2)
        while True:
            size, record, work = explore(cross, stack, size, record, SLICE)
            self._budget.charge(work)
            if not size or not self._budget.lasts(0.9 if pairs <= _MOST_PAIRS_TO_PROVE else 0.05):
                break
        self._consider(np.where(stack.best, 0, 1))
        self.bound = unit * float(stack.bounds[:size].max(initial=record))
