"""BenchMARL's MAPPO trains through the example's adapter, and `evaluate` scores it as BenchMARL plays it."""

import importlib

import pytest
import torch
from torchrl.envs import ExplorationType, set_exploration_type

from d2d_bench import EVALUATION_SEEDS, evaluate
from tests.helpers import BATTERY, ROOT

SETTINGS = {"num_slots": 10}


@pytest.fixture(scope="module")
def example():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")  # BenchMARL pickles the task, so its module must be importable
        yield importlib.import_module("benchmarl_mappo")


@pytest.fixture(scope="module")
def experiment(example, tmp_path_factory):
    return example.train(example.D2DTask(BATTERY, SETTINGS), 200, str(tmp_path_factory.mktemp("run")))


def test_a_gru_is_scored_as_benchmarl_plays_it_in_every_episode(example, experiment):
    env, expected = experiment.task.get_env_fun(1, False, None, "cpu")(), []
    env = type(experiment.test_env)(env, experiment.test_env.transform.clone())
    for seed in EVALUATION_SEEDS[:3]:
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            steps = env.rollout(10, experiment.policy, auto_reset=False, tensordict=env.reset(seed=seed))
        expected.append(steps["next", "pair", "info", "objective"][-1, 0].item())
    policy = example.PairsPolicy(experiment)
    rows = {"mine": policy, "never reset": lambda observations: policy(observations)}
    report = evaluate(rows, BATTERY, 3, settings=SETTINGS, bound=False, references=False)
    assert report.per_cell("mine", "objective")[0] == pytest.approx(expected, rel=1e-6)
    assert report.per_cell("never reset", "objective")[0] != pytest.approx(expected, rel=1e-6)
    assert report.sources["mine"][0]["checksum"]


def test_the_training_envs_play_episodes_of_their_own(example, experiment):
    first_rows = experiment.env_func().reset()["pair", "observation"][:, 0]
    assert len(first_rows.unique(dim=0)) == example.NUM_ENVS
