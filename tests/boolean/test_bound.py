"""The Boolean fit's sums and its bound agree with brute force."""

import numpy as np
import pytest
from scipy import integrate, stats

from tensorly_logistic._boolean.events import Bend, Events, outline_of
from tensorly_logistic._boolean.mixture import OUTSIDER_SHAPE, GammaMixture, GammaPrior
from tensorly_logistic._io.read import read_data
from tests.helpers import dense, random_mask


@pytest.mark.parametrize("observed", [1, 0.8, 0.3])
@pytest.mark.parametrize("groups", [[(0,), (1,), (2,)], [(0, 1), (2,)], [(0, 1, 2)]])
def test_the_likelihood_and_its_slopes_come_from_the_lists(groups, observed):
    rng, shape = np.random.default_rng(0), (5, 5, 5)
    tensor, mask = rng.random(shape) < 0.3, random_mask(shape, observed)
    events = Events(outline_of(read_data(tensor, mask).cells), groups)
    loadings, direction = rng.uniform(0.2, 1, (2, events.height, 3))

    def likelihood(at):
        rates = dense(events.by_mode(at))
        return np.where(tensor, np.log(1 - np.exp(-rates)), -rates)[mask].sum()

    gain, counts = events.ones.allocate(loadings)
    assert gain - events.total_rates(loadings).sum() == pytest.approx(likelihood(loadings))
    exposure = np.vstack([events.exposure(loadings, side) for side in range(len(groups))])
    change = likelihood(loadings + 1e-6 * direction) - likelihood(loadings - 1e-6 * direction)
    assert np.vdot(counts / loadings - exposure, direction) == pytest.approx(change / 2e-6)


@pytest.mark.parametrize(("count", "exposure"), [(0.2, 3), (2.5, 4), (30, 20)])
def test_a_loading_has_the_posterior_that_integration_gives(count, exposure):
    prior = GammaPrior(*np.array([[0.2], [0.04], [1.3], [4.0], [0]]))
    found = GammaMixture(prior, np.full((1, 1), count), np.full((1, 1), exposure))

    def mass(shape, mean, power=0):
        density = stats.gamma(shape, scale=mean / shape).pdf
        weighted = lambda a: a ** (count + power) * np.exp(-exposure * a) * density(a)  # noqa: E731
        return integrate.quad(weighted, 0, 12, epsabs=0, points=[0.1, 1.5])[0]

    inside, outside = 0.2 * mass(4, 1.3), 0.8 * mass(OUTSIDER_SHAPE, 0.04)
    first_moment = 0.2 * mass(4, 1.3, 1) + 0.8 * mass(OUTSIDER_SHAPE, 0.04, 1)
    assert found.chances.item() == pytest.approx(inside / (inside + outside))
    assert found.mean.item() == pytest.approx(first_moment / (inside + outside))
    bound = count * np.log(found.geometric) - exposure * found.mean - found.divergences
    assert bound.item() == pytest.approx(np.log(inside + outside))


@pytest.mark.parametrize("observed", [1, 0.8, 0.3])
def test_a_bend_multiplies_each_cells_rate(observed):
    rng, shape = np.random.default_rng(0), (6, 5, 4)
    tensor, mask = rng.random(shape) < 0.3, random_mask(shape, observed)
    straight = Events(outline_of(read_data(tensor, mask).cells), [(0,), (1,), (2,)])
    bend = Bend(rng.integers(3, size=15), rng.uniform(0.5, 2, (3, 3, 3)))
    events, loadings = straight.bent(bend), rng.uniform(0.2, 1, (15, 2))
    rates = dense(events.by_mode(loadings)) * bend.table[np.ix_(*events.by_mode(bend.classes))]
    expected = np.where(tensor, np.log(1 - np.exp(-rates)), -rates)[mask].sum()
    for side, span in enumerate(events.spans):
        total = np.vdot(events.exposure(loadings, side), loadings[span])
        assert events.ones.allocate(loadings)[0] - total == pytest.approx(expected)


def test_the_prior_of_a_partition_gives_the_chances_that_enumeration_gives():
    rng, shares = np.random.default_rng(0), np.array([0.3, 0.5])
    prior = GammaPrior(*np.array([shares, [0.05] * 2, [1] * 2, [20] * 2, [0] * 2]))
    counts = rng.poisson(3 * np.eye(2)[np.arange(200) % 2] + 0.1).astype(float)
    apart, together = (GammaMixture(prior, counts, np.full((200, 2), 3.0), r) for r in ((), [0, 1]))
    ratios = apart.chances / (1 - apart.chances) / (shares / (1 - shares))
    patterns = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    independent = np.where(patterns, shares, 1 - shares).prod(axis=1)
    masses = 0.99 * np.array([0.2, 0.3, 0.5, 0]) + 0.01 * independent
    joint = masses * np.prod(ratios[:, None] ** patterns, axis=2)
    np.testing.assert_allclose(together.chances, joint @ patterns / joint.sum(axis=1)[:, None])
