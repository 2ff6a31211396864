"""Channels and powers for the downlinks of several cells, as an id of its own. Usage: several_cells.py [EPISODES]

The set-up is that of Nasir and Guo, "Deep Reinforcement Learning for Joint Spectrum and Power Allocation in Cellular
Networks". Each downlink is a pair, whose transmitter is at its cell's site.
"""

import dataclasses
import math
import sys

import numpy as np

import d2d_bench
import d2d_gym

FULL_W = 10**3.8 / 1000  # 38 dBm
APOTHEM_M = 400  # from a site to the middle of an edge of its hexagon
CORNER_M = 462  # from a site to a corner of its hexagon
NEAREST_M = 35  # no receiver is nearer to its site
SHADOWING_DB = 10
HIGHEST_SINR = 1000  # 30 dB; a higher SINR brings no higher rate
RING = np.exp(1j * np.radians(60) * np.arange(6))  # the directions of the six neighbours; places are x + iy, in m
SITES = np.r_[0, 800 * RING, 1600, 1200 + 692.8j, 1200 - 692.8j]


@dataclasses.dataclass(frozen=True)
class Hexagons:
    """A scenario of hexagonal cells, which share the pairs evenly. Receivers lie uniformly in their cells."""

    num_cells: int = 5  # up to 10

    def __call__(self, config, dynamics, rng):
        pairs, rho = config.num_pairs, dynamics.correlation
        cell = np.arange(pairs) * self.num_cells // pairs
        offsets = rng.uniform(-CORNER_M, CORNER_M, (20 * pairs + 50, 2)) @ [1, 1j]
        inside = ((offsets[:, None] * RING).real.max(1) < APOTHEM_M) & (abs(offsets) > NEAREST_M)
        sites = SITES[np.arange(self.num_cells)]
        receivers = sites[cell] + offsets[inside][:pairs]
        km = abs(sites[:, None] - receivers) / 1000  # [site, receiver]
        mean = 10 ** (-(128.1 + 37.6 * np.log10(km) + rng.normal(0, SHADOWING_DB, km.shape)) / 10)
        h = rng.normal(0, math.sqrt(2 / math.pi), (dynamics.num_slots, config.num_channels, *km.shape, 2)) @ [1, 1j]
        for slot in range(1, len(h)):  # the mean of |h|² stays 4 / π, as in the authors' code
            h[slot] = rho * h[slot - 1] + math.sqrt(1 - rho**2) * h[slot]
        ends = (np.c_[places.real, places.imag] for places in (sites[cell], receivers))
        return d2d_gym.Trace.from_gains(
            pair_to_pair=(mean * abs(h) ** 2)[:, :, cell],
            means=d2d_gym.Cell.from_gains(pair_to_pair=4 / math.pi * mean[cell], config=config),
            positions=d2d_gym.Positions(np.empty((0, 2)), *ends),
            config=config,
        )


def capped_rate(ue):
    return math.log2(1 + min(ue.sinr, HIGHEST_SINR))


def full_power(view):
    """Deal the pairs out to the channels in turn, all at full power."""
    return np.arange(view.cell.config.num_pairs) % view.cell.config.num_channels


d2d_gym.register(
    "SeveralCells-v0",
    "D2DDelayed-v0",  # it has 4 channels with fading of their own, and reports that are one slot late
    scenario=Hexagons(),
    objective=capped_rate,
    num_pairs=20,
    cellular_ues=False,
    fading_correlation=0.6425,
    switch_cost=0,
    bandwidth_hz=1e6,  # for noise of -114 dBm
    extra_loss_db=0,
    max_power_w=FULL_W,
    fixed_power_w=FULL_W,
    circuit_power_w=FULL_W,
    power_caps_w=(FULL_W / 10, FULL_W / 100, FULL_W / 1000, 0),
)

if __name__ == "__main__":
    episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    policies = {"WMMSE": "continuous_wmmse", "search": "local_search", "full power": full_power}
    report = d2d_bench.evaluate(policies, "SeveralCells-v0", episodes, references=False, bound=False)
    print(report)  # an episode's objective is the sum over 20 links and 50 slots
