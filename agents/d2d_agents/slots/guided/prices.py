"""The agent for batteries, which learns the marginal value of charge by temporal differences, for any K and D.

One more unit of a pair's charge is worth nothing if the episode ends first. In the slot where the battery runs out, it
is worth that slot's reward for each unit spent. In any earlier slot the unit is only handed on to the next slot. So
every slot teaches every pair's price, and the prices settle where a pair spends its charge on just the slots that pay
more.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_agents.slots.guided.base import GuidedAgent, GuidedRecipe
from d2d_agents.tensors import one_thread
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import price_unit, search_slot
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics, SlotView
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import kernel_inputs, objective_of, trust_in_report

_WIDTH = 48  # the length of a pair's state
_HEADS = 4  # the ways in which a pair weighs the other pairs
_DEPTH = 2  # the rounds of messages between the pairs
_PLENTY = 4.0  # units of charge for each slot left, beyond which more makes no difference
_LOWEST_SNR = 1e-4  # weaker links, and blocked ones, read as this
_HIGHEST_SNR = 1e8  # stronger links read as this
_USUAL_DRAIN = 1.3  # units of charge that a slot of sending takes
_TRACE_DECAY = 0.75  # the λ of TD(λ)
_BATCH = 64  # the slots in a minibatch


class Gains(NamedTuple):
    """ln(SNR at the circuit power) / 4 for the links of a batch of slots. `cellular` and `pairs` are of mean gains."""

    cellular: Tensor  # [batch, channel, 1 + pair]: from the channel's cellular UE to the eNB, and to each pair
    pairs: Tensor  # [batch, pair, 1 + pair]: from each pair to the eNB, and to each pair
    fading: Tensor  # [batch, pair]: the part of its own link's reported fading that lasts into the next slot


def gains_of(views: Sequence[SlotView]) -> Gains:
    """Return the gains of slots that share their settings."""
    config, dynamics = views[0].cell.config, views[0].dynamics
    channels, pairs = config.num_channels, config.num_pairs
    links = np.array([(kernel_inputs(view.means)[0], kernel_inputs(view.cell)[0]) for view in views])
    levels = np.log(np.clip(links * (config.circuit_power_w / config.noise_w), _LOWEST_SNR, _HIGHEST_SNR)) / 4
    of_pairs = levels[:, :, channels:].reshape(len(views), 2, -1, pairs, 1 + pairs).mean(2)
    fading = (of_pairs[:, 1] - of_pairs[:, 0]).diagonal(1, 1, 2) * trust_in_report(config, dynamics, views[0].age + 1)
    return Gains(
        cellular=torch.from_numpy(levels[:, 0, :channels].astype(np.float32)),
        pairs=torch.from_numpy(of_pairs[:, 0].astype(np.float32)),
        fading=torch.from_numpy(fading.astype(np.float32)),
    )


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
        3 * time,
    )
    return torch.from_numpy(np.stack(features, -1, dtype=np.float32))


def _two_layers(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


class PriceNetwork(nn.Module):
    """Pairs share all weights. Each sees its channels, and hears the other pairs by how strongly they interfere."""

    def __init__(self) -> None:
        super().__init__()
        self.channel = _two_layers(4, 16, 8)
        self.coupling = _two_layers(4, 8, _HEADS)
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


class Prices(GuidedRecipe[PriceAgent]):
    """Each round plays episodes at the network's prices, and fits the network to what charge turned out to be worth.

    Every other round has other sizes and charges, so that the agent carries over to other settings.
    """

    DEFAULT_STEPS: ClassVar[int] = 160_000
    _LEARNING_RATE: ClassVar[float] = 2e-3
    _EPISODES: ClassVar[int] = 16

    def __init__(self, plan: RunPlan, device: str) -> None:
        dynamics = plan.dynamics
        if dynamics.charge_range is None or dynamics.num_slots < 2:
            raise ValueError(
                "The recipe 'prices' learns to save charge for later, so it needs a charge_range and num_slots of at "
                f"least 2; got {dynamics.charge_range} and {dynamics.num_slots}"
            )
        super().__init__(PriceAgent, plan, device)

    def _learn_from(self, episodes: range, generator: np.random.Generator) -> dict[str, float]:
        config, dynamics = self._agent.config, self._agent.dynamics
        if self.round % 2 and not self.plan.own:
            config, dynamics = _varied(config, dynamics, generator)
        envs = self._begin(episodes[:: dynamics.num_slots // self.plan.dynamics.num_slots], config, dynamics)
        gains, charge, terms = self._play(envs)
        slots, network = len(terms), self._agent.network
        stock = [stock_of(charge[slot], slots - slot) for slot in range(1, slots)]
        with torch.no_grad():
            guess = np.array([network(*after).cpu().numpy() for after in zip(gains, stock, strict=False)])
        worth = marginal_values(charge, terms / price_unit(envs.config), guess, _TRACE_DECAY)
        inputs = [*map(torch.cat, zip(*gains[:-1], strict=True)), torch.cat(stock)]
        wanted, alive = (torch.from_numpy(np.concatenate(x, dtype=np.float32)) for x in (worth, charge[1:-1] > 0))
        losses = []
        for rows in np.array_split(generator.permutation(len(wanted)), -(-len(wanted) // _BATCH)):
            *links, left = (x[rows] for x in inputs)
            error = network(Gains(*links), left).cpu() - wanted[rows]
            losses.append(self.descend((error.square() * alive[rows]).mean()))
        return {"loss": float(np.mean(losses)), "charge_unused": float(charge[-1].sum() / (charge[0].sum() or 1.0))}

    def _play(self, envs: D2DSlotsVectorEnv) -> tuple[list[Gains], Floats, Floats]:
        """Return each slot's gains, the charges before each slot and after the last, and what sending earned."""
        gains, charge, terms = [], [envs.charges], []
        for _ in range(envs.dynamics.num_slots):
            gains.append(gains_of(views := envs.views))
            prices = self._agent.prices(views, gains[-1])
            envs.step([search_slot(view, price, kicks=0) for view, price in zip(views, prices, strict=True)])
            charge.append(envs.charges)
            terms.append(envs.terms[:, envs.config.num_channels :])
        return gains, np.array(charge), np.array(terms) - objective_of(envs.config).no_data[envs.config.num_channels :]


def _varied(config: Config, dynamics: Dynamics, generator: np.random.Generator) -> tuple[Config, Dynamics]:
    """Return settings with other K, D / K and charges, and episodes 1, 2 or 4 times as long."""
    channels, load, charge = 2 ** generator.uniform([-1, -1.8, -1], [1, 1.8, 1])
    pairs = np.clip(channels * load, 0.5, 2.7)
    sizes = {"num_channels": round(config.num_channels * channels), "num_pairs": round(config.num_pairs * pairs)}
    longer, charges = dynamics.num_slots * 2 ** generator.integers(3), charge * np.array(dynamics.charge_range)
    return config.replace(**sizes), dynamics.replace(num_slots=longer, charge_range=charges)


def marginal_values(charge: Floats, terms: Floats, guess: Floats, decay: float) -> Floats:
    """Return the λ-return of a unit of the charge that is left after each slot but the last, as `guess` estimates it.

    `charge[slot]` is the charge before a slot, with one more entry for the end, and `terms[slot]` is what each pair
    earned in that slot.
    """
    worth, later = np.empty(guess.shape), np.zeros(charge.shape[1:])
    for slot in range(len(terms) - 1, 0, -1):
        ran_out = (charge[slot] > 0) & (charge[slot + 1] == 0)
        worth[slot - 1] = np.divide(terms[slot], charge[slot], out=later, where=ran_out)
        later = decay * worth[slot - 1] + (1 - decay) * guess[slot - 1]
    return worth
