"""The wheel, away from the checkout."""

import tomllib
import zipfile

import pytest

from d2d_agents.toolkit import shipped
from d2d_gym import ENV_IDS, SLOT_ENV_IDS
from d2d_gym.compiler.jit import NEWEST_TESTED, OLDEST_TESTED
from tests.helpers import ROOT, run_python

NO_FILE_OF_OPTIMA = {"D2DFair-v0", "D2DTraffic-v0", "D2DProbes-v0"}  # two have no ceiling, and Probes has that of Dense
WITHOUT_TORCH = """
import sys
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in ("torch", "stable_baselines3") else find(name, *rest)
import d2d_bench.cli
sys.stderr = sys.stdout
assert d2d_bench.cli.main("evaluate --episodes 3".split()) == 0
assert d2d_bench.cli.main(["train"]) == 2
print(d2d_bench.__file__)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run_python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by way of the source archive
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def test_the_wheel_is_whole_and_works_without_the_agents_extra(site):
    assert len(list(site.glob("d2d_*/py.typed"))) == 4
    assert {path.stem for path in site.glob("d2d_agents/weights/*.safetensors")} == set(shipped().values())
    assert {path.stem for path in site.glob("d2d_bench/optima/*.npz")} == {*ENV_IDS, *SLOT_ENV_IDS} - NO_FILE_OF_OPTIMA
    assert list(site.glob("*.dist-info/licenses/LICENSE"))
    printed = run_python("-c", WITHOUT_TORCH, cwd=site, PYTHONPATH=str(site))
    assert "local_search" in printed
    assert printed.count("pip install '.[agents]'") == 2
    assert str(site) in printed


def test_only_the_tested_releases_of_numba_are_allowed():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert f"numba>={OLDEST_TESTED[0]}.{OLDEST_TESTED[1]},<{NEWEST_TESTED[0]}.{NEWEST_TESTED[1] + 1}" in needs
