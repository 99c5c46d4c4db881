import numpy as np
import pytest
import tensorly as tl

from tensorly_logistic._families.binary import LINKS, Bernoulli
from tensorly_logistic._forms.point import Parameters
from tensorly_logistic._io.read import read_data
from tensorly_logistic._objective.problem import Problem, diagonal_curvature
from tensorly_logistic._point.descent import _Surface
from tests.helpers import planted, random_mask


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("shape", "groups"),
    [((5, 4), ((0,), (1,))), ((4, 4, 3), ((0, 1), (2,))), ((3, 2, 3, 2), ((0, 2), (1,), (3,)))],
)
def test_gradient_matches_finite_differences(backend, link, shape, groups):
    rng = np.random.default_rng(0)
    cells = read_data(tl.tensor(planted(shape, 2)[0]), random_mask(shape)).cells
    problem = Problem(cells, Bernoulli(link), groups, l2_reg=0.7)
    surface = _Surface(problem, problem.null_model(2))
    x = rng.standard_normal(surface.flatten(problem.null_model(2)).size)
    numeric = [
        (surface.evaluate(x + step)[0] - surface.evaluate(x - step)[0]) / 2e-6
        for step in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(surface.evaluate(x)[1], numeric, atol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_curvature_matches_finite_differences(link):
    rng = np.random.default_rng(0)
    shape = (5, 4, 3)
    cells = read_data(planted(shape, 2)[0], random_mask(shape)).cells
    problem = Problem(cells, Bernoulli(link), ((0,), (1,), (2,)))
    point = Parameters(0.3, [rng.standard_normal((size, 2)) for size in shape])
    step = np.zeros((4, 2))
    step[2, 1] = 1e-4
    losses = [problem.loss(point.with_factor([1], point.factors[1] + k * step)) for k in (-1, 0, 1)]
    found = diagonal_curvature(problem, point).factors[1][2, 1]
    assert found == pytest.approx(np.diff(losses, 2)[0] / 1e-8, rel=1e-4)
