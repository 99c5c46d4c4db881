"""The spike-and-slab posterior and its bound, against sums over a grid and draws."""

from itertools import islice

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.tensors import planted_sparse
from tensorly_logistic._bayes import trials as draws
from tensorly_logistic._bayes.ascent import started, sweeps
from tensorly_logistic._bayes.bound import Likelihood
from tensorly_logistic._bayes.mixture import Mixture, Sites, Slabs
from tensorly_logistic._bayes.slabs import SPARSE, Choice, Learned, best_slabs
from tensorly_logistic._bayes.spike_slab import evidence_for
from tensorly_logistic._bayes.state import by_mode
from tensorly_logistic._families.binary import Bernoulli
from tensorly_logistic._io.read import read_data
from tensorly_logistic._model.base import parameters_of
from tensorly_logistic._objective.problem import Problem
from tests.helpers import cell_losses, dense, random_mask

GRID, STEP = np.linspace(-12, 12, 240_000, retstep=True)
UNTIED = ((0,), (1,), (2,))


@pytest.mark.parametrize(
    "numbers",
    [
        (1.0, 0.0, 2.0, False, False),
        (0.3, 0.0, 2.0, False, False),
        (0.3, -1.5, 0.2, False, False),
        (0.6, 1.5, 0.2, True, False),
        (0.3, 0.5, 1.0, False, True),
    ],
)
@pytest.mark.parametrize(("precision", "precision_mean"), [(0.0, 0.0), (2.0, 1.0), (9.0, -14.0)])
def test_the_posterior_of_a_loading_matches_a_grid(numbers, precision, precision_mean):
    share, centre, variance, is_mirrored, is_positive = numbers
    slab = sum(norm.pdf(GRID, side * centre, variance**0.5) for side in (1, -1)[: 1 + is_mirrored])
    slab = slab * ((GRID > 0) | (not is_positive))
    slab *= share / slab.sum()
    likelihood = precision_mean * GRID - precision * GRID**2 / 2
    masses = slab * np.exp(likelihood)
    total = masses.sum() + 1 - share
    masses /= total
    found = Learned(
        Slabs(*(np.array([each]) for each in numbers)),
        Sites(*np.reshape([precision, precision_mean], (2, 1, 1))),
    )
    divergence = masses @ likelihood - np.log(total) + found.slabs.charge[0]
    np.testing.assert_allclose(
        [each.item() for each in (found.inclusion(), found.mean, found.square, found.divergence)],
        [masses.sum(), masses @ GRID, masses @ GRID**2, divergence],
        atol=1e-5,
    )


@pytest.mark.parametrize(
    ("share", "centre", "variance", "is_mirrored", "is_positive"),
    [
        (1, 0, 4, False, False),
        (1, 3, 1, False, False),
        (0.2, 0, 9, False, False),
        (0.2, 3, 0.25, False, False),
        (0.4, 3, 0.5, True, False),
        (0.3, 3, 1, False, True),
    ],
)
def test_a_column_learns_the_prior_it_was_drawn_from(
    share, centre, variance, is_mirrored, is_positive
):
    rng, shape = np.random.default_rng(0), (8000, 1)
    truth = rng.normal(centre, variance**0.5, shape) * (rng.random(shape) < share)
    truth *= rng.choice([-1, 1], shape) if is_mirrored else 1
    seen = truth + rng.normal(0, 0.5, shape)
    sites = Sites(np.full(shape, 4.0), 4 * seen)
    slabs = best_slabs(Choice(SPARSE, is_positive), sites, seen, None)
    for _ in range(20):
        slabs = Mixture(slabs, sites).better_slabs()
    np.testing.assert_allclose(np.ravel(slabs[:3]), [share, centre, variance], rtol=0.15, atol=0.06)
    assert slabs.mirroring == is_mirrored


def first_state(groups=UNTIED):
    tensor, truth = planted_sparse("blocks", (20, 20, 16), 2, 4, np.random.default_rng(0))
    mask, point = random_mask(tensor.shape), parameters_of(truth).balanced()
    problem = Problem(read_data(tensor, mask).cells, Bernoulli("logit"), groups)
    point = point.with_factor(groups[0], point.factors[0])
    return (
        tensor,
        mask,
        started(evidence_for(problem, point, groups, np.random.default_rng(0)), point),
    )


def test_the_expected_loss_matches_draws_of_the_loadings():
    (tensor, mask, state), rng = first_state(), np.random.default_rng(1)
    means, squares = (by_mode(state.posterior.factors, name) for name in ("mean", "square"))
    spreads = [np.sqrt(square - mean**2) for mean, square in zip(means, squares, strict=True)]
    samples = (dense(list(map(rng.normal, means, spreads))) for _ in range(2000))
    losses = [cell_losses(tensor, draw + state.posterior.offset)[mask].sum() for draw in samples]
    divergence = sum(each.divergence.sum() for each in state.posterior.families)
    assert state.objective - divergence == pytest.approx(np.mean(losses), rel=1e-3)


@pytest.mark.parametrize("groups", [UNTIED, ((0, 1), (2,))])
def test_each_sweep_raises_the_bound_if_it_draws_nothing(groups, monkeypatch):
    monkeypatch.setattr(draws, "_LARGE", np.inf)
    state = first_state(groups)[2]
    values = [state.objective, *(each.objective for each in islice(sweeps(state), 12))]
    assert np.diff(values).max() < 1e-6
    assert values[-1] < values[0] - 1


def test_a_mirrored_cell_counts_once():
    noise = np.random.default_rng(0).random((30, 30)) < 0.4
    upper = np.triu(np.ones((30, 30), bool), 1)
    mirrored = np.where(upper, noise, noise.T)

    def copies(tensor, mask=None):
        problem = Problem(read_data(tensor, mask).cells, Bernoulli("logit"), ((0, 1),))
        return Likelihood.of(problem, problem.null_model(1)).temperature

    assert [copies(mirrored), copies(mirrored, upper), copies(noise)] == [2, 1, 2]
