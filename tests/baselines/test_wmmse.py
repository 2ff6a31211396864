"""WMMSE power control: the powers that it reaches, and the settings that it refuses."""

import numpy as np
import pytest

from d2d_baselines import auction, wmmse
from d2d_baselines._wmmse import amplitudes
from d2d_gym import Cell, solve
from tests.helpers import blocks, sample

DIRECT = {"objective": "sum_rate", "fixed_power_w": 0.1, "power_caps_w": (0.025, 0.004, 0)}


def sum_rate(cell, channels, amplitude):
    """By the model itself, with a cap for each pair."""
    caps, level = np.unique(0.1 * amplitude**2, return_inverse=True)
    return solve(cell.replace(power_caps_w=caps), (1 + level) * cell.config.num_channels + channels).objective


@pytest.mark.parametrize("fading", ["flat", "per_channel"])
@pytest.mark.parametrize("seed", range(3))
def test_it_climbs_to_powers_that_no_pair_can_improve(fading, seed):
    drawn = sample(2, 10, seed, fading=fading, max_d2d_distance_m=200, **DIRECT)
    gains = {name: np.minimum(block, 2000 * drawn.config.noise_w) for name, block in blocks(drawn).items()}
    cell = Cell.from_gains(**gains, config=drawn.config)  # no SNR above 200, where WMMSE converges slowly
    channels = auction(cell)
    rates = [sum_rate(cell, channels, amplitudes(cell, channels, rounds)) for rounds in (0, 1, 2, 5, 20, 5000)]
    assert np.diff(rates).min() > -1e-12
    assert rates[-1] > rates[0]
    best = amplitudes(cell, channels, 5000)
    for step in [*0.01 * np.eye(10), *-0.01 * np.eye(10)]:
        assert sum_rate(cell, channels, (best + step).clip(0, 1)) < rates[-1] + 1e-6


def test_it_keeps_the_channels_and_takes_the_nearest_level():
    cell, given = sample(3, 20, **DIRECT), np.arange(20) % 12
    assert (wmmse(cell) % 3).tolist() == auction(cell).tolist()
    outcome, wanted = solve(cell, wmmse(cell, given)), amplitudes(cell, given % 3, 100)
    assert outcome.channel.tolist() == (given % 3).tolist()
    nearest = np.array([0, 0.004, 0.025, 0.1])[np.digitize(wanted, [0.1, 0.35, 0.75])]
    assert outcome.power_w[3:].tolist() == nearest.tolist()
    assert len(set(nearest)) > 2


@pytest.mark.parametrize("change", [{"objective": "utility"}, {"fixed_power_w": None}, {"power_caps_w": ()}])
def test_it_refuses_settings_without_a_sum_rate_and_direct_powers(change):
    with pytest.raises(ValueError, match="needs objective='sum_rate', a fixed_power_w and power_caps_w"):
        wmmse(sample(2, 3, **DIRECT | change))


@pytest.mark.parametrize("arguments", [{"assignment": [0, -1, 0]}, {"assignment": [0, 8, 0]}, {"rounds": 0}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        wmmse(sample(2, 3, **DIRECT), **arguments)
