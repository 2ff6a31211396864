"""An exception on one line."""

import sysconfig
import traceback
from pathlib import Path

_OURS = {"d2d_gym", "d2d_baselines", "d2d_agents", "d2d_bench"}
_LIBRARIES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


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
