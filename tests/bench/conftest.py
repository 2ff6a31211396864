import pytest


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("d2d_bench.reports.plots.save_plots", lambda report, folder: None)
