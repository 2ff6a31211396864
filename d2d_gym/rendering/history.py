"""What a picture of an episode over slots shows beside the cell."""

from typing import NamedTuple

from d2d_gym.support.arrays import Floats, Ints


class History(NamedTuple):
    """The slots played so far."""

    choices: Ints  # [slot, pair]; a pair with no charge was silent whatever its choice
    charge: Floats  # [slot + 1, pair]: before each slot, and now; infinite if unlimited
    objectives: Floats  # [slot]
    num_slots: int
