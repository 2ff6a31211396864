"""The memory limit, by which a size that cannot fit is refused at once, and the reuse of large arrays' memory."""

import collections
import contextlib
import math
import os
import sys
import weakref
from pathlib import Path

import numpy as np

from d2d_gym.support.arrays import Floats32

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MOST_SPARE = 3  # how many unused blocks a `Recycler` keeps
_SMALL = 2**14  # the allocator already reuses blocks of fewer floats than this


def memory_limit_bytes() -> float:
    """Return the least of the machine's memory, a container's limit and what is left of the process's own limit."""
    if sys.platform == "win32":
        return math.inf  # Windows refuses an allocation that it cannot back
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits, mapped = [page * os.sysconf("SC_PHYS_PAGES")], 0
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(OSError):
        mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(cap - mapped)
    return max(0, min(limits))


class Recycler:
    """Hands out arrays of one shape, and reuses the memory of those that nobody refers to any more.

    A new block of some megabytes comes from the operating system as fresh pages, and touching them for the first time
    costs more than a step does.
    """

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
