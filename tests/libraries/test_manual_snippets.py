"""The snippets of `docs/libraries.md` that need these libraries. They are marked `py`, so `make test` skips them."""

import re

import pytest

from tests.helpers import ROOT

SNIPPETS = re.findall(
    r"^```py\n(.*?)^```", (ROOT / "docs" / "libraries.md").read_text("utf-8"), re.DOTALL | re.MULTILINE
)


@pytest.mark.parametrize("library", ["torchrl", "minari", "supersuit", "skrl"])
def test_a_snippet(library):
    (code,) = (snippet for snippet in SNIPPETS if library in snippet)
    exec(compile(code, "libraries.md", "exec"), {})
