"""The example in which pairs send messages to their neighbours."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import torch

from tests.helpers import DELAYED, PROBES, ROOT, TRAFFIC

SCRIPT = str(ROOT / "examples" / "neighbour_gnn.py")


def test_it_learns_and_ends_in_a_table_with_its_ablation_and_the_rule(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["neighbour_gnn", "--rounds", "4", "--episodes", "3", "--validation-episodes", "1"])
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    report = runpy.run_path(SCRIPT, run_name="__main__")["report"]
    rule, messages, no_messages, untrained = (
        report[row].objective.value for row in ("echo_rule", "messages", "no messages", "untrained")
    )
    assert min(rule, messages, no_messages) > 1.05 * untrained
    assert (tmp_path / "neighbour_gnn.png").exists()


@pytest.mark.parametrize("messages", [True, False])
def test_a_pair_depends_on_another_pairs_row_only_by_a_neighbours_message(messages):
    names = runpy.run_path(SCRIPT)
    env = gym.make(DELAYED, neighbours=3, **names["INTERFACE"]).unwrapped
    env.reset(seed=0)
    rows, fields = torch.tensor(env.step(np.arange(12) % 4)[0]), env.observation_fields
    torch.manual_seed(0)
    actor = names["Actor"](fields, env.config, rows, messages)
    slopes = torch.autograd.functional.jacobian(lambda given: actor(given).square().sum(-1), rows)  # (D, D, row)
    for pair, index in enumerate((rows[:, fields["neighbour_index"]] * 12).round().int().tolist()):
        assert set(slopes[pair].any(-1).nonzero()[:, 0].tolist()) == {pair, *(index if messages else ())}


@pytest.mark.parametrize("env_id", [PROBES, TRAFFIC])
def test_it_takes_other_slotted_ids(env_id):
    names, settings = runpy.run_path(SCRIPT), {"num_pairs": 4, "neighbours": 2, "probes": 1}
    env = gym.make(env_id, **names["INTERFACE"], **settings)
    actor = names["train"](env_id, settings, 1, 0, True)[1]
    assert env.action_space.contains(actor.act(env.reset(seed=0)[0]))
