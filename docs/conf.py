"""The settings of the manual's site, which `make docs` builds with Sphinx."""

import mcdist

project, release = "mcdist", mcdist.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_title, html_show_copyright = "furo", f"mcdist {release}", False

myst_heading_anchors = 3  # the same anchors as GitHub's, so that links work in both
default_role = "literal"  # docstrings put code in single backquotes
autodoc_typehints = "none"  # docstrings give the types in words
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar, napoleon_use_rtype = True, False


def setup(app):
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
