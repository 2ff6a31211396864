"""What solvers, references and learned policies reach on a run's validation cases."""

from typing import Any

from d2d_agents.training.plan import RunPlan, scheduled
from d2d_baselines import local_search, optimal
from d2d_baselines.toolkit import Entry, EnvPlayer, player_of, why_no_proof
from d2d_gym import Cell
from d2d_gym.support.arrays import Floats, Ints

_WORK_LIMIT = 300_000  # enough to prove nearly every drop of the ids up to Dense
_KICKS_PER_PAIR = 4  # perturbations of the long local search, or half as many with power levels


def exact(cell: Cell) -> Ints:
    """Return the exact solver's assignment, within a limit of work."""
    return optimal(cell, work_limit=_WORK_LIMIT).assignment


def searched(cell: Cell) -> Ints:
    """Return a nearly optimal assignment, for a fraction of the exact solver's work."""
    config = cell.config
    return local_search(cell, kicks=_KICKS_PER_PAIR * config.num_pairs // min(2, config.num_levels))


def predicted(policy: Any, plan: RunPlan) -> Floats:
    """Return the objective of an agent's or a model's deterministic `predict` on each validation case."""
    entry = Entry(policy, **getattr(policy, "env_settings", {}))  # an SB3 model's env follows from its spaces
    return EnvPlayer(policy, plan.task, entry).objectives(plan.task, plan.validation_cases)


def reference_lines(plan: RunPlan) -> dict[str, float]:
    """Return the mean objective of the id's baseline, and then of the optimum or the best hand-made scheduler.

    The hindsight bound and the proofs of link scheduling are left out: they would take longer than the training. An id
    that a user registered with Gymnasium has only its baseline, or else random actions.
    """
    if not plan.task.config:
        name = plan.task.baseline or "random"
        player = player_of(plan.task.reference(name), plan.task, Entry(name))
        return {name: float(player.objectives(plan.task, plan.validation_cases).mean())}
    lines = {str(plan.task.baseline): plan.task.baseline} | _strongest_reference(plan)
    return {name: float(scheduled(policy, plan).mean()) for name, policy in lines.items()}


def _strongest_reference(plan: RunPlan) -> dict[str, Any]:
    """Return the name of the upper line of a learning curve, with its function or the name of its reference."""
    if not plan.task.slotted:
        provable = plan.config.cellular_ues and not why_no_proof(plan.config)
        return {"optimum": exact} if provable else {"long_search": searched}
    if plan.dynamics.objective_over == "episode":
        name = "local_search"
    elif any(feature.pays for feature in plan.task.features):
        name = "paced"
    elif plan.dynamics.charge_range:
        name = "priced"
    else:
        name = "predictive"
    return {name: name}
