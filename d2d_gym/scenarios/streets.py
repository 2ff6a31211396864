"""Vehicles on a grid of streets."""

import dataclasses
import math
from typing import Any

import numpy as np

from d2d_gym.cell import Cell, Positions
from d2d_gym.config import Config
from d2d_gym.scenarios.base import Scenario
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats

AREA_M, CORNER_M, ENB_ABOVE_M = np.array([375.0, 649.0]), np.array([375.0, 649.5]), 23.5
# [lane number, x or y]: there are two lanes each way beside each of three blocks, all at half scale.
_BLOCK_M = np.array([250.0, 433.0])
_EDGES_M, _OFFSETS_M = np.repeat(np.arange(3), 2)[:, None] * _BLOCK_M, np.tile([1.75, 5.25], 3)[:, None]
FORWARD_M, BACK_M = (_EDGES_M + _OFFSETS_M) / 2, (_EDGES_M + _BLOCK_M - _OFFSETS_M[::-1]) / 2
_LANES_M = np.column_stack([BACK_M[:, 0], FORWARD_M[:, 0], FORWARD_M[:, 1], BACK_M[:, 1]])  # of four vehicles
_FIXES = np.array([[True, False], [True, False], [False, True], [False, True]])  # the coordinate that each lane fixes
_CARRIER = math.log10(2 / 5)  # 2 GHz over 5


@dataclasses.dataclass(frozen=True)
class Streets(Scenario):
    """The urban drop of Liang, Ye and Li (arXiv:1905.02910), as their public code has it.

    K vehicles, a multiple of 4, stand on the lanes of a 375 × 649 m grid. Each is the cellular UE of one channel. Pair
    d sends from vehicle d mod K to its (d div K + 1)-th nearest vehicle. Shadowing is 8 dB to the eNB and 3 dB between
    vehicles. Rayleigh fading is drawn for each channel and each ordered two ends, with the `Dynamics`' correlation from
    slot to slot. Two of its defaults depart from 3GPP TR 36.885, as that code does.

    Attributes:
        enb_in_corner: True puts the eNB at the corner of the area, and False at its centre.
        loss_falls_at_breakpoint: With True the loss in sight falls by 16.5 dB at 6.7 m, as the law beyond it takes the
            antennas' full heights. False takes their effective heights, which makes the loss continuous.
        drop: None draws new places and shadowing for every episode. A number holds those of one drop fixed, and only
            the fading changes.
    """

    enb_in_corner: bool = True
    loss_falls_at_breakpoint: bool = True
    drop: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("enb_in_corner", "loss_falls_at_breakpoint"):
            vars(self)[name] = checks.flag(f"scenario.{name}", getattr(self, name))
        if self.drop is not None:
            vars(self).update(drop=checks.seed(self.drop, "scenario.drop"))

    def check_config(self, config: Config) -> None:
        """Refuse a `config` that this scenario cannot draw."""
        super().check_config(config)
        vehicles = config.num_channels
        if vehicles % 4:
            raise ValueError(f"num_channels must be a multiple of 4 on Streets, one for each vehicle, got {vehicles}")
        checks.integer(f"num_pairs among {vehicles} vehicles", config.num_pairs, 1, vehicles * (vehicles - 1))
        checks.choice("fading on Streets", config.fading, ("per_channel",))

    @property
    def _enb_m(self) -> Floats:
        return CORNER_M if self.enb_in_corner else CORNER_M / 2

    @property
    def extent_m(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges, in m from the eNB."""
        (left, bottom), (right, top) = (-self._enb_m).tolist(), (AREA_M - self._enb_m).tolist()
        return left, right, bottom, top

    def lanes_m(self) -> tuple[Floats, Floats]:
        """Return x of the lanes that run along y, and y of those that run along x, in m from the eNB."""
        x, y = (np.vstack([FORWARD_M, BACK_M]) - self._enb_m).T
        return x, y

    def __call__(self, config: Config, dynamics: Dynamics, rng: np.random.Generator) -> Trace:
        """Draw an episode of the size in `config` and `dynamics` from `rng`."""
        vehicles, pairs = config.num_channels, np.arange(config.num_pairs)
        dropping = rng if self.drop is None else np.random.Generator(np.random.PCG64(self.drop))
        lanes = _LANES_M[(6 * dropping.random(vehicles // 4)).astype(int), :, None]
        places = np.where(_FIXES, lanes, AREA_M * dropping.random((vehicles // 4, 4, 1))).reshape(-1, 2) - self._enb_m
        apart = abs(places[:, None] - places)
        distance = np.hypot(apart[..., 0], apart[..., 1])
        sender = pairs % vehicles
        receiver = np.argsort(distance, axis=1, kind="stable")[sender, 1 + pairs // vehicles]
        mean = self._mean_gains(places, apart, distance, dropping)

        # Number the links as [channel, vehicle, the eNB and then each vehicle], and pick those that are heard.
        links, own = np.arange(vehicles * mean.size).reshape(vehicles, *mean.shape), np.arange(vehicles)
        heard = links[..., np.append(0, 1 + receiver)]
        of_cellular, of_pairs = heard[own, own], heard[:, sender]

        def blocks(gains: Floats) -> dict[str, Any]:
            cellular, d2d = gains.take(of_cellular, axis=-1), gains.take(of_pairs, axis=-1)
            to_enb = {"cellular_to_enb": cellular[..., 0], "pair_to_enb": d2d[..., 0]}
            return to_enb | {"cellular_to_pair": cellular[..., 1:], "pair_to_pair": d2d[..., 1:]}

        means = np.tile(mean.ravel(), vehicles)
        fading = self._fading(rng, (dynamics.num_slots, links.size), dynamics.correlation)
        positions = Positions(places, places[sender], places[receiver])
        without_fading = Cell.from_gains(**blocks(means), config=config, positions=positions)
        return Trace.from_gains(**blocks(means * fading), config=config, means=without_fading)

    def _mean_gains(self, places: Floats, apart: Floats, distance: Floats, rng: np.random.Generator) -> Floats:
        """Return the gains without fading, [vehicle, the eNB and then each vehicle]."""
        in_sight = self._in_sight_db(np.dstack([apart, distance]))
        across = np.maximum(apart[..., ::-1], 1.0)  # less than 7 m is in sight anyway
        n = np.maximum(2.8 - 0.0024 * across, 1.84)
        round_corner = (in_sight[..., :2] + n * (10 * np.log10(across) - 12.5)).min(axis=2) + (20 + 3 * _CARRIER)
        loss_db = np.empty((len(places), 1 + len(places)))
        loss_db[:, 0] = 128.1 + 37.6 / 2 * np.log10(((places**2).sum(axis=1) + ENB_ABOVE_M**2) / 1e6)
        loss_db[:, 1:] = np.where(apart.min(axis=2) < 7, in_sight[..., 2], round_corner)
        np.fill_diagonal(loss_db[:, 1:], 50.0)  # from a vehicle to its own receiver
        shadowing, order = self.normal(rng, loss_db.shape), np.arange(len(places))
        both_ways = np.where(order[:, None] < order, shadowing[:, 1:], shadowing[:, 1:].T)
        loss_db[:, 0] += 8 * shadowing[:, 0] - 6  # antennas and the noise figure give 6 dB here, and take 3 dB there
        loss_db[:, 1:] += 3 * both_ways + 3
        return np.asarray(10 ** (loss_db / -10))

    def _in_sight_db(self, distance_m: Floats) -> Floats:
        decades, height_m = np.log10(np.maximum(distance_m, 3.0)), 1.5 if self.loss_falls_at_breakpoint else 0.5
        near = 22.7 * decades + (41 + 20 * _CARRIER)
        far = 40 * decades + (9.45 - 34.6 * math.log10(height_m) + 2.7 * _CARRIER)
        return np.where(distance_m < 20 / 3, near, far)

    def _fading(self, rng: np.random.Generator, shape: tuple[int, int], rho: float) -> Floats:
        """Return |h|², [slot, link], where h ← ρ·h + √(1 − ρ²)·e."""
        fresh = self.exponential(rng, shape)
        if rho == 0:
            return fresh
        h = np.sqrt(fresh) * np.exp(2j * np.pi * rng.random(shape))
        for slot in range(1, len(h)):
            h[slot] = rho * h[slot - 1] + math.sqrt(1 - rho**2) * h[slot]
        return np.asarray(abs(h) ** 2)
