"""The curves of quality against time. Only their bookkeeping is tested, never a speed."""

import itertools

from d2d_bench.speed import anytime
from tests.helpers import SMALL


def test_the_curves_are_printed_and_drawn(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(anytime, "BUDGETS", {SMALL: anytime.Budgets(8, (0, 2), ((1, 0),), exact=True)})
    monkeypatch.setattr("d2d_bench.evaluation.runner._clock", itertools.count().__next__)
    anytime.main(tmp_path / "new")
    (optimum,) = [line for line in capsys.readouterr().out.splitlines() if "optimal" in line]
    assert optimum.endswith("100.0 [100.0, 100.0]")
    assert (tmp_path / "new" / "anytime.png").exists()


def test_the_rival_search_gets_at_least_the_agents_time(monkeypatch):
    monkeypatch.setattr(anytime, "_time_ms", float)
    assert 50 <= anytime.as_long_as(50.0, lambda kicks: 1 + kicks**0.9, [1, 1 + 10**0.9], (0, 10)) < 55
