"""Pairs that signal, in tables, sweeps, pictures and ids of a user's own."""

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import d2d_gym
from d2d_baselines import auction
from d2d_bench import EVALUATION_SEEDS, Entry, evaluate, sweep
from d2d_bench.cli import main
from d2d_gym.support.episodes import run_episode
from d2d_gym.toolkit import IDS
from tests.helpers import BATTERY, PROBES

DENSE = "D2DAuctionDense-v0"
SIGNALS = {"action_mode": "joint", "observation": "local_signals"}


@pytest.fixture
def own_id():
    yield "Mine-v0"
    IDS.pop("Mine-v0", None), gym.registry.pop("Mine-v0", None)


def objectives(report, row):
    return report.per_cell(row, "objective")[0]


def knows(report):
    header, _, *lines = (
        [x.strip() for x in line.split("|")[1:-1]] for line in str(report).split("\n\n")[1].split("\n")
    )
    return {line[0].split(" [")[0]: line[header.index("knows")] for line in lines} if "knows" in header else None


def test_the_table_of_probes_has_the_auction_and_the_optimum_of_dense():
    probes, dense = evaluate([], PROBES, 4), evaluate([], DENSE, 4)
    for row in "auction", "optimum":
        assert objectives(probes, row) == pytest.approx(objectives(dense, row), rel=1e-9)
    assert {"echo_rule", "no_echo_rule"} < set(knows(probes))
    assert all(probes.proven)


def test_a_function_of_a_row_is_asked_in_every_probe_and_scored_on_the_last_step():
    env = gym.make(PROBES)
    fields = env.unwrapped.observation_fields

    def restless(row):
        return int(row[fields["chance"]][0] * 10)

    report = evaluate({"restless": restless}, PROBES, 3, references=False, bound=False)
    played = [run_episode(env, lambda rows: list(map(restless, rows)), seed=x).info for x in EVALUATION_SEEDS[:3]]
    assert objectives(report, "restless") == pytest.approx([info["objective"] for info in played], rel=1e-9)


def test_the_column_knows_follows_from_how_a_policy_is_played():
    policies = {
        "view": lambda view: auction(view.cell),
        "row": lambda row: 0,
        "signals": Entry(lambda row: 0, observation="local_signals"),
        "rows": Entry(lambda observation: np.zeros(12, int), **SIGNALS),
        "wrapped": Entry(lambda observation: np.zeros(12, int), **SIGNALS, wrappers=gym.wrappers.FlattenObservation),
    }
    settings = {"num_slots": 2, "probes": 2, "neighbours": 1}
    said = knows(evaluate(policies, BATTERY, 1, settings=settings))
    assert {name: said[name] for name in [*policies, "auction", "local_rule", "echo_rule", "hindsight bound"]} == {
        "view": "all gains",
        "row": "own row",
        "signals": "own row, 2 probes, 1 neighbour",
        "rows": "all rows, 2 probes, 1 neighbour",
        "wrapped": "cannot tell",
        "auction": "all gains",
        "local_rule": "own row",
        "echo_rule": "own row, 2 probes, 1 neighbour",
        "hindsight bound": "all slots",
    }
    assert knows(evaluate("priced", BATTERY, 1, settings=settings, references=False, bound=False)) is None
    assert knows(evaluate("myopic", DENSE, 1)) is None


def test_a_policy_that_hears_echoes_meets_the_rule_that_does():
    policy = Entry(lambda row: 0, observation="local_signals")
    assert "echo_rule" in knows(evaluate({"mine": policy}, BATTERY, 1, settings={"num_slots": 2}, bound=False))


def test_probes_and_neighbours_change_no_row_that_does_not_signal():
    plain, signalling = (
        evaluate([], BATTERY, 2, settings={"num_slots": 4} | more) for more in ({}, {"probes": 2, "neighbours": 3})
    )
    for row in knows(plain):
        assert objectives(plain, row).tolist() == objectives(signalling, row).tolist()


def test_errors_move_every_row_that_reads_a_report_and_not_the_ceiling():
    exact, noisy = (evaluate([], PROBES, 5, settings={"report_error_db": x}) for x in (0, 10))
    for row in "auction", "local_search", "echo_rule", "no_echo_rule":
        assert objectives(noisy, row).mean() < objectives(exact, row).mean()
    assert objectives(noisy, "optimum").tolist() == objectives(exact, "optimum").tolist()


def test_a_one_shot_id_is_posed_to_pairs_on_their_own(own_id):
    d2d_gym.register(own_id, "D2DUrban-v0", num_slots=1, probes=3)
    env = gym.make(own_id).unwrapped
    assert (env.action_mode, env.observation, env.dynamics.probes) == ("joint", "local_signals", 3)
    mine, urban = evaluate([], own_id, 3), evaluate([], "D2DUrban-v0", 3)
    for row in "auction", "optimum":
        assert objectives(mine, row) == pytest.approx(objectives(urban, row), rel=1e-9)
    assert (objectives(mine, "echo_rule") <= objectives(mine, "optimum")).all()
    assert "hindsight bound" in knows(evaluate([], own_id, 1, settings={"num_slots": 2, "num_pairs": 4}))


def test_the_pairs_aim_at_a_users_objective(own_id):
    d2d_gym.register(own_id, PROBES, objective=lambda ue: min(ue.rate, 2.0))
    report = evaluate([], own_id, 5)
    assert report["optimum"].objective.value >= report["echo_rule"].objective.value > report["random"].objective.value


def test_a_sweep_of_the_probes_moves_only_the_pairs():
    swept = sweep("echo_rule", PROBES, "probes", [0, 8], episodes=10, references=False)
    few, many = swept.values()
    assert many["echo_rule"].objective.value > 1.05 * few["echo_rule"].objective.value
    assert [objectives(few, x).tolist() for x in ("auction", "optimum")] == [
        objectives(many, x).tolist() for x in ("auction", "optimum")
    ]


def test_the_picture_has_a_frame_for_each_probe(tmp_path):
    assert main(["render", "echo_rule", "auction", "--env", PROBES, "--out", str(tmp_path / "probes.gif")]) == 0
    with Image.open(tmp_path / "probes.gif") as film:
        assert film.n_frames == 4
