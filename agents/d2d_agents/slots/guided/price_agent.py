"""The agent for batteries."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import torch

from d2d_agents.slots.guided.agent import GuidedAgent
from d2d_agents.slots.guided.price_network import Gains, PriceNetwork, gains_of, stock_of
from d2d_agents.storage import register_kind
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import price_unit, search_slot
from d2d_gym import SlotView
from d2d_gym.support.arrays import Floats, Ints

_USUAL_DRAIN = 1.3


@register_kind
class PriceAgent(GuidedAgent[PriceNetwork]):
    """Its network prices each pair's charge, and the search of `priced` makes the choices at those prices."""

    KIND: ClassVar[str] = "prices"
    WEIGHTS: ClassVar[Mapping[str, str]] = {"D2DBattery-v0": "D2DBattery-v0"}

    def _new_network(self) -> PriceNetwork:
        return PriceNetwork()

    def _search(self, view: SlotView) -> Ints:
        return search_slot(view, self.prices([view], gains_of([view]))[0])

    def prices(self, views: Sequence[SlotView], gains: Gains) -> Floats:
        """Return [view, pair] prices for views of the same slot: what charge is worth halfway through a usual drain."""
        charge, later = np.array([view.charge for view in views]), views[0].slots_left - 1
        if later < 1:
            return np.zeros_like(charge)
        with one_thread(), torch.inference_mode():
            worth = self.network(gains, stock_of(charge - np.minimum(charge, _USUAL_DRAIN) / 2, later)).cpu().numpy()
        return np.where(np.isfinite(charge), worth.astype(float) * price_unit(views[0].cell.config), 0.0)
