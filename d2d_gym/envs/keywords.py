"""The keywords that the environments share, checked once."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias

from d2d_gym.cell import Cell, checked_cell
from d2d_gym.config import FIELDS, MAX_LINKS, Config, checked_config
from d2d_gym.envs.ids import brought_by_an_id, for_own_gains
from d2d_gym.envs.interface import ACTION_MODES, LOCAL_OBSERVATIONS, OBSERVATIONS, SLOT_ACTION_MODES, SLOT_OBSERVATIONS
from d2d_gym.files.for_envs import cells_for_env, traces_for_env
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, MAX_ARRIVAL_RATE, Dynamics, split_settings
from d2d_gym.slots.features import check_objective
from d2d_gym.slots.trace import Trace, check_arrivals, checked_trace
from d2d_gym.support import checks

CellSource: TypeAlias = Iterable[Cell] | str | os.PathLike[str]
TraceSource: TypeAlias = Trace | Iterable[Trace] | str | os.PathLike[str]
RENDER_MODES = ("rgb_array", "human", "ansi")
_KEYWORDS = (*FIELDS, "action_mode", "observation", "constant_info", "render_mode", "config")


@dataclasses.dataclass(frozen=True)
class Setup:
    """What defines an env's episodes."""

    config: Config
    action_mode: str
    observation: str
    constant_info: bool = False
    stored: tuple[Any, ...] = ()  # the user's own drops or traces to draw from
    dynamics: Dynamics | None = None  # None for a one-shot env
    keeps_history: bool = False  # for rendering slots

    def __post_init__(self) -> None:
        if self.dynamics:
            check_objective(self.config, self.dynamics)
            if self.dynamics.report_delay > (most := 2 * MAX_LINKS // math.prod(self.config.links_shape) - 2):
                raise ValueError(f"report_delay must be at most {most} at this size, got {self.dynamics.report_delay}")

    def __deepcopy__(self, _: object) -> Self:
        return self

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
        """Check a one-shot env's keywords and fill in the defaults."""
        checks.keywords(settings, (*_KEYWORDS, "cells"), "keyword")
        action_mode, observation, constant_info = _checked_interface(
            action_mode, observation, constant_info, ACTION_MODES, OBSERVATIONS
        )
        config, stored = _episodes("cells", config, () if cells is None else cells_for_env(cells, settings), settings)
        return cls(
            config=config,
            action_mode=action_mode,
            observation=observation,
            constant_info=constant_info,
            stored=stored,
        )

    @classmethod
    def of_slots(
        cls,
        action_mode: str = "sequential",
        observation: str | None = None,
        config: Config | None = None,
        traces: TraceSource | None = None,
        *,
        constant_info: bool = False,
        render_mode: str | None = None,
        **settings: Any,
    ) -> Self:
        """Check a slotted env's keywords and fill in the defaults."""
        checks.keywords(settings, (*_KEYWORDS, *DYNAMICS_FIELDS, "traces"), "keyword")
        action_mode, observation, constant_info = _checked_interface(
            action_mode, observation, constant_info, SLOT_ACTION_MODES, SLOT_OBSERVATIONS
        )
        own = () if traces is None else traces_for_env(traces, settings)
        config, stored = _episodes("traces", config, own, settings)
        _, dynamics = split_settings(settings)
        return cls(
            config=config,
            action_mode=action_mode,
            observation=observation,
            constant_info=constant_info,
            stored=stored,
            dynamics=_dynamics_for(stored, dynamics),
            keeps_history=render_mode is not None,
        )

    @property
    def option(self) -> str:
        """The key of the option by which `reset` takes a given episode: "cell" or "trace"."""
        return "trace" if self.dynamics else "cell"

    @property
    def is_drawn_in_python(self) -> bool:
        """Whether the kernels cannot draw the episodes themselves."""
        return bool(self.stored) or self.config.path_loss is not None or self.config.scenario is not None

    def fitted_to(self, given: Any) -> Self:
        """Return the setup for playing a given drop or trace, and refuse one that does not fit this setup's spaces."""
        config = self._config_for((checked_trace if self.dynamics else checked_cell)(given).config)
        if self.dynamics:
            check_arrivals(given, self.dynamics)
        return dataclasses.replace(self, config=config, stored=())

    def _config_for(self, given: Config) -> Config:
        own, name = self.config, self.option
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


def _episodes(
    name: str, config: Config | None, own: Sequence[Any], settings: dict[str, Any]
) -> tuple[Config, tuple[Any, ...]]:
    """Return the env's config, and the user's `own` drops or traces with that config."""
    of_radio = {field: value for field, value in settings.items() if field not in DYNAMICS_FIELDS}
    if not own:
        given = checked_config(config)
        played = given.replace(**of_radio)
        if config is not None:
            _warn_of_overrides(given, played, {field.partition(".")[0] for field in brought_by_an_id(settings)})
        return played, ()
    if config is not None:
        raise ValueError(f"Give config or {name}, not both: {name} bring their own config")
    config = own[0].replace(**for_own_gains(of_radio)).config
    return config, tuple(each._with_config(config) for each in own)


def _dynamics_for(traces: Sequence[Trace], dynamics: Dynamics) -> Dynamics:
    """Return the dynamics adapted to a user's traces.

    If all traces are equally long, `num_slots` becomes their length. If they have arrivals, packets are turned on.
    """
    if len(lengths := set(map(len, traces))) == 1:  # policies read the episode's length from the dynamics
        dynamics = dynamics.replace(num_slots=lengths.pop())
    if dynamics.arrival_rate is None and (given := [x.arrivals.mean() for x in traces if x.arrivals is not None]):
        if len(given) < len(traces):
            raise ValueError(
                "Only some of the traces have arrivals. Give all of them arrivals, or set an arrival_rate."
            )
        dynamics = dynamics.replace(arrival_rate=min(sum(given) / len(given), MAX_ARRIVAL_RATE))
    return dynamics


def _warn_of_overrides(given: Config, played: Config, fields: set[str]) -> None:
    """Warn if an id's `fields` have changed the user's config."""
    values = [(name, getattr(given, name), getattr(played, name)) for name in FIELDS if name in fields]
    if lost := [f"{name} is {got!r}, not {asked!r}" for name, asked, got in values if got != asked]:
        warnings.warn(
            f"Keywords go on top of config=, and an id brings its own: {'; '.join(lost)}. To play your config as it "
            "is, write **vars(config) in place of config=config. To change the id, give only the changes as keywords.",
            stacklevel=2,
        )


def _checked_interface(
    action_mode: str, observation: str | None, constant_info: bool, modes: Sequence[str], observations: Sequence[str]
) -> tuple[str, str, bool]:
    """Check and return `action_mode`, `observation` and `constant_info`. No `observation` means the mode's default."""
    checks.choice("action_mode", action_mode, modes)
    if observation is None:
        observation = "channels" if action_mode == "sequential" else "full"
    checks.choice("observation", observation, observations)
    if observation == "channels" and action_mode != "sequential":
        raise ValueError(
            f"observation='channels' needs a next pair, which action_mode={action_mode!r} does not have. "
            f"Allowed: {', '.join(observations[1:])}."
        )
    if observation in LOCAL_OBSERVATIONS and action_mode == "sequential":
        raise ValueError(
            f"observation={observation!r} is of pairs that all choose at once. "
            "Allowed: action_mode='joint' or 'continuous'."
        )
    return action_mode, observation, checks.flag("constant_info", constant_info)


def checked_render_mode(render_mode: str | None) -> str | None:
    """Return a valid `render_mode`."""
    return None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
