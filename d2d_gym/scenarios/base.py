"""What our scenarios share."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_gym.config import DRAWING_FIELDS, Config
from d2d_gym.support import plugins
from d2d_gym.support.arrays import Floats


@dataclasses.dataclass(frozen=True)
class Scenario:
    """An optional base for a scenario that is a frozen dataclass with a `__call__`.

    NumPy may change how a `Generator` makes distributions other than the uniform one. The methods `exponential` and
    `normal` use `rng.random` alone, so they give the same drop for a seed under any NumPy version.

    Attributes:
        name: "module:Class", by which the scenario comes back from `spec.to_json()`.
    """

    UNUSED: ClassVar[tuple[str, ...]] = tuple(
        name for name in DRAWING_FIELDS if name not in ("num_channels", "num_pairs", "fading", "scenario")
    )
    name: str = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", plugins.name_of(self))

    def check_config(self, config: Config) -> None:
        """Refuse a `config` that changes one of the disc's settings that the class lists as `UNUSED`."""
        for name in self.UNUSED:
            if getattr(config, name) != getattr(Config, name):
                fields = [f"scenario.{field.name}" for field in dataclasses.fields(self) if field.init]
                raise ValueError(
                    f"{name} has no effect on the scenario {type(self).__name__}, so it must stay "
                    f"{getattr(Config, name)!r}; got {getattr(config, name)!r}. "
                    f"Its own settings: {', '.join(fields) or 'none'}."
                )

    @staticmethod
    def exponential(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draw an array of a `shape` from `rng`, exponential of mean 1: the power gain of Rayleigh fading."""
        draws = np.subtract(1.0, rng.random(shape))
        return np.negative(np.log(draws, out=draws), out=draws)

    @classmethod
    def normal(cls, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Draw an array of a `shape` from `rng`, standard normal."""
        return np.asarray(np.sqrt(2 * cls.exponential(rng, shape)) * np.cos(2 * np.pi * rng.random(shape)))
