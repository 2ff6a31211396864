"""How a sampled cell changes over time."""

import numpy as np
import pytest
from scipy import stats

from d2d_gym import Cell, Config, Dynamics, Trace


def walk(seed=0, channels=3, pairs=12, config=None, **dynamics):
    return Trace.sample(Config(num_channels=channels, num_pairs=pairs, **config or {}), Dynamics(**dynamics), seed)


def links(cells):
    return np.array([np.concatenate([cell.pair_to_pair.ravel(), cell.cellular_to_enb]) for cell in cells])


def places(trace):
    return np.array([np.concatenate(cell.positions) for cell in trace.cells])


def correlation(series, lag):
    return np.corrcoef(series[:-lag].ravel(), series[lag:].ravel())[0, 1]


@pytest.mark.parametrize(("given", "rho"), [(None, 0.642), (0, 0), (-0.9, 0.9)])
def test_fading_is_rayleigh_with_the_stated_correlation(given, rho):
    trace = walk(config={"fading": "per_channel"}, num_slots=400, fading_correlation=given)
    fading = links(trace.cells) / links(trace.means)
    assert stats.kstest(fading[::40].ravel(), "expon").pvalue > 0.001
    for lag in (1, 2, 5):
        assert correlation(fading, lag) == pytest.approx(rho ** (2 * lag), abs=0.02)
    assert abs(correlation(fading.T, 1)) < 0.02
    assert abs(correlation(fading.T, 144)) < 0.02  # the same link on the next channel


def test_shadowing_is_log_normal_with_the_stated_correlation():
    keywords = {"num_slots": 400, "speed_m_s": 5, "slot_s": 1, "shadowing_distance_m": 20}
    shadowed, plain = walk(config={"shadowing_db": 8, "fading": "none"}, **keywords), walk(**keywords)
    np.testing.assert_array_equal(links(shadowed.cells), links(shadowed.means))
    shadow_db = 10 * np.log10(links(shadowed.means) / links(plain.means))
    assert stats.kstest(shadow_db[::25].ravel() / 8, "norm").pvalue > 0.001
    for lag in (1, 4):
        assert correlation(shadow_db, lag) == pytest.approx(np.exp(-5 * lag / 20), abs=0.02)


def test_ues_walk_straight_and_turn_back_at_the_edge():
    trace = walk(num_slots=200, speed_m_s=20, slot_s=1)
    where = places(trace)
    steps = np.diff(where, axis=0)
    lengths = np.hypot(*steps.T)
    assert 345 < np.hypot(*where.T).max() <= 350 * (1 + 1e-12)
    assert (lengths.max(), np.median(lengths)) == pytest.approx((20, 20))
    np.testing.assert_allclose(steps[..., 0] * steps[0, :, 1], steps[..., 1] * steps[0, :, 0], atol=1e-8)
    assert ((steps * steps[0]).sum(2).min(0) < 0).all()
    np.testing.assert_allclose(steps[:, 3:15], steps[:, 15:], atol=1e-9)
    expected = Cell.from_positions(**trace.cells[77].positions._asdict(), config=Config(fading="none"))
    np.testing.assert_allclose(links(trace.means[77:78]), links([expected]))


def test_headings_and_charges_are_uniform():
    trace = walk(channels=300, pairs=300, num_slots=2, charge_range=(0.3, 1.2))
    dx, dy = np.diff(places(trace), axis=0)[0, :600].T
    assert stats.kstest(np.arctan2(dy, dx), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001
    assert stats.kstest(trace.charge / 2, "uniform", (0.3, 0.9)).pvalue > 0.001
    assert walk(num_slots=1).charge is None


def test_the_first_slot_is_the_seeds_cell_and_nothing_moves_at_no_speed():
    trace = walk(seed=4, config={"shadowing_db": 6}, speed_m_s=0, num_slots=3)
    assert trace.cells == [Cell.sample(trace.config, 4)] * 3
