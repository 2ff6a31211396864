"""What a user is told when Numba compiles, or cannot."""

import gc
import sys
from unittest import mock

import numba
import pytest

from d2d_gym.compiler import jit
from tests.helpers import run_python


def fresh_kernel(body):
    def function(x):
        return body(x)

    with mock.patch.object(jit, "cache_folder", return_value=None):
        return jit.kernel(function)


@pytest.mark.parametrize("release", ["0.60.0", "0.99.1", "1.0.0rc1"])
def test_an_untested_numba_that_fails_is_named_with_the_tested_range(monkeypatch, release):
    monkeypatch.setattr(numba, "__version__", release)
    with pytest.raises(jit.CompilerError, match=rf"Numba {release}\. It is tested with 0\.61 to 0\.68") as caught:
        fresh_kernel(object)(1.0)
    assert "\n" not in str(caught.value)


def test_an_untested_numba_that_works_is_left_alone(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.99.1")
    assert fresh_kernel(abs)(-2.0) == 2.0


def test_a_tested_numba_is_not_blamed(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.61.2")
    with pytest.raises(numba.TypingError):
        fresh_kernel(object)(1.0)
    assert gc.isenabled()


def test_a_disabled_numba_is_named():
    code = "import d2d_gym, gymnasium\ntry: gymnasium.make('D2DBattery-v0')\nexcept RuntimeError as e: print(e)"
    assert "NUMBA_DISABLE_JIT is set" in run_python("-c", code, NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize(("terminal", "notices"), [(True, 1), (False, 0)])
def test_a_person_at_a_terminal_is_told_once(monkeypatch, capsys, terminal, notices):
    monkeypatch.setattr(jit._NOTICE, "told", False)
    monkeypatch.setattr(jit._NOTICE, "forced", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert fresh_kernel(abs)(-1) + fresh_kernel(abs)(-1) == 2
    assert capsys.readouterr().err.count("compiling the simulator") == notices


def test_unlike_processors_share_no_cache_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    folders = [jit.cache_folder.__wrapped__() for _ in range(2)]
    for name, value in ("CPU_NAME", "another"), ("CPU_FEATURES", "+other"):
        monkeypatch.setattr(numba.config, name, value)
        folders.append(jit.cache_folder.__wrapped__())
    assert folders[0] == folders[1]
    assert len(set(folders)) == 3


def test_a_one_shot_id_compiles_nothing_of_slots():
    code = """
import gymnasium, d2d_gym
from d2d_gym.kernels import episode
from d2d_gym.kernels.slots import drift, episode as slots
env = gymnasium.make("D2DPower-v0")
env.reset(seed=0), env.step(0)
print(*(len(f.signatures) for f in (episode.advance, slots.advance_slots, drift.draw_slot, drift.draw_charge)))
"""
    assert run_python("-c", code).split() == ["1", "0", "0", "0"]
