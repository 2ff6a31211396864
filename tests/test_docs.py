"""Every Python snippet of the manual runs, every `d2d-gym` line in it too, and every link leads somewhere."""

import re
import shlex

import jupytext
import pytest

from d2d_bench.cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SIZES = re.compile(r"^(EPISODES|STEPS) = .*", re.MULTILINE)  # of the tutorials
# Appended to the manual's commands, where a later option overrides an earlier one.
BRIEFLY = {
    "evaluate": "--episodes 1 --jobs 1",
    "sweep": "--episodes 1 --jobs 1 --no-bound --no-references",
    "curves": "",
    "optima": "--episodes 1 --jobs 1",
    "results": "--env D2DAuctionSmall-v0 --episodes 1 --jobs 1",
    "train": "--steps 1 --validation-cells 1",
    "reproduce": "--realizations 2 --jobs 1 --figure convergence",
    "render": "--set num_pairs=2",
    "speed": "--quick",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, file, code in re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.DOTALL | re.MULTILINE):
        if file:
            (tmp_path / file).write_text(code)
        elif language == "python":
            exec(compile(re.sub(SIZES, r"\1 = 3", code), page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^d2d-gym (.*)", code, re.MULTILINE):
                words = shlex.split(line, comments=True)
                assert main([*words, *BRIEFLY[words[0]].split()]) == 0, line


def test_the_tutorial_opens_as_a_notebook_with_all_its_code():
    page = ROOT / "docs" / "tutorial.md"
    cells = [cell.source for cell in jupytext.read(page).cells if cell.cell_type == "code"]
    assert len(cells) > 1
    assert cells == re.findall(r"^```python\n(.*?)\n```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
