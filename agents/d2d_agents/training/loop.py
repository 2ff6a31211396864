"""The training loop."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from d2d_agents.agent import one_thread
from d2d_agents.training.imitation import Imitation
from d2d_agents.training.ppo import NetworkPPO, StockPPO
from d2d_agents.training.recipe import Plan, Recipe
from d2d_agents.training.teacher import WORK_LIMIT
from d2d_baselines import auction, optimal
from d2d_gym import Cell, solve
from d2d_gym.support import checks, seeds
from d2d_gym.support.archive import checked_header
from d2d_gym.support.atomic import FilePath, write_text
from d2d_gym.toolkit import config_of

RECIPES: dict[str, type[Recipe]] = {"imitation": Imitation, "ppo": NetworkPPO, "mlp": StockPPO}
FORMAT, VERSION = "d2d-gym run", 1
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
    recipe: str = "imitation",
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    validation_cells: int = 200,
    settings: Mapping[str, Any] | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train into the folder `out`, or go on with the interrupted run there. Return the path of the best policy."""
    kind = RECIPES[checks.choice("recipe", recipe, RECIPES)]
    changed = config_of(env_id, **settings or {}).to_dict()
    if "path_loss" in (settings or ()):
        raise ValueError(
            "path_loss cannot be stored with a run. Train with SB3 on D2DVecEnv(..., path_loss=...) instead."
        )
    plan = Plan(
        env_id,
        recipe,
        kind.DEFAULT_STEPS if steps is None else checks.integer("steps", steps, 1, 10**11),
        checks.integer("seed", seed, 0, seeds.MAX_RUN_SEED),
        {name: changed[name] for name in settings or ()},
    )
    checks.integer("validation_cells", validation_cells, 1, 10_000)
    _check_device(device)
    folder = Path(out)
    record = _Record(plan, folder, validation_cells)
    torch.manual_seed(plan.seed)
    with one_thread(), contextlib.closing(kind(plan, folder, device)) as learner:
        record.begin(learner)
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


class _Record:
    """The validation cells, and `run.json`: the plan, the time spent and the learning curve."""

    def __init__(self, plan: Plan, folder: Path, validation_cells: int) -> None:
        self._plan, self._path = plan, folder / "run.json"
        self._cells = [Cell.sample(plan.config, seed) for seed in seeds.VALIDATION[:validation_cells]]
        wanted = dataclasses.asdict(plan) | {"validation_cells": validation_cells}
        self._data: dict[str, Any] = {"format": FORMAT, "version": VERSION, "plan": wanted, "seconds": 0.0, "curve": []}
        if self._path.exists():
            self._data = checked_header(self._path.read_text("utf-8"), FORMAT, VERSION, self._path)
            for name, value in wanted.items():
                if (other := self._data["plan"][name]) != value:
                    raise ValueError(
                        f"{folder} holds a run with {name}={other!r}, not {value!r}. Choose another folder."
                    )
        elif any(folder.glob("checkpoint.*")) or any(folder.glob("best.*")):
            raise ValueError(f"{folder} holds weights but no run.json. Choose another folder.")
        self._started = time.perf_counter() - self._data["seconds"]

    @property
    def best_path(self) -> Path:
        return self._path.with_name(self._data["best"]["file"])

    @property
    def gap_closed(self) -> float | None:
        gap_closed: float | None = self._data["curve"][-1].get("gap_closed")
        return gap_closed

    def begin(self, learner: Recipe) -> None:
        if "auction" not in self._data:
            auctions = [solve(cell, auction(cell)).total_utility for cell in self._cells]
            optima = [optimal(cell, work_limit=WORK_LIMIT).total_utility for cell in self._cells]
            self._data |= {"auction": float(np.mean(auctions)), "optimum": float(np.mean(optima))}
        self._data["curve"] = [point for point in self._data["curve"] if point["steps"] <= learner.steps]
        self.save()

    def is_due(self, steps: int, interval: int) -> bool:
        return not self._data["curve"] or steps // interval > self._data["curve"][-1]["steps"] // interval

    def validate(self, learner: Recipe) -> dict[str, float]:
        """Score the learner against the auction, and keep it if it is the best so far."""
        data = self._data
        utility = float(learner.utilities(self._cells).mean())
        scores = {"total_utility": utility, "over_auction": utility / data["auction"] - 1}
        if data["optimum"] > data["auction"]:
            scores["gap_closed"] = (utility - data["auction"]) / (data["optimum"] - data["auction"])
        point = {"steps": learner.steps, "seconds": round(time.perf_counter() - self._started, 1), **scores}
        data["curve"].append(point)
        if "best" not in data or utility > data["best"]["total_utility"]:
            info = {"command": self._plan.command(), "env_id": self._plan.env_id, "seed": self._plan.seed}
            path = learner.save_best(info | {"steps": learner.steps, "seconds": point["seconds"]})
            data["best"] = point | {"file": path.name}
        self.save()
        return scores

    def save(self) -> None:
        self._data["seconds"] = round(time.perf_counter() - self._started, 1)
        write_text(self._path, json.dumps(self._data, indent=1) + "\n")
