"""What a run tells a person: its progress, an error on one line, and signs that the console's encoding lacks."""

import codecs
import functools
import io
import math
import sys
import sysconfig
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

OnProgress = Callable[[str, int, int], None]  # a name, how much of it is done, and its total
_WIDTH = 72  # the characters of the progress line
_PAUSE_S = 0.2  # the least time between two updates of the progress line
_shown_s = -math.inf
_OURS = {"d2d_gym", "d2d_baselines", "d2d_agents", "d2d_bench"}
_LIBRARIES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_HANDLER = "d2d-gym"
_STAND_INS = str.maketrans({"×": "x", "–": "-", "−": "-", "µ": "u", "²": "2", "±": "+-"})


def show_progress(name: str, done: int, total: int) -> None:
    """Keep one line up to date in a notebook or on a terminal, and erase it at the end. Logs get nothing."""
    global _shown_s
    if 0 < done < total and time.monotonic() - _shown_s < _PAUSE_S:
        return
    _shown_s = time.monotonic()
    line = f"{name}: {done}/{total}"[-_WIDTH:] if done < total else ""
    shell: Any = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        _display_of(shell.execution_count).update({"text/plain": line}, raw=True)
    elif sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{line:{_WIDTH}}\r", end="", file=sys.stderr, flush=True)


@functools.lru_cache(1)
def _display_of(_execution: int) -> Any:
    """Return the one output that shows progress while a notebook's cell runs."""
    return sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)


def explain(error: BaseException) -> str:
    """Return an error's type, message, place and notes."""
    return " ".join([f"{type(error).__name__}: {error}{place_of(error)}", *getattr(error, "__notes__", ())])


def place_of(error: BaseException) -> str:
    """Return the last line of the user's own code that an error passed through, in brackets, or nothing."""
    place = ""
    for frame, line in (
        step for one in (error, error.__cause__) if one for step in traceback.walk_tb(one.__traceback__)
    ):
        file = frame.f_code.co_filename
        if file.startswith("<"):  # code that a dataclass wrote, or that was sent to a worker
            file = frame.f_globals.get("__file__", file)
        if not file.startswith(_LIBRARIES) and _OURS.isdisjoint(Path(file).parts[-4:]):
            place = f" ({file}, line {line})"
    return place


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    plain = error.object[error.start : error.end].translate(_STAND_INS)
    return plain.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _spell_out)


def printable(text: str) -> str:
    """Return text that standard output can encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_console() -> None:
    """Let nothing that this process prints fail on its encoding."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
