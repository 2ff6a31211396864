"""The keywords that the environments share, checked once."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any, Self, TypeAlias

from d2d_gym.cell import Cell
from d2d_gym.config import FIELDS, Config, checked_config
from d2d_gym.envs.spaces import ACTION_MODES, OBSERVATIONS
from d2d_gym.files.cells import checked_cells, load_cells
from d2d_gym.support import checks

CellSource: TypeAlias = Iterable[Cell] | str | os.PathLike[str]
RENDER_MODES = ("rgb_array", "human", "ansi")
_KEYWORDS = (*FIELDS, "action_mode", "observation", "render_mode", "config", "cells")


@dataclasses.dataclass(frozen=True)
class Setup:
    """What defines an env's episodes."""

    config: Config
    action_mode: str
    observation: str
    cells: tuple[Cell, ...] = ()

    @classmethod
    def of(
        cls,
        action_mode: str = "sequential",
        observation: str | None = None,
        config: Config | None = None,
        cells: CellSource | None = None,
        **settings: Any,
    ) -> Self:
        """Check an env's keywords and fill in the defaults."""
        checks.keywords(settings, _KEYWORDS, "keyword")
        checks.choice("action_mode", action_mode, ACTION_MODES)
        if observation is None:
            observation = "channels" if action_mode == "sequential" else "full"
        checks.choice("observation", observation, OBSERVATIONS)
        if observation == "channels" and action_mode != "sequential":
            raise ValueError(
                f"observation='channels' needs a next pair, which action_mode={action_mode!r} does not have. "
                "Allowed: full, csi."
            )
        if cells is None:
            return cls(checked_config(config, Config()).replace(**settings), action_mode, observation)
        if config is not None:
            raise ValueError("Give config or cells, not both: cells bring their own config")
        stored = load_cells(cells) if isinstance(cells, str | os.PathLike) else checked_cells(cells)
        stored = [cell.replace(**settings) for cell in stored]
        return cls(stored[0].config, action_mode, observation, tuple(stored))

    def config_for(self, cell: Cell) -> Config:
        """Return the config under which a given cell runs within these spaces."""
        own, given = self.config, cell.config
        if (given.num_channels, given.num_pairs) != (own.num_channels, own.num_pairs):
            raise ValueError(
                f"cell must have the env's size, {own.num_channels} channels and {own.num_pairs} pairs; "
                f"got {given.num_channels} and {given.num_pairs}"
            )
        if self.observation == "channels":
            return given
        if given.fading == "per_channel" and own.fading != "per_channel":
            raise ValueError(
                f"cell has gains for each channel, which the size of this env's {self.observation!r} observation "
                "cannot hold. Make the env with fading='per_channel'."
            )
        return given.replace(fading="per_channel") if own.fading == "per_channel" else given


def checked_render_mode(render_mode: str | None) -> str | None:
    """Return a valid `render_mode`."""
    return None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
