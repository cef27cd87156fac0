"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

from skmvgam import __version__

project = "skmvgam"
release = __version__
copyright = "2026, the skmvgam developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "furo"
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 2
