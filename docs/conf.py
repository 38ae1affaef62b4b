"""The settings of the manual, which `make docs` builds with Sphinx."""

import psplit

project, release = "psplit", psplit.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
]
html_theme, html_title = "furo", f"psplit {release}"
html_show_copyright = html_copy_source = False

myst_heading_anchors = 3
default_role = "literal"  # so that backticks mean in a docstring what they do in Markdown
napoleon_use_ivar = True
autodoc_default_options = {"members": True}
autodoc_mock_imports = ["torch"]  # which is too large to install for one docstring
autodoc_typehints = "none"

plot_formats, plot_include_source = [("png", 110)], True
plot_html_show_formats = plot_html_show_source_link = False
