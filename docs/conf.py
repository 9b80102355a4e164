"""Sphinx's settings. The pages are plain Markdown; what only the built manual needs is added here."""

import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

import pdeloop

sys.path.insert(0, str(Path(__file__).parent))
import generated

project = "pdeloop"
release = pdeloop.__version__
html_title = f"pdeloop {release}"
html_theme = "furo"
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
html_show_copyright = html_copy_source = False

# MathJax is copied into the manual, so that it reads offline.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # the docstrings give types and shapes
autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "model_config"}  # pydantic's
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

NAMED_FILE = re.compile(r'^```(\w+) title="([^"]+)"$', re.M)
GENERATED = re.compile(r"^<!-- generated: (\w+) -->$", re.M)


def sidebar(index: str) -> str:
    """A hidden table of contents for each section of the front page, from its list of links."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^- \[[^]]*\]\(([^)#]+)\.md\)", section, re.M)
        trees += ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", "", *pages, "```", ""]
    return "\n".join(trees)


def prepare(app: Sphinx, page: str, source: list[str]) -> None:
    text = NAMED_FILE.sub(r"```{code-block} \1\n:caption: \2\n", source[0])
    text = GENERATED.sub(lambda found: getattr(generated, found[1])(), text)
    source[0] = f"{text}\n{sidebar(text)}" if page == "index" else text


def setup(app: Sphinx) -> None:
    app.connect("source-read", prepare)
