"""`run.json`: a run's plan, the time spent, its reference lines and its learning curve."""

import json
import time
from pathlib import Path
from typing import Any

from d2d_agents.training.recipe import CELLS_FILE, Plan, Recipe, Task
from d2d_gym import save_cells
from d2d_gym.support.archive import checked_header
from d2d_gym.support.atomic import write_text

FORMAT, VERSION = "d2d-gym run", 2


def read_record(path: Path) -> dict[str, Any]:
    """Return the record of any version in the form of the latest."""
    data = checked_header(path.read_text("utf-8"), FORMAT, VERSION, path)
    if data["version"] == 1:
        data |= {"version": 2, "references": {name: data.pop(name) for name in ("auction", "optimum")}}
        for point in [*data["curve"], *([data["best"]] if "best" in data else [])]:
            point["objective"] = point.pop("total_utility")
    return data


class Record:
    """Validates a learner on its task, and keeps the results and the best policy."""

    def __init__(self, plan: Plan, task: Task, folder: Path) -> None:
        self._plan, self._task, self._path = plan, task, folder / "run.json"
        wanted = plan.to_dict()
        self._data: dict[str, Any] = {"format": FORMAT, "version": VERSION, "plan": wanted, "seconds": 0.0, "curve": []}
        if self._path.exists():
            self._data = read_record(self._path)
            for name, value in wanted.items():
                if (other := self._data["plan"].get(name)) != value:
                    change = "other cells or path loss" if name == "cells" else f"{name}={other!r}, not {value!r}"
                    raise ValueError(f"{folder} holds a run with {change}. Choose another folder.")
        elif any(folder.glob("checkpoint.*")) or any(folder.glob("best.*")):
            raise ValueError(f"{folder} holds weights but no run.json. Choose another folder.")
        elif plan.cells and (folder / CELLS_FILE).exists():
            raise ValueError(
                f"{folder} holds a {CELLS_FILE}, where the run would keep its cells. Choose another folder."
            )
        self._started = time.perf_counter() - self._data["seconds"]

    @property
    def best_path(self) -> Path:
        """The file of the best policy so far."""
        return self._path.with_name(self._data["best"]["file"])

    @property
    def latest(self) -> dict[str, float]:
        """The last point of the learning curve."""
        return dict(self._data["curve"][-1])

    def begin(self, steps: int) -> None:
        """Work out the references, or forget the points beyond the checkpoint."""
        if "references" not in self._data:
            self._data["references"] = self._task.references()
        self._data["curve"] = [point for point in self._data["curve"] if point["steps"] <= steps]
        self.save()
        if self._plan.cells and not (copy := self._path.with_name(CELLS_FILE)).exists():
            save_cells(copy, self._plan.cells)

    def is_due(self, steps: int, interval: int) -> bool:
        """Tell whether a multiple of `interval` has been passed since the last validation."""
        return not self._data["curve"] or steps // interval > self._data["curve"][-1]["steps"] // interval

    def validate(self, learner: Recipe) -> dict[str, float]:
        """Score the learner against the auction, and keep it if it is the best so far."""
        data = self._data
        auction, ceiling = data["references"]["auction"], data["references"][self._task.CEILING or "auction"]
        objective = float(learner.objectives(self._task.cases).mean())
        scores = {"objective": objective}
        if auction:
            scores["over_auction"] = (objective - auction) / abs(auction)
        if ceiling > auction:
            scores["gap_closed"] = (objective - auction) / (ceiling - auction)
        point = {"steps": learner.steps, "seconds": round(time.perf_counter() - self._started, 1), **scores}
        data["curve"].append(point)
        if "best" not in data or objective > data["best"]["objective"] or self._task.KEEP_LAST:
            plan = self._plan
            info = {"command": plan.command(self._path.parent), "env_id": plan.env_id, "seed": plan.seed}
            path = learner.save_best(info | {"steps": learner.steps, "seconds": point["seconds"]})
            data["best"] = point | {"file": path.name}
        self.save()
        return scores

    def save(self) -> None:
        """Write the record."""
        self._data["seconds"] = round(time.perf_counter() - self._started, 1)
        write_text(self._path, json.dumps(self._data, indent=1) + "\n")
