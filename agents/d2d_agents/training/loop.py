"""The training loop."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from d2d_agents.agent import one_thread
from d2d_agents.training.recipe import Plan, recipe_for
from d2d_agents.training.record import FORMAT, VERSION, Record  # noqa: F401
from d2d_gym.support import checks, seeds
from d2d_gym.support.atomic import FilePath

_STEPS_PER_VALIDATION = 20_000


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a run has come, with its latest gap closed on the validation cells."""

    steps: int
    total_steps: int
    gap_closed: float | None


def train(
    env_id: str,
    out: FilePath,
    *,
    recipe: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    validation_cells: int | None = None,
    settings: Mapping[str, Any] | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train into the folder `out`, or go on with the interrupted run there. Return the path of the best policy.

    By default the id chooses the `recipe`, and the recipe chooses `steps` and `validation_cells`.
    """
    kind = recipe_for(env_id, recipe)
    cases = kind.TASK.DEFAULT_CASES if validation_cells is None else validation_cells
    plan = Plan(
        env_id,
        kind.NAME,
        kind.DEFAULT_STEPS if steps is None else checks.integer("steps", steps, 1, 10**11),
        checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED),
        kind.TASK.checked_settings(env_id, settings or {}),
        checks.integer("validation_cells", cases, 1, 10_000),
    )
    _check_device(device)
    folder = Path(out)
    record = Record(plan, kind.TASK(plan), folder)
    torch.manual_seed(plan.seed)
    with one_thread(), contextlib.closing(kind(plan, folder, device)) as learner:
        record.begin(learner.steps)
        with SummaryWriter(str(folder / "tensorboard"), purge_step=learner.steps + 1) as board:
            interval = max(_STEPS_PER_VALIDATION, plan.steps // 20)
            while True:
                finished = learner.steps >= plan.steps
                if record.is_due(learner.steps, 1 if finished else interval):
                    for name, value in record.validate(learner).items():
                        board.add_scalar(f"validation/{name}", value, learner.steps)
                on_progress(Progress(min(learner.steps, plan.steps), plan.steps, record.gap_closed))
                if finished:
                    return record.best_path
                for name, value in learner.learn().items():
                    board.add_scalar(f"train/{name}", value, learner.steps)
                learner.save_checkpoint()
                record.save()


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:100]
        raise ValueError(f"device must be one that torch can use here, such as cpu; got {device!r}: {reason}") from None
