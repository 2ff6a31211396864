"""Evaluation over slots."""

import csv
import math

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import d2d_agents
from d2d_baselines import SLOT_BASELINES, Policy, hindsight_bound, myopic
from d2d_bench import EVALUATION_SEEDS, Entry, PolicyFailedWarning, evaluate, load_report
from d2d_gym import SlotView, Trace
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv, play
from d2d_gym.toolkit import slot_settings_of
from tests.helpers import BATTERY, DELAYED, SMALL, sample

TINY = {"num_channels": 2, "num_pairs": 3, "num_slots": 4}
SEEDS = EVALUATION_SEEDS[:3]


def last_infos(env, act):
    infos = []
    for seed in SEEDS:
        (seen, _), ended = env.reset(seed=seed), False
        while not ended:
            seen, _, ended, _, info = env.step(act(seen))
        infos.append(info)
    return infos


def objectives(policy, env_id=BATTERY, **keywords):
    report = evaluate({"mine": policy}, env_id, 3, settings=TINY, bound=False, **keywords)
    return report.per_cell("mine", "objective")[0].tolist()


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_the_rows_by_hand(env_id):
    report, env = (
        evaluate([], env_id, 3, settings=TINY),
        gym.make(env_id, action_mode="joint", observation="local", **TINY),
    )
    infos = {name: last_infos(env, Policy(name, env)) for name in SLOT_BASELINES}
    means = {name: np.mean([info["objective"] for info in played]) for name, played in infos.items()}
    bound = np.mean([hindsight_bound(Trace.sample(*slot_settings_of(env_id, **TINY), seed)) for seed in SEEDS])
    assert report["hindsight bound"].objective.value == pytest.approx(bound)
    for name, mean in means.items():
        row, auction = report[name], means["auction"]
        assert row.objective.value == pytest.approx(mean)
        assert row.gap_closed.value == pytest.approx((mean - auction) / (bound - auction))
        assert row.gain.value == pytest.approx(mean / auction - 1)
        assert row.lead.value == pytest.approx((mean - max(means.values())) / auction)
        for metric in ("data_bits", "outage_share", "switches", "charge_unused"):
            assert row.metrics[metric] == pytest.approx(np.mean([info[metric] for info in infos[name]]))
        cellular_bits = report.rates(name)["cellular"].sum() / 3 * 4 * 180e3 * 0.02
        assert cellular_bits == pytest.approx(row.metrics["cellular_data_bits"], rel=1e-5)


def test_each_kind_of_function_plays_the_same_episodes():
    def typed(known: SlotView):
        return myopic(known.cell)

    env = gym.make(BATTERY, **TINY)
    expected = [info["objective"] for info in last_infos(env, Policy(typed, env))]
    for policy in (typed, lambda view: typed(view), myopic, "myopic"):
        assert objectives(policy) == pytest.approx(expected)

    def flat(observation):
        return observation[:10].argmax()

    assert objectives(flat) == pytest.approx([info["objective"] for info in last_infos(env, flat)])


def test_pettingzoo_policies_play_the_same_episodes():
    def strongest(row):
        return row[:2].argmax()

    def everybody(observations):
        return {agent: strongest(row) for agent, row in reversed(observations.items())}

    env, expected = D2DSlotsParallelEnv(DELAYED, **TINY), []
    for seed in SEEDS:
        seen, _ = env.reset(seed=seed)
        while env.agents:
            seen, _, _, _, infos = env.step(everybody(seen))
        expected.append(infos["pair_0"]["objective"])
    for policy in (everybody, strongest, Entry(lambda x: everybody(x), takes="observations")):
        assert objectives(policy, DELAYED) == expected
    with pytest.warns(PolicyFailedWarning, match="for PettingZoo's dict"), pytest.raises(KeyError):
        objectives(lambda obs: everybody(obs))


@pytest.mark.parametrize(("mode", "observation"), [("sequential", "channels"), ("joint", "csi"), ("joint", "local")])
def test_an_sb3_model_finds_its_env(mode, observation):
    env = gym.make(BATTERY, action_mode=mode, observation=observation, **TINY)
    model = PPO("MultiInputPolicy" if observation == "csi" else "MlpPolicy", env, seed=0)
    infos = last_infos(env, lambda seen: model.predict(seen, deterministic=True)[0])
    assert objectives(model) == [info["objective"] for info in infos]


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_the_shipped_agent_follows_changed_settings(env_id):
    agent, env = d2d_agents.load(env_id), gym.make(env_id, **TINY)
    expected = [info["objective"] for info in last_infos(env, Policy(agent.schedule, env))]
    assert objectives("agent", env_id) == pytest.approx(expected)
    assert objectives(Entry(env_id, observation="csi"), env_id) == pytest.approx(expected, rel=1e-4)


def test_one_model_is_shared_by_all_pairs():
    pairs, one_pair = D2DSlotsParallelEnv(BATTERY, **TINY), gym.Env()
    one_pair.observation_space, one_pair.action_space = pairs.observation_space("pair_0"), pairs.action_space("pair_0")
    model = PPO("MlpPolicy", one_pair, seed=0)
    assert objectives(model) == objectives(lambda row: model.predict(row, deterministic=True)[0])


def test_a_time_limit_of_the_training_does_not_cut_the_episode():
    assert objectives(Entry(lambda _: 0, wrappers=lambda env: gym.wrappers.TimeLimit(env, 3))) == objectives(
        lambda _: 0
    )


def test_rows_on_a_one_shot_id_are_those_of_the_rounds():
    pairs, one_pair = D2DParallelEnv(SMALL), gym.Env()
    one_pair.observation_space, one_pair.action_space = pairs.observation_space("pair_0"), pairs.action_space("pair_0")
    model = PPO("MlpPolicy", one_pair, seed=0)

    def choose(row):
        return model.predict(row, deterministic=True)[0]

    def everybody(observations):
        return {agent: choose(row) for agent, row in observations.items()}

    policies = {"model": model, "row": choose, "dict": Entry(everybody, takes="observations")}
    runs = evaluate(policies | {"once": Entry(model, rounds=1)}, SMALL, 2, bound=False).runs
    for name, rounds in (dict.fromkeys(policies, 10) | {"once": 1}).items():
        expected = [play(sample(8, 6, seed), everybody, rounds).tolist() for seed in SEEDS[:2]]
        assert runs[name][0].per_cell["assignment"] == expected


def test_own_traces_of_any_length():
    config, dynamics = slot_settings_of(BATTERY, **TINY)
    traces = [Trace.sample(config, dynamics.replace(num_slots=slots), slots) for slots in (2, 5)]
    report = evaluate([], BATTERY, traces=traces, settings={"min_cellular_rate": 50})
    assert [len(rows) for rows in report.runs["hold"][0].per_cell["assignment"]] == [2, 5]
    assert report["hold"].metrics["outage_share"] == 1
    assert str(report).startswith("Own traces: 2 episodes, 2 channels")
    with pytest.raises(ValueError, match="charge_range cannot change your own traces"):
        evaluate([], BATTERY, traces=traces, settings={"charge_range": (2, 3)})
    with pytest.raises(ValueError, match="traces needs a slotted id"):
        evaluate([], traces=traces)


@pytest.mark.parametrize("lengths", [(3, 3), (2, 5)])
def test_policies_are_told_the_length_of_each_own_trace(lengths):
    config, dynamics = slot_settings_of("D2DFair-v0", num_pairs=4)
    traces = [Trace.sample(config, dynamics.replace(num_slots=slots), seed) for seed, slots in enumerate(lengths)]
    told = set()

    def mine(view):
        told.add((view.dynamics.num_slots, view.slot + view.slots_left))
        return [0] * 4

    rows = {"mine": mine, "agent": "agent", "backoff_rule": "backoff_rule"}
    report = evaluate(rows, "D2DFair-v0", traces=traces, references=False)
    assert told == {(slots, slots) for slots in lengths}
    for index, trace in enumerate(traces):
        alone = evaluate(rows, "D2DFair-v0", traces=[trace], settings={"num_slots": len(trace)}, references=False)
        for name in rows:
            assert report.per_cell(name, "objective")[0, index] == alone[name].objective.value


@pytest.mark.parametrize("bound", [True, False])
def test_the_files_of_a_report(bound, tmp_path):
    report = evaluate([], BATTERY, 2, settings=TINY, bound=bound, out=tmp_path)
    assert str(load_report(tmp_path)) == str(report)
    assert "nan" not in str(report)
    assert ("gap closed" in str(report)) == ("hindsight bound" in report.rows) == bound
    assert math.isnan(report["greedy"].gap_closed.value) != bound
    row = next(row for row in csv.DictReader((tmp_path / "cells.csv").open()) if row["policy"] == "priced")
    slots = [list(map(int, slot.split())) for slot in row["assignment"].split(",")]
    assert slots == report.runs["priced"][0].per_cell["assignment"][0]


@pytest.mark.parametrize(
    ("policy", "env_id", "message"),
    [
        ("priced", SMALL, "reference for slots"),
        (SLOT_BASELINES["hold"](), SMALL, "only slots have"),
        (SLOT_BASELINES["local_rule"](), SMALL, "made for slots"),
        ("fixed_power_auction", BATTERY, "set fixed_power_w"),
        ("wmmse", BATTERY, "a fixed_power_w"),
        (lambda view: [0, 0, 10], BATTERY, "from 0 to 9"),
    ],
)
def test_a_policy_that_cannot_play_fails_only_its_row(policy, env_id, message):
    with pytest.warns(PolicyFailedWarning, match=message):
        report = evaluate({"mine": policy}, env_id, 1, settings=TINY if env_id == BATTERY else {}, bound=False)
    assert list(report.failures) == ["mine"]


def test_a_named_reference_counts_for_the_lead_when_the_others_are_left_out():
    report = evaluate("selfish_rule", "D2DV2X-v0", 3, references=False, bound=False)
    assert (report.best_baseline, report["selfish_rule"].lead.value) == ("selfish_rule", 0)


def test_a_first_cap_of_its_own_does_not_show_a_policy_any_slot_twice():
    shown = []

    def late(view):
        shown.append(view.slot)
        return ([0, 1, 0], [1e-3] * 3) if view.slot == 2 else [0, 3, 1]

    def always(view):
        return ([0, 1, 0], [1e-3] * 3) if view.slot == 2 else ([0, 3, 1], [np.inf] * 3)

    assert objectives(late) == pytest.approx(objectives(always))
    assert shown == [0, 1, 2, 3] * (len(shown) // 4)
