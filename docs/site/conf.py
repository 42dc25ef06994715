"""Sphinx's settings. Everything that the site needs is copied into it, so it works offline."""

from sphinx.application import Sphinx

import fracopt

project, release = "fracopt", fracopt.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "names",
]
# The same mathematics and anchors as GitHub has.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
# MathJax's menu has entries that fetch from the network.
mathjax3_config = {"options": {"enableMenu": False}}

default_role = "py:obj"  # `name` in a docstring is code, and a link if the name is public
autodoc_member_order, autodoc_typehints = "bysource", "none"
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
smartquotes_action = "D"  # dashes only: curly quotes around "auto" could not be pasted into code

html_theme, html_title = "furo", "fracopt"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def setup(app: Sphinx) -> None:
    app.add_object_type("case-key", "case-key", "%s (key)", objname="key of the case file")
