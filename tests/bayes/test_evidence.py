import numpy as np
import pytest
import tensorly as tl
from scipy.special import expit
from scipy.stats import multivariate_normal

import tensorly_logistic as tlog
from tensorly_logistic._bayes.bound import Likelihood, NegativeBound, Posterior
from tensorly_logistic._bayes.priors import Moments, Normal, Scaled
from tensorly_logistic._cells.sweep import SWITCH
from tensorly_logistic._families.binary import LINKS, Bernoulli, Logit
from tensorly_logistic._forms.point import SharedModes
from tensorly_logistic._io.read import read_data
from tensorly_logistic._objective.problem import Problem
from tensorly_logistic._util.backend import NUMPY
from tests.helpers import cell_losses, planted, random_mask

SHAPE = (4, 4, 3)
TENSOR, MASK = planted(SHAPE, 2)[0], random_mask(SHAPE)
UNTIED = ((0,), (1,), (2,))


def scaled(moments):
    return Scaled.around(Normal.near(moments))


def family(kind, size, rank, rng, spread=0.15):
    root = spread * (np.eye(rank) + 0.5 * np.tril(rng.standard_normal((size, rank, rank)), -1))
    level = 3 * (np.arange(rank) == 0)  # so that one column's prior is not centred on zero
    moments = Moments(level + rng.standard_normal((size, rank)), root @ root.transpose(0, 2, 1))
    return kind(moments)


def setting(kinds, groups, link="logit", effects=(), dtype="float64"):
    rng = np.random.default_rng(0)
    factors = {g: family(kind, SHAPE[g[0]], 2, rng) for g, kind in zip(groups, kinds, strict=False)}
    posterior = Posterior(
        -0.3, factors, {g: family(Normal.near, SHAPE[g[0]], 1, rng) for g in effects}
    )
    problem = Problem(
        read_data(tl.tensor(TENSOR), MASK).cells, Bernoulli(link), groups, dtype=dtype
    )
    return NegativeBound(Likelihood(problem, 1.0), posterior), posterior


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("kinds", "groups", "effects"),
    [
        ((scaled, Normal.near, scaled), UNTIED, ()),
        ((Normal.near, scaled), ((0, 1), (2,)), ((0, 1), (2,))),
        ((scaled, scaled), (SharedModes((0, 1)), (2,)), ((0,), (1,))),
    ],
)
def test_gradient_matches_finite_differences(backend, kinds, groups, effects, link):
    bound, posterior = setting(kinds, groups, link, effects)
    x = bound.flatten(posterior)
    ways = np.random.default_rng(0).choice([-1, 1], (8, len(x)))  # each sees every coordinate
    numeric = [(bound.evaluate(x + s)[0] - bound.evaluate(x - s)[0]) / 2e-6 for s in 1e-6 * ways]
    np.testing.assert_allclose(ways @ bound.evaluate(x)[1], numeric, atol=1e-5)


def test_expected_loss_matches_monte_carlo():
    bound, posterior = setting([Normal.near] * 3, UNTIED)
    rng = np.random.default_rng(1)
    draws = [
        np.stack([rng.multivariate_normal(m, c, 40000) for m, c in zip(*f, strict=True)], 1)
        for f in posterior.by_mode()
    ]
    logits = np.einsum("sir,sjr,skr->sijk", *draws) - 0.3
    expected = bound._expected_loss(posterior)[0]
    assert expected == pytest.approx((cell_losses(TENSOR, logits).mean(0) * MASK).sum(), rel=2e-3)
    # The rule takes each predictor as normal; without their skew the match is closer.
    mean = np.einsum("ir,jr,kr->ijk", *(f.mean for f in posterior.by_mode())) - 0.3
    noise = logits.std(0) * rng.standard_normal(logits.shape)
    normal = cell_losses(TENSOR, np.concatenate([mean + noise, mean - noise])).mean(0)
    assert expected == pytest.approx((normal * MASK).sum(), rel=1e-4)


def sampled_divergence(posterior, log_prior, rng):
    """The mean over draws of the log density of ``posterior`` less that of the prior."""
    rows = [multivariate_normal(m, c) for m, c in zip(*posterior, strict=True)]
    draws = np.stack([row.rvs(20000, rng) for row in rows], 1)
    return -sum(row.entropy() for row in rows) - log_prior(draws).mean()


def test_the_divergence_is_that_from_the_best_of_the_priors():
    rng = np.random.default_rng(0)
    rows = family(Normal.near, 6, 2, rng)

    def column_prior(draws):
        """Each column has the best of a grid of variances, for its entries and for their level."""
        total = 0
        for column in draws.transpose(2, 0, 1):
            priors = [multivariate_normal(cov=a * np.eye(6) + c) for a in own for c in of_level]
            total += max(priors, key=lambda prior: prior.logpdf(column[:2000]).mean()).logpdf(
                column
            )
        return total

    own, of_level = np.geomspace(0.1, 10, 30), [0, *np.geomspace(0.1, 30, 14)]
    expected = sampled_divergence(rows.moments(), column_prior, rng)
    no_loss = Moments(np.zeros((6, 2)), np.zeros((6, 2, 2)))
    assert rows.divergence_and_gradient(no_loss)[0] == pytest.approx(expected, abs=0.03)


def test_scaled_rows_have_the_moments_of_their_draws():
    rng = np.random.default_rng(0)
    rows, centres, spreads = family(Normal.near, 3, 2, rng), [0.3, 0, -1], [0.1, 0.01, 0.3]
    found = Scaled(rows, np.append(centres, np.log(spreads))).moments()
    for i, (mean, covariance) in enumerate(zip(*rows.moments(), strict=True)):
        scales = rng.lognormal(centres[i], np.sqrt(spreads[i]), (200_000, 1))
        draws = scales * rng.multivariate_normal(mean, covariance, len(scales))
        np.testing.assert_allclose(found.mean[i], draws.mean(axis=0), rtol=0.01, atol=0.002)
        np.testing.assert_allclose(found.covariance[i], np.cov(draws.T), rtol=0.03, atol=0.002)


def test_the_compiled_expectation_matches_the_generic_one(monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    results = [
        bound.evaluate(bound.flatten(posterior))
        for bound, posterior in (
            setting([scaled] * 3, UNTIED, dtype=t) for t in ("float32", "float64")
        )
    ]
    assert results[0][0] == pytest.approx(results[1][0], rel=1e-5)
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-3)


def test_averaged_probability_matches_a_fine_grid():
    mean, spread = np.array([-12.0, -3, 0.5, 2]), np.array([1.5, 2, 0.1, 3])
    grid = np.linspace(-9, 9, 20001)[:, None]
    expected = np.average(
        expit(mean + spread * grid), axis=0, weights=np.exp(-(grid[:, 0] ** 2) / 2)
    )
    np.testing.assert_allclose(
        Logit().average_probability(NUMPY, mean, spread**2), expected, rtol=1e-3
    )


@pytest.mark.filterwarnings("ignore::tensorly_logistic.RankLimitWarning")
def test_posterior_matches_a_metropolis_sampler():
    tensor, _ = planted((16, 14, 12), 1, offset=0, spread=1.5)
    model = tlog.bayesian_logistic_parafac(tensor, 1, fit_offset=False, tol=1e-8)
    rng, scale = np.random.default_rng(0), model.weights[0] ** (1 / 3)
    rows, steps = (
        [scale * f[:, 0] for f in arrays] for arrays in (model.factors, model.factor_std)
    )
    priors = [np.mean(row**2 + step**2) for row, step in zip(rows, steps, strict=True)]

    def energy(vectors, mode):
        losses = cell_losses(tensor, np.einsum("i,j,k->ijk", *vectors))
        return losses.sum(tuple({0, 1, 2} - {mode})) + vectors[mode] ** 2 / (2 * priors[mode])

    samples = []
    for _ in range(3000):
        for mode in range(3):
            trial = list(rows)
            trial[mode] = rows[mode] + 2.4 * steps[mode] * rng.standard_normal(len(rows[mode]))
            accept = rng.exponential(size=len(rows[mode])) > energy(trial, mode) - energy(
                rows, mode
            )
            rows[mode] = np.where(accept, trial[mode], rows[mode])
        samples.append(np.einsum("i,j,k->ijk", *rows))
    mean, spread = np.mean(samples, axis=0), np.std(samples, axis=0)
    assert np.mean(np.abs(model.logits() - mean) / spread) < 0.15
    from_factors = np.sqrt(model.logit_std() ** 2 - model.info.undetected_std**2)
    assert np.median(from_factors / spread) == pytest.approx(1, abs=0.1)
    assert np.abs(model.probabilities() - expit(samples).mean(axis=0)).max() < 0.03
