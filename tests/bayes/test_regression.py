"""The informed prior, against dense Gaussian algebra and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from tensorly_logistic._bayes.errors import expected_unseen
from tensorly_logistic._bayes.mixture import Sites
from tensorly_logistic._bayes.priors import Moments
from tensorly_logistic._bayes.side import Design, Informed, Regression, Variances
from tensorly_logistic._model.side import Basis

RNG = np.random.default_rng(0)
DESIGN = Design.of(12, [RNG.standard_normal((12, 3)), RNG.standard_normal((12, 2))])
SITES = Sites(RNG.uniform(0.5, 3, (12, 2)), 3 * RNG.standard_normal((12, 2)))
PRIOR = Variances(DESIGN, np.array([0.3, 1.0]), RNG.uniform(0.1, 1, (2, 3)))


def test_the_posterior_and_evidence_are_those_of_a_gaussian_process():
    found = Regression(PRIOR, SITES)
    for r, (precision, precision_mean) in enumerate(zip(*map(np.transpose, SITES), strict=True)):
        kernel = PRIOR.own[r] * np.eye(12) + DESIGN.rows * PRIOR.by_coefficient[r] @ DESIGN.rows.T
        covariance = np.linalg.inv(np.linalg.inv(kernel) + np.diag(precision))
        np.testing.assert_allclose(found.mean[:, r], covariance @ precision_mean)
        np.testing.assert_allclose((found.square - found.mean**2)[:, r], covariance.diagonal())
        noise = np.diag(1 / precision)
        densities = [
            multivariate_normal(cov=c).logpdf(precision_mean / precision)
            for c in (kernel + noise, noise)
        ]
        assert found.log_evidence[r] == pytest.approx(densities[0] - densities[1])


def test_learning_raises_the_evidence():
    evidence = [Regression(PRIOR.learned(SITES, n), SITES).log_evidence for n in range(6)]
    assert np.all(np.diff(evidence, axis=0) > 0)


def test_under_a_quadratic_loss_the_bound_is_the_evidence():
    hessians = SITES.precision[:, :, None] * np.eye(2)
    covariance = np.linalg.inv(hessians + np.diag(1 / PRIOR.own))
    best = Informed._at_best(PRIOR, SITES, hessians, covariance)

    def bound_and_gradient(state):
        mean, _ = moments = (at := best.at(state)).moments()
        loss = np.sum(
            SITES.precision * (mean**2 + moments.variance) / 2 - SITES.precision_mean * mean
        )
        slope = Moments(SITES.precision * mean - SITES.precision_mean, hessians / 2)
        divergence, gradient = at.divergence_and_gradient(slope)
        return loss + divergence, gradient

    value, gradient = bound_and_gradient(best.state)
    assert -value == pytest.approx(Regression(PRIOR, SITES).log_evidence.sum())
    np.testing.assert_allclose(gradient, 0, atol=1e-9)
    moved = best.state + 0.05 * np.random.default_rng(1).standard_normal(len(best.state))
    expected = approx_fprime(moved, lambda state: bound_and_gradient(state)[0], 1e-7)
    np.testing.assert_allclose(bound_and_gradient(moved)[1], expected, atol=1e-4)


def test_a_basis_gives_its_kernel_and_doubts_what_lies_far_away():
    times = np.sort(RNG.uniform(0, 10, (20, 1)), axis=0)
    basis = Basis.by_distance("positions", "rough", times, np.arange(1), 5.0)
    rows, centring = basis.rows(times)[0], np.eye(20) - 1 / 20
    kernel = centring @ np.exp(-np.abs(times - times.T) / 5) @ centring
    unseen = np.ptp(times) / len(basis.landmarks) / 5  # the most variance that lies between them
    size = kernel.diagonal().mean()
    np.testing.assert_allclose(rows @ rows.T, kernel / size, atol=unseen / size)
    near, far = basis.rows(np.array([[10.5], [40.0]]))[1]
    assert 0 < near < 1 < far


def test_the_number_of_unseen_components_follows_from_their_chance():
    assert expected_unseen(np.empty(0)) == expected_unseen(np.array([0.9, 2.0]))
    n = np.arange(2000)
    odds = (20 / 21) ** n * 0.25**n  # the prior, and the chance that each goes unseen
    assert expected_unseen(np.array([5.0, 2.0])) == pytest.approx(odds @ n / odds.sum())
