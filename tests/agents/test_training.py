import itertools
import json

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from d2d_agents import train
from d2d_agents.sb3 import weights_digest
from d2d_agents.storage import load
from d2d_bench import evaluate
from d2d_bench.cli import main
from d2d_gym.support import seeds
from tests.helpers import SMALL


def record(folder):
    return json.loads((folder / "run.json").read_text())


def interrupt_at(steps):
    def watch(progress):
        if progress.steps >= steps:
            raise KeyboardInterrupt

    return watch


def test_a_short_run_improves_the_policy_and_goes_into_evaluate(tmp_path):
    assert main(["train", "--env", SMALL, "--steps", "12000", "--out", str(tmp_path)]) == 0
    first, *_, last = record(tmp_path)["curve"]
    assert last["gap_closed"] > first["gap_closed"] + 0.1
    assert evaluate({"mine": tmp_path}, SMALL, 100)["mine"].difference.low > 0
    assert "validation/over_auction" in EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert (tmp_path / "learning_curve.png").exists()


def test_stock_ppo_improves(tmp_path):
    train(SMALL, tmp_path, recipe="mlp", steps=10_000, validation_cells=50)
    first, last = record(tmp_path)["curve"]
    assert last["objective"] > 1.05 * first["objective"]


def test_a_resumed_imitation_run_equals_an_unbroken_one(tmp_path):
    keywords = {"steps": 3000, "validation_cells": 5, "settings": {"num_pairs": 4}}
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path / "broken", on_progress=interrupt_at(1), **keywords)
    seen = []
    resumed = train(SMALL, tmp_path / "broken", on_progress=seen.append, **keywords)
    unbroken = train(SMALL, tmp_path / "whole", **keywords)
    assert seen[0].steps > 0
    assert weights_digest(load(resumed).network) == weights_digest(load(unbroken).network)
    checkpoints = {(tmp_path / name / "checkpoint.safetensors").read_bytes() for name in ("broken", "whole")}
    assert len(checkpoints) == 1


@pytest.mark.parametrize(("recipe", "steps"), [("mlp", 3000), ("ppo", 380)])
def test_ppo_runs_resume(recipe, steps, tmp_path):
    keywords, seen = {"recipe": recipe, "steps": steps, "validation_cells": 5}, []
    with pytest.raises(KeyboardInterrupt):
        train(SMALL, tmp_path, on_progress=interrupt_at(1), **keywords)
    best = train(SMALL, tmp_path, on_progress=seen.append, **keywords)
    assert [progress.steps > 0 for progress in seen] == [True, True]
    assert evaluate({"mine": best}, SMALL, 2)["mine"].runs == 1
    with pytest.raises(ValueError, match="holds a run with seed=0"):
        train(SMALL, tmp_path, seed=1, **keywords)


def test_seed_ranges_are_disjoint():
    ranges = [
        range(2**32 + 10**6),
        seeds.EVALUATION,
        seeds.VALIDATION,
        *map(seeds.training, (0, 1, seeds.MAX_RUN_SEED)),
    ]
    assert all(one.stop <= other.start for one, other in itertools.pairwise([*ranges, range(2**63, 2**64)]))


@pytest.mark.parametrize("mistake", [{"recipe": "sac"}, {"steps": 0}, {"seed": -1}, {"device": "gpu"}])
def test_mistakes_leave_no_folder(mistake, tmp_path):
    with pytest.raises(ValueError, match=next(iter(mistake))):
        train(SMALL, tmp_path / "run", **mistake)
    assert not (tmp_path / "run").exists()
