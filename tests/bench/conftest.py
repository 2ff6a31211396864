import pytest


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("d2d_bench.reports.plots.save_plots", lambda report, folder: None)


@pytest.fixture
def panels(monkeypatch):
    """Keep the panels of each chart by its name, in place of drawing them."""
    kept = {}
    for module in ("reports.plots", "support.charts"):
        monkeypatch.setattr(f"d2d_bench.{module}.save_panels", lambda drawn, stem, *_: kept.update({stem.name: drawn}))
    return kept
