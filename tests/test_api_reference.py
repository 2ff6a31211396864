"""The docstrings, from which the API reference is made, mention every parameter and field of every public name."""

import importlib
import inspect
import re

import pytest

from tests.helpers import ROOT

MODULES = sorted(page.stem for page in (ROOT / "docs" / "api").glob("*.md"))


def unmentioned(name, thing):
    """Yield what the docstring of a function, or those of a class and our public methods of it, leave out."""
    text = inspect.getdoc(thing) or ""
    if not text or text.startswith(f"{thing.__name__}("):  # as dataclasses and named tuples write one
        yield f"{name} has no docstring"
    made_by = thing.__init__ if inspect.isclass(thing) and not hasattr(thing, "_fields") else thing
    parameters = inspect.signature(made_by).parameters if inspect.isfunction(made_by) or made_by is thing else ()
    wanted = [x for x in parameters if x not in ("self", "cls") and not x.startswith("_")]
    if missing := [x for x in wanted if not re.search(rf"\b{x}\b", text)]:
        yield f"{name}: {', '.join(missing)}"
    ours = [base for base in getattr(thing, "__mro__", ()) if base is thing or base.__module__.startswith("d2d_")]
    for member in dict.fromkeys(member for base in ours for member in vars(base) if not member.startswith("_")):
        if inspect.isfunction(method := getattr(thing, member)) or inspect.ismethod(method):
            yield from unmentioned(f"{name}.{member}", method)


def test_the_check_finds_what_is_left_out():
    class Radio:
        """Sends at `power_w`."""

        def __init__(self, power_w, power): ...

        def send(self, bits): ...

    assert list(unmentioned("Radio", Radio)) == ["Radio: power", "Radio.send has no docstring", "Radio.send: bits"]


@pytest.mark.parametrize("name", MODULES)
def test_every_parameter_is_mentioned(name):
    module = importlib.import_module(name)
    public = {x: getattr(module, x) for x in module.__all__ if callable(getattr(module, x))}
    assert public
    found = [line for x, thing in public.items() for line in unmentioned(x, thing)]
    assert not found, "\n".join(found)
