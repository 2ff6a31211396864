"""What an id asks of a policy. Evaluation, reports and training all learn it from one `Task`."""

from collections.abc import Mapping
from typing import Any

from d2d_baselines.tasks.one_shot import OneShotTask
from d2d_baselines.tasks.registered import RegisteredTask
from d2d_baselines.tasks.slotted import SlottedTask
from d2d_baselines.tasks.task import Task
from d2d_gym import SLOT_ENV_IDS
from d2d_gym.toolkit import DYNAMICS_FIELDS, IDS, CellSource, TraceSource


def task_of(
    env_id: str,
    settings: Mapping[str, Any] | None = None,
    cells: CellSource | None = None,
    traces: TraceSource | None = None,
) -> Task:
    """Return the task of any registered id, with some settings changed, or on a user's own drops or traces."""
    changed = dict(settings or {})
    if env_id not in IDS:
        env_id = RegisteredTask.spec_of(env_id).id
    check_fit(env_id, changed, cells, traces)
    if env_id not in IDS:
        return RegisteredTask(env_id, changed)
    return SlottedTask(env_id, changed, traces) if IDS[env_id].slotted else OneShotTask(env_id, changed, cells)


def check_fit(env_id: str, settings: Mapping[str, Any], cells: object, traces: object) -> None:
    """Refuse an unknown id, and cells, traces or settings that belong to another kind of id."""
    if env_id not in IDS:
        RegisteredTask.spec_of(env_id)
        if cells is not None or traces is not None:
            raise ValueError(f"cells and traces go only with d2d-gym's own ids, not {env_id}. Give them as settings.")
    elif IDS[env_id].slotted:
        if cells is not None:
            raise ValueError(f"{env_id} plays slots, so it takes traces and no cells. See Trace.from_cells.")
    else:
        misplaced = "traces" if traces is not None else next((x for x in settings if x in DYNAMICS_FIELDS), None)
        if misplaced:
            raise ValueError(f"{misplaced} needs a slotted id, not {env_id}. Allowed: {', '.join(SLOT_ENV_IDS)}.")
