"""The references over slots: what they may know, what they choose, and how they are played."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from d2d_baselines import EXTRA_SLOT_BASELINES, SLOT_BASELINES, Policy, auction, greedy
from d2d_baselines.slots.paced import Paced
from d2d_baselines.slots.tuning import TUNING_SEEDS, tune
from d2d_baselines.toolkit import LocalRule, Priced, RowRule, expected_cell, named, search_slot
from d2d_gym import Cell, Trace, observation_fields
from d2d_gym.support import seeds
from d2d_gym.toolkit import reward_scale, slot_settings_of
from tests.baselines.slot_play import play
from tests.helpers import BATTERY, DELAYED, OBJECTIVES, V2X, blocks

SMALL = {"num_channels": 3, "num_pairs": 5, "num_slots": 6}
PAYLOADS = {"payload_bits": 60_000, "delivery_reward": 50}  # about three slots' data
GENERAL = SLOT_BASELINES | EXTRA_SLOT_BASELINES
RULES = [name for name, make in GENERAL.items() if isinstance(make(), RowRule)]
SCHEDULERS = [name for name in SLOT_BASELINES if name not in RULES]


def local_env(env_id=BATTERY, name="local_rule", **settings):
    keywords = getattr(named(name, slotted=True).make(), "env_settings", LocalRule.env_settings)
    return gym.make(env_id, **keywords, **SMALL | settings).unwrapped


def run(policy, env, **reset):
    """Return an episode's choices, [slot, pair], and its objective."""
    (observation, _), actions, ended = env.reset(**reset), [], False
    while not ended:
        actions.append(policy(observation))
        observation, _, ended, _, info = env.step(actions[-1])
    return np.reshape(actions, (-1, env.unwrapped.config.num_pairs)).tolist(), info["objective"]


def first_view(env_id=BATTERY, seed=0, **settings):
    env = local_env(env_id, **settings)
    env.reset(seed=seed)
    return env.view


def mean_objective(scheduler, env_id, episodes, **settings):
    config, dynamics = slot_settings_of(env_id, **settings)
    return np.mean([play(scheduler, Trace.sample(config, dynamics, i), dynamics)["objective"] for i in range(episodes)])


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("payloads", [{}, PAYLOADS])
@pytest.mark.parametrize(("delay", "charge"), [(0, [2, 4, 6, 8, 10]), (1, [2, 4, 6, 8, 10]), (2, None)])
def test_a_slot_that_is_not_yet_reported_changes_no_choice(name, payloads, delay, charge):
    env = local_env(BATTERY, name, num_slots=8, report_delay=delay, switch_cost=0.1, **payloads)
    cells, others = (Trace.sample(env.config, env.dynamics, seed).cells for seed in (0, 1))
    one, other = (
        run(Policy(name, env), env, options={"trace": Trace.from_cells(cells[:2] + rest[2:], charge)})[0]
        for rest in (cells, others)
    )
    blind = 2 + (min(delay, 1) if name in RULES or payloads else delay)  # a slot that has been played leaves its mark
    assert one[:blind] == other[:blind]
    assert one != other or name in ("hold", "silent")


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_both_action_modes_and_play_give_the_same_episode(name, env_id):
    joint, sequential = local_env(env_id), gym.make(env_id, **SMALL)
    choices, objective = run(Policy(name, joint), joint, seed=3)
    assert run(Policy(name, sequential), sequential, seed=3) == (choices, objective)
    assert play(name, joint.trace, joint.dynamics)["objective"] == objective


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize(("slots", "payloads"), [(1, PAYLOADS), (12, {}), (12, PAYLOADS)])
def test_nothing_is_carried_from_one_episode_to_the_next(name, slots, payloads):
    env = local_env(BATTERY, name, num_slots=slots, **payloads)
    policy, fresh = Policy(name, env), run(Policy(name, env), env, seed=1)
    run(policy, env, seed=0)
    assert run(policy, env, seed=1) == fresh
    policy(env.reset(seed=2)[0])  # an episode that is given up
    assert run(policy, env, seed=1) == fresh


def test_a_scheduler_is_asked_once_a_slot():
    env, asked = gym.make(BATTERY, **SMALL), []
    run(Policy(lambda view: asked.append(view.slot) or np.zeros(5, int), env), env, seed=0)
    assert asked == list(range(6))


@pytest.mark.parametrize(
    "settings",
    [
        *OBJECTIVES,
        {"fading": "none"},
        {"charge_range": (0, 0)},
        *(rules | payloads for rules in ({"power_caps_w": ()}, {"cellular_ues": False}) for payloads in ({}, PAYLOADS)),
        PAYLOADS | {"delivery_reward": 0, "min_cellular_rate": 2},
    ],
)
def test_every_reference_plays_other_settings(settings):
    config, dynamics = slot_settings_of(BATTERY, **SMALL | settings, report_delay=1, switch_cost=1)
    sampled, names = Trace.sample(config, dynamics, 0), GENERAL.keys() - {"silent"}
    for trace in sampled, Trace.from_cells(sampled.cells, [0, 0.5, 3, 100, np.inf]):
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            assert np.isfinite([play(name, trace, dynamics)["objective"] for name in names]).all()


def test_with_finite_charge_the_auction_bids_the_utility():
    view = first_view(num_channels=8, num_pairs=12)
    choose, papers = SLOT_BASELINES["auction"](), auction(view.cell.replace(objective="utility"))
    assert choose(view).tolist() == papers.tolist() != auction(view.cell).tolist()
    assert choose(view._replace(charge=np.full(12, np.inf))).tolist() == auction(view.cell).tolist()


@pytest.mark.parametrize("baseline", [auction, greedy])
def test_pairs_with_no_charge_are_left_out(baseline):
    alive = np.arange(12) % 3 > 0
    for seed in range(10):
        view = first_view(seed=seed, num_pairs=12, objective="utility")._replace(charge=alive * 0.5)
        cell = view.cell
        without = Cell.from_gains(
            cellular_to_enb=cell.cellular_to_enb,
            cellular_to_pair=cell.cellular_to_pair[:, alive],
            pair_to_enb=cell.pair_to_enb[alive],
            pair_to_pair=cell.pair_to_pair[alive][:, alive],
            config=cell.config,
        )
        assert SLOT_BASELINES[baseline.__name__]()(view)[alive].tolist() == baseline(without).tolist()


@pytest.mark.parametrize("name", ["paced", "priced", "predictive", "local_search", "hold", "auction", "greedy"])
def test_a_pair_that_has_delivered_counts_as_one_with_no_charge(name):
    alive = np.arange(8) % 3 > 0
    for seed in range(4):
        view = first_view(seed=seed, num_pairs=8, charge_range=None, **PAYLOADS)
        done, empty = view._replace(payload=view.payload * alive), view._replace(charge=np.where(alive, np.inf, 0))
        with_done, with_empty = (named(name, slotted=True).make()(one)[alive].tolist() for one in (done, empty))
        assert with_done == with_empty


@pytest.mark.parametrize("name", ["paced", "priced", "local_search", "hold", "local_rule"])
def test_a_worthless_payload_is_not_sent(name):
    config, dynamics = slot_settings_of(BATTERY, **SMALL | PAYLOADS)
    trace = Trace.sample(config, dynamics, 0)
    assert play(name, trace, dynamics)["d2d_data_bits"] > 0
    assert play(name, trace, dynamics.replace(delivery_reward=0))["d2d_data_bits"] == 0


def test_the_scheduler_raises_the_worth_of_a_pair_that_lags_and_gives_up_a_hopeless_one():
    view, paced = first_view(num_slots=20, **PAYLOADS), Paced(most=100, reserve=0)
    view = view._replace(payload=np.array([10.0, 10, 10, 10, 1e4]))
    first = paced.weights(view)
    paced.prices(view)
    later = paced.weights(view._replace(slot=1, slots_left=19, payload=view.payload - [0, 0, 8, 8, 0]))
    assert later[:4] / first[:4] == pytest.approx(np.exp(paced.agility * np.array([1, 1, -3, -3])))
    assert first[4] == later[4] == 0
    assert (Paced(most=1e-3, reserve=0).weights(view)[:4] * 10).tolist() == pytest.approx([1e-3 * 50] * 4)


def test_hold_holds_and_random_does_not_even_in_a_still_cell():
    moving, still = local_env(), local_env(fading="none", speed_m_s=0)
    assert len(np.unique(run(Policy("hold", moving), moving, seed=0)[0], axis=0)) == 1
    assert len(np.unique(run(Policy("random", still), still, seed=0)[0], axis=0)) == 6


@pytest.mark.parametrize(("age", "kept"), [(0, 1), (1, 0.25), (2, 0.0625)])
def test_expected_gains_fall_back_to_the_means(age, kept):
    view = first_view(DELAYED, fading_correlation=-0.5)._replace(age=age)
    for name, expected in blocks(expected_cell(view)).items():
        mean = getattr(view.means, name)
        np.testing.assert_allclose(expected, mean * (kept * getattr(view.cell, name) / mean + 1 - kept), rtol=1e-12)


def test_the_search_heeds_switching_and_prices():
    view = first_view(switch_cost=0.5, num_channels=8, num_pairs=3, power_caps_w=(0,))
    free = search_slot(view, switch_share=0)
    view = view._replace(last_channel=(free + 1) % 8)
    assert search_slot(view, switch_share=0).tolist() == free.tolist()
    assert search_slot(view, switch_share=2).tolist() == view.last_channel.tolist()
    assert (search_slot(view, [1e3, 0, 0]) // 8).tolist() == [1, 0, 0]


def test_prices_follow_the_pace_the_spending_and_the_objectives_unit():
    view = first_view(objective="utility")._replace(charge=np.array([1, 3, 6, 100, np.inf]))
    prices = Priced().prices(view)
    assert (prices[:3] > 0).all()
    assert not prices[3:].any()
    assert (Priced().prices(view._replace(charge=view.charge / 2))[:3] > prices[:3]).all()
    larger = view._replace(means=view.means.replace(battery_capacity_ah=8))
    assert reward_scale(larger.means.config) == pytest.approx(10 * reward_scale(view.means.config))
    assert Priced().prices(larger) == pytest.approx(10 * prices)

    priced, later = Priced(), view._replace(slot=1, slots_left=5, charge=view.charge - [0, 1.5, 1, 1, 1])
    priced.prices(view)
    assert np.sign(priced.prices(later) - Priced().prices(later)).tolist() == [-1, 1, 0, 0, 0]


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("payloads", [{}, PAYLOADS])
def test_a_pair_under_a_rule_reads_its_own_rows_alone(name, payloads):
    env, make = local_env(BATTERY, name, **payloads), named(name, slotted=True).make
    rows, rule, alone, settings = env.reset(seed=0)[0], make(), [make() for _ in range(5)], (env.config, env.dynamics)
    for _ in range(6):
        choices = rule.choose(rows, *settings)
        assert choices.tolist() == [
            own.choose(row[None], *settings).item() for own, row in zip(alone, rows, strict=True)
        ]
        rows = env.step(choices)[0]


def test_the_selfish_rule_takes_the_best_gain_over_mean_interference():
    env = local_env(DELAYED, "selfish_rule")
    rows, fields = np.zeros(env.observation_space.shape), observation_fields(env.config, "local_history")
    rows[:, fields["own_gain"]], rows[:, fields["mean_interference"]] = [0.9, 0.8, 0.1], [0.5, 0.3, 0.0]
    rows[:, fields["interference"]] = [0.0, 0.9, 0.0]
    assert named("selfish_rule", slotted=True).make().choose(rows, env.config).tolist() == [1] * 5


def test_the_references_keep_their_leads():
    battery = {name: mean_objective(name, BATTERY, 4) for name in ("priced", "auction", "local_rule", "greedy")}
    assert battery["priced"] > 1.16 * battery["auction"]
    assert battery["local_rule"] > battery["greedy"]
    assert mean_objective("predictive", DELAYED, 4) > 1.02 * mean_objective("auction", DELAYED, 4)


def test_tuning_plays_a_scheduler_too():
    short = {"num_slots": 8, "payload_bits": 4000}
    tuned = tune(start := Paced(hopeless=0, patience=0), {"hopeless": 1}, *slot_settings_of(V2X, **short), 2, 3)
    assert mean_objective(tuned, V2X, 3, **short) > mean_objective(start, V2X, 3, **short) + 1000


def test_tuning_mends_a_bad_setting_on_seeds_of_its_own():
    start, short = LocalRule(power_cost=40), {"num_slots": 5}
    tuned = tune(start, {"power_cost": 10}, *slot_settings_of(BATTERY, **short), rounds=6, episodes=5)
    assert mean_objective(tuned, BATTERY, 10, **short) > mean_objective(start, BATTERY, 10, **short)
    assert dataclasses.replace(tuned, power_cost=40) == start
    assert TUNING_SEEDS[0] > seeds.EVALUATION[-1]


def test_bad_input():
    env = gym.make(BATTERY, action_mode="joint", **SMALL)
    with pytest.raises(ValueError, match=r"baseline cannot be 'optimal'.*priced"):
        Policy("optimal", env)
    with pytest.raises(ValueError, match="needs action_mode='joint' and observation='local'"):
        Policy("local_rule", env)
    with pytest.raises(ValueError, match=r"history_rule acts .* observation='local_history'; got 'joint' and 'local'"):
        Policy("history_rule", local_env())
    with pytest.raises(ValueError, match="silent needs a cap of 0"):
        named("silent", slotted=True).make()(first_view(DELAYED))
    with pytest.raises(ResetNeeded):
        Policy("priced", env)()
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"assignment\[0\] must be from 0 to 14"):
        Policy(lambda view: np.full(5, -1), env)()
    policy = Policy("priced", env)
    run(policy, env, seed=0)
    with pytest.raises(ResetNeeded, match="has ended"):
        policy()
    (local := local_env()).reset(seed=0)
    with pytest.raises(ValueError, match=r"observation must be rows .* \(N, 28\)"):
        Policy("local_rule", local)()
