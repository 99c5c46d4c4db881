"""A family and a form that the package does not know run through it unchanged."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import tensorly as tl

from tensorly_logistic._cells.rules import Slope, Sweep
from tensorly_logistic._families.base import Family
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._forms.forms import Form
from tensorly_logistic._io.read import open_tensor, read_cells, read_data
from tensorly_logistic._objective.problem import Problem
from tensorly_logistic._point.fit import fit_model
from tensorly_logistic._point.lbfgs import Stopping
from tensorly_logistic._point.starts import SearchPlan
from tests.helpers import cell_losses, dense, planted, random_mask


@dataclass(frozen=True)
class ScaledPoisson(Family):
    """Asymmetric, and with a parameter of its own."""

    exposure: float
    link = "scaled log"

    def admits(self, cells):
        return cells.values >= 0

    def excess_and_slope(self, ops, cells, predictor):
        mean = self.curvature(ops, cells, predictor)
        return mean - cells.values * predictor, mean - cells.values

    def curvature(self, ops, cells, predictor):
        return self.exposure * ops.exp(predictor)

    def mean(self, predictor, sizes):
        return self.exposure * np.exp(predictor)


@pytest.mark.parametrize("convert", [tl.tensor, da.from_array])
@pytest.mark.sampled(2)
def test_another_family_is_fitted_by_the_same_search(backend, convert):
    shape, family, rng = (9, 8, 7), ScaledPoisson(2.0), np.random.default_rng(0)
    truth, mask = [rng.standard_normal((size, 1)) for size in shape], random_mask(shape)
    counts = 1.0 * rng.poisson(2 * np.exp(0.4 * dense(truth)))

    def objective(x):
        predictor = x[0] + dense([f[:, None] for f in np.split(x[1:], [9, 17])])
        return np.sum(mask * (2 * np.exp(predictor) - counts * predictor)) + x[1:] @ x[1:] / 2

    expected = scipy.optimize.minimize(objective, np.append(0, 0.7 * np.vstack(truth))).fun
    cells = read_cells(open_tensor(convert(counts)), mask, family.coding).cells
    plan = SearchPlan(1, "lbfgs", "svd", None, "truncated_svd", 1.0, Stopping(200, 1e-9), 0)
    search = fit_model(Problem(cells, family, ((0,), (1,), (2,))), plan)[1]
    assert search.fit.objective == pytest.approx(expected, abs=1e-3)


@dataclass(frozen=True)
class Bilinear(Form):
    """A matrix U @ core @ V.T, whose core belongs to no mode."""

    def sides(self, ops, parts, layout):
        (first,), (second,) = layout[:2]
        core = parts[2] if first == 0 else ops.transpose(parts[2])

        def pull_back(by_side):
            by_core = by_side[0] @ ops.transpose(parts[first])
            found = {first: ops.transpose(core) @ by_side[0], second: by_side[1]}
            return [found[0], found[1], by_core if first == 0 else ops.transpose(by_core)]

        return (core @ parts[first], parts[second]), pull_back

    def at_cells(self, parts, compiled):
        raise NotImplementedError


@pytest.mark.parametrize("shape", [(9, 5), (400, 1500)])
@pytest.mark.sampled(2)
def test_another_form_is_swept_box_by_box(backend, shape):
    tensor, (u, v) = planted(shape, 2)
    core = np.array([[3.0, -1], [2, 5]])
    parts, logits = [[u, v, core]], u @ core @ v.T
    request = Sweep(Slope(Bernoulli()), parts, parts, form=Bilinear())
    loss, (found,) = read_data(tl.tensor(tensor)).cells.sweep(request)
    slope = 1 / (1 + np.exp(-logits)) - tensor
    assert loss == pytest.approx(cell_losses(tensor, logits).sum())
    for ours, theirs in zip(
        found, [slope @ v @ core.T, slope.T @ u @ core, u.T @ slope @ v], strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
