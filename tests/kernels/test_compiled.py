import subprocess
import sys

import numba
import numpy as np
import pytest
import sparse

import tensorly_logistic as tlog
from tensorly_logistic._data.reading import read_data
from tensorly_logistic._families.bernoulli import BERNOULLI, Bernoulli
from tensorly_logistic._families.likelihood import Kernels
from tensorly_logistic._forms import cp_compiled
from tensorly_logistic._kernels import fused, thin_products
from tensorly_logistic._kernels.request import Sweep
from tensorly_logistic._kernels.rules import Curvature, Slope
from tensorly_logistic._util import compiling, jit
from tensorly_logistic._util.jit import SWITCH
from tests.helpers import planted, random_mask


@pytest.mark.parametrize(
    "rule", [rule(each) for each in BERNOULLI.values() for rule in (Slope, Curvature)], ids=str
)
@pytest.mark.parametrize("switch", "01")
@pytest.mark.parametrize("scale", [0.01, 1, 10])
@pytest.mark.parametrize("shape", [(3, 2), (70, 61, 53), (2, 70000), (5, 4, 6, 3, 7)])
def test_kernels_match_the_generic_path(monkeypatch, shape, scale, rule, switch):
    rng = np.random.default_rng(0)
    cells = read_data(rng.random(shape) < 0.3, random_mask(shape)).cells
    inputs, probes = ([[scale * rng.standard_normal((n, r)) for n in shape]] for r in (4, 2))
    with monkeypatch.context() as without_kernels:
        without_kernels.setattr(Bernoulli, "kernels", lambda *_: Kernels())
        exact = cells.sweep(Sweep(rule, inputs, probes, "float64"))
    monkeypatch.setenv(SWITCH, switch)
    found = cells.sweep(Sweep(rule, inputs, probes, "float32"))
    assert found.loss == pytest.approx(exact.loss, rel=1e-6)
    for ours, theirs in zip(found.products[0], exact.products[0], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("height", [1, 8, 13])
@pytest.mark.parametrize("depth", [1, 5, 40])
@pytest.mark.parametrize("width", [3, 16, 17, 47])
def test_thin_products_are_exact_at_every_edge(height, depth, width):
    rng = np.random.default_rng(0)
    left, right = (rng.integers(9, size=(depth, n)).astype("float32") for n in (height, width))
    for rows in (left.T, left.T.copy()):
        framed = np.full((height + 2, width), -1, "float32")
        thin_products.multiply(rows, right, framed[1:-1])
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
    with pytest.raises(ValueError, match="0, 1 or auto"):
        tlog.logistic_parafac(tensor, 3)


def test_a_small_fit_imports_no_extra():
    script = (
        "import sys, tensorly_logistic as t;"
        "t.logistic_parafac(t.datasets.load_serology().tensor, 1);"
        "print({'numba', 'pandas', 'matplotlib', 'dask', 'torch', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("listed", [False, True])
def test_failing_kernels_give_way_to_numpy(monkeypatch, listed):
    def damaged(*arguments):
        raise EOFError("Ran out of input")

    tensor, _ = planted((60, 50, 50), 1)
    if listed:
        tensor = sparse.COO.from_numpy(tensor, fill_value=np.nan)
    monkeypatch.setattr(fused, "sweep_cp", damaged)
    monkeypatch.setattr(cp_compiled, "gather", damaged)
    monkeypatch.setattr(jit, "_failures", [])
    with pytest.warns(UserWarning, match="numba kernels failed") as caught:
        found = tlog.logistic_parafac(tensor, 1, l2_reg=1)
    assert len(caught) == 1
    monkeypatch.setenv(SWITCH, "0")
    np.testing.assert_array_equal(
        found.logits(), tlog.logistic_parafac(tensor, 1, l2_reg=1).logits()
    )


def test_a_disabled_compiler_is_not_used(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert jit._can_compile.__wrapped__() is False


def test_the_cache_notices_a_change_in_a_file_that_a_kernel_calls(tmp_path):
    (package := tmp_path / "kernels").mkdir()
    header = f"from {compiling.__name__} import kernel\n"
    (package / "outer.py").write_text(
        f"{header}from .inner import inner\n@kernel\ndef outer():\n    return inner()"
    )
    (package / "inner.py").write_text(
        f"{header}from .number import N\n@kernel\ndef inner():\n    return N"
    )
    script = "from kernels.outer import outer as f; print(f(), len(f.stats.cache_hits))"
    for number, expected in [(1, "1 0"), (1, "1 1"), (2, "2 0")]:
        (package / "number.py").write_text(f"N = {number}")
        command = [sys.executable, "-B", "-c", script]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == expected
