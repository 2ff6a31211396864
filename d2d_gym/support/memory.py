"""How much memory there is, so that a size that cannot fit is refused before it is tried."""

import contextlib
import math
import os
import sys
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit_bytes() -> float:
    """Return the least of the machine's memory, a container's limit and what is left of the process's own."""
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
