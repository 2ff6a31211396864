"""Ray tracers give a blocked link a gain of exactly 0. Every shipped agent must take it as it takes a faint one."""

import gymnasium as gym
import numpy as np
import pytest

import d2d_agents
from d2d_agents.toolkit import shipped
from d2d_baselines.toolkit import task_of
from d2d_gym import Cell, Trace
from d2d_gym.support import seeds
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import BLOCKS, IDS

NAMES = [*{stem: name for name, stem in shipped().items()}.values()]


def blocked(cell, snr, seed):
    """Give a third of the interfering links this SNR at the circuit power."""
    config, generator = cell.config, np.random.default_rng(seed)
    gains = {name: getattr(cell, name).copy() for name in (BLOCKS if config.cellular_ues else BLOCKS[3:])}
    for name in [name for name in gains if name != "cellular_to_enb"]:
        hit = generator.random(gains[name].shape[-1 if name == "pair_to_enb" else -2 :]) < 1 / 3
        if name == "pair_to_pair":
            np.fill_diagonal(hit, False)
        gains[name][..., hit] = snr * config.noise_w / config.circuit_power_w
    return Cell.from_gains(**gains, config=config)


@pytest.mark.parametrize("name", NAMES)
def test_zeros_cost_an_agent_nothing(name):
    env_id, agent, found = name.partition("/")[0], d2d_agents.load(name), []
    settings = {"num_slots": 5} if IDS[env_id].slotted else {}
    cases = list(map(task_of(env_id, settings).case, seeds.VALIDATION[:3]))
    for snr in (1e-4, 0.0):
        if not IDS[env_id].slotted:
            found.append(agent.roll_out([blocked(cell, snr, n) for n, cell in enumerate(cases)])[1].sum())
            continue
        traces = [
            Trace.from_cells([blocked(x, snr, n) for x in t.cells], t.charge, [blocked(x, snr, n) for x in t.means])
            for n, t in enumerate(cases)
        ]
        envs = gym.make_vec(env_id, len(traces), **settings, **agent.env_settings)
        predict = (agent.for_env(envs) if hasattr(agent, "for_env") else agent).predict
        episodes = run_episode(envs, lambda seen, predict=predict: predict(seen)[0], options={"trace": traces})
        found.append(episodes.info["objective"].sum())
    assert found[1] == pytest.approx(found[0], rel=0.003)
