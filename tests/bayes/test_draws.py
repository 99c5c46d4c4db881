"""Where doubtful loadings have large effects, the stated loss and odds are the exact ones."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
from scipy.special import expit, log_softmax

import tensorly_logistic as tlog
from tensorly_logistic._api import engines
from tensorly_logistic._bayes import trials as draws
from tensorly_logistic._bayes.ascent import started, sweeps
from tensorly_logistic._bayes.mixture import Slab
from tensorly_logistic._bayes.spike_slab import evidence_for
from tensorly_logistic._bayes.state import MeanField
from tensorly_logistic._cells.rules import switch_rule
from tensorly_logistic._families.base import Cells
from tensorly_logistic._families.categorical import Multinomial
from tensorly_logistic._forms.point import Parameters
from tensorly_logistic._util.backend import NUMPY

SHAPE = (400, 12)
# Two terms, each in a few columns and a sixth of the rows, over cells that are mostly zero.
ROWS = 1.0 * (np.random.default_rng(0).random((SHAPE[0], 2)) < 1 / 6)
COLUMNS = 1.0 * np.column_stack([np.arange(12) < 3, (np.arange(12) - 2) % 12 < 3])
FAMILIES = {
    "bernoulli": (4.0, lambda rng, x: rng.random(x.shape) < expit(x)),
    "poisson": (3.0, lambda rng, x: rng.poisson(np.exp(x))),
    "negative_binomial": (3.0, lambda rng, x: rng.poisson(np.exp(x) * rng.gamma(4, 0.25, x.shape))),
    "ordinal": (4.0, lambda rng, x: np.digitize(x + rng.logistic(size=x.shape), [0, 1.5])),
}


class PosedError(Exception):
    """This carries the problem that a call poses."""


def skewed_states(name, monkeypatch):
    def pose(problem, *_):
        raise PosedError(problem)

    (size, draw), rng = FAMILIES[name], np.random.default_rng(1)
    monkeypatch.setattr(engines, "_fit_by_evidence", pose)
    tensor = 1.0 * draw(rng, size * ROWS @ COLUMNS.T - 3)
    general = partial(tlog.generalized_parafac, family=name, ratio="auto")
    with pytest.raises(PosedError) as caught:
        (tlog.sparse_logistic_parafac if name == "bernoulli" else general)(tensor, 2)
    (problem,) = caught.value.args
    point = Parameters(-3.0 * problem.fit_offset, [ROWS, size * COLUMNS]).balanced()
    evidence = evidence_for(problem, point, problem.groups, rng)
    choices = {g: choice._replace(is_positive=True) for g, choice in evidence.choices.items()}
    return list(islice(sweeps(started(replace(evidence, choices=choices), point)), 7, 12))


def skewed_state(name, monkeypatch):
    return skewed_states(name, monkeypatch)[0]


def first_side(loadings):
    return Slab(*(each[0] for each in loadings.slab))


def sampled(loadings, rng):
    """Draw loadings from their posterior, in which the drawn ones are as they were drawn."""
    slab, held = first_side(loadings), loadings.all_draws
    is_in = np.where(held.is_drawn, held.is_in, rng.random(slab.mean.shape) < loadings.inclusion())
    return is_in * rng.normal(slab.mean, np.sqrt(slab.square - slab.mean**2))


def gap_to_monte_carlo(state):
    posterior, evidence, rng = state.posterior, state.evidence, np.random.default_rng(2)
    points = (
        Parameters(posterior.offset, [sampled(each, rng) for each in posterior.factors.values()])
        for _ in range(200)
    )
    exact = np.mean(list(map(evidence.problem.loss, points))) / evidence.temperature
    return state.objective - sum(each.divergence.sum() for each in posterior.families) - exact


@pytest.mark.parametrize("name", FAMILIES)
def test_the_stated_loss_is_the_exact_one_averaged_over_the_posterior(name, monkeypatch):
    states = skewed_states(name, monkeypatch)  # a fit states the mean over several draws
    rows = states[0].posterior.factors[0,]
    assert np.sum(rows.draws.is_drawn & (np.abs(rows.inclusion() - 0.5) < 0.45)) > 50
    assert abs(np.mean(list(map(gap_to_monte_carlo, states)))) < 1


def test_without_draws_it_would_not_be(monkeypatch):
    state = skewed_state("bernoulli", monkeypatch)
    soft = {g: replace(each, draws=None) for g, each in state.posterior.factors.items()}
    assert (
        abs(gap_to_monte_carlo(MeanField(state.evidence, replace(state.posterior, factors=soft))))
        > 3
    )


def test_a_draw_has_the_odds_of_the_exact_loss(monkeypatch):
    state, rng = skewed_state("bernoulli", monkeypatch), np.random.default_rng(3)
    rows, columns = state.posterior.factors.values()
    new, signs = draws.redrawn(state).factors[0,], state.evidence.problem.cells.whole()
    savings = []
    for _ in range(2000):
        own, other, slab = sampled(rows, rng), sampled(columns, rng), first_side(rows)
        off = state.posterior.offset + np.outer(own[:, 1], other[:, 1])
        loading = rng.normal(slab.mean[:, 0], np.sqrt(slab.square - slab.mean**2)[:, 0])
        on = off + np.outer(loading, other[:, 0])
        savings.append((np.logaddexp(0, signs * off) - np.logaddexp(0, signs * on)).sum(axis=1))
    exact, is_drawn = np.mean(savings, axis=0) - slab.cost[:, 0], new.draws.is_drawn[:, 0]
    assert is_drawn.sum() > 300
    np.testing.assert_allclose(new.inclusion()[is_drawn, 0], expit(exact[is_drawn]), atol=0.02)


def test_one_share_is_switched_with_the_others_held_still():
    rng = np.random.default_rng(0)
    counts, (rest, now, term) = 1.0 * rng.poisson(2, (5, 4)), rng.normal(0, 1.5, (3, 5, 4))
    rule = switch_rule(Multinomial(1), 1)
    added = rule.apply(NUMPY, Cells(counts), [rest, 0 * rest, term, 0 * rest, now])[1][0]
    for k in range(4):
        on, off = (rest + np.where(np.arange(4) == k, own, now) for own in (term, 0))
        expected = np.sum(counts * (log_softmax(off, axis=1) - log_softmax(on, axis=1)), axis=1)
        np.testing.assert_allclose(added[:, k], expected, atol=1e-4)


def test_systematic_draws_have_the_right_chances_and_number():
    rng = np.random.default_rng(0)
    log_odds = rng.normal(-1, 2, 40)
    flags = np.array([draws.systematic(log_odds, rng) for _ in range(4000)])
    np.testing.assert_allclose(flags.mean(axis=0), expit(log_odds), atol=0.025)
    assert np.abs(flags.sum(axis=1) - expit(log_odds).sum()).max() < 1
