"""Configs, and the ways to make a cell."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

from d2d_gym import Cell, Config, solve
from d2d_gym.config import FIELDS
from d2d_gym.toolkit import config_of, with_pair_state
from tests.helpers import CHANNEL_MODELS, blocks, cubic_loss, sample


def test_the_mapping_from_seed_to_cell_is_pinned():
    cell = Cell.sample(Config(), seed=0)
    found = [cell.cellular_to_enb[0], cell.cellular_to_pair[29, 17], cell.pair_to_enb[3], cell.pair_to_pair[5, 5]]
    found += [Cell.sample(Config(), seed=2**64 - 1, episode=7).pair_to_pair[1, 2]]
    found += [Cell.sample(Config(fading="per_channel", shadowing_db=8), seed=1).pair_to_pair[4, 1, 2]]
    pinned = [
        1.34431675856e-05,
        1.60057954433e-05,
        1.24618869854e-03,
        9.17227520908e-03,
        1.86357917346e-05,
        4.22979029020e-05,
    ]
    np.testing.assert_allclose(found, pinned, rtol=1e-10)


def test_placement_and_fading_have_the_stated_distributions():
    faded, still = (sample(1500, 1500, fading=fading, max_d2d_distance_m=2) for fading in ("flat", "none"))
    cellular, transmitters, receivers = faded.positions
    link = receivers - transmitters
    uniforms = [(group**2).sum(1) / 350**2 for group in (cellular, transmitters)]
    uniforms += [np.hypot(*link.T) / 2, *(np.arctan2(*group.T) / (2 * np.pi) + 0.5 for group in (link, cellular))]
    fading = faded.pair_to_pair / still.pair_to_pair
    uniforms += [np.exp(-part) for part in (fading[0], fading[:, 0], fading.diagonal(), fading.ravel()[:50_000])]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniforms) > 1e-3
    assert abs(np.corrcoef(fading.ravel(), (faded.cellular_to_pair / still.cellular_to_pair).ravel())[0, 1]) < 0.003


def test_receivers_stay_inside_the_cell():
    assert np.hypot(*sample(1, 500, max_d2d_distance_m=1e6).positions.receivers.T).max() <= 350


def test_gains_follow_distance_down_to_a_metre():
    where = {"cellular": [[30, 40]], "transmitters": [[0, 10], [0, -10]], "receivers": [[0, 10.2], [0, -12]]}
    cell = Cell.from_positions(**where, config=Config(fading="none", path_loss_exponent=3))
    np.testing.assert_allclose(cell.cellular_to_enb, [50.0**-3])
    np.testing.assert_allclose(cell.pair_to_pair, [[1, 22.0**-3], [20.2**-3, 2.0**-3]])
    own = Cell.from_positions(**where, config=Config(fading="none", path_loss=cubic_loss))
    np.testing.assert_allclose(own.cellular_to_pair, 30 * cell.cellular_to_pair)


def test_shadowing_is_log_normal_and_the_same_on_every_channel():
    shadowed, clear = (sample(2, 100, fading="per_channel", shadowing_db=db) for db in (8, 0))
    shadow_db = 10 * np.log10(shadowed.pair_to_pair / clear.pair_to_pair)
    np.testing.assert_allclose(shadow_db[0], shadow_db[1], atol=1e-9)
    assert stats.kstest(shadow_db[0].ravel() / 8, "norm").pvalue > 1e-3
    assert not np.isclose(clear.pair_to_pair[0], clear.pair_to_pair[1], atol=0).any()


@pytest.mark.parametrize("model", CHANNEL_MODELS)
def test_a_sampled_cell_is_its_positions_under_the_same_seed(model):
    cell = sample(3, 4, seed=5, **model)
    assert Cell.from_positions(**cell.positions._asdict(), config=cell.config, seed=5) == cell
    refaded = Cell.from_positions(**cell.positions._asdict(), config=cell.config, seed=6)
    assert (refaded == cell) == (cell.config.fading == "none")


def test_own_gains_get_no_extra_loss_unless_asked():
    gains = blocks(sample(3, 2, fading="per_channel"))
    assert Cell.from_gains(**gains).config == Config(num_channels=3, num_pairs=2, fading="per_channel", extra_loss_db=0)
    assert Cell.from_gains(**gains, config=Config()).config.extra_loss_db == 65


def test_cells_and_configs_are_immutable():
    gains = blocks(sample(3, 2))
    cell = Cell.from_gains(**gains)
    gains["pair_to_enb"][0] = 5.0
    for twin in (cell, copy.deepcopy(cell), pickle.loads(pickle.dumps(cell))):
        assert twin == cell
        assert twin.pair_to_enb[0] != 5.0
        with pytest.raises(ValueError, match="read-only"):
            twin.pair_to_enb[0] = 1.0
    with pytest.raises(AttributeError):
        cell.config = Config()
    with pytest.raises(dataclasses.FrozenInstanceError):
        cell.config.num_pairs = 1
    with pytest.raises(ValueError, match="num_pairs must stay 2"):
        cell.replace(num_pairs=3)


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -1000, "3", True, [1], 10**400])
def test_bad_settings_are_named(name, value):
    is_good = (name, value) in (("power_caps_w", [1]), ("cellular_ues", True))
    with pytest.raises((TypeError, ValueError), match=name):
        Config(**{name: [value] if is_good else value})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"peukert_exponent": 1}, "peukert_exponent must be a finite number above 1"),
        ({"peukert_exponent": 500}, "peukert_exponent must lie"),
        ({"num_pair": 3}, "Did you mean 'num_pairs'"),
        ({"num_pairs": 2.5}, "integer from 1 to 4096"),
        ({"num_channels": 10**9}, "integer from 1 to 4096"),
        ({"num_channels": 2000, "num_pairs": 2000, "fading": "per_channel"}, "must stay below"),
        ({"fixed_power_w": 0.3}, "at most 0.2"),
        ({"path_loss": lambda d: -20 * np.log10(d)}, "not dB"),
        ({"path_loss": lambda d: 1.0}, "a gain for each distance"),
    ],
)
def test_limits_are_explained(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Cell.sample(Config(**settings), 0)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("cellular_to_enb", [1, 0, 1], r"cellular_to_enb\[1\] must be positive"),
        ("pair_to_pair", [[1, 1], [1, 0]], r"pair_to_pair\[1, 1\] must be positive"),
        ("pair_to_enb", [1, np.nan], r"pair_to_enb\[1\] must be finite"),
        ("pair_to_enb", [-70, 1], "not dB"),
        ("pair_to_enb", [1j, 1], r"abs\(h\)"),
        ("pair_to_enb", [1, 1, 1], r"pair_to_enb must have shape \(2,\)"),
        ("cellular_to_pair", np.ones((2, 3)), r"cellular_to_pair must have shape \(3, 3\)"),
        ("cellular_to_enb", [], "K ≥ 1"),
    ],
)
def test_bad_gains_are_named(name, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Cell.from_gains(**blocks(sample(3, 2)) | {name: value})


@pytest.mark.parametrize("direct", [1e-130, 1e100])
@pytest.mark.parametrize("cross", [0, 1e100])
@pytest.mark.parametrize("settings", [{}, {"noise_density_dbm_hz": -300, "bandwidth_hz": 1e-3, "extra_loss_db": 0}])
def test_extreme_gains_give_finite_results(direct, cross, settings):
    gains = {"cellular_to_pair": [[cross]], "pair_to_enb": [cross], "pair_to_pair": [[direct]]}
    outcome = solve(Cell.from_gains(cellular_to_enb=[direct], **gains, config=Config(**settings)), [0])
    assert np.isfinite(outcome.utility).all()
    assert (outcome.utility > 0).all()


def test_a_pair_state_is_part_of_a_drops_value():
    cell = sample(2, 2)
    drained, same, other = (with_pair_state(cell, charge=[0, charge]) for charge in (1, 1, 2))
    assert len({cell, drained, same, other}) == 3
    assert (cell.pair_state, drained.pair_state.charge.tolist()) == (None, [0, 1])


def test_nan_is_refused_in_a_block_that_the_config_leaves_out():
    cell = sample(2, 2, cellular_ues=False)
    with pytest.raises(ValueError, match=r"pair_to_enb\[1\] must be finite"):
        Cell.from_gains(**blocks(cell) | {"pair_to_enb": [1, np.nan]}, config=cell.config)


def test_the_urban_laws():
    config = config_of("D2DUrban-v0", fading="none", shadowing_db=0)
    cell = Cell.from_positions(cellular=[[300, 0]], transmitters=[[0, 400]], receivers=[[30, 400]], config=config)
    loss_db = -10 * np.log10([cell.cellular_to_enb[0], cell.pair_to_enb[0], cell.pair_to_pair[0, 0]])
    assert loss_db == pytest.approx([*128.1 + 37.6 * np.log10([0.3, 0.4]), 148 + 40 * np.log10(0.03)])


def test_the_enb_follows_the_law_between_ues_unless_it_has_its_own():
    base = sample(2, 2, path_loss=cubic_loss)
    np.testing.assert_allclose(
        sample(2, 2, path_loss=cubic_loss, reference_loss_db=10).pair_to_enb, base.pair_to_enb / 10
    )
    mixed = sample(2, 2, path_loss=cubic_loss, enb_path_loss_exponent=2)
    np.testing.assert_array_equal(mixed.pair_to_enb, sample(2, 2).pair_to_enb)
    np.testing.assert_array_equal(mixed.pair_to_pair, base.pair_to_pair)
