"""The keywords that the environments share, checked once."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

from d2d_gym.cell import Cell, checked_cell, checked_cells
from d2d_gym.config import FIELDS, Config, checked_config
from d2d_gym.envs.ids import without_ids_drawing
from d2d_gym.envs.observations import ACTION_MODES, OBSERVATIONS, Layout
from d2d_gym.files.reading import cells_under
from d2d_gym.support import checks

CellSource: TypeAlias = Iterable[Cell] | str | os.PathLike[str]
RENDER_MODES = ("rgb_array", "human", "ansi")
KEYWORDS = (*FIELDS, "action_mode", "observation", "constant_info", "render_mode", "config")


@dataclasses.dataclass(frozen=True)
class Setup:
    """What defines an env's episodes."""

    OPTION: ClassVar[str] = "cell"  # what `reset` can be given

    config: Config
    action_mode: str
    observation: str
    constant_info: bool = False
    cells: tuple[Cell, ...] = ()

    @classmethod
    def of(
        cls,
        action_mode: str = "sequential",
        observation: str | None = None,
        config: Config | None = None,
        cells: CellSource | None = None,
        *,
        constant_info: bool = False,
        **settings: Any,
    ) -> Self:
        """Check an env's keywords and fill in the defaults."""
        checks.keywords(settings, (*KEYWORDS, "cells"), "keyword")
        interface = checked_interface(action_mode, observation, constant_info, ACTION_MODES, OBSERVATIONS)
        if cells is None:
            return cls(checked_config(config, Config()).replace(**settings), *interface)
        if config is not None:
            raise ValueError("Give config or cells, not both: cells bring their own config")
        stored = checked_cells(cells_under(cells, settings) if isinstance(cells, str | os.PathLike) else cells)
        settings = without_ids_drawing(settings)
        stored = [cell.replace(**settings) for cell in stored]
        return cls(stored[0].config, *interface, tuple(stored))

    @property
    def stored(self) -> tuple[Any, ...]:
        """The user's own episodes to draw from, if any."""
        return self.cells

    def layout(self) -> Layout:
        """Return the fields of the observation."""
        return Layout(self.config, self.observation)

    def fitted_to(self, given: Any) -> Self:
        """Return the setup under which a given cell runs within these spaces."""
        return dataclasses.replace(self, config=self._config_for(checked_cell(given).config), cells=())

    def _config_for(self, given: Config) -> Config:
        own, name = self.config, self.OPTION
        if (given.num_channels, given.num_pairs) != (own.num_channels, own.num_pairs):
            raise ValueError(
                f"{name} must have the env's size, {own.num_channels} channels and {own.num_pairs} pairs; "
                f"got {given.num_channels} and {given.num_pairs}"
            )
        if given.num_levels != own.num_levels:
            raise ValueError(
                f"{name} must have as many power_caps_w as the env, whose actions depend on them: {own.power_caps_w}; "
                f"got {given.power_caps_w}. Change them with {name}.replace(power_caps_w=...)."
            )
        if self.observation == "channels":
            return given
        if given.fading == "per_channel" and own.fading != "per_channel":
            raise ValueError(
                f"{name} has gains for each channel, which the size of this env's {self.observation!r} observation "
                "cannot hold. Make the env with fading='per_channel'."
            )
        widened = own.fading == "per_channel" and given.fading != "per_channel"
        return given.replace(fading="per_channel") if widened else given


def checked_interface(
    action_mode: str, observation: str | None, constant_info: bool, modes: Sequence[str], observations: Sequence[str]
) -> tuple[str, str, bool]:
    """Return the first three, with the action mode's default for no `observation`."""
    checks.choice("action_mode", action_mode, modes)
    if observation is None:
        observation = "channels" if action_mode == "sequential" else "full"
    checks.choice("observation", observation, observations)
    if observation == "channels" and action_mode != "sequential":
        raise ValueError(
            f"observation='channels' needs a next pair, which action_mode={action_mode!r} does not have. "
            f"Allowed: {', '.join(observations[1:])}."
        )
    if not isinstance(constant_info, bool):
        raise TypeError(f"constant_info must be True or False, got {constant_info!r}")
    return action_mode, observation, constant_info


def checked_render_mode(render_mode: str | None) -> str | None:
    """Return a valid `render_mode`."""
    return None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
