"""The training loop."""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from d2d_agents.tensors import one_thread
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import recipe_for
from d2d_agents.training.record import OtherRunError, RunRecord, read_record
from d2d_baselines.toolkit import task_of
from d2d_gym.support.atomic import FilePath
from d2d_gym.support.locks import FolderInUseError, claimed
from d2d_gym.toolkit import CellSource, TraceSource

_STEPS_PER_VALIDATION = 20_000


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a run has come, with its latest validation.

    Attributes:
        steps: The env steps learned from so far.
        total_steps: Those at which the run ends.
        gap_closed: (objective − baseline's) / (optimum − baseline's), or None where no optimum is known.
        gain: (objective − baseline's) / abs(baseline's).
        baseline: The name of the id's baseline.
    """

    steps: int
    total_steps: int
    gap_closed: float | None
    gain: float | None
    baseline: str

    @property
    def over_auction(self) -> float | None:
        """The gain, if the baseline is the auction."""
        return self.gain if self.baseline == "auction" else None


def train(
    env_id: str,
    out: FilePath | None = None,
    *,
    recipe: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    validation_cells: int | None = None,
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | None = None,
    traces: TraceSource | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train an agent, go on with an interrupted run, or give a finished run more steps.

    Args:
        env_id: One of d2d-gym's ids.
        out: The run's folder, which no other run may use meanwhile. By default it is `runs/ENV-RECIPE-SEED`, with a
            checksum of the plan added if another run has that folder.
        recipe: The name of a way to train. By default the id chooses.
        steps: The env steps to learn from, in all. By default the recipe chooses.
        seed: Seeds the weights, and picks the run's own block of 2⁴⁰ env seeds.
        device: A torch device.
        validation_cells: How many drops or traces choose the best policy. By default the recipe chooses, and takes
            at most a fifth of a user's own.
        settings: Changes to the id, as `gym.make` takes them.
        cells: A user's drops or their file, for a one-shot id. The last ones validate.
        traces: A user's traces or their file, for a slotted id. The last ones validate.
        on_progress: Called with a `Progress` after every few seconds of training.

    Returns:
        The file of the policy that validated best, in the run's folder.
    """
    kind = recipe_for(env_id, recipe)
    steps = kind.default_steps(env_id) if steps is None else steps
    task = task_of(env_id, settings, cells, traces)
    plan = RunPlan.checked(task, kind.NAME, steps, seed, validation_cells, kind.VALIDATION_CASES)
    task.check_repeatable()
    _check_device(device)
    torch.manual_seed(plan.seed)
    with one_thread(), contextlib.closing(kind(plan, device)) as learner, contextlib.ExitStack() as held:
        if out is None:
            record = _default_record(plan, Path("runs", f"{env_id}-{recipe or kind.NAME}-{seed}"), held)
        else:
            record = _claimed_record(plan, Path(out), held)
        learner.restore(record.folder)
        record.begin(learner.steps, learner.references)
        board = held.enter_context(SummaryWriter(str(record.folder / "tensorboard"), purge_step=learner.steps + 1))
        interval = max(_STEPS_PER_VALIDATION, plan.steps // 20)
        while True:
            finished = learner.steps >= plan.steps
            if record.is_due(learner.steps, 1 if finished else interval):
                objective = float(learner.objectives().mean())
                for name, value in record.add(learner.steps, objective, learner.save_best, kind.KEEP_LAST).items():
                    board.add_scalar(f"validation/{name}", value, learner.steps)
            scores = record.latest.get("gap_closed"), record.latest.get(f"over_{record.baseline}")
            on_progress(Progress(min(learner.steps, plan.steps), plan.steps, *scores, record.baseline))
            if finished:
                return record.best_path
            for name, value in learner.learn().items():
                board.add_scalar(f"train/{name}", value, learner.steps)
            learner.save_checkpoint(record.folder)
            record.save()


def _claimed_record(plan: RunPlan, folder: Path, held: contextlib.ExitStack) -> RunRecord:
    """Lock the folder for as long as `held` is open, and leave the plan there at once."""
    RunRecord(plan, folder)  # so that a folder that is refused is never locked
    held.enter_context(claimed(folder))
    record = RunRecord(plan, folder)
    record.save()
    return record


def _default_record(plan: RunPlan, usual: Path, held: contextlib.ExitStack) -> RunRecord:
    """Take the usual folder, or if another run has that, one that is named after the plan."""
    spare = Path(f"{usual}-{zlib.crc32(json.dumps(plan.to_dict() | {'steps': 0}, sort_keys=True).encode()):08x}")
    if not spare.exists():
        try:
            return _claimed_record(plan, usual, held)
        except (FolderInUseError, OtherRunError):
            if _holds(usual, plan):
                raise
    return _claimed_record(plan, spare, held)


def _holds(folder: Path, plan: RunPlan) -> bool:
    """Tell whether a folder has this run, of whatever length."""
    path = folder / "run.json"
    return path.exists() and read_record(path)["plan"] | {"steps": plan.steps} == plan.to_dict()


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:100]
        raise ValueError(f"device must be one that torch can use here, such as cpu; got {device!r}: {reason}") from None
