"""What an allocator may know."""

from typing import NamedTuple

from d2d_gym.cell import Cell
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.support.arrays import Floats, Ints


class SlotView(NamedTuple):
    """All that is known at the start of a slot. A policy that uses nothing else cannot look ahead."""

    cell: Cell  # the reported gains
    means: Cell  # the same without fading
    age: int  # how many slots old the report is
    charge: Floats  # [pair], in slots at the circuit power; infinite if unlimited
    last_channel: Ints  # [pair]: where it last sent, or -1
    slot: int  # from 0
    slots_left: int  # this one included
    dynamics: Dynamics
