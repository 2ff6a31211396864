"""The Gymnasium environment over slots, its native vector form, and an episode played again for pictures."""

from collections.abc import Container, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.gym_env import GymEnv
from d2d_gym.envs.interface import continuous_action
from d2d_gym.envs.keywords import Setup, TraceSource
from d2d_gym.envs.slotted.simulator import SlotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv
from d2d_gym.kernels.radio import CHARGE
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.history import History
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Floats, Ints


class D2DSlotsEnv(GymEnv[SlotSimulator], gym.Env[Any, Any]):  # skrl looks at the direct bases alone
    """Play one drop through time: in every slot, give each of D pairs one of C choices of a channel and a cap.

    A slot's rewards add up to the slot's objective, divided by `reward_scale`. A "sequential" step earns the pair's bid
    on the reported gains, and the slot's last step corrects the sum to the objective on the true gains. The episode is
    `terminated` after the last slot.

    With payloads, a pair earns `delivery_reward` × the share of its payload that it sends, and the last slot takes
    those earnings back for each payload that is not complete. With `objective_over="episode"`, an episode's rewards add
    up to the objective, less the value that the objective has when no UE has sent any data.

    Observations are float32 within ±10, and show the reported gains. The manual's page of observations lists their
    fields, with shapes and units.

    Args:
        action_mode: "sequential", in which D steps make a slot, or "joint" or "continuous", in which one step makes a
            slot. The spaces are those of `D2DChannelAuctionEnv`.
        observation: The default is "channels" in "sequential" mode and "full" in the others. The three local
            observations need all pairs to choose at once.

            - "channels": a Box, in "sequential" mode. It has the "channels" fields of `D2DChannelAuctionEnv`, and the
              next pair's gains, charge and last channel.
            - "csi": the "csi" Dict of `D2DChannelAuctionEnv`, the gains without fading, and every pair's charge and
              last channel.
            - "full": "csi" and the bids, which count charge, payloads, queues and the cost of a switch.
            - "local": a Box with a row for each pair, which holds what the pair knows on its own.
            - "local_history": "local", and then the running means of the pair's own rows.
            - "local_signals": "local_history", and then the other receivers' echoes, the worth of each choice and the
              pair's `neighbours`. A slot then takes `probes` + 1 steps, and only the last is played for real.
        render_mode: None, "rgb_array", "human" or "ansi".
        config: The base settings, which the other keywords override.
        traces: Your own episodes, or a file of them, to draw from.
        **settings: Any field of `Config` or `Dynamics`, and `constant_info`. `info` always has `objective` and
            `total_utility`, summed over the slots played. At the end, or with `constant_info=True` at every step, it
            has the episode's metrics.
    """

    def __init__(
        self,
        *,
        action_mode: str = "sequential",
        observation: str | None = None,
        render_mode: str | None = None,
        config: Config | None = None,
        traces: TraceSource | None = None,
        **settings: Any,
    ) -> None:
        setup = Setup.of_slots(action_mode, observation, config, traces, render_mode=render_mode, **settings)
        super().__init__(SlotSimulator, setup, render_mode)

    @property
    def dynamics(self) -> Dynamics:
        """The settings of the slots."""
        return self._own.dynamics

    @property
    def view(self) -> SlotView:
        """All that an allocator may know in the present slot."""
        return self._current().view(0)

    @property
    def cell(self) -> Cell:
        """The reported gains, as a drop."""
        return self.view.cell

    @property
    def slot(self) -> int:
        """How many slots have been played."""
        return int(self._current().state.slot[0])

    @property
    def charge(self) -> Floats:
        """The charge that each pair has left, in slots at the circuit power, of shape (D,); infinite if unlimited."""
        return self._current().standing(0).of_pairs(CHARGE).copy()

    @property
    def payload(self) -> Floats:
        """The data that each pair has left to deliver, in the unit of `SlotView.payload`, of shape (D,)."""
        return self._current().payloads(0)

    @property
    def pair_rewards(self) -> Floats:
        """Each pair's own reward for the last step, of shape (D,): its term of the objective, over `reward_scale`.

        With packets, the term is minus the cost of the packets that still wait at the pair. These are the rewards that
        the PettingZoo env pays with `reward="own"`. A step that ends no slot pays 0, as do a probe and a reset.
        """
        return np.asarray(self._current().pair_rewards()[0])

    @property
    def trace(self) -> Trace:
        """The whole episode, including the slots to come. It is meant for analysis and bounds, and not for policies."""
        trace: Trace = self._kept or self._current().trace(0)
        self._kept = trace
        return trace

    def outcome(self) -> Outcome[float]:
        """Return the choices of the last slot played, and each UE's power, rate and term in it."""
        if not self.slot:
            raise ResetNeeded("There is no outcome before the first slot has been played")
        return self._simulator.outcomes(0)()


class D2DSlotsVectorEnv(
    NativeVectorEnv[SlotSimulator], VectorEnv[Any, Any, Any]
):  # skrl looks at the direct bases alone
    """`num_envs` copies of `D2DSlotsEnv`, with the trajectories that `SyncVectorEnv` would give.

    Args:
        num_envs: As for `D2DVectorEnv`. So are `autoreset_mode`, `num_threads` and `render_mode`.
        action_mode: As for `D2DSlotsEnv`. So are `observation`, `config`, `traces` and the `settings`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        action_mode: str = "sequential",
        observation: str | None = None,
        render_mode: str | None = None,
        config: Config | None = None,
        traces: TraceSource | None = None,
        **settings: Any,
    ) -> None:
        setup = Setup.of_slots(action_mode, observation, config, traces, render_mode=render_mode, **settings)
        super().__init__(SlotSimulator, setup, num_envs, autoreset_mode, num_threads, render_mode)

    @property
    def dynamics(self) -> Dynamics:
        """The settings of the slots, which cannot change."""
        return self._simulator.dynamics

    @property
    def views(self) -> list[SlotView]:
        """What an allocator may know in each env."""
        return [self._current().view(env) for env in range(self.num_envs)]

    @property
    def charges(self) -> Floats:
        """The charge that each pair has left, in slots at the circuit power, of shape (num_envs, D)."""
        return self._current().standing(slice(None)).of_pairs(CHARGE).copy()

    @property
    def payloads(self) -> Floats:
        """The data that each pair has left to deliver, in the unit of `SlotView.payload`, of shape (num_envs, D)."""
        return self._current().payloads(slice(None))

    @property
    def terms(self) -> Floats:
        """Each UE's term of the objective in the last slot that each env played, of shape (num_envs, K + D)."""
        return np.array(self._before_autoreset.get("terms", self._current().terms()))

    @property
    def pair_rewards(self) -> Floats:
        """Each env's `D2DSlotsEnv.pair_rewards`, of shape (num_envs, D). A reset within the step does not lose them."""
        return np.array(self._before_autoreset.get("pair_rewards", self._current().pair_rewards()))

    def _last_step(self) -> dict[str, Any]:
        return super()._last_step() | {"terms": self.terms, "pair_rewards": self.pair_rewards}


def replay(
    trace: Trace, dynamics: Dynamics, choices: Ints, shown: Container[int], cap_w: Floats | None = None
) -> Iterator[tuple[Cell, Ints, History]]:
    """Play a trace again with recorded choices, and yield what `render` draws after each number of steps in `shown`.

    `choices` and any continuous caps `cap_w` are indexed [step, pair]. A step is a slot. If a trace of one slot has
    several steps, all but the last are the slot's probes.
    """
    probes = len(choices) - 1 if len(trace) == 1 else 0
    env = D2DSlotsEnv(
        action_mode="joint" if cap_w is None else "continuous",
        observation="local_signals" if probes else "local",
        render_mode="ansi",
        config=trace.config,
        **dynamics.replace(probes=probes, neighbours=0).to_dict(),
    )
    env.reset(options={"trace": trace})
    actions = choices if cap_w is None else continuous_action(trace.config, choices, cap_w)
    for steps, action in enumerate(actions, 1):
        env.step(action)
        if steps in shown:
            yield env._simulator.scene(0)
