"""The NumPy kernels avoid `np.log1p`, and must be as precise as it is."""

import math

import numpy as np
import pytest

from tensorly_logistic._families.binary import KERNELS
from tensorly_logistic._util.backend import NUMPY

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


@DTYPES
def test_log1p_is_precise_from_minus_one_to_the_largest_odds(dtype):
    sizes = np.geomspace(1e-30, 1e30, 5001)
    x = np.concatenate([sizes, -sizes[sizes < 1], np.linspace(-0.999, 2, 999), [0]]).astype(dtype)
    found = NUMPY.log1p(x)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, list(map(math.log1p, x)), rtol=4 * np.finfo(dtype).eps)
    with np.errstate(divide="ignore"):
        assert NUMPY.log1p(np.array([-1, np.inf], dtype)).tolist() == [-np.inf, np.inf]


@DTYPES
@pytest.mark.parametrize("shape", [(128, 512), (99, 101), (6, 1001)])
@pytest.mark.parametrize("level", [-25, -8, 0, 9, 20, 60])
def test_the_summed_logistic_loss_neither_overflows_nor_loses_rare_events(dtype, shape, level):
    rng = np.random.default_rng(0)
    signs = rng.choice(np.int8([-1, 0, 1]), shape)
    miss = (level + rng.random(shape)).astype(dtype)
    expected = math.fsum(np.logaddexp(0, miss[signs != 0].astype(float)))
    loss, _ = KERNELS["logit"][0](signs, [miss * signs])
    assert loss == pytest.approx(expected, rel=20 * float(np.finfo(dtype).eps), abs=0)
