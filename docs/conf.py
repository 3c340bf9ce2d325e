"""The settings of the manual's site, which `make docs` builds with Sphinx."""

from pygments.lexers.special import TextLexer

import mcdist

project, release = "mcdist", mcdist.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title, html_show_copyright = "furo", f"mcdist {release}", False

myst_heading_anchors = 3  # the same anchors as GitHub's, so that links work in both
smartquotes = False  # or --flags would get dashes
default_role = "literal"  # docstrings put code in single backquotes
autodoc_typehints = "none"  # docstrings give the types in words
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar, napoleon_use_rtype = True, False


def _without_notes_for_maintainers(app, what, name, item, options, lines):
    """Cut a package's stored format and files, and the arguments of classes that only mcdist makes."""
    lines[:] = [line for line in lines if "Supplied by mcdist" not in line]
    starts = [place for place, line in enumerate(lines) if what == "module" and line.startswith("Stored format:")]
    del lines[min(starts, default=len(lines)) :]


def setup(app):
    app.connect("autodoc-process-docstring", _without_notes_for_maintainers)
    app.add_lexer("csv", TextLexer)
