"""Link scheduling and power control: the references, and the search and the proof at fixed powers."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import d2d_baselines as baselines
from d2d_baselines import _optimal
from d2d_baselines.exact import on_off
from d2d_baselines.toolkit import best_known, improve
from d2d_gym import Cell, solve, solve_batch
from d2d_gym.toolkit import config_of, with_pair_state
from tests.helpers import assert_agrees, exhaustive, sample

LINKS, GAUSSIAN = "D2DLinks-v0", "D2DGaussian-v0"
ALL = baselines.BASELINES | baselines.LINK_BASELINES


def drops(env_id, count, **settings):
    config = config_of(env_id, **settings)
    return [Cell.sample(config, seed) for seed in range(count)]


def dense(count, pairs, **settings):
    return drops(LINKS, count, num_pairs=pairs, **{"scenario.side_m": 150} | settings)


def outcome(policy, cell):
    plan = policy(cell)
    return solve(cell, *plan) if isinstance(plan, tuple) else solve(cell, plan)


def objectives(policy, cells):
    return np.array([outcome(policy, cell).objective for cell in cells])


@pytest.mark.parametrize(
    ("link_m", "mbit_s", "shares"),
    [
        ((2, 65), (385.0, 1.5), {"strongest_first": (97.3, 0.4), "random": (47.5, 0.3), "all_on": (54.4, 0.2)}),
        ((30, 70), (184.5, 0.5), {"strongest_first": (85.1, 0.6), "random": (35.3, 0.2), "all_on": (26.7, 0.1)}),
    ],
)
def test_links_agrees_with_the_code_of_cui_shen_and_yu(link_m, mbit_s, shares):
    cells = drops(LINKS, 300, **{"scenario.link_m": link_m})
    fplinq = objectives(baselines.fplinq, cells)
    assert_agrees(fplinq * cells[0].config.bandwidth_hz / 1e6, *mbit_s)
    for name, theirs in shares.items():
        assert_agrees(100 * objectives(ALL[name], cells) / fplinq, *theirs)


def test_gaussian_agrees_with_the_code_of_sun_and_others():
    cells = drops(GAUSSIAN, 1000)
    wmmse = objectives(baselines.continuous_wmmse, cells)
    assert_agrees(wmmse, 2.840, 0.008)
    assert_agrees(objectives(baselines.all_on, cells), 1.435, 0.004)
    assert_agrees(objectives(baselines.local_search, cells) - wmmse, 0.066, 0.002)


@pytest.mark.parametrize(("policy", "gap"), [(baselines.fplinq, 1), (baselines.fplinq_with_gap, 10**0.6)])
def test_fplinq_follows_its_published_formulas(policy, gap):
    for cell in drops(LINKS, 10):
        gains, x = 10 * cell.pair_to_pair / np.where(np.eye(50), gap, 1), np.ones(50)
        own, noise = gains.diagonal(), cell.config.noise_w
        for _ in range(100):
            z = own * x / (x @ (gains - np.diag(own)) + noise)
            y = np.sqrt((1 + z) * own * x) / (x @ gains + noise)
            x = np.minimum(1, (y * np.sqrt((1 + z) * own) / (gains @ y**2)) ** 2)
        assert (policy(cell) == 0).tolist() == (np.sqrt(x) > 0.5).tolist()


def test_strongest_first_keeps_each_link_that_raises_the_sum():
    for cell in drops(LINKS, 3):
        choices = np.ones(50, int)
        for pair in np.argsort(-cell.pair_to_pair.diagonal()):
            trial = np.where(np.arange(50) == pair, 0, choices)
            choices = max(choices, trial, key=lambda row: solve(cell, row).objective)
        assert baselines.strongest_first(cell).tolist() == choices.tolist()


def test_links_of_one_length_go_by_index():
    for seed in range(3):
        cell = Cell.sample(config_of(LINKS, **{"scenario.link_m": (30, 30)}), seed)
        assert len(set(cell.pair_to_pair.diagonal())) > 1  # by rounding alone
        assert baselines.strongest_first(cell).tolist() == baselines.myopic(cell).tolist()


def test_continuous_wmmse_stops_at_the_first_round_that_gains_little():
    for cell in drops(GAUSSIAN, 3, snr_gap_db=3):
        rates = [solve(cell, *baselines.continuous_wmmse(cell, rounds=rounds)).objective for rounds in range(1, 60)]
        gains = np.diff([outcome(baselines.all_on, cell).objective, *rates])
        last = np.flatnonzero(gains)[-1]
        assert gains[:last].min() > 1e-3 >= gains[last] > 0


def test_the_search_passes_fplinq_by_six_per_cent():
    cells = drops(LINKS, 200)
    assert (objectives(baselines.local_search, cells) / objectives(baselines.fplinq, cells)).mean() > 1.06


VARIANTS = [
    {},
    {"objective": "energy_efficiency"},
    {"power_caps_w": (1, 0, 0.01)},
    {"num_channels": 2, "power_caps_w": ()},
    {"num_channels": 2, "fading": "per_channel"},
    {"power_caps_w": (1, 0), "objective": "utility"},
    {"fixed_power_w": None, "tolerance_w": 1e-10},
]


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_search_ends_where_no_single_change_helps_from_any_start(settings):
    for seed, cell in enumerate(dense(4, 13, **settings)):
        start = baselines.random(cell, seed)
        best = improve(cell, start, range(seed))
        near = [np.where(np.arange(13) == d, choice, best) for choice, d in np.ndindex(cell.config.num_choices, 13)]
        assert solve_batch(cell, [start, *near]).objective.max() <= solve(cell, best).objective * (1 + 1e-9)
        assert start.tolist() == baselines.random(cell, seed).tolist()


@pytest.fixture
def unaided(monkeypatch):
    monkeypatch.setattr(_optimal, "_FIRST_KICKS", 0)
    monkeypatch.setattr(_optimal, "_EARLY_KICKS", 0)


def wild(seed, pairs):
    """Gains over hundreds of dB, some of them 0."""
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-(spread := rng.choice([3, 15, 90])), spread, (pairs, pairs))
    gains *= (rng.random((pairs, pairs)) < 0.7) | np.eye(pairs, dtype=bool)
    return Cell.from_gains(pair_to_pair=gains * 1e-14, config=config_of(LINKS).replace(scenario=None))


@pytest.mark.usefixtures("unaided")
def test_the_proof_equals_exhaustive_search():
    cells = [*dense(10, 12), *drops(GAUSSIAN, 10), *dense(1, 1), *(wild(seed, 9) for seed in range(30))]
    cells += [cell for settings in VARIANTS for cell in dense(3, 5, **settings)]
    cells += [with_pair_state(cell, weight=np.arange(8), payload=3, cap_w=np.arange(8) % 3) for cell in dense(3, 8)]
    for cell in cells:
        best = baselines.optimal(cell)
        assert best.proven
        assert best.objective == pytest.approx(exhaustive(cell), rel=1e-8)
        assert best.objective == solve(cell, best.assignment).objective


def test_the_search_bears_any_gains():
    for cell in (wild(seed, 9) for seed in range(30)):
        assert 0.9 < outcome(baselines.local_search, cell).objective / exhaustive(cell) <= 1


@pytest.mark.usefixtures("unaided")
def test_both_proofs_agree_beyond_exhaustive_search_and_every_bound_on_the_way_holds(monkeypatch):
    monkeypatch.setattr(on_off, "SLICE", 1.0)
    for cell in drops(LINKS, 3, num_pairs=18, **{"scenario.side_m": 300}):
        best = baselines.optimal(with_pair_state(cell)).objective  # a pair state takes the general route
        results = [baselines.optimal(cell, work_limit=work) for work in (0, 30, 100, None)]
        assert [result.proven for result in results] == [False, False, False, True]
        assert all(r.objective <= best * (1 + 1e-8) and best <= r.upper_bound * (1 + 1e-8) for r in results)


@pytest.mark.parametrize("settings", [{"num_pairs": 200}, {"fixed_power_w": None}])
def test_a_drop_too_large_to_prove_gets_the_search_and_a_bound(settings):
    cell = drops(LINKS, 2, **settings)[1]
    best = best_known(cell)
    assert not best.proven
    assert outcome(baselines.local_search, cell).objective <= best.objective < best.upper_bound < np.inf


def test_the_only_assignment_is_proven_at_any_size():
    assert best_known(*drops(LINKS, 1, power_caps_w=())).proven


@pytest.mark.parametrize("name", sorted(set(ALL) - {"matching"}))
def test_every_reference_plays_without_cellular_ues_and_scores_the_same_in_the_env(name):
    for channels, mode in itertools.product((1, 2), ("continuous", "sequential")):
        env = gym.make(GAUSSIAN, action_mode=mode, num_channels=channels, num_pairs=5)
        policy, (observation, info), ended = baselines.Policy(name, env), env.reset(seed=3), False
        if (name, mode) == ("continuous_wmmse", "sequential"):
            with pytest.raises(ValueError, match="needs action_mode='continuous'"):
                policy(observation)
            continue
        while not ended:
            observation, _, ended, _, info = env.step(policy(observation))
        assert info["objective"] == pytest.approx(outcome(ALL[name], env.unwrapped.cell).objective, rel=1e-12)


def test_a_policy_plays_continuous_powers_in_slots():
    def objective(policy, mode):
        env = gym.make("D2DBattery-v0", action_mode=mode, observation="csi", num_slots=3)
        policy, (observation, info) = baselines.Policy(policy, env), env.reset(seed=0)
        for _ in range(3):
            observation, _, _, _, info = env.step(policy(observation))
        return info["objective"]

    def with_caps(view):
        chosen = solve(view.cell, baselines.random(view.cell))
        return chosen.channel, np.minimum(chosen.cap_w, 0.2)

    expected = objective(lambda view: baselines.random(view.cell), "joint")
    assert objective(with_caps, "continuous") == pytest.approx(expected)


def test_random_differs_from_drop_to_drop_without_cellular_ues():
    assert len({tuple(baselines.random(cell)) for cell in drops(LINKS, 5)}) == 5


@pytest.mark.parametrize("name", ["fplinq", "fplinq_with_gap", "continuous_wmmse"])
def test_power_control_refuses_the_power_game(name):
    with pytest.raises(ValueError, match=f"{name} sets powers for the sum rate.*fixed_power_w=None"):
        ALL[name](sample(2, 3, objective="sum_rate", power_caps_w=(0,)))
