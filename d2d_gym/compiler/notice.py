"""Telling a person why nothing happens while Numba compiles."""

import sys
from typing import Any

from numba.core import event


class _Notice(event.Listener):  # type: ignore[misc]
    forced = told = False

    def on_start(self, compiling: Any) -> None:
        ours = str(compiling.data["dispatcher"].py_func.__module__).startswith("d2d_")
        if ours and not self.told and (self.forced or _has_reader()):
            self.told = True
            print("d2d-gym: compiling the simulator. This can take half a minute, once.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        """Numba's interface requires this method."""


def _has_reader() -> bool:
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def announce_compiling() -> None:
    """Give the notice in a log too, and not only at a terminal or in a notebook."""
    _NOTICE.forced = True
