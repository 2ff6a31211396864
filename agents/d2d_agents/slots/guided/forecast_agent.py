"""The agent for late reports."""

import functools
from typing import ClassVar

import numpy as np
import torch

from d2d_agents.slots.guided.agent import GuidedAgent
from d2d_baselines.toolkit import expected_cell, search_slot
from d2d_gym import Cell, SlotView
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs, with_links

_KINDS, _FEATURES, _HABITS = 5, 5, 3
_OWN_LINK = 4
_TINY = 1e-300


class ExpectedGains:
    """A slot's expected gains, with features of each link for a linear correction of their logarithms."""

    def __init__(self, view: SlotView) -> None:
        self.view, config = view, view.cell.config
        self._expected, means = kernel_inputs(expected_cell(view))[0], kernel_inputs(view.means)[0]
        self._kind = _kinds(config.links_shape, config.num_channels)
        self._luck = np.clip(np.log(self._expected + _TINY) - np.log(means + _TINY), -3.0, 3.0)
        self._level = np.clip(np.log(means * (config.circuit_power_w / config.noise_w) + _TINY) / 4, -2.0, 4.0)
        self._stale = 0.0 if config.fading == "none" else 1 - view.dynamics.correlation ** (2 * view.age)

    def cell(self, correction: Floats, trust: float = 0.0) -> Cell:
        """Return the gains under a `correction[feature, kind of link]`. `trust` adds to the weight of the report."""
        (offset, of_luck, of_square, of_level, of_both), luck = correction[:, self._kind], self._luck
        shift = offset + of_level * self._level + luck * (of_luck + trust + of_square * luck + of_both * self._level)
        return with_links(self.view.cell, self._expected * np.exp(np.clip(self._stale * shift, -5, 5)))

    def choices(self, correction: Floats, habits: Floats) -> Ints:
        """Search the corrected gains. `habits` are the trust, the log of the switch share, and its slope with SNR."""
        level = self._level[self._kind == _OWN_LINK].reshape(-1, len(self.view.charge)).mean(0)
        share = np.exp(habits[1] + habits[2] * (level - level.mean()))
        return search_slot(self.view._replace(cell=self.cell(correction, habits[0]), age=0), switch_share=share)


@functools.lru_cache(maxsize=16)
def _kinds(shape: tuple[int, int], channels: int) -> Ints:
    """Return each link's kind: from a cellular UE to the eNB or a pair; from a pair to the eNB, another or itself."""
    row, column = np.indices(shape)
    kind = 2 * (row >= channels) + (column > 0)
    return np.where((kind == 3) & ((row - channels) % (shape[1] - 1) == column - 1), _OWN_LINK, kind)


class Forecast(torch.nn.Module):
    """The weights of `ExpectedGains.choices`. All start at 0, where the gains are those of `predictive`."""

    correction: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("correction", torch.zeros(_FEATURES, _KINDS))
        self.habits = torch.nn.Parameter(torch.zeros(_HABITS))

    def arrays(self) -> tuple[Floats, Floats]:
        """Return the correction and the habits."""
        return self.correction.numpy(force=True).astype(float), self.habits.numpy(force=True).astype(float)


class ForecastAgent(GuidedAgent[Forecast]):
    """It corrects the expected gains and the cost of a switch, for the search of `predictive`. It saves no charge."""

    KIND: ClassVar[str] = "forecast"

    def _new_network(self) -> Forecast:
        return Forecast()

    def _search(self, view: SlotView) -> Ints:
        return ExpectedGains(view).choices(*self.network.arrays())
