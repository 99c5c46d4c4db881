"""A stochastic fit's probabilities, against planted truths."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_logistic as tlog
from tensorly_logistic._cells import listed as expanded

GRAPH = tlog.datasets.simulate((150, 8, 120), 6, weights=700, offset=-5, random_state=0)
DRAWS = np.random.default_rng(0).random(GRAPH.tensor.shape)
pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.ConvergenceWarning")


def fit(tensor, mask=None, seed=None, **reading):
    facts = tlog.from_sparse(scipy.sparse.coo_array(tensor), zeros_along=(0, 2), **reading)
    return tlog.logistic_parafac(facts, 12, mask=mask, solver="stochastic", random_state=seed)


def worst_gap(found, observed):
    decile = np.minimum(10 * found, 9).astype(int)
    counts = np.bincount(decile)
    return np.abs(
        np.bincount(decile, observed - found)[counts >= 100] / counts[counts >= 100]
    ).max()


@pytest.mark.parametrize("share", [0.04, 0.4])
def test_the_share_of_unlisted_facts_is_estimated(share, tmp_path):
    listed = GRAPH.tensor * (share < DRAWS)
    tlog.save(fit(listed), tmp_path / "m")
    model = tlog.load(tmp_path / "m")
    assert model.info.unlisted_share == pytest.approx(share, rel=0.25)
    zeros = (listed.any(axis=0, keepdims=True) | listed.any(axis=2, keepdims=True)) & (listed == 0)
    chances = GRAPH.truth.probabilities()[zeros]
    by_bayes = share * chances / (1 - (1 - share) * chances)
    # The cells of a thin decile share their errors, which in one fit follow the rounding.
    found = [m.unlisted_probabilities(share)[zeros] for m in (model, fit(listed, seed=1))]
    assert worst_gap(np.concatenate(found), np.tile(by_bayes, 2)) < 0.1
    assert model.probabilities().mean() == pytest.approx(listed.mean(), rel=0.1)
    best = tlog.most_probable(listed, model, 5, unlisted_share=share)
    cells = tuple(best[f"mode {mode}"] for mode in range(3))
    np.testing.assert_allclose(best.probability, model.probabilities(cells))
    np.testing.assert_allclose(
        best.unlisted_probability, model.unlisted_probabilities(share, cells)
    )


def test_some_whole_fibres_stand_in_where_zeros_are_sampled(monkeypatch):
    monkeypatch.setattr(expanded, "_MOST_STREAMED", GRAPH.tensor.size // 3)
    model = fit(GRAPH.tensor * (DRAWS > 0.3), zero_samples=5000)
    assert model.info.unlisted_share == pytest.approx(0.3, rel=0.25)


def test_a_complete_graph_gets_the_chances_of_its_ones():
    model = fit(GRAPH.tensor)
    assert model.info.unlisted_share is None
    assert model.probabilities().mean() == pytest.approx(GRAPH.tensor.mean(), rel=0.1)
    with pytest.raises(ValueError, match="a share that you assume"):
        model.unlisted_probabilities(model.info.unlisted_share)


def test_a_graph_with_missing_cells_is_calibrated_for_those():
    model = fit(GRAPH.tensor, mask=DRAWS > 0.2)
    assert model.info.unlisted_share is None
    with pytest.raises(ValueError, match="no missing cell"):
        model.unlisted_probabilities(0.1)
    held_out = DRAWS <= 0.2
    assert worst_gap(model.probabilities()[held_out], GRAPH.truth.probabilities()[held_out]) < 0.1
