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
FAINT = 1e-4  # an SNR at the circuit power: 40 dB under the noise
SHORT = {"num_slots": 5}


def blocked(cells, snr, seed):
    """Return the gains of some slots, stacked, with the same third of the interfering links at this SNR."""
    config, generator = cells[0].config, np.random.default_rng(seed)
    names = BLOCKS if config.cellular_ues else BLOCKS[3:]
    gains = {name: np.array([getattr(cell, name) for cell in cells]) for name in names}
    for name in [name for name in names if name != "cellular_to_enb"]:
        hit = generator.random(gains[name].shape[-1 if name == "pair_to_enb" else -2 :]) < 1 / 3
        if name == "pair_to_pair":
            np.fill_diagonal(hit, False)
        gains[name][..., hit] = snr * config.noise_w / config.circuit_power_w
    return gains


def on_drops(agent, env_id, snr):
    for seed in seeds.VALIDATION[:3]:
        cell = task_of(env_id).case(seed)
        gains = {name: block[0] for name, block in blocked([cell], snr, seed).items()}
        yield agent.roll_out([Cell.from_gains(**gains, config=cell.config)])[1].item()


def on_traces(agent, env_id, snr, cases):
    traces = []
    for seed, case in enumerate(cases):
        config, means = case.config, None
        if case.means:
            means = {name: block[0] for name, block in blocked(case.means[:1], snr, seed).items()}
            means = Cell.from_gains(**means, config=config)
        gains = blocked(case.cells, snr, seed)
        traces.append(Trace.from_gains(**gains, config=config, charge=case.charge, means=means, arrivals=case.arrivals))
    envs = gym.make_vec(env_id, len(traces), **settings_of(env_id), **agent.env_settings)
    predict = (agent.for_env(envs) if hasattr(agent, "for_env") else agent).predict
    return run_episode(envs, lambda seen: predict(seen)[0], options={"trace": traces}).info["objective"]


def settings_of(env_id):
    bits = task_of(env_id).dynamics.payload_bits
    return SHORT | {"payload_bits": bits / 20} if bits else SHORT


@pytest.mark.parametrize("name", NAMES)
def test_zeros_cost_an_agent_nothing(name, monkeypatch):
    env_id, agent = name.partition("/")[0], d2d_agents.load(name)
    if not IDS[env_id].slotted:
        assert sum(on_drops(agent, env_id, 0.0)) == pytest.approx(sum(on_drops(agent, env_id, FAINT)), rel=0.003)
        return
    # Zeros break ties otherwise, which moves an episode by about 0.4% under search and 5% for pairs on their own.
    count, tolerance = (30, 0.003) if agent.env_settings["observation"] == "csi" else (300, 0.01)
    cases = list(map(task_of(env_id, settings_of(env_id)).case, seeds.VALIDATION[:count]))

    def total(snr):  # an agent's dice are a hash of its row, and here both kinds of row get the same throws
        rng = np.random.default_rng(0)
        monkeypatch.setattr("d2d_agents.decentralised.agent.dice", lambda rows, _, dies: rng.random((dies, len(rows))))
        return on_traces(agent, env_id, snr, cases).sum()

    assert total(0.0) == pytest.approx(total(FAINT), rel=tolerance)
