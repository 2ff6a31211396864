"""Fresh arrays on old memory. Megabytes from the allocator come as new pages, which cost more than a step's work."""

import collections
import math
import weakref

import numpy as np

from d2d_gym.support.arrays import Floats32

_MOST_SPARE = 3
_SMALL = 2**14  # floats: the allocator reuses smaller blocks by itself


class Recycler:
    """Hands out arrays of one shape, and reuses the memory of those that nobody refers to any more."""

    def __init__(self, *shape: int) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._spare: collections.deque[Floats32] = collections.deque(maxlen=_MOST_SPARE)

    def empty(self) -> Floats32:
        """Return an uninitialised array that shares no memory with any other that is alive."""
        if self._size < _SMALL:
            return np.empty(self._shape, np.float32)
        memory = self._spare.pop() if self._spare else np.empty(self._size, np.float32)
        lease = np.frombuffer(memory.data, np.float32)  # the memoryview between them makes `lease` every view's base
        weakref.finalize(lease, self._spare.append, memory)
        return lease.reshape(self._shape)
