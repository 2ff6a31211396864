"""What an allocator may know in a slot."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.arrays import Floats, Ints


class SlotView(NamedTuple):
    """All that is known at the start of a slot. A policy that uses nothing else cannot look ahead.

    Attributes:
        cell: The reported gains, with any errors. Under an objective over the episode, `solve` scores this drop by what
            the slot would add to that objective.
        means: The gains of the reported slot without fading.
        age: How many slots old the report is.
        charge: The charge that each pair has left, in slots at the circuit power, of shape (D,); infinite if it is
            unlimited.
        last_channel: The channel on which each pair last sent, or -1; shape (D,).
        slot: How many slots have been played.
        slots_left: How many slots are left, the present slot included.
        dynamics: The settings of the slots.
        payload: What each pair has left to deliver, in bits / (`bandwidth_hz` × `slot_s`), which is the rate that
            would deliver it in one slot; shape (D,). It is infinite if there are no payloads.
        episode_rate: Each pair's mean delivered rate in the slots played, in bit/s/Hz; shape (D,).
        backlog_bits: What waits in each pair's queue, this slot's arrivals included, in bits; shape (D,). It is
            infinite if there are no packets.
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
    backlog_bits: Floats = math.inf  # type: ignore[assignment]


def data_to_send(view: SlotView) -> Floats:
    """Return what each pair has to send, its payload or its queue, as the rate that would send it in one slot."""
    return np.minimum(view.payload, view.backlog_bits / (view.cell.config.bandwidth_hz * view.dynamics.slot_s))
