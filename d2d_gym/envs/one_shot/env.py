"""The Gymnasium environment of the one-shot ids, and its native vector form."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, VectorEnv

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.gym_env import GymEnv
from d2d_gym.envs.keywords import CellSource, Setup
from d2d_gym.envs.one_shot.simulator import OneShotSimulator
from d2d_gym.envs.vector_env import NativeVectorEnv
from d2d_gym.outcome import Outcome, solve


class D2DChannelAuctionEnv(GymEnv[OneShotSimulator], gym.Env[Any, Any]):  # skrl looks at the direct bases alone
    """Assign D pairs to K channels on one drop. Transmit powers follow from the best-response game, or are fixed.

    A pair has C choices: the K channels, or with `power_caps_w` each level × K + channel. A *bid* is the change in the
    objective if a waiting pair takes a choice. The reward is the change in the objective, divided by `reward_scale`, so
    use γ = 1. The episode is `terminated` when every pair is placed.

    Args:
        action_mode: What a step is.

            - "sequential": Discrete(C), the choice of the next pair, in index order.
            - "auction": Discrete(C·D). c·D + d sells choice c to pair d, or if d is placed to the lowest waiting pair.
            - "joint": MultiDiscrete([C] * D), every pair's choice at once.
            - "continuous": Box(-1, 1) of D × (K + 1) numbers, pair by pair. The highest of K scores picks the channel,
              and then v gives a cap of P × ((v + 1) / 2)², where P is `fixed_power_w` or else `max_power_w`. With one
              channel the score is left out. Numbers outside the box are clipped, and NaN raises.
        observation: What the agent sees, as float32 within ±10, with the objective in units of `reward_scale`. The
            default is "channels" in "sequential" mode and "full" in the others.

            - "channels": Box(4·C), with four numbers for each choice. They are the next pair's `bid`; its `shortfall`,
              which is 10 × how far that bid is below the pair's best bid; the `load`, which is the number of pairs with
              that choice / 4; and the `demand`, which is the share of the later pairs that bid highest for that choice.
            - "csi": a Dict. The four gain blocks of a `Cell`, as SNRs at the circuit power in dB / 40; `assignment`
              (C, D), 1 where pair d has choice c; and `next_pair` (D,), 1 for the pair that a "sequential" step places.
            - "full": "csi" and `bids` (C, D), which are 0 for a placed pair. `bid_pair_utility` and
              `bid_cellular_utility` (C, D) are the terms of the objective that pair d and the channel's cellular UE
              would have if the pair took choice c. `bid_pair_power` (C, D) is the power that the pair would then send
              with, over the circuit power. `utility` and `power` (K + D,) are each UE's present term and power.
        render_mode: None, "rgb_array", "human" or "ansi".
        config: The base settings, which the other keywords override.
        cells: Your own drops, or a file of them, for the episodes to draw from.
        **settings: Any field of `Config`, and `constant_info`. `info` always has `objective` and `total_utility`. At
            the end, or with `constant_info=True` at every step, it has all of `Outcome.metrics`.
    """

    def __init__(
        self,
        *,
        action_mode: str = "sequential",
        observation: str | None = None,
        render_mode: str | None = None,
        config: Config | None = None,
        cells: CellSource | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(OneShotSimulator, Setup.of(action_mode, observation, config, cells, **settings), render_mode)

    @property
    def cell(self) -> Cell:
        """The current episode's drop."""
        cell: Cell = self._kept or self._current().cell(0)
        self._kept = cell
        return cell

    def outcome(self) -> Outcome[float]:
        """Return each UE's power, rate, lifetime and utility as they stand."""
        return solve(*self._current().scene(0))


class D2DVectorEnv(NativeVectorEnv[OneShotSimulator], VectorEnv[Any, Any, Any]):  # skrl looks at the direct bases alone
    """`num_envs` copies of `D2DChannelAuctionEnv`, with the trajectories that `SyncVectorEnv` would give.

    Args:
        num_envs: The number of copies. A batch that cannot fit in memory is refused at once.
        autoreset_mode: Any member of Gymnasium's `AutoresetMode`, or its value.
        num_threads: How many threads step the envs. The default is one thread for every 32 envs, up to the number of
            cores or a container's CPU quota.
        action_mode: As for `D2DChannelAuctionEnv`. So are `observation`, `config`, `cells` and the `settings`.
        render_mode: None, "rgb_array" or "ansi".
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
        cells: CellSource | None = None,
        **settings: Any,
    ) -> None:
        setup = Setup.of(action_mode, observation, config, cells, **settings)
        super().__init__(OneShotSimulator, setup, num_envs, autoreset_mode, num_threads, render_mode)

    @property
    def cells(self) -> list[Cell]:
        """Each env's current drop."""
        return [self._current().cell(env) for env in range(self.num_envs)]
