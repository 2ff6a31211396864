"""What the agents that guide the search share: a slot's view from its observation, and the rounds they learn in."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

from d2d_agents.slots.agent import Module, SlotAgent
from d2d_agents.training.plan import RunPlan, scheduled
from d2d_agents.training.recipe import SLOT_BY_SLOT, RoundRecipe
from d2d_gym import Cell, Config, D2DSlotsVectorEnv, Dynamics, SlotView
from d2d_gym.support import checks, seeds
from d2d_gym.support.arrays import Array, Floats, Ints
from d2d_gym.toolkit import BLOCKS, GAIN_UNIT_DB

_FIELDS = (
    *BLOCKS,
    *(f"mean_{name}" for name in BLOCKS),
    "assignment",
    "next_pair",
    "last_channel",
    "pace",
    "slots_left",
)
_ADVICE = "Use agent.for_env(env), which takes the env's settings."


def rows_of(observation: Any) -> tuple[list[dict[str, Floats]], bool]:
    """Return a list of the single observations in a batch, and whether `observation` was itself a single one."""
    if not isinstance(observation, Mapping) or not observation.keys() >= set(_FIELDS):
        given = "an observation of another env" if isinstance(observation, Mapping) else "a flat observation"
        raise ValueError(f"This agent needs an id of slots with observation='csi', action_mode='joint'; got {given}")
    for field, setting in ("payload_left", "payload_bits"), ("episode_rate", "objective_over"):
        if field in observation:
            raise ValueError(f"This agent's predict would ignore {setting}. Use agent.schedule(env.unwrapped.view).")
    fields = {name: checks.real_array(name, observation[name]) for name in _FIELDS}
    if fields["pace"].ndim == 1:
        return [fields], True
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)], False


def view_of(row: Mapping[str, Floats], config: Config, dynamics: Dynamics) -> SlotView:
    """Return the view of one "csi" observation. It shows K and D; all other settings have to be given."""
    channels, pairs = row["last_channel"].shape
    if row["next_pair"].any():
        raise ValueError("This agent makes a whole slot's choices, so it needs action_mode='joint', not 'sequential'")
    if (levels := len(row["assignment"]) // channels) != config.num_levels:
        raise ValueError(f"This agent is set for power_caps_w={config.power_caps_w}, not {levels - 1} caps. {_ADVICE}")
    left = row["slots_left"].item() * dynamics.num_slots
    if abs(left - round(left)) > 1e-6 * dynamics.num_slots:
        raise ValueError(f"This agent is set for num_slots={dynamics.num_slots}, and the episode is not. {_ADVICE}")
    slot, pace = dynamics.num_slots - round(left), checks.amounts("pace", row["pace"], pairs)
    charge = np.divide(round(left) * pace, 1 - pace, out=np.full(pairs, np.inf), where=pace < 1)
    last_channel = np.where(row["last_channel"].any(0), row["last_channel"].argmax(0), -1)
    cell, means = (_cell_of(row, prefix, config) for prefix in ("", "mean_"))
    return SlotView(
        cell=cell,
        means=means,
        age=min(slot, dynamics.report_delay),
        charge=charge,
        last_channel=last_channel,
        slot=slot,
        slots_left=round(left),
        dynamics=dynamics,
    )


def _cell_of(row: Mapping[str, Floats], prefix: str, config: Config) -> Cell:
    unit = config.noise_w / config.circuit_power_w
    gains: dict[str, Any] = {name: unit * 10 ** (row[prefix + name] * (GAIN_UNIT_DB / 10)) for name in BLOCKS}
    return Cell.from_gains(**gains, config=config)


class GuidedAgent(SlotAgent[Module]):
    """A learned `network` that sets the search's objective in each slot. It keeps no state between slots."""

    OBSERVATION = "csi"

    @abc.abstractmethod
    def _search(self, view: SlotView) -> Ints: ...

    def schedule(self, view: SlotView) -> Ints:
        """Return every pair's choice for the slot of `env.unwrapped.view`, under any settings."""
        if not isinstance(view, SlotView):
            raise TypeError(f"view must be a d2d_gym.SlotView, such as env.unwrapped.view, got {type(view).__name__}")
        return self._search(view)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        """Return the "joint" action for one "csi" `observation` or a batch, and `state` as it is, as SB3 does.

        An observation shows K and D but no other setting, so the agent assumes its own `config` and `dynamics`.
        `for_env` changes them. `episode_start` and `deterministic` are not used, as the same observation always gives
        the same action.
        """
        rows, single = rows_of(observation)
        actions = np.array([self._search(view_of(row, self.config, self.dynamics)) for row in rows])
        return actions[0] if single else actions, state


Learner = TypeVar("Learner", bound=GuidedAgent[Any])


class GuidedRecipe(RoundRecipe, Generic[Learner]):
    """Learns in rounds of new episodes, by Adam with a learning rate that falls to 0. An env step is one slot."""

    SUPPORTS = SLOT_BY_SLOT
    _LEARNING_RATE: ClassVar[float]  # at the start of a run
    _EPISODES: ClassVar[int]  # played in each round

    def __init__(self, kind: type[Learner], plan: RunPlan, device: str) -> None:
        super().__init__(plan, device)
        self._agent = kind(plan.config, plan.dynamics)
        self.network = self._agent.network.to(device)
        self.optimizer = torch.optim.Adam(self.network.parameters())
        self.steps_per_round = self._EPISODES * plan.dynamics.num_slots

    def _learn_round(self, generator: np.random.Generator) -> dict[str, float]:
        self.optimizer.param_groups[0]["lr"] = self._LEARNING_RATE * (1 - self.steps / self.plan.steps)
        return self._learn_from(range(self.round * self._EPISODES, (self.round + 1) * self._EPISODES), generator)

    @abc.abstractmethod
    def _learn_from(self, episodes: range, generator: np.random.Generator) -> dict[str, float]: ...

    def _begin(self, episodes: Sequence[int], config: Config, dynamics: Dynamics) -> D2DSlotsVectorEnv:
        """Return envs that have started on the training episodes of these numbers."""
        settings = {"action_mode": "joint", "observation": "local", **dynamics.to_dict()}
        envs = D2DSlotsVectorEnv(len(episodes), num_threads=1, config=config, **settings)
        options = {"trace": self.plan.training_cases(episodes)} if self.plan.own else None
        envs.reset(seed=[seeds.training(self.plan.seed)[number] for number in episodes], options=options)
        return envs

    def policy(self) -> Learner:
        return self._agent

    def objectives(self) -> Floats:
        return scheduled(self._agent.schedule, self.plan)
