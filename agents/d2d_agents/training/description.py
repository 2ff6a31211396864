"""How a run's folder describes its plan: as JSON, as a command, and by a copy of a user's own drops or traces."""

import json
import shlex
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from d2d_agents.training.plan import RunPlan
from d2d_gym import ENV_IDS, SLOT_ENV_IDS, load_cells, load_traces, save_cells, save_traces
from d2d_gym.support import plugins, seeds
from d2d_gym.toolkit import IDS, digested


def described(plan: RunPlan, *, arrays_by_type: bool = False) -> dict[str, Any]:
    """Return the plan as it reads back from JSON, with a function by its name and a user's gains by a checksum.

    A name does not pin down the code of a user's objective or the settings of a user's id, so the code's fingerprint
    and the id's settings are added. `arrays_by_type` gives the form that releases up to 0.3.0 wrote, which did not tell
    one array from another.
    """
    return _as_json(plan, arrays_by_type) | {"cells": _checksum_of_gains(plan)}


def command(plan: RunPlan, folder: Path) -> str:
    """Return the command that repeats the run in this folder."""
    words = ["d2d-gym", "train", "--env", plan.env_id, "--recipe", plan.recipe]
    words += ["--steps", str(plan.steps), "--seed", str(plan.seed)]
    words += ["--validation-cells", str(plan.validation_cells)]
    if plan.own:
        words += [f"--{plan.keyword}", str(own_file(plan, folder))]
    for name, value in _as_json(plan)["settings"].items():
        words += ["--set", f"{name}={value}".replace(", ", ",")]
    return shlex.join(words)


def own_file(plan: RunPlan, folder: Path) -> Path:
    """Return where a run keeps a user's own cases."""
    return folder / f"{plan.keyword}.npz"


def keep_own(plan: RunPlan, folder: Path) -> None:
    """Copy a user's own cases to the file that `command` names."""
    path = own_file(plan, folder)
    if plan.own and not path.exists():
        (save_traces if plan.task.slotted else save_cells)(path, plan.own)


def has_kept_own(plan: RunPlan, folder: Path) -> bool:
    """Tell whether a folder holds the plan's cases. This test still works after `Config` has gained a field."""
    path = own_file(plan, folder)
    return path.exists() and tuple((load_traces if plan.task.slotted else load_cells)(path)) == plan.own


def _as_json(plan: RunPlan, arrays_by_type: bool = False) -> dict[str, Any]:
    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and not arrays_by_type:
            return value.tolist()
        return plugins.described(value)

    plain = {name: getattr(plan, name) for name in ("env_id", "recipe", "steps", "seed", "validation_cells")}
    plain["settings"] = plan.settings
    if plan.config and callable(plan.config.objective):
        plain["objective"] = plan.config.to_dict()["objective"]
    if plan.config and plan.env_id not in ENV_IDS + SLOT_ENV_IDS:
        plain["id_settings"] = IDS[plan.env_id].settings
    return dict(json.loads(json.dumps(plain, default=encoded)))


def _checksum_of_gains(plan: RunPlan) -> int | None:
    """Return a checksum of a user's path loss, cases or scenario, or None if the settings alone decide the gains."""
    if path_loss := plan.settings.get("path_loss"):
        distances_m = np.geomspace(1, 1000, 64).reshape(8, 8)
        return zlib.crc32(np.asarray(path_loss(distances_m), np.float32).tobytes())
    chosen = range(len(plan.own)) or seeds.VALIDATION[:1]
    gains = [array.tobytes() for seed in chosen for array in plan.task.gains(seed)]
    if not gains:
        return None
    return zlib.crc32(b"".join([json.dumps(digested(plan.config)).encode(), *gains]))
