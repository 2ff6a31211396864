"""A user's function in place of our drawing, and the scenarios that come with the package."""

import dataclasses
import math
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

from d2d_gym import (
    Cell,
    Config,
    Dynamics,
    FileWarning,
    Positions,
    ScenarioError,
    Trace,
    load_cells,
    load_traces,
    save_cells,
    save_traces,
)
from d2d_gym.drawing import warn_of_short_links
from d2d_gym.multiagent import D2DParallelEnv, D2DSlotsParallelEnv
from d2d_gym.scenarios import Square, Streets
from d2d_gym.toolkit import config_of, slot_settings_of
from tests.helpers import BATTERY, SMALL, V2X, blocks, sample

LINKS, GAUSSIAN = "D2DLinks-v0", "D2DGaussian-v0"
PINS = {0: 1.3106132163488546e-10, 0.8: 9.03554114533062e-11}  # one gain among 48 vehicles, as version 0.2 drew it


def scaled(config, rng):
    gains = blocks(Cell.sample(config, 0))
    return Cell.from_gains(**{name: block * rng.random() for name, block in gains.items()}, config=config)


def stacked(config, dynamics, rng):
    gains = blocks(Cell.sample(config, 0))
    fading = {name: rng.exponential(size=(dynamics.num_slots, *block.shape)) for name, block in gains.items()}
    return Trace.from_gains(**{name: block * fading[name] for name, block in gains.items()}, config=config)


def streets(seed=0, **settings):
    return Trace.sample(*slot_settings_of(V2X, **{"num_slots": 2} | settings), seed)


@pytest.mark.parametrize(
    ("env_id", "parallel", "scenario"), [(SMALL, D2DParallelEnv, scaled), (BATTERY, D2DSlotsParallelEnv, stacked)]
)
def test_every_interface_meets_the_same_gains(env_id, parallel, scenario):
    env = gym.make(env_id, scenario=scenario, observation="csi")
    by_name = gym.make_vec(env_id, 2, scenario=f"tests.gym.test_scenarios:{scenario.__name__}", observation="csi")
    pairs = parallel(env_id, scenario=scenario)
    first, second, other = env.reset(seed=4)[0], env.reset()[0], env.reset(seed=5)[0]
    np.testing.assert_array_equal(by_name.reset(seed=4)[0]["pair_to_pair"], [x["pair_to_pair"] for x in (first, other)])
    np.testing.assert_array_equal(by_name.reset()[0]["pair_to_pair"][0], second["pair_to_pair"])
    assert not np.array_equal(first["pair_to_pair"], second["pair_to_pair"])
    pairs.reset(seed=5)
    assert (pairs.cell if env_id == SMALL else pairs.trace.cells[0]) == env.unwrapped.cell


def test_the_ids_settings_hold_for_what_comes_back():
    env = gym.make("D2DPower-v0", scenario=lambda config, rng: sample(10, 20, objective="sum_rate")).unwrapped
    env.reset(seed=0)
    assert env.cell.config == env.config
    env = gym.make(BATTERY, scenario=stacked).unwrapped
    env.reset(seed=0)
    assert ((env.charge >= 0.3 * 50) & (env.charge <= 1.2 * 50)).all()


def not_a_number(config, rng):
    return Cell.from_gains(**blocks(sample(8, 6)) | {"pair_to_enb": np.full(6, np.nan)})


@pytest.mark.parametrize(
    ("env_id", "scenario", "cause"),
    [
        (SMALL, lambda config, rng: 1 / 0, "ZeroDivisionError"),
        (SMALL, lambda config, rng: np.ones((6, 6)), "must return a d2d_gym.Cell, got ndarray"),
        (SMALL, lambda config, rng: sample(8, 5), "8 channels and 6 pairs, got 8 and 5"),
        (SMALL, lambda config, rng: sample(8, 6, fading="per_channel"), "need the setting fading='per_channel'"),
        (SMALL, lambda config, rng: sample(8, 6, cellular_ues=False), "need the setting cellular_ues=False"),
        (SMALL, not_a_number, r"pair_to_enb\[0\] must be finite"),
        (SMALL, stacked, r"stacked\(config, rng\).*missing 1 required"),
        (BATTERY, lambda config, dynamics, rng: sample(4, 12), "must return a d2d_gym.Trace, got Cell"),
        (BATTERY, lambda config, dynamics, rng: Trace.from_cells([sample(4, 12)]), "num_slots=50 slots, got 1"),
    ],
)
def test_a_bad_scenario_is_named_with_the_seed(env_id, scenario, cause):
    for env in (gym.make(env_id, scenario=scenario), gym.make_vec(env_id, 2, scenario=scenario)):
        with pytest.raises(ScenarioError, match=cause) as caught:
            env.reset(seed=31)
        assert scenario.__name__ in str(caught.value)
        assert "seed 31, episode 0" in str(caught.value)


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (SMALL, {"scenario": 3}, "scenario must be None, a function or 'module:name'"),
        (SMALL, {"scenario": "no_such_module:f"}, "no_such_module"),
        (SMALL, {"scenario.side_m": 3}, "needs a scenario that is a dataclass"),
        (LINKS, {"scenario.side": 3}, "Did you mean 'side_m'"),
        (LINKS, {"scenario.side_m": -1}, "scenario.side_m must be"),
        (LINKS, {"scenario.link_m": (400, 450)}, r"scenario.link_m\[0\] must be .* at most 250"),
        (LINKS, {"cell_radius_m": 100}, "no effect on the scenario Square.*scenario.side_m"),
        (GAUSSIAN, {"fading": "none"}, "nothing but fading"),
        (V2X, {"num_channels": 6}, "multiple of 4"),
        (V2X, {"num_pairs": 13}, "from 1 to 12"),
    ],
)
def test_bad_settings_of_a_scenario_are_named(env_id, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gym.make(env_id, **settings)


@pytest.mark.parametrize("settings", [{"scenario.side_m": 300}, {"scenario": Square(side_m=300)}], ids=str)
def test_a_scenarios_fields_survive_json_and_files(settings, tmp_path):
    env = gym.make(LINKS, **settings)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.config.scenario == Square(300) != Square()
    assert data_equivalence(again.reset(seed=0), env.reset(seed=0), exact=True)
    save_cells(tmp_path / "cells.npz", [env.unwrapped.cell])
    assert load_cells(tmp_path / "cells.npz") == [env.unwrapped.cell]


def test_a_saved_trace_keeps_our_scenario_and_a_file_imports_no_other(tmp_path):
    save_traces(tmp_path / "traces.npz", [trace := streets(**{"scenario.drop": 3})])
    assert load_traces(tmp_path / "traces.npz") == [trace]
    save_cells(tmp_path / "cells.npz", [cell := sample(2, 3, scenario=scaled)])
    (loaded,) = load_cells(tmp_path / "cells.npz")
    assert loaded.config.scenario is None
    assert data_equivalence(blocks(loaded), blocks(cell), exact=True)


def test_a_seed_keeps_its_known_drop():
    """`make oldest` runs this under the oldest NumPy too."""
    drops = Cell.sample(config_of(LINKS), 0), Cell.sample(config_of(GAUSSIAN), 0), streets().cells[1]
    assert [np.log(drop.pair_to_pair).sum() for drop in drops] == pytest.approx(
        [-56384.9145520, -71.3053744515, -1568.01288897], rel=1e-10
    )


def test_the_square_follows_its_law():
    cell = Cell.sample(config_of(LINKS, num_pairs=40, **{"scenario.link_m": (0.5, 90)}), 1)
    _, transmitters, receivers = cell.positions
    wavelength = 2.998e8 / 2.4e9
    reach, base = 4 * 1.5**2 / wavelength, abs(20 * math.log10(wavelength**2 / (8 * math.pi * 1.5**2)))
    for (i, j), gain in np.ndenumerate(cell.pair_to_pair):
        distance = max(math.dist(transmitters[i], receivers[j]), 1)
        loss = base + 6 + (20 if distance <= reach else 40) * math.log10(distance / reach) - 2.5 * (i == j)
        assert -10 * math.log10(gain) == pytest.approx(loss)
    assert abs(np.vstack([transmitters, receivers])).max() <= 250
    assert np.hypot(*(transmitters - receivers).T).max() <= 90


def plain_loss_db(one, other, height_m):
    def in_sight(d):
        if d < 20 / 3:
            return 22.7 * math.log10(max(d, 3)) + 41 + 20 * math.log10(0.4)
        return 40 * math.log10(d) + 9.45 - 34.6 * math.log10(height_m) + 2.7 * math.log10(0.4)

    def round_corner(a, b):
        n = max(2.8 - 0.0024 * b, 1.84)
        return in_sight(a) + 20 - 12.5 * n + 10 * n * math.log10(b) + 3 * math.log10(0.4)

    dx, dy = abs(one - other)
    if dx == dy == 0:
        return 50
    return in_sight(math.hypot(dx, dy)) if min(dx, dy) < 7 else min(round_corner(dx, dy), round_corner(dy, dx))


class Unshadowed(Streets):
    @classmethod
    def normal(cls, rng, shape):
        return np.zeros(shape)


@pytest.mark.parametrize("as_published", [True, False])
def test_the_streets_follow_their_laws(as_published):
    for seed in range(10):
        means = streets(seed, scenario=Unshadowed(as_published, as_published), num_channels=8, num_pairs=12).means[0]
        vehicles, transmitters, receivers = means.positions
        for d in range(12):
            nearest = sorted(vehicles, key=lambda place: math.dist(place, vehicles[d % 8]))
            assert (transmitters[d].tolist(), receivers[d].tolist()) == (
                nearest[0].tolist(),
                nearest[1 + d // 8].tolist(),
            )
        for senders, gains in ((vehicles, means.cellular_to_pair), (transmitters, means.pair_to_pair[5])):
            losses = [[plain_loss_db(a, b, 1.5 if as_published else 0.5) + 3 for b in receivers] for a in senders]
            np.testing.assert_allclose(-10 * np.log10(gains), losses)
        to_enb = [128.1 + 37.6 * math.log10(math.hypot(*place, 23.5) / 1000) - 6 for place in vehicles]
        np.testing.assert_allclose(-10 * np.log10(means.cellular_to_enb), to_enb)
        assert (vehicles.max() < 0) == as_published


def test_the_streets_shadowing_and_fading():
    pairs = [(streets(seed), streets(seed, scenario=Unshadowed())) for seed in range(150)]
    for name, deviation_db in (("cellular_to_enb", 8), ("cellular_to_pair", 3)):
        shadowing = [getattr(a.means[0], name) / getattr(b.means[0], name) for a, b in pairs]
        assert np.std(10 * np.log10(shadowing)) == pytest.approx(deviation_db, rel=0.1)
    for correlation in (0, 0.8):
        trace = streets(num_slots=3000, fading_correlation=correlation)
        fading = np.array([cell.pair_to_enb for cell in trace.cells]) / trace.means[0].pair_to_enb
        assert (fading.mean(), fading.std()) == pytest.approx((1, 1), abs=0.05)
        assert np.corrcoef(fading[1:].ravel(), fading[:-1].ravel())[0, 1] == pytest.approx(correlation**2, abs=0.03)
        assert np.corrcoef(fading[:, 0].ravel(), fading[:, 1].ravel())[0, 1] == pytest.approx(0, abs=0.06)


def test_a_fixed_drop_changes_in_its_fading_alone():
    first, second, other = (streets(seed, **{"scenario.drop": drop}) for seed, drop in ((0, 7), (1, 7), (0, 8)))
    assert data_equivalence(blocks(first.means[0]), blocks(second.means[0]), exact=True)
    assert not np.allclose(first.cells[0].pair_to_pair, second.cells[0].pair_to_pair, atol=0)
    assert not np.allclose(first.means[0].pair_to_pair, other.means[0].pair_to_pair, atol=0)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_many_vehicles_keep_their_draws_in_little_memory(correlation):
    tracemalloc.start()
    trace = streets(num_channels=48, num_slots=40, fading_correlation=correlation)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 10e6  # the fading of all links would take 36 MB
    assert trace.cells[-1].pair_to_pair[-1, 3, 2] == pytest.approx(PINS[correlation], rel=1e-12, abs=0)


def on_the_discs_law(config, *rest):
    places = {"cellular": np.full((config.num_channels, 2), 90), "transmitters": [[0, 0], [40, 0]]}
    cell = Cell.from_positions(**places, receivers=[[0, 10], [40, 20]], config=config)
    return Trace.from_cells([cell] * rest[0].num_slots) if rest[1:] else cell


@pytest.mark.filterwarnings("error")
def test_a_placement_that_loses_the_ids_path_loss_gets_a_warning():
    own = {"scenario": on_the_discs_law, "num_pairs": 2}
    for env_id in (LINKS, V2X):
        with pytest.warns(UserWarning, match=r"on_the_discs_law are about 1 / d².*Square\(\)\(config, rng, positions="):
            gym.make(env_id, **own).reset(seed=0)
        gym.make(env_id, **own, reference_loss_db=38).reset(seed=0)
        gym.make(env_id, **own, path_loss=lambda distance_m: distance_m**-2).reset(seed=0)
    for env_id in (SMALL, "D2DAuctionAsPrinted-v0", "D2DUrban-v0", BATTERY):
        gym.make(env_id, **own).reset(seed=0)


@pytest.mark.filterwarnings("error")
def test_the_squares_own_places_give_its_gains_again():
    cell = Cell.sample(config_of(LINKS), 0)
    placed = Cell.from_positions(**cell.positions._asdict(), config=config_of(LINKS, num_pairs=3))
    assert placed.config == cell.config
    again = Cell.sample(config_of(LINKS, scenario=lambda *given: Square()(*given, positions=cell.positions)), 1)
    assert data_equivalence([blocks(placed), blocks(again)], [blocks(cell)] * 2, exact=True)
    with pytest.raises(ValueError, match="positions must be of 1 cellular UEs and 3 pairs"):
        Square()(config_of(LINKS, num_pairs=3), np.random.default_rng(0), positions=cell.positions)


def test_the_streets_own_places_give_its_gains_again():
    config, dynamics = slot_settings_of(V2X, num_channels=8, num_pairs=12, num_slots=3)
    trace, rng = Streets()(config, dynamics, np.random.default_rng(0)), np.random.default_rng(0)
    rng.random(2 + 8)  # the draws of the lanes and the places
    assert Streets()(config, dynamics, rng, positions=trace.cells[0].positions) == trace
    with pytest.raises(ValueError, match="one Positions or a list of 3, got 2"):
        Streets()(config, dynamics, rng, positions=[trace.cells[0].positions] * 2)
    with pytest.raises(ValueError, match="Streets for traces"):
        Cell.from_positions(**trace.cells[0].positions._asdict(), config=config)


def test_vehicles_that_move_follow_the_streets_laws(tmp_path):
    slots = [Positions([[-90, 0]], [[0, 0]], [[20 + 30 * slot, 40 * slot]]) for slot in range(3)]
    rows = [
        f"{time};{kind};{kind};{x};{y}"
        for time, slot in enumerate(slots)
        for kind, [(x, y)] in zip(("cellular", "tx", "rx"), slot, strict=True)
    ]
    (path := tmp_path / "fcd.csv").write_text(
        "\n".join(["timestep_time;vehicle_id;vehicle_type;vehicle_x;vehicle_y", *rows])
    )
    env = gym.make(V2X, traces=path).unwrapped
    env.reset(seed=0)
    means = env.trace.means
    assert [cell.positions.receivers.tolist() for cell in env.trace.cells] == [slot.receivers for slot in slots]
    laws_db = [plain_loss_db(np.zeros(2), slot.receivers[0], 1.5) + 3 for slot in slots]
    shadowing_db = -10 * np.log10([mean.pair_to_pair.item() for mean in means]) - laws_db
    assert shadowing_db == pytest.approx([shadowing_db[0]] * 3)
    assert 0 < abs(shadowing_db[0]) < 9
    assert len({cell.pair_to_enb.item() for cell in env.trace.cells}) == 3
    save_traces(tmp_path / "saved.npz", env.trace)
    assert load_traces(tmp_path / "saved.npz") == [env.trace]


def test_stacked_gains_make_the_trace_of_their_cells():
    trace = Trace.sample(Config(num_channels=2, num_pairs=3, fading="per_channel"), Dynamics(num_slots=4), 0)
    cells = [Cell.from_gains(**blocks(cell), config=trace.config) for cell in trace.cells]
    gains = {name: np.array([blocks(cell)[name] for cell in cells]) for name in blocks(cells[0])}
    assert Trace.from_gains(**gains, config=trace.config, charge=[1, 2, 3]) == Trace.from_cells(cells, [1, 2, 3])
    with pytest.raises(ValueError, match=r"pair_to_enb must have shape \(4, 2, 3\)"):
        Trace.from_gains(**gains | {"pair_to_enb": gains["pair_to_enb"][:3]})


def test_a_users_dataclass_has_fields_as_settings():
    @dataclasses.dataclass(frozen=True)
    class Louder:
        factor: float = 1.0

        def __call__(self, config, rng):
            return Cell.from_gains(**{name: self.factor * gains for name, gains in blocks(sample(8, 6)).items()})

    env = gym.make(SMALL, scenario=Louder(), **{"scenario.factor": 2}).unwrapped
    env.reset()
    np.testing.assert_array_equal(env.cell.pair_to_pair, 2 * sample(8, 6).pair_to_pair)


def own_gains(**changes):
    """Return a scenario of two channels and one pair, with gains that include a real path loss."""
    gains = {
        "cellular_to_enb": [1e-9, 2e-9],
        "cellular_to_pair": [[1e-12], [1e-11]],
        "pair_to_enb": [1e-12],
        "pair_to_pair": [[1e-7]],
    }
    return lambda config, rng: Cell.from_gains(**gains | changes, config=config)


@pytest.mark.parametrize(
    ("changes", "extra_loss_db", "said"),
    [
        ({}, 65, "real path loss, and extra_loss_db=65 comes on top"),
        ({"cellular_to_enb": [1e-10, 1e-30]}, 7, "cellular UE of channel 1 .* free channel"),
        ({"cellular_to_enb": [95, 110]}, 0, r"1 or more.*return 10 \*\* \(-loss / 10\)"),
    ],
)
def test_the_first_drop_of_a_scenario_is_judged_as_a_file_is(changes, extra_loss_db, said):
    config = Config(num_channels=2, num_pairs=1, scenario=own_gains(**changes), extra_loss_db=extra_loss_db)
    with pytest.warns(FileWarning, match=f"first drop of the scenario .*{said}") as caught:
        Cell.sample(config, 0), Cell.sample(config, 1)
    assert len(caught) == 1


def test_plausible_scenarios_get_no_warning():
    with warnings.catch_warnings(action="error"):
        Cell.sample(Config(num_channels=2, num_pairs=1, scenario=own_gains(), extra_loss_db=7), 0)
        for seed in range(20):
            Cell.sample(Config(scenario=lambda config, rng: Cell.sample(config, int(rng.integers(2**62)))), seed)


@pytest.mark.parametrize(("path_loss", "short", "warns"), [(None, 1, False), (None, 2, True), (np.reciprocal, 1, True)])
def test_links_that_are_raised_to_a_metre_get_a_warning(path_loss, short, warns):
    receivers = np.array([[0.2 if pair < short else 1.0, 0] for pair in range(4)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_short_links(Config(path_loss=path_loss), np.zeros((4, 2)), receivers)
    assert ["less than 1 m long" in str(each.message) for each in caught] == ([True] if warns else [])
