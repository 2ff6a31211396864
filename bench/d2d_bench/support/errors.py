"""An exception on one line."""

import sysconfig
import traceback
from pathlib import Path

_OURS = {"d2d_gym", "d2d_baselines", "d2d_agents", "d2d_bench"}
_LIBRARIES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def explain(error: BaseException) -> str:
    """Return an error's type, message and notes, and the last line of the user's own code that it passed through."""
    places = []
    for frame, line in (
        step for one in (error, error.__cause__) if one for step in traceback.walk_tb(one.__traceback__)
    ):
        file = frame.f_code.co_filename
        file = frame.f_globals.get("__file__", file) if file == "<dynamic-code>" else file  # as sent to a worker
        if not file.startswith(_LIBRARIES) and _OURS.isdisjoint(Path(file).parts[-4:]):
            places.append(f"({file}, line {line})")
    return " ".join([f"{type(error).__name__}: {error}", *places[-1:], *getattr(error, "__notes__", ())])
