"""The agents that guide the search in slots, by prices or by a forecast, and how they learn."""

import json
import shlex

import gymnasium as gym
import numpy as np
import pytest
import torch

import d2d_agents
from d2d_agents import storage, train
from d2d_agents.slots.guided import forecast
from d2d_agents.slots.guided.forecast import ExpectedGains
from d2d_agents.slots.guided.prices import gains_of, marginal_values
from d2d_agents.training.plan import RunPlan, scheduled
from d2d_baselines.toolkit import expected_cell, task_of
from d2d_bench import evaluate
from d2d_bench.cli import main
from d2d_gym import Trace, solve
from d2d_gym.toolkit import slot_settings_of
from tests.helpers import BATTERY, DELAYED, relabel

both_ids = pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}


def joint(env_id, **settings):
    return gym.make(env_id, **{"action_mode": "joint", "observation": "csi"} | settings)


def choices_of(agent, env, **reset):
    """Play an episode by `predict`, which must agree with `schedule`."""
    (observation, _), played, ended = env.reset(**reset), [], False
    while not ended:
        played.append(agent.predict(observation)[0].tolist())
        view = env.unwrapped.view
        assert solve(view.cell, played[-1]).power_w.tolist() == solve(view.cell, agent.schedule(view)).power_w.tolist()
        observation, _, ended, _, _ = env.step(played[-1])
    return played


def view_after(env, slots):
    env.reset(seed=1)
    for _ in range(slots):
        env.step(np.arange(env.unwrapped.config.num_pairs) % env.unwrapped.config.num_channels)
    return env.unwrapped.view


@both_ids
def test_predict_equals_schedule(env_id):
    agent = d2d_agents.load(env_id)
    assert len(choices_of(agent, gym.make(env_id, **agent.env_settings), seed=0)) == 50
    assert len(choices_of(agent, joint(env_id, num_channels=3, num_pairs=2), seed=0)) == 50


@both_ids
@pytest.mark.parametrize(
    "settings",
    [
        {"num_channels": 1, "num_pairs": 1, "num_slots": 1},
        {"charge_range": None, "power_caps_w": (), "fading": "none", "report_delay": 2},
        {"charge_range": (0, 0.3), "objective": "energy_efficiency", "fading": "per_channel", "shadowing_db": 8},
        {"charge_range": (0.5, 30), "report_delay": 3, "switch_cost": 1, "extra_loss_db": 40},
        {"cellular_ues": False, "snr_gap_db": 3},
    ],
)
def test_it_plays_other_settings(env_id, settings):
    env = joint(env_id, **{"num_slots": 7, "num_pairs": 5} | settings)
    assert choices_of(d2d_agents.load(env_id).for_env(env), env, seed=2)


@both_ids
def test_a_batch_is_its_rows(env_id):
    agent = d2d_agents.load(env_id)
    envs = gym.make_vec(env_id, 3, **agent.env_settings)
    envs.reset(seed=0)
    observation = envs.step(np.zeros((3, 12), int))[0]
    rows = [{name: field[env] for name, field in observation.items()} for env in range(3)]
    assert agent.for_env(envs).predict(observation)[0].tolist() == [agent.predict(row)[0].tolist() for row in rows]


@pytest.mark.parametrize(("env_id", "first_to_differ"), [(BATTERY, 3), (DELAYED, 4)])
def test_slots_that_are_not_reported_change_nothing(env_id, first_to_differ):
    env = joint(env_id, num_slots=6)
    one, other = (Trace.sample(*slot_settings_of(env_id, num_slots=6), seed) for seed in (0, 1))
    spliced = Trace.from_cells(one.cells[:3] + other.cells[3:], one.charge, one.means[:3] + other.means[3:])
    agent = d2d_agents.load(env_id).for_env(env)
    plain, changed = (choices_of(agent, env, options={"trace": trace}) for trace in (one, spliced))
    assert plain[:first_to_differ] == changed[:first_to_differ]
    assert plain[first_to_differ] != changed[first_to_differ]


@both_ids
def test_save_and_load(env_id, tmp_path):
    agent, env = d2d_agents.load(env_id), joint(env_id, num_slots=3)
    d2d_agents.save(tmp_path / "agent.safetensors", agent.for_env(env))
    again = d2d_agents.load(tmp_path / "agent.safetensors")
    assert (again.info, again.dynamics.num_slots, agent.dynamics.num_slots) == (agent.info, 3, 50)
    assert choices_of(again, env, seed=0) == choices_of(agent.for_env(env), env, seed=0)
    next(agent.network.parameters()).data.fill_(torch.nan)
    d2d_agents.save(tmp_path / "agent.safetensors", agent)
    with pytest.raises(ValueError, match="damaged"):
        d2d_agents.load(tmp_path / "agent.safetensors")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"observation": "local"}, "observation='csi'"),
        ({"action_mode": "sequential"}, "action_mode='joint'"),
        ({"power_caps_w": (0,)}, "power_caps_w.*for_env"),
        ({"objective": "sum_rate", "payload_bits": 1000}, "payload_bits.*schedule"),
        ({"num_slots": 70}, "num_slots=50.*for_env"),
    ],
)
def test_predict_refuses_what_it_would_misread(settings, words):
    env = joint(BATTERY, **settings)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=words):
        d2d_agents.load(BATTERY).predict(env.step(0 * env.action_space.sample())[0])


def test_an_id_of_one_cell_is_refused():
    agent, env = d2d_agents.load(BATTERY), joint("D2DAuctionSmall-v0")
    with pytest.raises(ValueError, match="id of slots"):
        agent.predict(env.reset(seed=0)[0])
    with pytest.raises(TypeError, match="SlotView"):
        agent.schedule(env.unwrapped.cell)
    with pytest.raises(TypeError, match="D2DSlotsEnv"):
        agent.for_env(env)


@pytest.mark.parametrize("settings", [{"charge_range": None}, {"num_slots": 1}])
def test_prices_are_not_learned_where_there_is_nothing_to_save(settings, tmp_path):
    with pytest.raises(ValueError, match=next(iter(settings))):
        train(BATTERY, tmp_path / "run", settings=settings, validation_cells=1)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("env_id", "recipe"), [(BATTERY, "prices"), (DELAYED, "forecast"), (BATTERY, "ppo")])
def test_recipes_that_would_ignore_payloads_refuse_them(env_id, recipe, tmp_path):
    with pytest.raises(ValueError, match=r"does not support payloads \(payload_bits\)"):
        train(env_id, tmp_path / "run", recipe=recipe, settings=TINY | {"objective": "sum_rate", "payload_bits": 1000})
    assert not (tmp_path / "run").exists()


def test_marginal_values():
    charge = np.array([[2.5, 9], [1.5, 8], [0.5, 7], [0, 6], [0, 5]])
    terms, guess = np.array([[4.0, 1], [4, 1], [1.5, 1], [0, 1]]), np.full((3, 2), 8.0)
    assert marginal_values(charge, terms, guess, 1.0)[:2].tolist() == [[3, 0], [3, 0]]
    assert marginal_values(charge, terms, guess, 0.5)[:2].tolist() == [[5.5, 6], [3, 4]]


def test_prices_follow_the_pairs_and_fall_with_charge():
    agent, view = d2d_agents.load(BATTERY), view_after(joint(BATTERY), 2)

    def prices(**changes):
        return agent.prices([changed := view._replace(**changes)], gains_of([changed]))[0]

    order = np.random.default_rng(0).permutation(12)
    cell, means = (relabel(gains, [2, 0, 3, 1], order) for gains in (view.cell, view.means))
    assert prices(cell=cell, means=means, charge=view.charge[order]) == pytest.approx(prices()[order], abs=1e-4)
    assert (prices(charge=np.full(12, 15.0)) > prices(charge=np.full(12, 60.0))).all()
    assert not prices(charge=np.full(12, np.inf)).any()
    assert not prices(slots_left=1).any()


def test_the_fit_finds_the_correction_behind_the_rewards():
    env, truth = joint(DELAYED), np.zeros((5, 5))
    truth[0, 4], truth[1, 4] = -0.6, 0.3
    expected, choices = [ExpectedGains(view_after(env, slots)) for slots in range(1, 13)], np.arange(12) % 4
    played = [forecast.Played(x, choices, solve(x.cell(truth), choices).term) for x in expected]
    step, before = forecast._gauss_newton(played, 0 * truth)
    assert forecast._gauss_newton(played, step)[1] < before / 10
    assert expected[0].cell(0 * truth) == expected_cell(expected[0].view)


@both_ids
def test_a_resumed_run_equals_an_unbroken_one(env_id, tmp_path, monkeypatch):
    def interrupt(progress):
        if progress.steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(forecast, "_FITTED_SLOTS", 10)
    with pytest.raises(KeyboardInterrupt):
        train(env_id, tmp_path / "broken", steps=190, validation_cells=2, settings=TINY, on_progress=interrupt)
    seen = []
    best = train(env_id, tmp_path / "broken", steps=190, validation_cells=2, settings=TINY, on_progress=seen.append)
    assert seen[0].steps > 0
    assert main([*shlex.split(d2d_agents.load(best).info["command"])[1:], "--out", str(tmp_path / "whole")]) == 0
    assert len({(tmp_path / name / "checkpoint.safetensors").read_bytes() for name in ("broken", "whole")}) == 1
    assert storage.fingerprint(d2d_agents.load(best)) == storage.fingerprint(
        d2d_agents.load(tmp_path / "whole" / best.name)
    )


def test_a_short_run_learns_prices_and_goes_into_evaluate(tmp_path):
    settings = {"num_channels": 2, "num_pairs": 4, "num_slots": 12}
    train(BATTERY, tmp_path, steps=3000, validation_cells=20, settings=settings)
    record = json.loads((tmp_path / "run.json").read_text())
    first, last = (point["objective"] for point in record["curve"])
    assert last - first > 0.7 * (record["references"]["priced"] - first) > 0
    assert "gap_closed" not in record["best"]
    assert evaluate({"mine": tmp_path}, BATTERY, 2, settings=settings, bound=False)["mine"].gain.value > 0


@pytest.mark.parametrize(("pairs", "episodes"), [(12, 6), (24, 3)])
def test_the_shipped_agent_beats_priced(pairs, episodes):
    plan = RunPlan(task_of(BATTERY, {"num_pairs": pairs}), "prices", 1, 0, episodes)
    lead = scheduled(d2d_agents.load(BATTERY).schedule, plan) - scheduled("priced", plan)
    assert lead.mean() > 2 * lead.std(ddof=1) / np.sqrt(len(lead))
