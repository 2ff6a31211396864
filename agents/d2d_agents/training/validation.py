"""What policies and references reach on a run's validation cases."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from d2d_agents.training.plan import RunPlan
from d2d_baselines import local_search, optimal
from d2d_gym import Cell
from d2d_gym.support.arrays import Floats, Ints
from d2d_gym.support.episodes import run_episode

_WORK_LIMIT = 300_000  # enough to prove nearly every drop of the ids up to Dense
_KICKS_PER_PAIR = 4
_AT_ONCE = 100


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


def predicted(policy: Any, plan: RunPlan, wrappers: Sequence[Callable[[Any], Any]] = (), **interface: Any) -> Floats:
    """Return the objective of a deterministic `predict` on each validation case, in the env of its `env_settings`."""
    cases, keywords = plan.validation_cases, plan.env_keywords | getattr(policy, "env_settings", {}) | interface
    option, objectives = plan.keyword.removesuffix("s"), []
    if wrappers:
        env = gym.make(plan.env_id, **keywords)
        for wrapper in wrappers:
            env = wrapper(env)
        for case in cases:
            _, info = run_episode(env, _actor(policy, env.unwrapped), seed=0, options={option: case})
            objectives.append(info["objective"])
        return np.array(objectives)
    for batch in (cases[first : first + _AT_ONCE] for first in range(0, len(cases), _AT_ONCE)):
        envs = gym.make_vec(plan.env_id, len(batch), num_threads=1, **keywords)
        objectives.append(run_episode(envs, _actor(policy, envs), seed=0, options={option: batch}).info["objective"])
    return np.concatenate(objectives)


def _actor(policy: Any, env: Any) -> Callable[[Any], Any]:
    """Return a policy's `predict` for one episode, with its state and any masks. Rows may each be an observation."""
    takes_masks, state = "action_masks" in inspect.signature(policy.predict).parameters, None

    def act(observation: Any) -> Any:
        nonlocal state
        if np.ndim(observation) == 3:
            return np.reshape(act(np.concatenate(observation)), observation.shape[:2])
        masks = {"action_masks": env.action_masks()} if takes_masks else {}
        action, state = policy.predict(observation, state=state, deterministic=True, **masks)
        return action

    return act


def reference_lines(plan: RunPlan) -> dict[str, float]:
    """Return the mean objective of the id's baseline, and then of the optimum or the best hand-made scheduler.

    The hindsight bound and the proofs of link scheduling are left out: they would take longer than the training.
    """
    if not plan.task.slotted:
        best: dict[str, Any] = {"optimum": exact} if plan.config.cellular_ues else {"long_search": searched}
    else:
        name = "paced" if plan.dynamics.payload_bits else "priced" if plan.dynamics.charge_range else "predictive"
        best = {name: name}
    lines = {str(plan.task.baseline): plan.task.baseline} | best
    return {name: float(scheduled(policy, plan).mean()) for name, policy in lines.items()}
