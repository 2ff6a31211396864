"""What scoring reads of a `D2DSlotsEnv` in every step, without the cost of building an `Outcome`."""

import numpy as np

from d2d_gym.envs.slotted.env import D2DSlotsEnv
from d2d_gym.kernels.workspace import RATE
from d2d_gym.slots.standing import delay_counts
from d2d_gym.support.arrays import Floats, Ints


def last_plan(env: D2DSlotsEnv) -> Ints | tuple[Ints, Floats]:
    """Return the choices of the slot or the probe that the last step played, with any continuous caps in W."""
    state = env._current().state
    choices = (state.last_choice if state.played[0] else state.action)[0].copy()
    return (choices, state.cap_w[0].copy()) if env.action_mode == "continuous" else choices


def last_rates(env: D2DSlotsEnv) -> Floats:
    """Return each UE's rate in the last slot, as `outcome().rate` has it."""
    return np.array(env._current().state.last_ues[0, RATE])


def packets_by_delay(env: D2DSlotsEnv) -> list[int]:
    """Return how many of the episode's packets have each delay in slots, from 0 to the longest."""
    return list(np.trim_zeros(delay_counts(env._current().standing(0)), "b").tolist())
