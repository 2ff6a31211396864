"""The layout of the observations over slots."""

from typing import Any

from d2d_gym.cell import split_links
from d2d_gym.config import Config
from d2d_gym.envs.observations import OBSERVATIONS, Layout
from d2d_gym.kernels.slots.observe import FLAT_SCALARS, LOCAL_SCALARS
from d2d_gym.support.arrays import Floats32

SLOT_ACTION_MODES = ("sequential", "joint")
SLOT_OBSERVATIONS = (*OBSERVATIONS, "local")


class SlotLayout(Layout):
    """The fields of an observation, in the order in which `kernels/slots/observe.py` writes them."""

    def __init__(self, config: Config, observation: str) -> None:
        channels, choices, pairs = config.num_channels, config.num_choices, config.num_pairs
        more = {"last_channel": (channels, pairs), "charge": (pairs,), "pace": (pairs,), "slots_left": (1,)}
        super().__init__(config, observation, {"means": config.links_shape, **more})
        self._local = observation == "local"
        if self._flat:
            self.size += choices + 2 * channels + FLAT_SCALARS
        elif self._local:
            self._flat, self.size = True, pairs * (3 * channels + choices + LOCAL_SCALARS)

    def unpack(self, rows: Floats32) -> Any:
        if self._flat:
            return rows.reshape(*rows.shape[:-1], self._config.num_pairs, -1) if self._local else rows
        fields = super().unpack(rows)
        means = split_links(fields.pop("means"), self._config)
        return fields | {f"mean_{name}": block for name, block in means.items()}
