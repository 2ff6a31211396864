"""The agent for batteries. It tells what one more unit of each pair's charge is worth, for any K, D and episode."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.guided.agent import GuidedAgent
from d2d_agents.tensors import one_thread
from d2d_baselines.toolkit import price_unit, search_slot
from d2d_gym import SlotView
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs

_WIDTH, _HEADS, _DEPTH = 48, 4, 2
_PLENTY = 4.0  # units of charge for each slot left, beyond which more makes no difference
_LOWEST_SNR, _HIGHEST_SNR = 1e-4, 1e8
_USUAL_DRAIN = 1.3


class Gains(NamedTuple):
    """The logarithms of SNRs at the circuit power, over 4, for a batch of slots. All but `fading` are means."""

    cellular: Tensor  # [batch, channel, 1 + pair]: from its UE to the eNB, and to each pair
    pairs: Tensor  # [batch, pair, 1 + pair]: the same from each pair
    fading: Tensor  # [batch, pair]: the part of its own link's reported fading that lasts into the next slot


def gains_of(views: Sequence[SlotView]) -> Gains:
    """Return the gains of slots that share their settings."""
    config, dynamics = views[0].cell.config, views[0].dynamics
    channels, pairs = config.num_channels, config.num_pairs
    links = np.array([(kernel_inputs(view.means)[0], kernel_inputs(view.cell)[0]) for view in views])
    levels = np.log(np.clip(links * (config.circuit_power_w / config.noise_w), _LOWEST_SNR, _HIGHEST_SNR)) / 4
    of_pairs = levels[:, :, channels:].reshape(len(views), 2, -1, pairs, 1 + pairs).mean(2)
    fading = (of_pairs[:, 1] - of_pairs[:, 0]).diagonal(1, 1, 2) * dynamics.correlation ** (2 * views[0].age + 2)
    return Gains(*(torch.from_numpy(x.astype(np.float32)) for x in (levels[:, 0, :channels], of_pairs[:, 0], fading)))


def stock_of(charge: Floats, slots_left: int) -> Tensor:
    """Return [..., pair, 6] features of the charge that is left for one or more slots."""
    pace = np.minimum(charge / slots_left, _PLENTY)
    time = np.full_like(pace, slots_left**-0.5)
    features = (
        np.log(pace + 0.05),
        2 * np.minimum(pace, 1.0),
        2 * np.clip(pace - 1, 0, 1),
        np.exp(-charge / 2),
        charge > 0,
    )
    return torch.from_numpy(np.stack([*features, 3 * time], -1, dtype=np.float32))


def _two_layers(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


class PriceNetwork(nn.Module):
    """Pairs share all weights. Each sees its channels, and hears the other pairs by how strongly they interfere."""

    def __init__(self) -> None:
        super().__init__()
        self.channel, self.coupling = _two_layers(4, 16, 8), _two_layers(4, 8, _HEADS)
        self.start = _two_layers(6 + 3 + 16, _WIDTH, _WIDTH)
        self.layers = nn.ModuleList(_two_layers(2 * _WIDTH, _WIDTH, _WIDTH) for _ in range(_DEPTH))
        self.end = nn.Linear(_WIDTH, 1)

    def forward(self, gains: Gains, stock: Tensor) -> Tensor:
        """Return [batch, pair] prices, in `price_unit`s for a unit of drain."""
        cellular, pairs, fading, stock = (x.to(self.end.weight.device) for x in (*gains, stock))
        own, to_enb, cross = pairs.diagonal(1, 1, 2), pairs[..., 0], pairs[..., 1:]
        on_channel = self.channel(_stack(cellular[..., :1], cellular[..., 1:], own[:, None], to_enb[:, None]))
        state = self.start(torch.cat([stock, _stack(own, to_enb, fading), on_channel.mean(1), on_channel.amax(1)], -1))
        coupling = self.coupling(_stack(cross, cross.mT, own[:, None], own[..., None])).sigmoid()
        others = 1 - torch.eye(own.shape[1], device=own.device)
        coupling = coupling.permute(0, 3, 1, 2) * (others / cellular.shape[1])  # so sums are loads for each channel
        for layer in self.layers:
            heard = (coupling @ state.unflatten(-1, (_HEADS, -1)).transpose(1, 2)).transpose(1, 2).flatten(2)
            state = state + layer(torch.cat([state, heard.asinh()], -1))
        return nn.functional.softplus(self.end(state)[..., 0])


def _stack(*features: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*features), -1)


class PriceAgent(GuidedAgent[PriceNetwork]):
    """Its network prices each pair's charge, and the search of `priced` makes the choices at those prices."""

    KIND: ClassVar[str] = "prices"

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
