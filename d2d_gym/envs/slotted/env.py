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
from d2d_gym.kernels.radio import CHARGE, PAYLOAD
from d2d_gym.outcome import Outcome
from d2d_gym.rendering.history import History
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import SlotView, Trace
from d2d_gym.support.arrays import Floats, Ints


class D2DSlotsEnv(GymEnv[SlotSimulator], gym.Env[Any, Any]):  # skrl looks at the direct bases alone
    """Play one drop through time: in every slot, give each of D pairs one of C choices of a channel and a cap.

    A slot's rewards add up to its objective, divided by `reward_scale`. A "sequential" step earns its bid on the
    reported gains, and the slot's last step settles up on the true ones. With payloads, a pair earns `delivery_reward`
    × the share that it sends, and the last slot takes that back for each payload that is not complete. With
    `objective_over="episode"` the rewards add up to the objective less its value with no data. The episode is
    `terminated` after the last slot.

    Observations are float32 within ±10. Gains are those of the reported slot, as SNRs at the circuit power in dB / 40.
    `charge` is in units of the episode's length, and 10 if it is unlimited. `pace` is charge / (charge + slots left),
    and `slots_left` is a share. With payloads, every observation also has `payload_left`, as a share, and
    `needed_rate`, the rate that would just deliver it in time / 10. Under an objective over the episode it has
    `episode_rate`, a pair's mean rate in the slots played / 10.

    Args:
        action_mode: "sequential", in which D steps make a slot, or "joint" or "continuous", in which one does. The
            spaces are those of `D2DChannelAuctionEnv`.
        observation: The default is "channels" in "sequential" mode and "full" in the others.

            - "channels": a Box, in "sequential" mode. The four blocks of `D2DChannelAuctionEnv`, and then of the next
              pair the `power` (C) that it would send with each choice, `own_gain` (K), `last_channel` (K),
              `mean_own_gain` and `pace`; then all pairs' `mean_pace`, and the shares `pairs_left` and `slots_left`.
              With payloads, `mean_payload_left` comes last.
            - "csi": that env's Dict, the four gain blocks without fading as `mean_cellular_to_enb` and so on,
              `last_channel` (K, D), `charge` (D,), `pace` (D,) and `slots_left` (1,).
            - "full": "csi" and that env's bids, which count charge, payloads and the cost of a switch.
            - "local": a Box with a row for each pair, of what it knows on its own: `own_gain` (K); the noise and
              `interference` (K) of the last slot, over the noise; `enb_gain` (K); 1 for its `last_choice` (C);
              `last_rate` / 10, `charge`, `pace` and `slots_left`. It needs all pairs to choose at once.
            - "local_history": "local", and then the running means of the pair's own rows: `mean_own_gain`,
              `mean_interference`, `mean_enb_gain` (K each, of the dB values) and `mean_rate`. They are plain means of
              the first 16 rows, and each later row has a weight of 1/16.
        render_mode: None, "rgb_array", "human" or "ansi".
        config: The settings that the other keywords go on top of.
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
        """The reported gains."""
        return self.view.cell

    @property
    def slot(self) -> int:
        """How many slots have been played."""
        return int(self._current().state.slot[0])

    @property
    def charge(self) -> Floats:
        """The charge that each pair has left, in slots at the circuit power; infinite if it is unlimited."""
        return self._current().state.pair_state[0, :, CHARGE].copy()

    @property
    def payload(self) -> Floats:
        """What each pair has left to deliver, as in `SlotView`."""
        return self._current().state.pair_state[0, :, PAYLOAD].copy()

    @property
    def pair_rewards(self) -> Floats:
        """Each pair's own reward for the last step, of shape (D,): its term of the objective, over `reward_scale`.

        It is what PettingZoo's `reward="own"` pays. A step that ends no slot pays 0, as does a reset.
        """
        return np.asarray(self._current().pair_rewards()[0])

    @property
    def trace(self) -> Trace:
        """The whole episode, its future too: for analysis and bounds, and not for policies."""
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
        num_envs: As for `D2DVectorEnv`, like `autoreset_mode`, `num_threads` and `render_mode`.
        action_mode: As for `D2DSlotsEnv`, like `observation`, `config`, `traces` and the `settings`.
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
        """The charge that is left, of shape (num_envs, D)."""
        return self._current().state.pair_state[..., CHARGE].copy()

    @property
    def payloads(self) -> Floats:
        """The payload that is left, as in `SlotView`, of shape (num_envs, D)."""
        return self._current().state.pair_state[..., PAYLOAD].copy()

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
    """Play `choices[slot, pair]` under any caps, and yield what `render` draws after each `shown` number of slots."""
    mode, actions = (
        ("joint", choices) if cap_w is None else ("continuous", continuous_action(trace.config, choices, cap_w))
    )
    env = D2DSlotsEnv(action_mode=mode, observation="csi", render_mode="ansi", traces=trace, **dynamics.to_dict())
    env.reset(seed=0)
    for action in actions:
        env.step(action)
        if env.slot in shown:
            yield env._simulator.scene(0)
