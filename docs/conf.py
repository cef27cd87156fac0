"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

from skmvgam import __version__

project = "skmvgam"
release = __version__
copyright = "2026, the skmvgam developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
extensions += ["matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "furo"
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 3
plot_include_source = True
plot_formats = ["png"]
plot_html_show_source_link = plot_html_show_formats = False
