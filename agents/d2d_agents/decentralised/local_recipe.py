"""Training one network for all pairs by PPO, through the PettingZoo env."""

from collections.abc import Iterable, Mapping

import numpy as np

from d2d_agents.decentralised.local import LocalAgent
from d2d_agents.slots.direct.central import USUAL_LOG_GAINS
from d2d_agents.slots.direct.envs import PairsVecEnv
from d2d_agents.slots.direct.recipes import PairsPPO
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import register_recipe
from d2d_gym import Cell, Trace
from d2d_gym.support.arrays import Array, Floats, Ints


class LocalEnvs(PairsVecEnv):
    """Episodes of the PettingZoo env. Each row starts with 4·K mean gains, which only the critic reads.

    Without them it would take a low charge for a sign of a good link, and so put too low a price on charge.
    """

    def __init__(self, plan: RunPlan, count: int) -> None:
        from d2d_gym.multiagent import D2DSlotsParallelEnv  # only training needs the "multiagent" extra

        self._envs = [D2DSlotsParallelEnv(**vars(plan.config), **plan.dynamics.to_dict()) for _ in range(count)]
        super().__init__(plan, count)

    def _begin(self, traces: list[Trace]) -> Array:
        self._hints = np.concatenate([_hints((trace.means or trace.cells)[0]) for trace in traces])
        return self._rows(env.reset(0, {"trace": trace})[0] for env, trace in zip(self._envs, traces, strict=True))

    def _play(self, choices: Ints) -> Array:
        actions = (dict(zip(self._envs[0].possible_agents, own, strict=True)) for own in choices.tolist())
        return self._rows(env.step(own)[0] for env, own in zip(self._envs, actions, strict=True))

    def _rows(self, observations: Iterable[Mapping[str, Array]]) -> Array:
        return np.hstack([self._hints, [row for each in observations for row in each.values()]], dtype=np.float32)

    def _charges(self) -> Floats:
        return np.array([env.charge for env in self._envs])


def _hints(means: Cell) -> Floats:
    """Return each pair's four kinds of gain on each channel, on the central network's scale."""
    own = np.diagonal(means.pair_to_pair, 0, -2, -1)
    gains = np.broadcast_arrays(means.cellular_to_enb[:, None], means.cellular_to_pair, means.pair_to_enb, own)
    log_snr = np.log(np.array(gains) * (means.config.circuit_power_w / means.config.noise_w))
    return np.asarray((log_snr.T - USUAL_LOG_GAINS).swapaxes(1, 2).reshape(means.config.num_pairs, -1) / 2)


@register_recipe
class LocalPPO(PairsPPO):
    """One network that every pair runs on its own measurements."""

    NAME, DEFAULT_STEPS = "local", 1_000_000
    _AGENT, _ENTROPY_BONUS = LocalAgent, 0.005

    def __init__(self, plan: RunPlan, device: str) -> None:
        super().__init__(plan, device, LocalEnvs(plan, 16), {}, hints=(4, plan.config.num_channels))
