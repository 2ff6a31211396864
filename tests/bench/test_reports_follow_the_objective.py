"""A report ranks and compares its rows by the id's objective, under the id's rules."""

import numpy as np
import pytest

from d2d_baselines import auction
from d2d_bench import EVALUATION_SEEDS, evaluate
from d2d_bench.evaluation.suite import Suite
from d2d_gym import FileWarning, read_positions, solve
from tests.helpers import OBJECTIVES, SMALL, exhaustive, sample


@pytest.mark.parametrize("settings", [*OBJECTIVES, {"objective": "sum_rate", "min_cellular_rate": 90}])
def test_a_row_by_hand(settings):
    cells = [sample(2, 3, seed, **settings) for seed in EVALUATION_SEEDS[:4]]
    last = [cells[0].config.num_choices - 1, 0, 1]
    report = evaluate({"mine": lambda cell: last}, SMALL, 4, settings={"num_channels": 2, "num_pairs": 3} | settings)
    row, outcomes = report["mine"], [solve(cell, last) for cell in cells]
    own = np.array([outcome.objective for outcome in outcomes])
    base, best = np.array([(solve(cell, auction(cell)).objective, exhaustive(cell)) for cell in cells]).T
    assert report["optimum"].objective.value == pytest.approx(best.mean())
    assert row.difference.value == pytest.approx((own - base).mean())
    if (best > base + 1e-9).any():
        assert row.gap_closed.value == pytest.approx((own - base).mean() / (best - base).mean())
    assert (row.wins, report["auction"].ties) == ((own > base + 1e-9).sum(), 4)
    assert row.total_utility.value == pytest.approx(np.mean([outcome.total_utility for outcome in outcomes]))
    assert row.metrics["outage_share"] == pytest.approx(np.mean([outcome.in_outage for outcome in outcomes]))
    assert row.metrics["silent_share"] == pytest.approx(np.mean([outcome.silent for outcome in outcomes]))
    assert np.isnan(row.share_of_optimum.value) == (best.mean() < 0)
    ranked = [row.objective.value for row in report.rows.values()]
    assert ranked == sorted(ranked, reverse=True)
    assert ("cellular outage" in str(report)) == ("min_cellular_rate" in settings)
    if settings.keys() & {"objective", "min_cellular_rate"}:
        with pytest.warns(UserWarning, match="the table ranks by the objective"):
            assert report.per_cell("mine").tolist() == report.per_cell("mine", "total_utility").tolist()


def test_own_cells_take_an_ids_objective_and_keep_their_gains():
    cell = sample(2, 3)
    with pytest.warns(FileWarning, match="keep the gains of the default channel model"):
        report = evaluate([], "D2DUrban-v0", cells=[cell])
    urban = cell.replace(objective="sum_rate", min_cellular_rate=2, extra_loss_db=7)
    assert report["optimum"].objective.value == pytest.approx(exhaustive(urban))


def test_a_table_of_positions_gets_the_ids_laws(tmp_path):
    (path := tmp_path / "site.csv").write_text("type,x,y\ncellular,100,5\ntx,200,1\nrx,220,2")
    assert Suite.of("D2DUrban-v0", cells=path).case(0) == read_positions(path, Suite.of("D2DUrban-v0").config, seed=0)


@pytest.mark.parametrize("bound", [True, False])
def test_a_row_under_other_rules_has_no_share_and_every_format_says_so(bound, tmp_path, no_plots):
    report = evaluate({"fixed": "fixed_power_auction"}, "D2DUrban-v0", 2, bound=bound, out=tmp_path)
    assert report["fixed"].gain.value > 0
    assert np.isnan([report["fixed"].gap_closed, report["fixed"].share_of_optimum]).all()
    assert list(report.rows)[-1] == "fixed"
    for name in ("table.md", "table.tex", "cells.csv", "results.json"):
        assert "fixed skips the power game" in (tmp_path / name).read_text("utf-8")
    assert not evaluate("fixed_power_auction", SMALL, 1, settings={"fixed_power_w": 0.1}).other_rules
