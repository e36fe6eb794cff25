"""The site: the course from its stored outputs, the look-up pages, and the reference from the docstrings."""

import re
import shutil
from pathlib import Path
from typing import Any

project = "invlq"
author = "The invlq developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]

# The source folder is the whole checkout, so that the links that work on disk work on the site too.
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb", "figures/*.md"]
exclude_patterns = [".*", "build", "lib", "tests"]

nb_execution_mode = "off"
nb_merge_streams = True
nb_render_markdown_format = "myst"  # for the tables and the mathematics in outputs
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True

html_theme = "furo"
html_title = "invlq"
html_static_path = ["static"]
html_css_files = ["course.css"]
html_show_copyright = False
html_copy_source = False


def readable_docstring(app: Any, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Turn NumPy-style sections into rubrics and lists, and indented equations into literal blocks.

    Napoleon would take the sentence after each parameter's colon for its type.
    """
    result, section = [], ""
    for k, line in enumerate(lines):
        if set(line) == {"-"}:
            section = result.pop()
            result += [f".. rubric:: {section}", ""]
        elif section in ("Parameters", "Attributes"):
            result.append(re.sub(r"^(\w[\w, ]*) : ", r"- **\1**: ", line).replace("    ", "  ", 1))
        elif not section and line.startswith("    ") and not lines[k - 1]:
            result += ["::", "", line]
        else:
            result.append(line)
    lines[:] = result


def offer_notebook(app: Any, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    if page.startswith("notebooks/"):
        target = Path(app.outdir, f"{page}.ipynb")
        target.parent.mkdir(exist_ok=True)
        shutil.copy(Path(app.srcdir, f"{page}.ipynb"), target)
        context["body"] = f'<p><a href="{target.name}" download>Download this notebook</a></p>{context["body"]}'


def front_page(app: Any, error: Exception | None) -> None:
    page = '<!doctype html><title>invlq</title><meta http-equiv="refresh" content="0; url=docs/index.html">'
    if error is None:
        (Path(app.outdir) / "index.html").write_text(page, encoding="utf-8")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", readable_docstring)
    app.connect("html-page-context", offer_notebook)
    app.connect("build-finished", front_page)
