"""The render modes of an env."""

from typing import Any

import gymnasium as gym

from d2d_gym.cell import Cell
from d2d_gym.outcome import solve
from d2d_gym.rendering.history import History
from d2d_gym.rendering.text import describe
from d2d_gym.support.arrays import Ints

FRAMES_PER_SECOND = 2


class Viewer:
    """Shows allocations in one mode, and owns the window of mode "human"."""

    def __init__(self, mode: str | None) -> None:
        self._mode = mode
        self._window: Any = None

    def __reduce__(self) -> tuple[type["Viewer"], tuple[str | None]]:
        return Viewer, (self._mode,)  # a copy opens its own window

    def show(self, cell: Cell, assignment: Ints, history: History | None = None) -> Any:
        """Return text or an RGB array, or update the window."""
        if self._mode is None:
            gym.logger.warn("render() does nothing without a render_mode; pass one to gym.make")
            return None
        if self._mode == "ansi":
            return describe(solve(cell, assignment), history)
        from d2d_gym.rendering import picture

        scene = picture.Scene(cell, assignment, history)
        if self._mode == "rgb_array":
            return picture.render({"": scene})
        import matplotlib.pyplot as plt

        if self._window is None:
            self._window = plt.figure(figsize=picture.SIZE_INCHES, dpi=picture.DPI)
        if self._window.canvas.required_interactive_framework is None:  # no display
            print(describe(solve(cell, assignment), history))
        else:
            self._window.clear()
            picture.draw(self._window, scene)
            plt.pause(1 / FRAMES_PER_SECOND)
        return None

    def close(self) -> None:
        """Close the window."""
        if self._window is not None:
            import matplotlib.pyplot as plt

            plt.close(self._window)
            self._window = None
