"""The training loop."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from d2d_agents.agent import one_thread
from d2d_agents.training.cell_task import CellTask, own_cells
from d2d_agents.training.recipe import Plan, recipe_for
from d2d_agents.training.record import Record
from d2d_gym import Cell
from d2d_gym.support import checks, seeds
from d2d_gym.support.atomic import FilePath
from d2d_gym.toolkit import DRAWING_FIELDS, CellSource

_STEPS_PER_VALIDATION = 20_000


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a run has come, with its latest validation. A task with no optimum has no gap closed."""

    steps: int
    total_steps: int
    gap_closed: float | None
    over_auction: float | None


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
    cells: CellSource | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train into the folder `out`, or go on with the interrupted run there. Return the path of the best policy.

    By default the id chooses the `recipe`, and the recipe chooses `steps` and `validation_cells`. Of a user's own
    `cells`, the last validate: by default a fifth, if that is fewer.
    """
    kind = recipe_for(env_id, recipe)
    changed = kind.TASK.checked_settings(env_id, settings or {})
    own: tuple[Cell, ...] = ()
    cases, most_cases = kind.TASK.DEFAULT_CASES, 10_000
    if cells is not None:
        if not issubclass(kind.TASK, CellTask):
            raise ValueError(f"cells go only with an id of one cell an episode, not with {env_id}")
        own = own_cells(env_id, cells, changed)
        if len(own) < 2:
            raise ValueError("cells must hold at least two cells: one to learn from and one to validate on")
        changed = {name: value for name, value in changed.items() if name not in DRAWING_FIELDS}
        cases, most_cases = min(cases, max(1, len(own) // 5)), min(most_cases, len(own) - 1)
    plan = Plan(
        env_id,
        kind.NAME,
        kind.DEFAULT_STEPS if steps is None else checks.integer("steps", steps, 1, 10**11),
        checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED),
        changed,
        checks.integer("validation_cells", cases if validation_cells is None else validation_cells, 1, most_cases),
        own,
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
                scores = record.latest.get("gap_closed"), record.latest.get("over_auction")
                on_progress(Progress(min(learner.steps, plan.steps), plan.steps, *scores))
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
