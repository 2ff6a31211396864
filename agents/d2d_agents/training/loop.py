"""The training loop."""

import contextlib
import dataclasses
import json
import math
import zlib
from collections.abc import Callable
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

from d2d_agents.tensors import one_thread
from d2d_agents.training.description import described
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.recipe import Recipe
from d2d_agents.training.record import OtherRunError, RunRecord, read_record
from d2d_gym.support.locks import FolderInUseError, claimed

_STEPS_PER_VALIDATION = 20_000  # at least, so that validation takes a small share of the time
_MOST_VALIDATIONS = 20  # of a long run


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a run has come, with its latest validation.

    Attributes:
        steps: The env steps learned from so far.
        total_steps: The env steps at which the run ends.
        gap_closed: (objective − baseline) / (optimum − baseline) on the validation cases, or None where no optimum is
            known.
        gain: (objective − baseline) / abs(baseline) on the validation cases, or None for an objective over the episode.
        baseline: The name of the id's baseline.
        objective: The policy's mean objective on the validation cases.
    """

    steps: int
    total_steps: int
    gap_closed: float | None
    gain: float | None
    baseline: str
    objective: float = math.nan

    @property
    def over_auction(self) -> float | None:
        """The gain, if the baseline is the auction."""
        return self.gain if self.baseline == "auction" else None


def run(
    kind: type[Recipe],
    plan: RunPlan,
    device: str,
    out: Path | None,
    usual: Path,
    on_progress: Callable[[Progress], None],
) -> Path:
    """Train in the folder `out`, or else in the `usual` folder or a spare one. Return the best policy's file."""
    plan.task.check_repeatable()
    _check_device(device)
    torch.manual_seed(plan.seed)
    with one_thread(), contextlib.closing(kind(plan, device)) as learner, contextlib.ExitStack() as held:
        record = _claimed_record(plan, out, held) if out else _default_record(plan, usual, held)
        learner.restore(record.folder)
        record.begin(learner.steps, learner.references)
        log = held.enter_context(SummaryWriter(str(record.folder / "tensorboard"), purge_step=learner.steps + 1))
        interval = max(_STEPS_PER_VALIDATION, plan.steps // _MOST_VALIDATIONS)
        while True:
            finished = learner.steps >= plan.steps
            if record.is_due(learner.steps, 1 if finished else interval):
                objective = float(learner.objectives().mean())
                for name, value in record.add(learner.steps, objective, learner.save_best, kind.KEEP_LAST).items():
                    log.add_scalar(f"validation/{name}", value, learner.steps)
            point, baseline = record.latest, record.baseline
            progress = Progress(
                steps=min(learner.steps, plan.steps),
                total_steps=plan.steps,
                gap_closed=point.get("gap_closed"),
                gain=point.get(f"over_{baseline}"),
                baseline=baseline,
                objective=point["objective"],
            )
            on_progress(progress)
            if finished:
                return record.best_path
            for name, value in learner.learn().items():
                log.add_scalar(f"train/{name}", value, learner.steps)
            learner.save_checkpoint(record.folder)
            record.save()


def _claimed_record(plan: RunPlan, folder: Path, held: contextlib.ExitStack) -> RunRecord:
    """Lock the folder for as long as `held` is open, and write the plan to its `run.json` at once."""
    RunRecord(plan, folder)  # so that a folder that is refused is never locked
    held.enter_context(claimed(folder))
    record = RunRecord(plan, folder)
    record.save()
    return record


def _default_record(plan: RunPlan, usual: Path, held: contextlib.ExitStack) -> RunRecord:
    """Take the usual folder, or if another run has it, the spare folder."""
    if not (spare := _spare(plan, usual)).exists():
        try:
            return _claimed_record(plan, usual, held)
        except (FolderInUseError, OtherRunError):
            if _holds(usual, plan):
                raise
    return _claimed_record(plan, spare, held)


def _spare(plan: RunPlan, usual: Path) -> Path:
    """Return the folder that is named after a checksum of the plan. Its form is fixed, so that older runs are found."""
    text = json.dumps(described(plan, arrays_by_type=True) | {"steps": 0}, sort_keys=True)
    return Path(f"{usual}-{zlib.crc32(text.encode()):08x}")


def has_begun(plan: RunPlan, out: Path | None, usual: Path) -> bool:
    """Tell whether `run` would find this plan's work in its folder."""
    return any(_holds(folder, plan) for folder in ([out] if out else [usual, _spare(plan, usual)]))


def _holds(folder: Path, plan: RunPlan) -> bool:
    """Tell whether a folder has this run, of whatever length."""
    path = folder / "run.json"
    if not path.exists():
        return False
    stored = read_record(path)["plan"] | {"steps": plan.steps}
    return stored in (described(plan), described(plan, arrays_by_type=True))


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:100]
        raise ValueError(f"device must be one that torch can use here, such as cpu; got {device!r}: {reason}") from None
