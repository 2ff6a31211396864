"""Learning which gains to plan on, and how readily to switch.

The reward at the expected gains is not the expected reward, as rates are not linear in the gains. Least squares finds
the gains at which each UE's term matches the one that came. What a choice does to later slots is not in those terms, so
the habits learn from whole episodes, by evolution strategies.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import torch

from d2d_agents.slots.guided.forecast_agent import ExpectedGains, ForecastAgent
from d2d_agents.slots.guided.recipe import GuidedRecipe
from d2d_agents.training.plan import RunPlan
from d2d_baselines.toolkit import price_unit
from d2d_gym import solve
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.toolkit import with_pair_state

_SPREAD = 0.3  # of the habits' trials
_FITTED_SLOTS = 300  # of a round
_NUDGE, _DAMPING = 0.01, 10.0


class Played(NamedTuple):
    """A slot's choices, and each UE's reward for them."""

    gains: ExpectedGains
    choices: Ints
    terms: Floats

    def error(self, correction: Floats) -> Floats:
        """Return how far the terms on the corrected gains lie above those that came, in `price_unit`s."""
        view, cell = self.gains.view, self.gains.cell(correction)
        cell = with_pair_state(
            cell, charge=view.charge, last_channel=view.last_channel, switch_cost=view.dynamics.switch_cost
        )
        return (solve(cell, self.choices).term - self.terms) / price_unit(cell.config)


class Forecasting(GuidedRecipe[ForecastAgent]):
    """Each round plays new episodes twice, with the habits moved by a normal draw and by its opposite."""

    DEFAULT_STEPS: ClassVar[int] = 60_000
    _LEARNING_RATE: ClassVar[float] = 0.06
    _EPISODES: ClassVar[int] = 24

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(ForecastAgent, plan, device)

    def _learn_from(self, episodes: range, generator: np.random.Generator) -> dict[str, float]:
        network = self._agent.network
        correction, habits = network.arrays()
        draws = _SPREAD * generator.standard_normal((len(episodes) // 2, len(habits)))
        played, returns = self._play([*episodes[::2]] * 2, correction, habits + np.concatenate([draws, -draws]))
        leads = np.subtract(*returns.reshape(2, -1))
        network.habits.grad = torch.from_numpy(-leads @ draws / (np.linalg.norm(leads) or 1.0)).to(network.habits)
        self.optimizer.step()
        step, loss = _gauss_newton([played[i] for i in generator.permutation(len(played))[:_FITTED_SLOTS]], correction)
        network.correction += torch.from_numpy(step / (1 + self.round / 2)).to(network.correction)
        return {"loss": loss, "objective": float(returns.mean())}

    def _play(self, episodes: list[int], correction: Floats, habits: Floats) -> tuple[list[Played], Floats]:
        """Play an episode with each row of habits, and return all slots and each episode's reward."""
        envs = self._begin(episodes, self.plan.config, self.plan.dynamics)
        played: list[Played] = []
        returns = np.zeros(envs.num_envs)
        for _ in range(envs.dynamics.num_slots):
            expected = [ExpectedGains(view) for view in envs.views]
            choices = [gains.choices(correction, own) for gains, own in zip(expected, habits, strict=True)]
            returns += envs.step(choices)[1]
            played += map(Played, expected, choices, envs.terms)
        return played, returns


def _gauss_newton(played: list[Played], correction: Floats) -> tuple[Floats, float]:
    """Return a damped step towards the correction of the least squared error, and the present mean squared error."""
    nudges = _NUDGE * np.eye(correction.size).reshape(-1, *correction.shape)
    error, *nudged = (np.concatenate([slot.error(correction + nudge) for slot in played]) for nudge in (0.0, *nudges))
    slopes = (nudged - error) / _NUDGE
    step = np.linalg.solve(slopes @ slopes.T + _DAMPING * np.eye(correction.size), -slopes @ error)
    return step.astype(float).reshape(correction.shape), float(np.mean(error**2))
