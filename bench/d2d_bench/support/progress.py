"""The progress of a call from Python. The command draws bars of its own."""

import functools
import math
import sys
import time
from collections.abc import Callable
from typing import Any

OnProgress = Callable[[str, int, int], None]  # a name, how much of it is done, and its total
_WIDTH, _PAUSE_S = 72, 0.2
_shown_s = -math.inf


def show_progress(name: str, done: int, total: int) -> None:
    """Keep one line up to date in a notebook or on a terminal, and erase it at the end. Logs get nothing."""
    global _shown_s
    if 0 < done < total and time.monotonic() - _shown_s < _PAUSE_S:
        return
    _shown_s, line = time.monotonic(), f"{name}: {done}/{total}"[-_WIDTH:] if done < total else ""
    shell: Any = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        _display_of(shell.execution_count).update({"text/plain": line}, raw=True)
    elif sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{line:{_WIDTH}}\r", end="", file=sys.stderr, flush=True)


@functools.lru_cache(1)
def _display_of(_execution: int) -> Any:
    """Return the one output that shows progress while a notebook's cell runs."""
    return sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)
