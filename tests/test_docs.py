"""Every Python snippet of the manual runs, every `d2d-gym` line in it too, and every link leads somewhere."""

import re
import runpy
import shlex

import jupytext
import pytest

from d2d_bench.cli import main
from d2d_gym import ENV_IDS, SLOT_ENV_IDS
from d2d_gym.envs.fields import fields_of
from d2d_gym.slots.features import FEATURES
from d2d_gym.toolkit import IDS, SLOT_OBSERVATIONS
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SIZES = re.compile(r"^(EPISODES|STEPS) = .*", re.MULTILINE)  # the sizes that the pages name, which the test shrinks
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


def read(name):
    return (ROOT / name).read_text("utf-8")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def rows_of(table):
    header, _, *lines = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", table, re.MULTILINE)
    )
    return [dict(zip(header, line, strict=True)) for line in lines]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        assert (path := page.parent / (target or page.name)).exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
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


def test_the_tables_of_observations_are_those_of_the_envs():
    script, page = runpy.run_path(str(ROOT / "docs" / "observation_tables.py")), read("docs/observations.md")
    assert script["with_tables"](page) == page
    for observation in SLOT_OBSERVATIONS:
        names = {field.name for field in fields_of(observation, FEATURES)} - {"links", "means"}
        assert [name for name in names if f"| `{name}` |" not in page] == []


def test_every_id_is_listed_and_has_its_results():
    ids = sorted([*ENV_IDS, *SLOT_ENV_IDS])
    assert sorted(re.findall(r"^\| \[?`(D2D\S+-v\d+)`", read("docs/environments.md"), re.MULTILINE)) == ids
    assert sorted(re.findall(r"<!-- (\S+-v\d+) -->", read("docs/results.md"))) == ids
    assert all(f"{len(ids)} ids" in read(name) for name in ("README.md", "docs/index.md"))


def test_the_contributing_page_names_paths_that_exist():
    text = read("docs/contributing.md")
    paths = re.findall(r"`((?:d2d_gym|baselines|agents|bench|tests|\.github)/\S*)`", text)
    for line in re.search(r"```text\n(.*?)```", text, re.DOTALL)[1].splitlines():
        folders = re.findall(r"[\w/]+/", line)
        if not line.startswith(" "):
            package, folders = folders[0], [""]
        paths += [package + folder for folder in folders]
    assert len(paths) > 30
    assert [path for path in paths if not (ROOT / path).exists()] == []


def gain_in(row, rows, baseline):
    """Return a row's gain over the baseline in percent, in the measure that its table has."""

    def number(cell):
        return float(re.match(r"[-+\d.]+", cell)[0])

    if f"gain over {baseline}" in row:
        return number(row[f"gain over {baseline}"])
    if f"share of {baseline}" in row:
        return number(row[f"share of {baseline}"]) - 100
    return 100 * number(row[f"minus {baseline}"]) / number(list(rows[baseline].values())[1])


def results_of(env_id):
    table = read("docs/results.md").split(f"<!-- {env_id} -->")[1].split("\n\n")[1]
    return {re.sub(r" \[\d+]", "", row["policy"]): row for row in rows_of(table)}


def test_the_readmes_figures_of_pairs_that_signal_are_those_of_the_results():
    claims = rows_of(re.search(r"^\| id \| pairs that .*?\n\n", read("README.md"), re.DOTALL | re.MULTILINE)[0])
    assert len(claims) > 1
    for claim in claims:
        env_id, *figures = (cell.replace("`", "") for cell in claim.values())
        rows = results_of(env_id)
        for figure, name in map(str.split, figures):
            assert figure == f"{gain_in(rows[name], rows, 'auction'):+.1f}%"


def test_the_figures_of_the_readme_are_those_of_the_results():
    claims = rows_of(re.search(r"^\| id \| baseline .*?\n\n", read("README.md"), re.DOTALL | re.MULTILINE)[0])
    assert len(claims) > 3
    for claim in claims:
        env_id, baseline, *figures = (cell.replace("`", "") for cell in claim.values())
        rows = results_of(env_id)
        ceiling, *policies = rows  # the best comes first
        agents = [name for name in policies if name.startswith(("agent", env_id))]
        best = next(name for name in policies if name not in agents), agents[0], ceiling
        assert baseline == IDS[env_id].baseline
        for figure, name in zip(figures, best, strict=True):
            decimals = len(re.search(r"\.(\d+)%", figure)[1])
            assert figure == f"{gain_in(rows[name], rows, baseline):+.{decimals}f}% {name}", env_id
