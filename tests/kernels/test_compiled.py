import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import tensorly_logistic as tlog
from tensorly_logistic._cells.compiled import multiply
from tensorly_logistic._cells.rules import Curvature, ExpectedSlope, Numbers, Slope, Sweep
from tensorly_logistic._cells.sweep import SWITCH, _has_numba
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._families.compiled import kernel
from tensorly_logistic._families.registry import read_family
from tensorly_logistic._io.read import open_tensor, read_cells, read_data
from tests.helpers import planted, random_mask


@pytest.mark.parametrize(
    "rule",
    [rule(each) for each in map(Bernoulli, ["logit", "probit"]) for rule in (Slope, Curvature)],
    ids=str,
)
@pytest.mark.parametrize("switch", "01")
@pytest.mark.parametrize("scale", [0.01, 1, 10])
@pytest.mark.parametrize("shape", [(3, 2), (70, 61, 53), (2, 70000), (5, 4, 6, 3, 7)])
def test_kernels_match_the_generic_path(monkeypatch, shape, scale, rule, switch):
    rng = np.random.default_rng(0)
    cells = read_data(rng.random(shape) < 0.3, random_mask(shape)).cells
    inputs, probes = ([[scale * rng.standard_normal((n, r)) for n in shape]] for r in (4, 2))
    ones = Numbers(weights=np.ones([1] * len(shape)))  # which rule out the NumPy kernels
    exact = cells.with_numbers(ones).sweep(Sweep(rule, inputs, probes, "float64"))
    monkeypatch.setenv(SWITCH, switch)
    found = cells.sweep(Sweep(rule, inputs, probes, "float32"))
    assert found.loss == pytest.approx(exact.loss, rel=1e-6)
    for ours, theirs in zip(found.products[0], exact.products[0], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


RATINGS = read_family("ordinal", levels=(-1, 0, 2.5, 7), cut_points=(-1, 0.2, 1.5))
DRAWS = {
    Bernoulli("logit"): lambda rng, shape: rng.integers(2, size=shape),
    Bernoulli("probit"): lambda rng, shape: rng.integers(2, size=shape),
    read_family("binomial"): lambda rng, shape: rng.integers(4, size=shape),
    read_family("poisson"): lambda rng, shape: rng.poisson(2, shape),
    read_family("negative_binomial", dispersion=0.3): lambda rng, shape: rng.poisson(2, shape),
    read_family("negative_binomial", dispersion=1e-7): lambda rng, shape: rng.poisson(2, shape),
    read_family("gaussian", dispersion=2, unit=3): lambda rng, shape: rng.normal(
        size=shape
    ).round(),
    read_family("gamma", dispersion=0.5): lambda rng, shape: rng.gamma(2, size=shape),
    RATINGS: lambda rng, shape: rng.choice(RATINGS.levels, shape),
}


@pytest.mark.parametrize("rule", [Slope, Curvature, ExpectedSlope])
@pytest.mark.parametrize("family", DRAWS, ids=lambda family: f"{family.name}-{family.link}")
def test_each_family_has_a_kernel_for_weights_trials_and_offsets(monkeypatch, family, rule):
    rng, shape = np.random.default_rng(0), (30, 21, 7)
    tensor = open_tensor(DRAWS[family](rng, shape))
    numbers = Numbers(
        rng.random(shape), rng.integers(3, 9, (1, 21, 1)), rng.normal(size=(30, 1, 7))
    )
    cells = read_cells(tensor, random_mask(shape), family.coding).cells.with_numbers(numbers)
    inputs = [[0.7 * rng.standard_normal((n, 1)) for n in shape]]
    inputs += [[part**2 + 0.1 for part in inputs[0]]] * (rule is ExpectedSlope)
    exact = cells.sweep(Sweep(rule(family), inputs, inputs, "float64"))
    monkeypatch.setenv(SWITCH, "1")
    found = cells.sweep(Sweep(rule(family), inputs, inputs, "float32"))
    assert found.loss == pytest.approx(exact.loss, rel=1e-5)
    for ours, theirs in zip(
        map(np.vstack, found.products), map(np.vstack, exact.products), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("height", [1, 8, 13])
@pytest.mark.parametrize("depth", [1, 5, 40])
@pytest.mark.parametrize("width", [3, 16, 17, 47])
def test_thin_products_are_exact_at_every_edge(height, depth, width):
    rng = np.random.default_rng(0)
    left, right = (rng.integers(9, size=(depth, n)).astype("float32") for n in (height, width))
    for rows in (left.T, left.T.copy()):
        framed = np.full((height + 2, width), -1, "float32")
        multiply(rows, right, framed[1:-1])
        np.testing.assert_array_equal(framed[1:-1], rows @ right)
        assert (framed[[0, -1]] == -1).all()


def test_the_switch_changes_only_rounding(monkeypatch):
    tensor, _ = planted((60, 50, 50), 3)
    fits = []
    for setting in "01":
        monkeypatch.setenv(SWITCH, setting)
        fits.append(tlog.logistic_parafac(tensor, 3).probabilities())
    assert 0 < np.abs(fits[0] - fits[1]).max() < 0.01
    monkeypatch.setenv(SWITCH, "yes")
    with pytest.raises(ValueError, match="'0', '1', 'auto'"):
        tlog.logistic_parafac(tensor, 3)


def test_a_small_fit_imports_no_extra():
    script = (
        "import sys, tensorly_logistic as t;"
        "t.logistic_parafac(t.datasets.load_serology().tensor, 8);"
        "print({'numba', 'pandas', 'matplotlib', 'dask', 'torch', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_fit_compiles_only_the_kernels_that_it_needs(tmp_path):
    script = (
        "import tensorly_logistic as t;"
        "t.logistic_parafac(t.datasets.simulate((60, 50, 50), 1, weights=400).tensor, 1)"
    )
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), SWITCH: "auto"}
    subprocess.run([sys.executable, "-c", script], env=settings, check=True)
    cached = {path.name.split(".")[1].split("-")[0] for path in tmp_path.rglob("*.nbi")}
    assert {"logit", "sweep_cp"} <= cached
    assert not {"probit", "poisson", "gather", "allocate", "_expectations"} & cached


def test_a_kernel_runs_where_no_cache_can_be_written():
    scope = {}
    exec(
        "def double(x): return 2 * x", scope
    )  # numba finds no folder for a function without a file
    assert kernel(scope["double"])(4) == 8


def test_a_disabled_compiler_is_not_used(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert _has_numba.__wrapped__() is False
