"""What the package above this one may use of it, beside its public names, and our agents as players. Not public."""

import functools
import re
from typing import Any

from d2d_agents.decentralised.agent import DecentralisedAgent
from d2d_agents.one_shot.agent import MAX_SAMPLES, Agent
from d2d_agents.sb3.models import model_player
from d2d_agents.slots.guided.base import GuidedAgent
from d2d_agents.storage import StoredAgent, fingerprint, shipped
from d2d_agents.training.loop import Progress
from d2d_agents.training.own_loop import OwnLoopCurve, task_with
from d2d_agents.training.plan import RunPlan
from d2d_agents.training.record import read_record
from d2d_baselines.toolkit import (
    Entry,
    EnvPlayer,
    Player,
    RegisteredTask,
    Task,
    asks_for_env,
    player_of,
    require_input,
    task_of,
    with_env_settings,
)
from d2d_gym.support import checks
from d2d_gym.toolkit import IDS

__all__ = ["OwnLoopCurve", "Progress", "RunPlan", "agent_player", "model_player", "read_record", "shipped", "task_with"]


def agent_player(agent: StoredAgent, task: Task, entry: Entry) -> Player:
    """Return the player of any agent that `load` returns."""
    task.require_support("This agent", agent.SUPPORTS)
    player = _one_shot(agent, task, entry) if isinstance(agent, Agent) else _slotted(agent, task, entry)
    player.identity, player.ours = fingerprint(agent).hex(), True
    if task.radio and _never_saw(agent, task.radio.function):
        player.doubts = ["These rows were trained for another objective"]
    if task.radio and isinstance(agent, DecentralisedAgent) and player.observation == "local_signals":
        probes = agent.dynamics.probes
        if probes != task.radio.dynamics.probes:
            player.doubts = [*player.doubts, f"These rows play with other probes than the {probes} of their training"]
    return player


def _never_saw(agent: StoredAgent, function: Any) -> bool:
    """Tell whether an agent was trained on its id's own objective, and the task's objective `function` differs."""
    env_id, command = (str(agent.info.get(key)) for key in ("env_id", "command"))
    return env_id in IDS and not re.search("--set '?objective[.=]", command) and task_of(env_id).function != function


def _one_shot(agent: Agent, task: Task, entry: Entry) -> Player:
    options: dict[str, Any] = {"fast": True} if entry.fast else {}
    if entry.samples is not None:
        options["samples"] = checks.integer("samples", entry.samples, 1, MAX_SAMPLES)
    if not asks_for_env(entry):
        return player_of(functools.partial(agent.assign, **options), task, Entry(agent, takes="cell"))
    if options or task.slotted:
        raise ValueError("This agent takes no action_mode, observation or wrappers with samples or fast, or in slots")
    entry = with_env_settings(entry, agent.env_settings)
    checks.choice("An agent's action_mode", entry.action_mode, ("auction", "sequential"))
    checks.choice("An agent's observation", entry.observation, ("full",))
    return EnvPlayer(agent, task, entry)


def _slotted(agent: StoredAgent, task: Task, entry: Entry) -> Player:
    require_input(task, "view", "It is made for slots")
    if isinstance(agent, GuidedAgent) and not asks_for_env(entry):
        return task.player(agent.schedule)
    agent = agent.for_env(task.env())  # observations do not show the settings
    if isinstance(task, RegisteredTask) and not asks_for_env(entry):
        return task.observer(lambda observation: agent.predict(observation)[0], agent.env_settings, by_row=agent.BY_ROW)
    return EnvPlayer(agent, task, with_env_settings(entry, agent.env_settings), by_row=agent.BY_ROW)
