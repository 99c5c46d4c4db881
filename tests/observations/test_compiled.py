import subprocess
import sys

import numpy as np
import pytest

import tensorly_logistic as tlog
from tensorly_logistic._core.links import Logit
from tensorly_logistic._observations.accelerator import SWITCH
from tensorly_logistic._observations.base import Sweep
from tensorly_logistic._observations.intake import read_data
from tensorly_logistic._observations.rules import Curvature, Slope
from tests.helpers import planted, random_mask


@pytest.mark.parametrize("rule", [Slope(Logit()), Curvature(Logit())], ids=str)
@pytest.mark.parametrize("scale", [0.01, 1, 10])
@pytest.mark.parametrize("shape", [(3, 2), (70, 61, 53), (2, 70000)])
def test_kernels_match_the_generic_path(monkeypatch, shape, scale, rule):
    rng = np.random.default_rng(0)
    cells = read_data(rng.random(shape) < 0.3, random_mask(shape)).cells
    inputs, probes = ([[scale * rng.standard_normal((n, r)) for n in shape]] for r in (4, 2))
    exact = cells.sweep(Sweep(rule, inputs, probes, "float64"))
    monkeypatch.setenv(SWITCH, "1")
    found = cells.sweep(Sweep(rule, inputs, probes, "float32"))
    assert found.loss == pytest.approx(exact.loss, rel=1e-6)
    for ours, theirs in zip(found.products[0], exact.products[0], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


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
