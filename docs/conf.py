"""Sphinx settings. The build uses no network."""

from importlib import metadata

project = "mintest"
author = "The mintest developers"
copyright = f"2026, {author}"
release = version = metadata.version("mintest")

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["colon_fence", "deflist", "dollarmath"]
myst_dmath_allow_digits = False  # "$5 to $10" is money, not mathematics
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in words
numpydoc_show_class_members = False  # autodoc lists them already

html_theme = "furo"
html_title = "mintest"
