"""Sphinx settings."""

import re
import sys
from pathlib import Path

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


def _has_its_data(notebook: Path) -> bool:
    """Fetch the data sets that a tutorial uses, and say how to get any that cannot be had."""
    problems = []
    for name in sorted(set(re.findall(r"fetch_\w+", notebook.read_text(encoding="utf-8")))):
        try:
            getattr(tensorly_logistic.datasets, name)()
        except OSError as error:
            problems.append(str(error))
    if problems:
        print(f"{notebook.name} is built without output.", *problems, sep="\n  ", file=sys.stderr)
    return not problems


nb_execution_excludepatterns = [
    notebook.name
    for notebook in sorted(Path(__file__).parent.glob("tutorials/*.ipynb"))
    if not _has_its_data(notebook)
]
