"""The references and the proof under users' objectives."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from d2d_baselines import BASELINES, SLOT_BASELINES, continuous_wmmse, local_search, matching, myopic, optimal
from d2d_baselines.exact.incumbent import Incumbent
from d2d_baselines.fixed_power.coupling import is_plain_sum_of_rates
from d2d_baselines.toolkit import best_known
from d2d_gym import Cell, Trace, solve
from d2d_gym.objectives import QoS
from d2d_gym.support import seeds
from d2d_gym.toolkit import config_of, slot_settings_of
from tests import plain_model
from tests.baselines.slot_play import play
from tests.helpers import BATTERY, DELAYED, exhaustive, sample
from tests.own_objectives import FUNCTIONS, rate, served, weighted

SIZES = [(2, 5, (0.002, 0)), (3, 6, ()), (1, 7, (0,)), (2, 4, (0.01, 0.001))]


def objective(policy, cell):
    return solve(cell, policy(cell)).objective


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("aided", [True, False])
def test_the_optimum_is_that_of_exhaustive_search(name, aided, monkeypatch):
    if not aided:  # the proof has to find it
        monkeypatch.setattr(Incumbent, "kick", lambda *_, **__: None)
        monkeypatch.setattr("d2d_baselines._optimal.first_assignment", lambda x: np.zeros(x.config.num_pairs, int))
    for seed, ((channels, pairs, caps), power, cellular) in enumerate(itertools.product(SIZES, (None, 0.05), (1, 0))):
        radio = {"power_caps_w": caps, "fixed_power_w": power, "cellular_ues": bool(cellular), "tolerance_w": 1e-10}
        radio |= {"cell_radius_m": 200, "extra_loss_db": 55, "fading": ("flat", "per_channel")[seed % 3 % 2]}
        cell = sample(channels, pairs, seed + 100 * aided, objective=FUNCTIONS[name], **radio)
        found, best = optimal(cell), exhaustive(cell)
        assert found.proven
        assert (found.objective, found.upper_bound) == pytest.approx((best, best), rel=1e-7, abs=1e-9)
        assert plain_model.objective(cell, found.assignment) == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("work_limit", [0, 1e3, 1e4])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_at_a_limit_the_bound_holds(name, work_limit):
    cell = sample(2, 6, 1, objective=FUNCTIONS[name], power_caps_w=(0,), tolerance_w=1e-10)
    found, best = optimal(cell, work_limit=work_limit), exhaustive(cell)
    assert found.objective - 1e-7 <= best <= found.upper_bound + 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_with_one_pair_on_a_channel_the_optimum_is_that_of_the_hungarian_method(seed):
    config = config_of("D2DQoS-v0", num_channels=4, num_pairs=7, objective=QoS(max_pairs_per_channel=1))
    cell, empty = Cell.sample(config, seed), np.full(7, -1)
    alone = [[plain_model.objective(cell, np.where(np.arange(7) == d, c, -1)) for d in range(7)] for c in range(20)]
    gains = np.reshape(alone, (5, 4, 7)).max(0) - plain_model.objective(cell, empty)
    expected = plain_model.objective(cell, empty) + gains[linear_sum_assignment(gains, maximize=True)].sum()
    assert (optimal(cell).objective, objective(matching, cell)) == pytest.approx((expected, expected))


def test_matching_has_its_known_mean_on_qos():
    cells = [Cell.sample(config_of("D2DQoS-v0"), seed) for seed in seeds.EVALUATION[:50]]
    outcomes = [solve(cell, matching(cell)) for cell in cells]
    assert np.mean([outcome.objective for outcome in outcomes]) == pytest.approx(249.908, abs=5e-4)
    assert np.mean([outcome.metrics()["admitted_share"] for outcome in outcomes]) == pytest.approx(0.48, abs=0.005)


def test_on_a_count_the_search_never_ends_below_myopic():
    for seed in range(12):
        cell = Cell.sample(config_of("D2DPower-v0", objective=served), seed)
        assert objective(local_search, cell) >= objective(myopic, cell)


@pytest.mark.parametrize("env_id", ["D2DPower-v0", "D2DLinks-v0"])
def test_the_sum_rate_as_a_function_gets_the_named_ones_results(env_id):
    named = Cell.sample(config_of(env_id, objective="sum_rate", num_pairs=12), 0)
    for name in "auction", "local_search", "myopic", "greedy", "optimal":
        assert objective(BASELINES[name], named.replace(objective=rate)) == pytest.approx(
            objective(BASELINES[name], named)
        )


@pytest.mark.parametrize(("channels", "pairs", "caps"), [(1, 12, (0,)), (2, 6, (1, 0))])
def test_the_quick_search_with_weights_against_exhaustive_search(channels, pairs, caps):
    settings = {"num_channels": channels, "num_pairs": pairs, "power_caps_w": caps, "scenario.side_m": 150}
    cells = [Cell.sample(config_of("D2DLinks-v0", objective=weighted, **settings), seed) for seed in range(10)]
    assert is_plain_sum_of_rates(cells[0])
    found = [objective(lambda x: local_search(x, kicks=30), cell) for cell in cells]
    assert found == pytest.approx(list(map(exhaustive, cells)))


def test_wmmse_takes_the_weights_of_a_weighted_sum():
    cells = [Cell.sample(config_of("D2DGaussian-v0", objective=weighted), seed) for seed in range(20)]
    aimed, blind = (
        np.mean([solve(cell, *continuous_wmmse(cell.replace(objective=aim))).objective for cell in cells])
        for aim in (weighted, "sum_rate")
    )
    assert aimed > 1.2 * blind


def likes_company(ue):
    return ue.rate + 3 * ue.sharers


def test_a_term_that_a_newcomer_can_raise_gets_a_search_and_no_proof():
    cell = sample(2, 5, objective=likes_company)
    with pytest.warns(UserWarning, match="Nothing is proven.*can rise when more pairs share its channel"):
        found = optimal(cell)
    assert (found.proven, found.upper_bound, best_known(cell).proven) == (False, math.inf, False)
    assert found.objective == pytest.approx(exhaustive(cell))


@pytest.mark.parametrize("name", ["count", "logarithm", "silent_term"])
@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_the_central_schedulers_aim_at_the_function(name, env_id):
    small = {"num_channels": 2, "num_pairs": 6, "num_slots": 10, "power_caps_w": (0.002, 0)}
    config, dynamics = slot_settings_of(env_id, objective=FUNCTIONS[name], **small)
    traces = [Trace.sample(config, dynamics, seed) for seed in range(3)]
    means = {x: np.mean([play(x, trace, dynamics)["objective"] for trace in traces]) for x in SLOT_BASELINES}
    assert min(means["local_search"], means["predictive"], means["priced"]) > max(means["random"], means["greedy"])
