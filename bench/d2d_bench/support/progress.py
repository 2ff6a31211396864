"""The progress of a call from Python. The command draws bars of its own."""

import sys
from collections.abc import Callable

OnProgress = Callable[[str, int, int], None]  # a name, how much of it is done, and its total
_WIDTH = 72


def show_progress(name: str, done: int, total: int) -> None:
    """Keep one line up to date in a notebook or on a terminal, and erase it at the end. Logs get nothing."""
    stream = sys.stdout if "ipykernel" in sys.modules else sys.stderr  # a notebook shows stderr as a warning
    if stream is not None and (stream is sys.stdout or stream.isatty()):
        line = f"{name}: {done}/{total}"[-_WIDTH:] if done < total else ""
        print(f"\r{line:{_WIDTH}}\r", end="", file=stream, flush=True)
