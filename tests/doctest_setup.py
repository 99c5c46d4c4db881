"""A pytest plugin that gives examples their imports, guards real data, and offers ``--quick``."""

import re
import sys
import urllib.request

import numpy as np
import pytest

import tensorly_logistic as tlog
from tests.helpers import real_data


def _fetched_by(item):
    if not isinstance(item, pytest.DoctestItem):
        return []
    return re.findall(r"fetch_(\w+)", "".join(example.source for example in item.dtest.examples))


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only NumPy, and a sample of the laws")


def _is_quick(item):
    given = getattr(getattr(item, "callspec", None), "params", {})
    if item.get_closest_marker("real_data") or given.get("backend", "numpy") != "numpy":
        return False
    if "kind" not in given or "laws" not in item.nodeid:
        return True
    is_core = given["kind"] in ("logit", "sparse", "negative binomial")
    if "path" in given:
        return is_core and "name" not in given
    return is_core or given["name"] in ("copies_are_whole", "an_old_slice_gets_its_row_back")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        items[:] = filter(_is_quick, items)


def pytest_itemcollected(item):
    if _fetched_by(item):
        item.add_marker("real_data")


@pytest.fixture(scope="session")
def _empty_cache(tmp_path_factory):
    return str(tmp_path_factory.mktemp("no-data"))


@pytest.fixture(autouse=True)
def _only_marked_tests_get_real_data(request, monkeypatch, _empty_cache):
    """Any other test meets a fresh machine without a network, wherever it runs."""
    if request.node.get_closest_marker("real_data"):
        return
    urlopen = urllib.request.urlopen

    def on_loopback(address, **options):
        assert address.startswith("http://127.0.0.1:"), "Mark this test with real_data."
        return urlopen(address, **options)

    monkeypatch.setenv("TENSORLY_LOGISTIC_DATA", _empty_cache)
    monkeypatch.setattr(urllib.request, "urlopen", on_loopback)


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
    for name in _fetched_by(request.node):
        real_data(name)
    monkeypatch.chdir(request.getfixturevalue("tmp_path"))
