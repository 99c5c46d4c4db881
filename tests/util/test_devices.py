import subprocess
import sys

import pytest
import tensorly as tl
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import tensorly_logistic as tlog
from tests.helpers import planted, random_mask

SMALL, LARGE = (planted(shape, 2)[0].astype("float32") for shape in [(12, 10, 8), (40, 32, 30)])


@pytest.fixture
def _pytorch():
    with tl.backend_context("pytorch"):
        yield


class WithoutDouble(TorchDispatchMode):
    """Stands in for Apple's GPUs."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64, function
        return result


@pytest.mark.usefixtures("_pytorch")
@pytest.mark.parametrize("values", [SMALL, LARGE], ids=["small", "large"])
def test_a_float32_fit_makes_no_float64_tensor(values):
    tensor, mask = torch.tensor(values), random_mask(values.shape) * 1.0
    with WithoutDouble():
        model = tlog.logistic_parafac(tensor, 2, mask=mask, tol=1e-9)
        bayesian = tlog.bayesian_logistic_parafac(tensor, 3)
        results = [
            tlog.complete(tensor, model, mask),
            tlog.fold_in(tensor[:2], model).weights,
            *bayesian.probability_interval(),
            model.normalize().to_cp().weights,
        ]
        assert tlog.bic(tensor, model) > 0
    assert {result.dtype for result in results} == {torch.float32}


@pytest.mark.usefixtures("_pytorch")
def test_half_precision_and_autocast_change_nothing():
    tensor = torch.tensor(LARGE)
    expected = tlog.logistic_parafac(tensor, 2, l2_reg=1).logits()
    with torch.autocast("cpu"):
        assert torch.equal(tlog.logistic_parafac(tensor, 2, l2_reg=1).logits(), expected)
    start = (None, [torch.ones(size, 2).bfloat16().cumsum(1).tril() for size in LARGE.shape])
    for half in (tensor.bfloat16(), tensor.bfloat16().to_sparse()):
        model = tlog.logistic_parafac(half, 2, l2_reg=1)
        torch.testing.assert_close(model.logits(), expected, atol=0.05, rtol=0.01)
        assert tlog.deviance(half, start) > tlog.deviance(half, model)


PRELUDE = """
import numpy as np, tensorly as tl, tensorly_logistic as tlog
x = np.random.default_rng(0).random((40, 32, 30)) < np.linspace(0.1, 0.9, 30)
expected = tlog.logistic_parafac(x, 1, l2_reg=1)
"""
SCRIPTS = {
    "the default backend": """
from concurrent.futures import ThreadPoolExecutor
tl.set_backend("pytorch", local_threadsafe=True)
tlog.logistic_parafac(tl.tensor(x), 1, l2_reg=1).normalize()
assert ThreadPoolExecutor().submit(tl.get_backend).result() == "numpy"
""",
    "jax's precision and shards": """
import jax
jax.config.update("jax_num_cpu_devices", 2)
expected.logits((jax.numpy.arange(2),) * 3)
assert not jax.config.jax_enable_x64
tl.set_backend("jax")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
for x64 in (True, False):
    jax.config.update("jax_enable_x64", x64)
    model = tlog.logistic_parafac(sharded, 1, l2_reg=1, mask=np.ones(x.shape))
    assert np.allclose(model.logits(), expected.logits(), atol=0.01)
    assert np.array_equal(tlog.complete(sharded, model), x)
    assert tlog.deviance(sharded, model, sharded) > 0
    assert jax.config.jax_enable_x64 == x64
""",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_global_settings_stay_as_they_are(name):
    command = [sys.executable, "-W", "error::UserWarning", "-c", PRELUDE + SCRIPTS[name]]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
