"""A config holds a private copy of a user's function, and a fingerprint that tells the function from all others."""

import collections
import dataclasses
import enum
import functools
import logging
import math
import pickle
import sys
import types
import typing

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import scipy.interpolate

from d2d_gym import Config, solve
from d2d_gym.config import is_stored_objective
from d2d_gym.objectives import UE
from d2d_gym.support.first_fingerprints import first_fingerprint
from tests import own_objectives
from tests.helpers import run_python, sample

pytestmark = pytest.mark.filterwarnings("ignore:The objective .* runs in Python")
AN_UE = UE(rate=3.0, sinr=7.0, power_w=0.1, lifetime_h=1.0, cellular=False, index=1, sharers=1, cellular_sinr=9.0)
PRELUDE = """
class Kind(enum.Enum):
    PAIR = 1
class Weights(typing.NamedTuple):
    first: float
@dataclasses.dataclass(frozen=True, slots=True)
class Base:
    weight: float = 1.0
    def __call__(self, ue): return self.weight
class Derived(Base):
    __slots__ = ()
    def __call__(self, ue): return Base.__call__(self, ue)
class Super(Base):
    def __call__(self, ue): return super().__call__(ue)
class Table:
    weight = 1.0
    def __getitem__(self, index): return W
    @property
    def current(self): return self.weight
W = 1.0
"""
# Each case sets a value up, reads a weight of 1 from it, and then changes that weight to 2.
CASES = {
    "global": ("", "W", "W = 2.0"),
    "float keys": ("T = {1.5: 1.0}", "T[1.5]", "T[1.5] = 2.0"),
    "tuple keys": ("T = {(0, 1): 1.0}", "T[0, 1]", "T[0, 1] = 2.0"),
    "enum keys": ("T = {Kind.PAIR: 1.0}", "T[Kind.PAIR]", "T[Kind.PAIR] = 2.0"),
    "numpy keys": ("T = {np.int64(1): 1.0}", "T[1]", "T[1] = 2.0"),
    "bound method": ("T = {1: 1.0}; get = T.get", "get(1)", "T[1] = 2.0"),
    "default": ("T = collections.defaultdict(lambda: W)", "T[ue.index]", "W = 2.0"),
    "deque": ("T = collections.deque([1.0])", "T[0]", "T[0] = 2.0"),
    "view": ("A = np.ones((2, 2)); T = A[:, 0]", "T[1]", "A *= 2"),
    "object array": ("T = np.array([1.0], object)", "T[0]", "T[0] = 2.0"),
    "slice": ("S = slice(0, 1)", "sum([1.0, 1.0][S])", "S = slice(0, 2)"),
    "tensor": ("import torch; T = torch.ones(2)", "float(T[1])", "T *= 2"),
    "attribute": ("def g(): pass\ng.weight = 1.0", "g.weight", "g.weight = 2.0"),
    "namespace": ("T = types.SimpleNamespace(w=1.0)", "T.w", "T.w = 2.0"),
    "named tuple": ("T = Weights(1.0)", "T.first", "T = Weights(2.0)"),
    "inherited slot": ("T = Derived()", "T(ue)", "object.__setattr__(T, 'weight', 2.0)"),
    "super": ("T = Super()", "T(ue)", "object.__setattr__(T, 'weight', 2.0)"),
    "special method": ("T = Table()", "T[0]", "W = 2.0"),
    "class attribute": ("T = Table()", "T.current", "Table.weight = 2.0"),
    "constructor": ("class C:\n    def __init__(self): self.w = W", "C().w", "W = 2.0"),
    "cache": ("g = functools.cache(lambda: W)", "g()", "W = 2.0"),
    "vectorize": ("g = np.vectorize(lambda x: W)", "float(g(0))", "W = 2.0"),
    "decorator": ("g = np.errstate(all='ignore')(lambda: W)", "g()", "W = 2.0"),
    "marker": ("T = [dataclasses.MISSING]", "W if T[0] is dataclasses.MISSING else 0", "W = 2.0"),
    "spline": ("T = scipy.interpolate.CubicSpline([0, 1], [1, 1])", "float(T(0.5))", "T.c *= 2"),
    "module": ("M = types.ModuleType('mine'); M.w = 1.0", "M.w", "M.w = 2.0"),
    "module as argument": ("M = types.ModuleType('mine'); M.w = 1.0; g = lambda m: m.w", "g(M)", "M.w = 2.0"),
    "beside a logger": ("L = logging.getLogger('mine')", "L.debug('') or W", "W = 2.0"),
}


def script(setup, weight):
    """Return the globals of a user's script, whose function `f` is the rate times the expression `weight`."""
    modules = collections, dataclasses, enum, functools, logging, scipy, types, typing
    scope = {"__name__": "__main__", "np": np} | {module.__name__: module for module in modules}
    exec(f"{PRELUDE}\n{setup}\ndef f(ue): return ({weight}) * ue.rate", scope)
    return scope


def fingerprint(function):
    return Config(objective=function).to_dict()["objective"]["@fingerprint"]


@pytest.mark.parametrize("case", CASES)
def test_a_changed_value_makes_another_objective_and_leaves_the_first_as_it_was(case):
    setup, weight, change = CASES[case]
    scope = script(setup, weight)
    before = Config(objective=scope["f"])
    assert before._snapshot.function(AN_UE) == 3
    assert before == Config(objective=scope["f"])
    assert before._snapshot.digest == Config(objective=script(setup, weight)["f"])._snapshot.digest
    exec(change, scope)
    after = Config(objective=scope["f"])
    assert [config._snapshot.function(AN_UE._replace(index=0)) for config in (before, after)] == [3, 6]
    assert before != after
    assert before.to_dict() != after.to_dict()
    assert before.objective is after.objective is scope["f"]
    assert not before._snapshot.is_live


@pytest.mark.parametrize(
    ("setup", "weight", "change"),
    [CASES["view"], CASES["float keys"], ("T = np.ones(200_000)", "T[ue.index]", "T *= 2")],
    ids=["view", "in Python", "large array"],
)
def test_an_env_keeps_the_values_that_it_was_made_with(setup, weight, change):
    scope = script(setup, weight.replace("T[1.5]", "max(T.values())"))
    env = gym.make("D2DAuctionSmall-v0", objective=scope["f"], action_mode="joint")
    exec(change, scope)
    env.reset(seed=0)
    assert env.step(np.arange(6))[4]["objective"] == pytest.approx(env.unwrapped.outcome().rate.sum())


def test_what_cannot_be_described_is_read_afresh_and_meets_no_stored_result():
    code = "import d2d_gym\nprint(d2d_gym.Config(objective=lambda ue: globals()['W']).to_dict()['objective'])"
    scope = script("", "1) * globals()['W'] + (0")
    for scope["W"] in 1.0, 2.0:
        assert solve(sample(2, 4, objective=scope["f"]), [0, 1, -1, -1]).objective == pytest.approx(6 * scope["W"])
    here = {"__name__": "__main__", "print": (printed := []).append}
    exec(code, here)
    assert run_python("-c", code).strip() != str(printed[0])


def test_two_objects_that_cannot_be_described_differ():
    def reading(view):
        return lambda ue: view[0] * ue.rate

    one, other = memoryview(b"\1"), memoryview(b"\2")
    assert Config(objective=reading(one)) == Config(objective=reading(one)) != Config(objective=reading(other))


@pytest.mark.parametrize("function", [own_objectives.served, own_objectives.weighted, own_objectives.PricedPower()])
def test_a_function_that_release_3_described_whole_keeps_its_fingerprint(function):
    assert fingerprint(function) == first_fingerprint(function)


def test_any_other_function_is_still_known_in_a_file_of_release_3():
    config = Config(objective=(function := script(*CASES["float keys"][:2])["f"]))
    stored = config.to_dict()["objective"]
    assert stored["@fingerprint"] != first_fingerprint(function)
    assert is_stored_objective(config, stored)
    assert is_stored_objective(config, stored | {"@fingerprint": first_fingerprint(function)})
    assert not is_stored_objective(config, stored | {"@fingerprint": fingerprint(lambda ue: math.pi)})


def test_a_worker_knows_a_function_by_the_same_fingerprint(tmp_path, monkeypatch):
    scope = script("rate = 'a global that only shares its name with a field'", "W")
    monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))
    configs = [Config(objective=each) for each in (scope["Base"](), scope["Derived"](2.0), scope["f"])]
    (tmp_path / "sent").write_bytes(cloudpickle.dumps(configs))
    code = "import pickle, sys\nprint([x.replace().to_dict() for x in pickle.load(open(sys.argv[1], 'rb'))])"
    assert run_python("-c", code, str(tmp_path / "sent")).strip() == str([config.to_dict() for config in configs])
    assert vars(pickle.loads(pickle.dumps(Config(objective=own_objectives.rate)))).keys() == vars(Config()).keys()
