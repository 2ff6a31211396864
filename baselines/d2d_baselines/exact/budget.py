"""When to stop."""

import math
import time

SLICE = 2000.0  # of work between two looks at the clock


class Budget:
    """A limit on the clock, on counted work, or on both. Work alone gives the same result on every run.

    A unit of work is roughly a microsecond on a current desktop processor.
    """

    def __init__(self, time_limit_s: float | None, work_limit: float | None) -> None:
        self._start = time.perf_counter()
        self._time_limit_s = math.inf if time_limit_s is None else time_limit_s
        self._work_limit = math.inf if work_limit is None else work_limit
        self._work = 0.0

    def charge(self, work: float) -> None:
        """Count work that has been done."""
        self._work += work

    def seconds_left(self, share: float = 1.0) -> float:
        """Return the time until a share of the limit is used up."""
        return max(0.0, share * self._time_limit_s - (time.perf_counter() - self._start))

    def work_left(self, share: float = 1.0) -> float:
        """Return the work until a share of the limit is used up."""
        return max(0.0, share * self._work_limit - self._work)

    def lasts(self, share: float = 1.0) -> bool:
        """Return whether less than a share of the budget is used up."""
        return self.seconds_left(share) > 0 and self.work_left(share) > 0
