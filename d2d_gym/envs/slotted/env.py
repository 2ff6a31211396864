"""The Gymnasium environment over slots."""

from typing import Any

from gymnasium.error import ResetNeeded

from d2d_gym.cell import Cell
from d2d_gym.config import Config
from d2d_gym.envs.gym_env import GymEnv
from d2d_gym.envs.slotted.keywords import SlotSetup, TraceSource
from d2d_gym.envs.slotted.simulator import SlotSimulator
from d2d_gym.kernels.radio import CHARGE
from d2d_gym.outcome import Outcome
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.slots.view import SlotView
from d2d_gym.support.arrays import Floats


class D2DSlotsEnv(GymEnv[SlotSimulator]):
    """Play one cell through time: in every slot, give each of D pairs one of C choices of a channel and a cap.

    Every field of `Config` and of `Dynamics` is a keyword. `traces` makes episodes draw from a set of traces, or from a
    file of them. Gains and bids are those of the reported slot. A pair's *pace* is charge / (charge + slots left).

    Action, by `action_mode`:
        "sequential"  Discrete(C): the choice of the next pair, in index order; D steps make a slot.
        "joint"       MultiDiscrete([C] * D): every pair's choice for the slot.

    Observation, by `observation`; float32 within ±10, with gains as SNRs at the circuit power in dB / 40:
        "channels"  Box(5·C + 2·K + 5), in "sequential" mode: the four blocks of `D2DChannelAuctionEnv`; the power that
                    the next pair would send with each choice; its own gain on each channel; 1 for the channel that it
                    last sent on; then its mean own gain, its pace, all pairs' mean pace, and the shares of pairs and of
                    slots that are left.
        "csi"       Dict of that env's "csi" and
                    mean_cellular_to_enb and so on: the four gain blocks without fading.
                    last_channel (K, D): 1 where pair d last sent.
                    charge (D,): in units of the episode's length, so 10 if unlimited.
                    pace (D,), slots_left (1,): the share of the slots that is left.
        "full"      "csi" and that env's bids, which count the charge that is left and the cost of a switch.
        "local"     Box(D, 3·K + C + 4), in "joint" mode: a row of what each pair knows on its own. On each channel its
                    own gain, the noise and interference of the last slot over the noise, and its gain to the eNB; 1 for
                    its last choice; then its last rate / 10, its charge, its pace and the share of slots that is left.

    Reward: a slot's rewards add up to its objective, divided by `reward_scale`. A "sequential" step earns its bid, and
    the slot's last step settles up on the true gains.

    End: `terminated` after the last slot. `info` always has `objective` and `total_utility`, summed over the slots
    played, and then, or always with `constant_info=True`, the episode's metrics.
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
        setup = SlotSetup.of_slots(action_mode, observation, config, traces, render_mode=render_mode, **settings)
        super().__init__(SlotSimulator, setup, render_mode)

    @property
    def dynamics(self) -> Dynamics:
        """The settings of the slots."""
        return self._own.setup.dynamics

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
    def trace(self) -> Trace:
        """The whole episode, its future too: for analysis and bounds, and not for policies."""
        trace: Trace = self._kept or self._current().trace(0)
        self._kept = trace
        return trace

    def outcome(self) -> Outcome[float]:
        """Return the choices of the last slot played, and each UE's power, rate and term in it."""
        if not self.slot:
            raise ResetNeeded("There is no outcome before the first slot has been played")
        return self._simulator.outcome(0)
