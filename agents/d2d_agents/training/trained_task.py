"""Finds out from a training env which task a learner trains on, so that the same task is validated."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from d2d_agents.training.own_loop import OWN_GAINS, task_with
from d2d_baselines.toolkit import Task, changes_to, layers_of, same_setting, task_inside, task_of
from d2d_gym.toolkit import DRAWING_FIELDS, IDS

_IN_OWN_GAINS = (*DRAWING_FIELDS, "num_slots", "charge_range")  # what a user's drops or traces decide by themselves


def trained_task(env: Any, env_id: str, given: dict[str, Any]) -> Task:
    """Return the task that an env plays, with the `given` settings on top. `env_id` is the id that the user named."""
    named = task_with(env_id, given)
    spec = env.unwrapped.spec
    inside = task_inside(env)
    made_as = spec.id if spec else named.env_id
    if named.config and inside and made_as not in IDS:  # the user named a d2d-gym id, but trains in wrappers
        made_as = env_id if inside.slotted == named.slotted else inside.env_id
    elif not named.config and (made_as in IDS or not spec):  # a user's id, with its wrappers put on by hand
        if inside and (other := changes_to(task_inside(named.env()) or inside, inside)):
            warn(f"{env_id} is validated, from which the training env differs in {', '.join(other)}. Give them too.")
        return named
    if made_as != named.env_id:
        warn(f"The learner trains on {made_as}, so that is validated, and not {env_id}.")
    keywords = spec.kwargs if spec else {}
    if made_as not in IDS:
        return task_of(made_as, _changed_keywords(env, made_as, keywords) | given)
    given = {name: keywords[name] for name in OWN_GAINS if keywords.get(name) is not None} | given
    task = task_with(made_as, given)
    decided = {name.partition(".")[0] for name in given} | set(_IN_OWN_GAINS if task.own else ())
    changed = {name: value for name, value in changes_to(task, inside).items() if name not in decided}
    return task_with(made_as, changed | given)


def warn(message: str) -> None:
    """Warn in the name of the callback."""
    warnings.warn(f"ValidationCallback: {message}", RuntimeWarning, stacklevel=2)


def _changed_keywords(env: Any, env_id: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of `gym.make` in which an env differs from the registration of a user's id."""
    usual = gym.spec(env_id)
    changed = {name: value for name, value in keywords.items() if not same_setting(value, usual.kwargs.get(name))}
    changed.pop("render_mode", None)
    limits = {layer._max_episode_steps for layer in layers_of(env, gym.wrappers.TimeLimit)}
    if limits - {usual.max_episode_steps}:
        changed["max_episode_steps"] = min(limits)
    return changed
