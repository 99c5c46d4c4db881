"""Sphinx settings."""

import tensorly_logistic

project = "tensorly-logistic"
author = "The tensorly-logistic developers"
copyright = "2026, the tensorly-logistic developers"
release = tensorly_logistic.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["results", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True

nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "warn"  # with -W, a stray warning in a tutorial fails the build
nb_merge_streams = True
