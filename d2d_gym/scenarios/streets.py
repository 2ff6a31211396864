"""Vehicles on a grid of streets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.cell import Cell, Positions, stacked_positions
from d2d_gym.config import Config
from d2d_gym.links import split_links
from d2d_gym.scenarios.base import Scenario
from d2d_gym.slots.dynamics import Dynamics
from d2d_gym.slots.trace import Trace
from d2d_gym.support import checks
from d2d_gym.support.arrays import Floats, Ints

AREA_M = np.array([375.0, 649.0])
CORNER_M = np.array([375.0, 649.5])
ENB_ABOVE_M = 23.5  # the height of the eNB's antenna over a vehicle's
_BLOCK_M = np.array([250.0, 433.0])  # the width and the length of a block of houses
# The next four are [lane number, x or y]. There are two lanes each way beside each of three blocks, all at half scale.
_EDGES_M = np.repeat(np.arange(3), 2)[:, None] * _BLOCK_M
_OFFSETS_M = np.tile([1.75, 5.25], 3)[:, None]
FORWARD_M = (_EDGES_M + _OFFSETS_M) / 2
BACK_M = (_EDGES_M + _BLOCK_M - _OFFSETS_M[::-1]) / 2
# Vehicles are placed in fours, one in each direction. This is [lane number, vehicle of the four].
_LANES_M = np.column_stack([BACK_M[:, 0], FORWARD_M[:, 0], FORWARD_M[:, 1], BACK_M[:, 1]])
_FIXES = np.array([[True, False], [True, False], [False, True], [False, True]])  # the coordinate that each lane fixes
_CARRIER = math.log10(2 / 5)  # the laws of path loss take the carrier, 2 GHz, relative to 5 GHz
_Places = Positions | list[Positions]


@dataclasses.dataclass(frozen=True)
class Streets(Scenario):
    """The urban drop of Liang, Ye and Li (arXiv:1905.02910), as their public code has it.

    K vehicles, a multiple of 4, stand on the lanes of a 375 × 649 m grid. Each is the cellular UE of one channel. Pair
    d sends from vehicle d mod K to its (d div K + 1)-th nearest vehicle. Shadowing is 8 dB to the eNB and 3 dB between
    vehicles. Rayleigh fading is drawn for each channel and each direction of a link, with the correlation of
    `Dynamics` from slot to slot. The first two defaults follow the authors' code, and depart from 3GPP TR 36.885.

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

    def __call__(
        self, config: Config, dynamics: Dynamics, rng: np.random.Generator, *, positions: _Places | None = None
    ) -> Trace:
        """Draw an episode of the size in `config` and `dynamics` from `rng`, or only its gains at given `positions`.

        These are one `Positions`, or a list with one for each slot. The law takes the streets to run along x and y. UEs
        that are always at one place are one vehicle, and shadowing holds for the episode.
        """
        channels, pairs = config.num_channels, config.num_pairs
        dropping = rng if self.drop is None else np.random.Generator(np.random.PCG64(self.drop))
        places, ues = self._place(config, dropping) if positions is None else _vehicles(config, dynamics, positions)
        ends = ues[:channels], ues[channels:-pairs], ues[-pairs:]
        shadowing = self.normal(dropping, (places.shape[1], 1 + places.shape[1]))

        # Number the links as [channel, vehicle, the eNB and then each vehicle], and pick those that are heard.
        layers, columns = shadowing.size * np.arange(channels)[:, None], np.append(0, 1 + ends[2])
        of_cellular, of_pairs = (shadowing.shape[1] * senders[:, None] + columns for senders in ends[:2])
        heard = np.vstack([layers + of_cellular, (layers[..., None] + of_pairs).reshape(-1, 1 + pairs)])
        means = np.array([self._mean_gains(slot, shadowing).take(heard, mode="wrap") for slot in places])
        fading = self._fading(rng, (dynamics.num_slots, channels * shadowing.size), heard, dynamics.correlation)
        config = config if config.fading == "per_channel" else config.replace(fading="per_channel")
        still = [
            Cell.from_gains(**split_links(mean, config), config=config, positions=Positions(*(slot[x] for x in ends)))
            for mean, slot in zip(means, places, strict=True)
        ]
        blocks: dict[str, Any] = split_links(means * fading, config)
        return Trace.from_gains(**blocks, config=config, means=Trace.from_cells(still) if still[1:] else still[0])

    def _place(self, config: Config, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw the vehicles' places for one slot, and the vehicle of each UE, in the form that `_vehicles` returns."""
        vehicles, pairs = config.num_channels, np.arange(config.num_pairs)
        lanes = _LANES_M[(6 * rng.random(vehicles // 4)).astype(int), :, None]
        places = np.where(_FIXES, lanes, AREA_M * rng.random((vehicles // 4, 4, 1))).reshape(-1, 2) - self._enb_m
        apart, sender = places[:, None] - places, pairs % vehicles
        nearest = np.argsort(np.hypot(apart[..., 0], apart[..., 1]), axis=1, kind="stable")
        return places[None], np.concatenate([np.arange(vehicles), sender, nearest[sender, 1 + pairs // vehicles]])

    def _mean_gains(self, places: Floats, shadowing: Floats) -> Floats:
        """Return the gains without fading, [vehicle, the eNB and then each vehicle], given standard normal draws."""
        apart, order = abs(places[:, None] - places), np.arange(len(places))
        in_sight = self._in_sight_db(np.dstack([apart, np.hypot(apart[..., 0], apart[..., 1])]))
        across = np.maximum(apart[..., ::-1], 1.0)  # less than 7 m is in sight anyway
        n = np.maximum(2.8 - 0.0024 * across, 1.84)
        round_corner = (in_sight[..., :2] + n * (10 * np.log10(across) - 12.5)).min(axis=2) + (20 + 3 * _CARRIER)
        loss_db = np.empty((len(places), 1 + len(places)))
        loss_db[:, 0] = 128.1 + 37.6 / 2 * np.log10(((places**2).sum(axis=1) + ENB_ABOVE_M**2) / 1e6)
        loss_db[:, 1:] = np.where(apart.min(axis=2) < 7, in_sight[..., 2], round_corner)
        np.fill_diagonal(loss_db[:, 1:], 50.0)  # from a vehicle to its own receiver
        both_ways = np.where(order[:, None] < order, shadowing[:, 1:], shadowing[:, 1:].T)
        # Antenna gains less the noise figure come to +6 dB towards the eNB, and to -3 dB between vehicles.
        loss_db[:, 0] += 8 * shadowing[:, 0] - 6
        loss_db[:, 1:] += 3 * both_ways + 3
        return np.asarray(10 ** (loss_db / -10))

    def _in_sight_db(self, distance_m: Floats) -> Floats:
        decades, height_m = np.log10(np.maximum(distance_m, 3.0)), 1.5 if self.loss_falls_at_breakpoint else 0.5
        near = 22.7 * decades + (41 + 20 * _CARRIER)
        far = 40 * decades + (9.45 - 34.6 * math.log10(height_m) + 2.7 * _CARRIER)
        return np.where(distance_m < 20 / 3, near, far)

    def _fading(self, rng: np.random.Generator, shape: tuple[int, int], heard: Ints, rho: float) -> Floats:
        """Return |h|², [slot, *heard], where h ← ρ·h + √(1 − ρ²)·e. Of the draws [slot, link], few are held at once."""

        def drawn(draw: Callable[[tuple[int, int]], Floats]) -> Floats:
            (slots, links), step = shape, 1 + 2**18 // shape[1]
            return np.vstack([draw((min(step, slots - x), links)).take(heard, axis=1) for x in range(0, slots, step)])

        fresh = drawn(lambda part: self.exponential(rng, part))
        if rho == 0:
            return fresh
        h = np.sqrt(fresh) * np.exp(2j * np.pi * drawn(rng.random))
        for slot in range(1, len(h)):
            h[slot] = rho * h[slot - 1] + math.sqrt(1 - rho**2) * h[slot]
        return np.asarray(abs(h) ** 2)


def _vehicles(config: Config, dynamics: Dynamics, given: _Places) -> tuple[Floats, Ints]:
    """Return the places [slot, vehicle, x or y], and the vehicle of each cellular UE, transmitter and receiver."""
    slots = np.array([stacked_positions(config, slot) for slot in (given if isinstance(given, list) else [given])])
    if len(slots) not in (1, dynamics.num_slots):
        raise ValueError(f"positions must be one Positions or a list of {dynamics.num_slots}, got {len(slots)}")
    paths = [path.tobytes() for path in slots.swapaxes(0, 1) + 0.0]  # the sum makes -0 and 0 one place
    firsts, ues = np.unique([paths.index(path) for path in paths], return_inverse=True)
    return slots[:, firsts], ues
