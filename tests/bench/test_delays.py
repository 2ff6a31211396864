"""Tables and figures of packets' delays, and the references of Traffic."""

import gymnasium as gym
import numpy as np
import pytest

from d2d_baselines import Policy
from d2d_baselines.toolkit import task_of
from d2d_bench import evaluate, load_report, save_report
from d2d_gym import Trace, solve, solve_batch
from d2d_gym.support import seeds
from tests.helpers import BATTERY, TRAFFIC, all_assignments

SHORT = {"num_slots": 40}


@pytest.fixture(scope="module")
def report():
    return evaluate([], TRAFFIC, 3, settings=SHORT)


def test_the_table_has_differences_and_delays_and_says_why_there_is_no_bound(report):
    text = str(report)
    header = text.split("\n\n")[1].split("\n")[0]
    assert all(words in header for words in ("minus weighted_fplinq", "mean delay", "delivered", "knows"))
    assert "gain over" not in header
    assert "does not support packets" in text


def test_the_search_leads_the_textbook_scheduler_which_leads_all_on(report):
    delays = [report.per_cell(row, "mean_delay_ms").mean() for row in ("local_search", "max_weight", "all_on")]
    assert delays == sorted(delays)


def test_max_weight_finds_the_best_sum_of_backlog_times_rate():
    env = gym.make(TRAFFIC, action_mode="joint", num_pairs=10, num_slots=30, arrival_rate=0.5).unwrapped
    policy, (seen, _) = Policy("max_weight", env), env.reset(seed=0)
    rates = solve_batch(env.view.cell, all_assignments(env.view.cell)).rate[:, 1:]  # the drop is held
    for _ in range(30):
        choices, backlog = policy(seen), env.view.backlog_bits
        reached = solve(env.view.cell, np.where(backlog > 0, choices, 1)).rate[1:] @ backlog
        assert reached == pytest.approx((rates @ backlog).max())
        seen = env.step(choices)[0]


def test_a_report_keeps_the_delays_and_draws_their_distribution(report, tmp_path):
    save_report(report, tmp_path)
    assert (tmp_path / "delay_cdf.png").exists()
    assert str(load_report(tmp_path)) == str(report)


def test_packets_on_another_id_leave_out_the_references_that_lack_them():
    text = str(evaluate([], BATTERY, 1, settings={"num_slots": 5, "arrival_rate": 0.2}))
    assert "history_rule does not support packets" in text
    assert all(f"| {name} " in text for name in ("max_weight", "paced", "auction"))
    assert "| history_rule" not in text


def test_the_references_play_a_users_own_arrivals():
    task = task_of(TRAFFIC, {"num_slots": 10, "num_pairs": 3})
    arrivals = np.zeros((10, 3), int)
    arrivals[0, 1] = 5  # a burst on one link, which every scheduler then gives the channel
    gains = [cell.pair_to_pair for cell in task.case(seeds.VALIDATION[0]).cells]
    trace = Trace.from_gains(pair_to_pair=gains, arrivals=arrivals, config=task.config)
    own = evaluate(["paced", "max_weight", "all_on"], TRAFFIC, traces=[trace], references=False)
    (objective,) = {own[row].objective.value for row in ("paced", "max_weight", "all_on", "weighted_fplinq")}
    assert -50 < objective < 0
