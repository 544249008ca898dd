"""How `make docs` builds the manual as a site.

The source folder is the repository itself, so that a link which works there works on the site.
"""

import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import mrsbench

DOCS = Path(__file__).parent
# The sidebar, as patterns within docs/. A page stands where it is first matched.
CONTENTS = {
    "Tutorials": ["tutorials/networks", "tutorials/search", "tutorials/*"],
    "Quantifying scans": [
        *("quantify", "flags", "subjects", "concentrations", "editing", "together"),
        *("files", "preprocessing", "physics", "speed"),
    ],
    "Training networks": [
        *("training", "data", "simulation", "sweeps", "comparing", "studies"),
        *("tasks", "extending", "export"),
    ],
    "Methods": ["methods/terms", "leaderboard", "methods/fit", "methods/schedule", "methods/*"],
    "Reference": ["api", "reference", "formats", "architecture", "**/*"],
}

project, release, copyright = "mrsbench", mrsbench.__version__, "The mrsbench authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "outputs", "site"]

myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False
maximum_signature_line_length = 100

html_theme = "furo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_title = "mrsbench"
html_show_copyright = False
html_copy_source = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The table of contents is added here, so that the README stays plain Markdown."""
    if name != root_doc:
        return
    placed: set[Path] = set()
    for caption, patterns in CONTENTS.items():
        found = (page for each in patterns for page in sorted(DOCS.glob(f"{each}.*")))
        pages = [p for p in dict.fromkeys(found) if p.suffix in (".md", ".rst") and p not in placed]
        placed.update(pages)
        names = [page.relative_to(DOCS.parent).with_suffix("").as_posix() for page in pages]
        names += ["CONTRIBUTING"] * (caption == "Reference")
        source.append(
            "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *names, "```"])
        )
    source[:] = ["\n\n".join(source)]


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
