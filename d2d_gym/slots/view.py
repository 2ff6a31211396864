"""What an allocator may know."""

import math
from typing import NamedTuple

from d2d_gym.cell import Cell
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.arrays import Floats, Ints


class SlotView(NamedTuple):
    """All that is known at the start of a slot. A policy that uses nothing else cannot look ahead.

    Attributes:
        cell: The reported gains. Under an objective over the episode, it is scored by what this slot adds.
        means: The same without fading.
        age: How many slots old the report is.
        charge: What each pair has left, in slots at the circuit power, of shape (D,); infinite if it is unlimited.
        last_channel: Where each pair last sent, or -1; shape (D,).
        slot: How many slots have been played.
        slots_left: How many are left, this one included.
        dynamics: The settings of the slots.
        payload: What each pair has left to deliver, in bits / (`bandwidth_hz` × `slot_s`), which is the rate that
            would deliver it in one slot; shape (D,). It is infinite if there are no payloads.
        episode_rate: Each pair's mean rate in the slots played, as it arrived, in bit/s/Hz; shape (D,).
    """

    cell: Cell
    means: Cell
    age: int
    charge: Floats
    last_channel: Ints
    slot: int
    slots_left: int
    dynamics: Dynamics
    payload: Floats = math.inf  # type: ignore[assignment]
    episode_rate: Floats = 0.0  # type: ignore[assignment]
