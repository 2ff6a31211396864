"""The site of `make docs`. The pages are plain Markdown, and what only Sphinx needs is added as they are read."""

import re
import tomllib
from pathlib import Path

DOCS = Path(__file__).parent
project, author = "d2d-gym", "The d2d-gym developers"
release = tomllib.loads((DOCS.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "code"
smartquotes = False  # it would turn --set into a dash
highlight_language = "text"

# Members come from our own base classes too, but not from those of Python and other libraries.
FOREIGN = "Env, VectorEnv, ParallelEnv, VecEnv, Module, BaseModel, BasePolicy, ActorCriticPolicy, tuple, BaseException"
autodoc_default_options = {"members": True, "inherited-members": FOREIGN}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # NumPy's types take lines to print, and the docstrings give shapes and units
napoleon_use_ivar = True
napoleon_numpy_docstring = napoleon_attr_annotations = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["site.css"]


def sidebar(index, pages):
    """Return a hidden toctree for each section of the index. A page that no section links to goes last."""
    groups, left = {}, set(pages) - {"index"}
    for caption, section in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", index, re.DOTALL | re.MULTILINE):
        groups[caption] = [page for page in dict.fromkeys(re.findall(r"\]\(([\w./-]+)\.md\)", section)) if page in left]
        left -= set(groups[caption])
    groups["More"] = sorted(left)
    trees = ([f":caption: {caption}", "", *names] for caption, names in groups.items() if names)
    return "".join("\n".join(["", "```{toctree}", ":hidden:", *lines, "```", ""]) for lines in trees)


def adapt(app, page, source):
    """Show the name of a code block that is a file, and give the index its sidebar."""
    text = re.sub(r'^```(\w+) title="(.+)"$', r"```{code-block} \1\n:caption: \2\n", source[0], flags=re.MULTILINE)
    text = re.sub(r"^(```(?:\{code-block\} )?)csv$", r"\1text", text, flags=re.MULTILINE)  # Pygments has no CSV
    source[0] = text + (sidebar(text, app.env.found_docs) if page == "index" else "")


def adapt_docstring(app, what, name, thing, options, lines):
    """Leave it to its page to introduce a package, and keep Napoleon from reading a type before any colon."""
    if what == "module":
        lines.clear()
    elif what in ("property", "attribute", "data") and lines:
        lines[0] = f": {lines[0]}"


def without_dummies(app, what, name, thing, options, signature, returns):
    """Show no parameters for a class that only its class methods make."""
    return ("", returns) if signature == "(*_, **__)" else None


def setup(app):
    app.connect("autodoc-process-docstring", adapt_docstring, priority=0)
    app.connect("autodoc-process-signature", without_dummies)
    app.connect("source-read", adapt)
