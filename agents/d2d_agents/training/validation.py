"""What policies and references reach on a run's validation cases."""

from typing import Any

from d2d_agents.training.plan import RunPlan
from d2d_baselines import local_search, optimal
from d2d_baselines.toolkit import Entry, EnvPlayer, player_of, why_no_proof
from d2d_gym import Cell
from d2d_gym.support.arrays import Floats, Ints

_WORK_LIMIT = 300_000  # enough to prove nearly every drop of the ids up to Dense
_KICKS_PER_PAIR = 4


def exact(cell: Cell) -> Ints:
    """Return the exact solver's assignment, within a limit of work."""
    return optimal(cell, work_limit=_WORK_LIMIT).assignment


def searched(cell: Cell) -> Ints:
    """Return a nearly optimal assignment, for a fraction of the exact solver's work."""
    config = cell.config
    return local_search(cell, kicks=_KICKS_PER_PAIR * config.num_pairs // min(2, config.num_levels))


def scheduled(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective on each validation case of a function of the drop or the view, or a reference's name."""
    return plan.task.objectives(policy, plan.validation_cases)


def predicted(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective of an agent's or a model's deterministic `predict` on each validation case."""
    entry = Entry(policy, **getattr(policy, "env_settings", {}))  # a model's follow from its spaces
    return EnvPlayer(policy, plan.task, entry).objectives(plan.task, plan.validation_cases)


def reference_lines(plan: RunPlan) -> dict[str, float]:
    """Return the mean objective of the id's baseline, and then of the optimum or the best hand-made scheduler.

    The hindsight bound and the proofs of link scheduling are left out: they would take longer than the training. A
    user's id has only its baseline, or else random actions.
    """
    if not plan.task.config:
        name = plan.task.baseline or "random"
        player = player_of(plan.task.reference(name), plan.task, Entry(name))
        return {name: float(player.objectives(plan.task, plan.validation_cases).mean())}
    if not plan.task.slotted:
        provable = plan.config.cellular_ues and not why_no_proof(plan.config)
        best: dict[str, Any] = {"optimum": exact} if provable else {"long_search": searched}
    elif plan.dynamics.objective_over == "episode":
        best = {"local_search": "local_search"}
    else:
        name = "paced" if plan.dynamics.payload_bits else "priced" if plan.dynamics.charge_range else "predictive"
        best = {name: name}
    lines = {str(plan.task.baseline): plan.task.baseline} | best
    return {name: float(scheduled(policy, plan).mean()) for name, policy in lines.items()}
