import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from scipy.special import expit

from tensorly_logistic._cells.dense import Selected
from tensorly_logistic._cells.rules import Slope, Sweep
from tensorly_logistic._cells.splits import Folds
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._io.read import read_data
from tensorly_logistic._util.threads import threaded
from tests.helpers import cell_losses, dense, random_mask


def case(shape, scale=1.0):
    rng = np.random.default_rng(0)
    factors = [scale * rng.standard_normal((size, 3)) for size in shape]
    return 1.0 * (rng.random(shape) < 0.4), random_mask(shape), factors


def reference(tensor, mask, factors):
    logits = dense(factors)
    residual = (expit(logits) - tensor) * mask
    with tl.backend_context("numpy"):
        gradients = [
            tl.unfold(residual, m) @ tl.tenalg.khatri_rao(factors, skip_matrix=m)
            for m in range(tensor.ndim)
        ]
    return np.sum(cell_losses(tensor, logits) * mask), gradients


def sweep(cells, factors, dtype="float64"):
    inputs = [factors]
    with threaded():
        return cells.sweep(Sweep(Slope(Bernoulli()), inputs, inputs, dtype))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(7, 5), (4, 1, 6), (3, 4, 2, 5, 3), (3, 2500, 90), (1500, 700)])
@pytest.mark.sampled(2)
def test_sweep_matches_whole_tensor_formulas(backend, shape, dtype):
    tensor, mask, factors = case(shape)
    loss, (gradients,) = sweep(read_data(tl.tensor(tensor), mask).cells, factors, dtype)
    expected_loss, expected = reference(tensor, mask, factors)
    precision = 100 * float(np.finfo(dtype).eps)
    assert loss == pytest.approx(expected_loss, rel=precision)
    for found, wanted in zip(gradients, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=precision * np.abs(wanted).max())


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(6, 5, 4), (70, 60, 50)])
def test_extreme_logits_are_exact(backend, shape, dtype):
    tensor, mask, factors = case(shape, scale=10)
    assert np.abs(dense(factors)).max() > 1000
    loss, (gradients,) = sweep(read_data(tl.tensor(tensor), mask).cells, factors, dtype)
    expected_loss, expected = reference(tensor, mask, factors)
    assert loss == pytest.approx(expected_loss, rel=1e-5)
    np.testing.assert_allclose(gradients[0], expected[0], atol=1e-4 * np.abs(expected[0]).max())


def test_sweep_allocates_nothing_tensor_sized():
    tensor, mask, factors = case((200, 200, 200))
    cells = read_data(tensor, mask).cells
    tracemalloc.start()
    sweep(cells, factors)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.size  # under one byte a cell


@pytest.mark.parametrize("n_vectors", [2, 30])
def test_gram_matches_the_centred_unfolding(backend, n_vectors):
    tensor, mask, _ = case((30, 120, 110))
    unfolded = ((tensor - tensor[mask].mean()) * mask).reshape(30, -1)
    vectors = np.random.default_rng(0).standard_normal((30, n_vectors))
    found = read_data(tl.tensor(tensor), mask).cells.gram(0, Bernoulli(), tensor[mask].mean())(
        vectors
    )
    np.testing.assert_allclose(found, unfolded @ unfolded.T @ vectors, atol=0.2)


def test_bit_packed_selection_equals_a_copy():
    tensor, mask, _ = case((3, 60, 2501))
    cells = read_data(tensor, mask).cells
    folds = Folds(cells.shape, [(0,), (1,), (2,)], 5, np.random.default_rng(0))

    def keep(indices):
        return folds.of(indices) == 2

    packed, copied = Selected(cells, keep), cells.select(keep)
    np.testing.assert_array_equal(packed.whole(), copied.whole())
    assert packed.n_observed == pytest.approx(mask.sum() / 5, rel=0.02)
