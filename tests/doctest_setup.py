"""A pytest plugin that gives the documentation's examples their imports."""

import sys

import numpy as np
import pytest

import tensorly_logistic as tlog
from tests.helpers import real_data


@pytest.fixture(autouse=True)
def _no_figure_stays_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace, monkeypatch):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    doctest_namespace.update(np=np, tlog=tlog)
    source = "".join(example.source for example in request.node.dtest.examples)
    for name in ("nations", "kinship", "umls", "codex_s", "wn18rr"):
        if f"fetch_{name}" in source:
            real_data(name)
    monkeypatch.chdir(request.getfixturevalue("tmp_path"))
