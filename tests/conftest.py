import gc
import os
from collections import Counter

import pytest
import tensorly as tl
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# On tensors this small, compiling takes far longer than running.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    threadpool_limits(1)
    os.environ.setdefault("MKL_NUM_THREADS", "1")  # PyTorch reads it on import


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    with tl.backend_context(request.param):
        yield request.param


@pytest.fixture
def compiled(monkeypatch):
    """Use numba at any size, which pays for many searches."""
    monkeypatch.setenv("TENSORLY_LOGISTIC_NUMBA", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if counts[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.exhaustive)
            counts[item.function] += 1


def pytest_collection_finish(session):
    """Spare the garbage collector the millions of objects that the imports have left."""
    gc.freeze()
    gc.set_threshold(20_000)
