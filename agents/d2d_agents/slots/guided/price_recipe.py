"""Learning the marginal value of charge by temporal differences, from the agent's own episodes.

One more unit of a pair's charge is worth nothing if the episode ends first. In the slot where the battery runs out, it
is worth that slot's reward for each unit spent. In any earlier slot it is only handed on. So every slot teaches every
pair's price, and the prices settle where a pair spends its charge on just the slots that pay more.
"""

from typing import ClassVar

import numpy as np
import torch

from d2d_agents.slots.guided.price_agent import Gains, PriceAgent, gains_of, stock_of
from d2d_agents.slots.guided.recipe import GuidedRecipe
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import price_unit, search_slot
from d2d_gym import Config, D2DSlotsVectorEnv, Dynamics
from d2d_gym.support.arrays import Floats
from d2d_gym.toolkit import objective_of

_TRACE_DECAY = 0.75  # the λ of TD(λ)
_BATCH = 64


class Prices(GuidedRecipe[PriceAgent]):
    """Each round plays episodes at the network's prices, and fits it to what the charge turned out to be worth.

    Every other round has other sizes and charges, so that the agent carries over.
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

    `charge[slot]` is the charge before a slot, with one more entry for the end, and `terms[slot]` is what it earned.
    """
    worth, later = np.empty(guess.shape), np.zeros(charge.shape[1:])
    for slot in range(len(terms) - 1, 0, -1):
        ran_out = (charge[slot] > 0) & (charge[slot + 1] == 0)
        worth[slot - 1] = np.divide(terms[slot], charge[slot], out=later, where=ran_out)
        later = decay * worth[slot - 1] + (1 - decay) * guess[slot - 1]
    return worth
