"""Links that are scattered over a square."""

import dataclasses
from typing import ClassVar

import numpy as np

from d2d_gym.cell import Cell, Positions, stacked_positions
from d2d_gym.config import Config
from d2d_gym.scenarios.base import Scenario
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats

WAVELENGTH_M = 2.998e8 / 2.4e9
HEIGHT_M = 1.5  # of every antenna
OWN_LINK_GAIN_DB = 2.5
BREAKPOINT_M = 4 * HEIGHT_M**2 / WAVELENGTH_M
BREAKPOINT_LOSS_DB = abs(20 * np.log10(WAVELENGTH_M**2 / (8 * np.pi * HEIGHT_M**2)))


@dataclasses.dataclass(frozen=True)
class Square(Scenario):
    """The layouts of Cui, Shen and Yu (arXiv:1808.01486), in a square around the origin.

    Transmitters are uniform. A receiver has a uniform distance and angle, both drawn again until it is inside. The loss
    in dB is L + 6 + 20·log₁₀(d / R), with 40 for 20 beyond R = 4h² / λ, where L = 71.2 dB, h = 1.5 m and the carrier is
    2.4 GHz. Each pair's own link gains 2.5 dB. Fading and shadowing follow the config. Any cellular UEs are uniform,
    with the eNB at the centre and the same loss.

    Attributes:
        side_m: The side of the square, in m.
        link_m: The shortest and the longest link, in m: at most half the side and the whole side.
    """

    UNUSED: ClassVar[tuple[str, ...]] = tuple(name for name in Scenario.UNUSED if name != "shadowing_db")
    side_m: float = 500.0
    link_m: tuple[float, float] = (2.0, 65.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        side_m = checks.number("scenario.side_m", self.side_m, 1e-3, 1e7)
        link_m = checks.interval("scenario.link_m", self.link_m, side_m)
        checks.number("scenario.link_m[0]", link_m[0], 0.0, side_m / 2)
        vars(self).update(side_m=side_m, link_m=link_m)

    @property
    def extent_m(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges, in m."""
        return -self.side_m / 2, self.side_m / 2, -self.side_m / 2, self.side_m / 2

    def __call__(self, config: Config, rng: np.random.Generator, *, positions: Positions | None = None) -> Cell:
        """Draw a drop of the size in `config` from `rng`, or only its gains if you give its `positions`."""
        channels, pairs = config.num_channels, config.num_pairs
        if (given := stacked_positions(config, positions)) is not None:
            cellular, transmitters, receivers = np.split(given, [channels, channels + pairs])
        else:
            transmitters = self.side_m * (rng.random((pairs, 2)) - 0.5)
            receivers = self._receivers(transmitters, rng)
            cellular = self.side_m * (rng.random((channels, 2)) - 0.5)
        layers = (channels,) if config.fading == "per_channel" else ()

        def gains(senders: Floats, layers: tuple[int, ...]) -> Floats:  # [sender, the eNB and then each receiver]
            x, y = np.vstack([[0.0, 0.0], receivers]).T
            gain = path_gain((senders[:, :1] - x) ** 2 + (senders[:, 1:] - y) ** 2)
            if config.shadowing_db:
                gain *= 10 ** (config.shadowing_db * self.normal(rng, gain.shape) / 10)
            return gain if config.fading == "none" else gain * self.exponential(rng, layers + gain.shape)

        of_pairs, of_cellular = gains(transmitters, layers), gains(cellular, ())
        of_pairs[..., np.arange(pairs), 1 + np.arange(pairs)] *= 10 ** (OWN_LINK_GAIN_DB / 10)
        return Cell.from_gains(
            cellular_to_enb=of_cellular[:, 0],
            cellular_to_pair=of_cellular[:, 1:],
            pair_to_enb=of_pairs[..., 0],
            pair_to_pair=of_pairs[..., 1:],
            config=config,
            positions=Positions(cellular, transmitters, receivers),
        )

    def _receivers(self, transmitters: Floats, rng: np.random.Generator) -> Floats:
        receivers, outside = transmitters.copy(), np.arange(len(transmitters))
        shortest, longest = self.link_m
        while len(outside):
            share, turns = rng.random((2, len(outside), 1))
            heading = np.hstack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
            receivers[outside] = transmitters[outside] + (shortest + share * (longest - shortest)) * heading
            outside = outside[abs(receivers[outside]).max(axis=1) > self.side_m / 2]
        return receivers


def path_gain(squared_m: Floats) -> Floats:
    """Return the linear gain at each squared distance. No distance counts as less than 1 m."""
    nearness = BREAKPOINT_M**2 / np.maximum(squared_m, 1.0)
    return np.asarray(10 ** (-(BREAKPOINT_LOSS_DB + 6) / 10) * nearness * np.minimum(nearness, 1.0))
