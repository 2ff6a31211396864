"""`run.json`: a run's plan, the time spent, its reference lines and its learning curve."""

import dataclasses
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from d2d_agents.training import description
from d2d_agents.training.plan import RunPlan
from d2d_gym.support.archive import checked_header
from d2d_gym.support.disk import write_text
from d2d_gym.toolkit import entry_of, is_stored_objective

FORMAT = "d2d-gym run"
VERSION = 3
_WEIGHT_FILES = ("best.safetensors", "best.zip", "checkpoint.safetensors", "checkpoint.zip")
_ADVICE = "Choose another folder."
_CEILINGS = ("optimum", "long_search", "teacher")  # the references that close all of the gap above the baseline

# A function that writes the policy to a folder, with the facts of its training, and returns the policy's file.
Keep = Callable[[Path, dict[str, Any]], Path]


class OtherRunError(ValueError):
    """A folder holds the work of another plan."""


def read_record(path: Path) -> dict[str, Any]:
    """Return a run's record, of any version, in the latest form. Its first reference is the baseline."""
    data = checked_header(path.read_text("utf-8"), FORMAT, VERSION, path)
    if data["version"] == 1:
        data["references"] = {name: data.pop(name) for name in ("auction", "optimum")}
        for point in [*data["curve"], *([data["best"]] if "best" in data else [])]:
            point["objective"] = point.pop("total_utility")
    if data["version"] < 3 and data["plan"]["recipe"] == "ppo":
        data["plan"]["recipe"] = "central_ppo" if entry_of(data["plan"]["env_id"]).slotted else "equivariant_ppo"
    return {"earlier_steps": []} | data | {"version": VERSION}


class RunRecord:
    """Keeps a run's validation results and its best policy. It refuses a folder with another run."""

    def __init__(self, plan: RunPlan, folder: Path) -> None:
        self.folder = folder
        self._plan = plan
        self._path = folder / "run.json"
        self._data: dict[str, Any]
        if self._path.exists():
            self._data = read_record(self._path)
            self._check_same_plan()
            self._extend()
        elif any((folder / name).exists() for name in _WEIGHT_FILES):
            raise OtherRunError(f"{folder} holds weights but no run.json. {_ADVICE}")
        elif plan.own and (path := description.own_file(plan, folder)).exists():
            raise OtherRunError(f"The run would write over {path}. {_ADVICE}")
        else:
            self._data = {
                "format": FORMAT,
                "version": VERSION,
                "plan": description.described(plan),
                "earlier_steps": [],
                "seconds": 0.0,
                "curve": [],
            }
        self._started = time.perf_counter() - self._data["seconds"]

    def _check_same_plan(self) -> None:
        """Refuse a folder whose run differs from the plan in anything but its length."""
        stored, folder = self._data["plan"], self.folder
        wanted = description.described(self._plan)
        as_once_written = description.described(self._plan, arrays_by_type=True)
        for name, value in wanted.items():
            if name in ("steps", "cells") or stored.get(name) in (value, as_once_written[name]):
                continue
            if name == "objective" and is_stored_objective(self._plan.config, stored.get(name)):
                continue  # an earlier release took the fingerprint in another way
            if name == "objective":
                raise OtherRunError(f"{folder} holds a run whose objective had other code or values. {_ADVICE}")
            raise OtherRunError(f"{folder} holds a run with {name}={stored.get(name)!r}, not {value!r}. {_ADVICE}")
        if stored.get("cells") != wanted["cells"] and not description.has_kept_own(self._plan, folder):
            raise OtherRunError(f"{folder} holds a run with other cells, path loss or scenario. {_ADVICE}")

    def _extend(self) -> None:
        """Let a finished run go on to more steps."""
        data, steps = self._data, self._plan.steps
        if (earlier := data["plan"]["steps"]) == steps:
            return
        if steps < earlier or not data["curve"] or self.latest["steps"] < earlier:
            raise OtherRunError(
                f"{self.folder} holds a run with steps={earlier}, not {steps}. Choose another folder, or give that run "
                "more steps once it has finished."
            )
        data["earlier_steps"].append(earlier)
        data["plan"]["steps"] = steps

    @property
    def best_path(self) -> Path:
        """The file of the best policy so far."""
        return self._path.with_name(self._data["best"]["file"])

    @property
    def baseline(self) -> str:
        """The name of the reference that gains are measured from."""
        return str(next(iter(self._data["references"])))

    @property
    def latest(self) -> dict[str, float]:
        """The last point of the learning curve."""
        return dict(self._data["curve"][-1])

    @property
    def validated_steps(self) -> list[int]:
        """The steps of all points of the learning curve."""
        return [point["steps"] for point in self._data["curve"]]

    def begin(self, steps: int, references: Callable[[], dict[str, float]]) -> None:
        """Start or resume the run at `steps`: forget any later points, and score the `references` if it has none."""
        self._data["curve"] = [point for point in self._data["curve"] if point["steps"] <= steps]
        if "references" not in self._data:
            self._data["references"] = references()
        self.save()
        description.keep_own(self._plan, self.folder)

    def is_due(self, steps: int, interval: int) -> bool:
        """Tell whether a multiple of `interval` has been passed since the last validation."""
        return not self._data["curve"] or steps // interval > self.latest["steps"] // interval

    def add(self, steps: int, objective: float, keep: Keep | None = None, always: bool = False) -> dict[str, float]:
        """Add a point to the curve and return its scores.

        `keep` is called to write the policy if the point is the best so far, or if `always` is set.
        """
        data, plan, lines = self._data, self._plan, self._data["references"]
        low = lines[self.baseline]
        high = next((lines[name] for name in _CEILINGS if name in lines), low)
        scores = {"objective": objective}
        if low and getattr(plan.task.dynamics, "objective_over", "") != "episode":  # shares of logs mean nothing
            scores[f"over_{self.baseline}"] = (objective - low) / abs(low)
        if high > low:
            scores["gap_closed"] = (objective - low) / (high - low)
        point = {"steps": steps, "seconds": round(time.perf_counter() - self._started, 1), **scores}
        data["curve"].append(point)
        if keep and (always or "best" not in data or objective > data["best"]["objective"]):
            stages = [dataclasses.replace(plan, steps=count) for count in (*data["earlier_steps"], plan.steps)]
            command = " && ".join(description.command(stage, self.folder) for stage in stages)
            info = {"command": command, "env_id": plan.env_id, "seed": plan.seed, "steps": steps}
            data["best"] = point | {"file": keep(self.folder, info | {"seconds": point["seconds"]}).name}
        self.save()
        return scores

    def save(self) -> None:
        """Write the record."""
        self._data["seconds"] = round(time.perf_counter() - self._started, 1)
        write_text(self._path, json.dumps(self._data, indent=1) + "\n")
