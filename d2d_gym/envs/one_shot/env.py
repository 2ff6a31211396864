"""The Gymnasium environment of one cell an episode."""

from typing import Any

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.gym_env import GymEnv
from d2d_gym.envs.keywords import CellSource, Setup
from d2d_gym.envs.one_shot.simulator import OneShotSimulator
from d2d_gym.outcome import Outcome, solve


class D2DChannelAuctionEnv(GymEnv[OneShotSimulator]):
    """Assign D pairs to K cellular channels. Transmit powers follow from the best-response game.

    Every `Config` field is a keyword. `cells` makes episodes draw from a set of cells, or from a file of them. A pair
    has C choices: the K channels, or with `power_caps_w` each level × K + channel.

    Action, by `action_mode`:
        "sequential"  Discrete(C): the choice of the next pair, in index order.
        "auction"     Discrete(C·D): c·D + d sells choice c to pair d. If d is already placed, the choice goes to the
                      lowest waiting pair instead.
        "joint"       MultiDiscrete([C] * D): every pair's choice at once.

    Observation, by `observation`; float32 within ±10, with the objective in units of `reward_scale`:
        "channels"  Box(4·C), four blocks of C: the next pair's bid; 10 × its shortfall from that pair's best bid;
                    the number of pairs with the choice / 4; the share of later pairs that bid highest for it.
        "csi"       Dict of
                    cellular_to_enb (K,), cellular_to_pair (K, D), pair_to_enb (D,), pair_to_pair (D, D): each link's
                        SNR at the circuit power, in dB / 40. Per-channel fading puts a K axis before the last two.
                    assignment (C, D): 1 where pair d has choice c.
                    next_pair (D,): 1 for the pair that a "sequential" action places; all 0 in the other modes.
        "full"      "csi" and
                    bids (C, D): the change in the objective if waiting pair d takes choice c; 0 once d is placed.
                    bid_pair_utility, bid_cellular_utility, bid_pair_power (C, D): the term of the objective that it
                        would then have, the cellular UE's, and its power in units of the circuit power.
                    utility, power (K + D,): each UE's present term and power.

    Reward: the change in the objective, divided by `reward_scale`. Use γ = 1.

    End: `terminated` when every pair is placed. `info` always has `objective` and `total_utility`, and then, or always
    with `constant_info=True`, all `Outcome.metrics`.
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
        """The current episode's cell."""
        cell: Cell = self._kept or self._current().cell(0)
        self._kept = cell
        return cell

    def outcome(self) -> Outcome[float]:
        """Return each UE's power, rate, lifetime and utility as they stand."""
        return solve(self.cell, self.assignment)
