"""The stored optima and bounds: they hold, they merge, and they serve only their own drops."""

import numpy as np
import pytest

from d2d_baselines import greedy, optimal
from d2d_baselines.toolkit import best_known
from d2d_bench import EVALUATION_SEEDS, evaluate
from d2d_bench.evaluation.optima import merge, regenerate
from d2d_bench.evaluation.suite import Suite
from d2d_gym import ENV_IDS, SLOT_ENV_IDS, solve
from tests.helpers import CHANNEL_MODELS, DATA, SMALL, exhaustive, sample, stored_optima

LARGE = "D2DAuctionLarge-v0"


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_sample_of_the_stored_optima_is_reproduced(env_id):
    suite = Suite.of(env_id)
    records = stored_optima(suite)
    assert sum(record["proven"] for record in records) == (0 if "AsPrinted" in env_id else 1000)
    for index in range(7, 1000, 1000 if "AsPrinted" in env_id or "Large" in env_id else 200):
        cell, record = suite.case(suite.seeds[index]), records[index]
        fresh, stored = best_known(cell), solve(cell, record["assignment"]).objective
        assert stored >= fresh.objective * (1 - (1e-7 if record["proven"] else 0.01))
        assert max(fresh.objective, stored) <= min(fresh.upper_bound, record["upper_bound"]) * (1 + 1e-7)


@pytest.mark.parametrize(
    "env_id", [x for x in SLOT_ENV_IDS if x not in ("D2DFair-v0", "D2DTraffic-v0")]
)  # they have none
def test_the_shipped_bounds_cover_the_suite_and_no_reference_passes_them(env_id):
    episodes, ceiling = (1000, "optimum") if env_id == "D2DProbes-v0" else (200, "hindsight bound")
    assert len(stored_optima(Suite.of(env_id))) == episodes
    report = evaluate([], env_id, 1)
    assert next(iter(report.rows)) == ceiling


@pytest.mark.parametrize("settings", [{"extra_loss_db": 60}, {"num_pairs": 3}, {"voltage_v": 3.7}, *CHANNEL_MODELS])
def test_changed_settings_solve_afresh(settings):
    report = evaluate([], SMALL, 2, settings=settings)
    suite = Suite.of(SMALL, 2, settings)
    assert stored_optima(suite) is None
    assert report.per_cell("optimum", "objective")[0, 1] == pytest.approx(exhaustive(suite.case(suite.seeds[1])))


def test_own_cells_solve_afresh():
    cells = [sample(3, 5, seed) for seed in range(3)]
    assert evaluate([], cells=cells).per_cell("optimum")[0] == pytest.approx(list(map(exhaustive, cells)))


def test_merging_keeps_the_better_assignment_and_the_lower_bound(tmp_path, monkeypatch):
    suite = Suite.of(LARGE, 2)
    monkeypatch.setattr(Suite, "of", lambda *_: suite)
    monkeypatch.setattr("d2d_baselines.tasks.one_shot.best_known", lambda cell: optimal(cell, work_limit=1e5))
    regenerate(suite, tmp_path, 1, lambda *_: None)
    (first, second), (one, two) = suite.seeds, stored_optima(suite, tmp_path)
    tighter = (one["upper_bound"] + one["metrics"]["objective"]) / 2
    found = {first: {"assignment": greedy(suite.case(first)), "upper_bound": tighter}, second: {"upper_bound": 1e9}}
    merge(LARGE, tmp_path, found)
    assert stored_optima(suite, tmp_path) == [one | {"upper_bound": tighter}, two]
    assert tighter < one["upper_bound"]
    with pytest.raises(ValueError, match="a bound is wrong"):
        merge(LARGE, tmp_path, {first: {"upper_bound": 1.0}})


def test_optima_of_version_2_still_count():
    assert stored_optima(suite := Suite.of(SMALL, 2), DATA / "v2" / "optima") == stored_optima(suite)


def test_the_seeds_that_a_file_lacks_are_solved(monkeypatch):
    monkeypatch.setattr("d2d_bench.evaluation.optima.SHIPPED", DATA / "v1" / "optima")
    found = evaluate([], SMALL, 5)
    expected = [optimal(sample(8, 6, seed)).objective for seed in EVALUATION_SEEDS[:5]]
    assert found.per_cell("optimum", "objective")[0] == pytest.approx(expected)
    assert np.isnan(found.per_cell("optimum", "seconds")[0]).tolist() == [True, True, True, False, False]
