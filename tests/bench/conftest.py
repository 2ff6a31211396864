import sys
import types

import cloudpickle
import gymnasium as gym
import pytest

from d2d_gym.toolkit import IDS
from tests.helpers import SMALL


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


@pytest.fixture
def register(monkeypatch):
    def under(wrapper, env_id=SMALL, **own):
        spec = gym.envs.registration.EnvSpec("Mine-v0", lambda **more: wrapper(gym.make(env_id, **own | more)))
        monkeypatch.setitem(gym.registry, "Mine-v0", spec)
        return "Mine-v0"

    return under


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a folder with a user's module, and forget the module and its ids afterwards."""
    (tmp_path / "own_terms.py").write_text("FACTOR = 2.0\n\ndef term(ue):\n    return FACTOR * ue.rate\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for table, key in (sys.modules, "own_terms"), (IDS, "Mine-v0"), (gym.registry, "Mine-v0"):
        table.pop(key, None)
    if "own_terms" in cloudpickle.list_registry_pickle_by_value():  # the command sends such a module to its workers
        cloudpickle.unregister_pickle_by_value(types.ModuleType("own_terms"))
