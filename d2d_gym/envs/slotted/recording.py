"""The steps of an episode, kept for pictures."""

from typing import NamedTuple

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.kernels.radio import CAP
from d2d_gym.kernels.slots.state import SlotRules
from d2d_gym.outcome import solve
from d2d_gym.rendering.history import History
from d2d_gym.slots.features import Feature
from d2d_gym.support.arrays import Floats, Ints


class Step(NamedTuple):
    """A slot that was played, or a probe."""

    choices: Ints
    pair_state: Floats  # `Radio.pair_state` before the step, with any continuous caps
    objective: float  # of the episode, after the step


class Recording(NamedTuple):
    """One env's steps so far, and what a `History` of them needs."""

    config: Config
    rules: SlotRules
    features: tuple[Feature, ...]
    continuous: bool
    steps: list[Step]
    pair_state: Floats  # `Radio.pair_state` after the last step

    def of_slots(self, num_slots: int) -> History:
        """Return the history of steps that are slots."""
        start = float(self.rules.no_data.sum())
        objectives = np.diff([start, *(step.objective for step in self.steps)])
        return self._history(objectives, num_slots)._replace(start=start)

    def of_probes(self, slot: Cell) -> History:
        """Return the history of an episode of one slot: its probes, and then the slot. `slot` holds the true gains."""
        cells = [Cell._of(self.config, slot._links, None, step.pair_state) for step in self.steps]
        objectives = [solve(cell, step.choices).objective for cell, step in zip(cells, self.steps, strict=True)]
        return self._history(np.array(objectives), self.rules.probes + 1)._replace(of_probes=True)

    def _history(self, objectives: Floats, num_steps: int) -> History:
        pairs = self.config.num_pairs
        states = np.array([*(step.pair_state for step in self.steps), self.pair_state])[:, :pairs]
        return History(
            choices=np.array([step.choices for step in self.steps], np.int64).reshape(-1, pairs),
            objectives=objectives,
            num_steps=num_steps,
            series={x.series: x.series.read(states, self.config, self.rules) for x in self.features if x.series},
            cap_w=states[:-1, :, CAP] if self.continuous else None,
            pays_rates=not any(feature.pays for feature in self.features),
        )
