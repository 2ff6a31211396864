"""The keywords that the environments over slots share, checked once."""

import dataclasses
import math
import os
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeAlias

from d2d_gym.config import MAX_LINKS, Config, checked_config
from d2d_gym.envs.ids import without_ids_drawing
from d2d_gym.envs.keywords import KEYWORDS, Setup, checked_interface
from d2d_gym.envs.slotted.observations import SLOT_ACTION_MODES, SLOT_OBSERVATIONS, SlotLayout
from d2d_gym.files.reading import traces_under
from d2d_gym.slots.dynamics import DYNAMICS_FIELDS, Dynamics, split_settings
from d2d_gym.slots.trace import Trace, checked_trace, checked_traces
from d2d_gym.support import checks

TraceSource: TypeAlias = Trace | Iterable[Trace] | str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class SlotSetup(Setup):
    """What defines an env's episodes over slots."""

    OPTION: ClassVar[str] = "trace"

    dynamics: Dynamics = dataclasses.field(default_factory=Dynamics)
    traces: tuple[Trace, ...] = ()
    keeps_history: bool = False  # for rendering

    def __post_init__(self) -> None:
        if (self.dynamics.report_delay + 2) * math.prod(self.config.links_shape) > 2 * MAX_LINKS:
            most = 2 * MAX_LINKS // math.prod(self.config.links_shape) - 2
            raise ValueError(f"report_delay must be at most {most} at this size, got {self.dynamics.report_delay}")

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
        """Check an env's keywords and fill in the defaults."""
        checks.keywords(settings, (*KEYWORDS, *DYNAMICS_FIELDS, "traces"), "keyword")
        interface = checked_interface(action_mode, observation, constant_info, SLOT_ACTION_MODES, SLOT_OBSERVATIONS)
        if observation == "local" and action_mode != "joint":
            raise ValueError("observation='local' is of pairs that all choose at once. Allowed: action_mode='joint'.")
        if isinstance(traces, str | os.PathLike):
            traces = traces_under(traces, settings)
        settings, dynamics = split_settings(settings if traces is None else without_ids_drawing(settings))
        stored: list[Trace] = []
        if traces is None:
            config = checked_config(config, Config()).replace(**settings)
        elif config is not None:
            raise ValueError("Give config or traces, not both: traces bring their own config")
        else:
            stored = [trace.replace(**settings) for trace in checked_traces(traces)]
            config = stored[0].config
        return cls(config, *interface, dynamics=dynamics, traces=tuple(stored), keeps_history=render_mode is not None)

    @property
    def stored(self) -> tuple[Trace, ...]:
        return self.traces

    def layout(self) -> SlotLayout:
        return SlotLayout(self.config, self.observation)

    def fitted_to(self, given: Any) -> Self:
        return dataclasses.replace(self, config=self._config_for(checked_trace(given).config), traces=())
