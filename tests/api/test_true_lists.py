"""The lists that the default fits give can be published as they come."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import tensorly_logistic as tlog
from benchmarks import noise
from benchmarks.groups import agreement, listed
from benchmarks.lists import has_blocs, row_counts
from benchmarks.tensors import planted_parts, planted_sparse
from tensorly_logistic._bayes import members as searches
from tensorly_logistic._bayes.bound import Posterior
from tensorly_logistic._bayes.members import Judged
from tensorly_logistic._bayes.slabs import Fixed
from tensorly_logistic._model.membership import are_crowded
from tests.helpers import may_lose_components, real_data

pytestmark = may_lose_components
sparse, boolean = partial(tlog.sparse_logistic_parafac, n_init=1), tlog.boolean_parafac
both_fits = pytest.mark.parametrize("fit", [sparse, boolean], ids=["sparse", "Boolean"])


def drawn(chances, seed=0):
    return 1.0 * (np.random.default_rng(seed).random(chances.shape) < chances)


def sizes(model):
    """The number of members in each mode of each pattern."""
    return sorted(
        tlog.members(model).groupby(["component", "mode"]).size().unstack().values.tolist()
    )


@both_fits
@pytest.mark.parametrize(
    "draw",
    [
        partial(noise.by_odds, (700, 50), 1.8, 0),
        partial(noise.by_rates, (400, 40)),
        partial(noise.like_mutations, 150, 700),
        partial(noise.with_blanks, (210, 45)),
    ],
    ids=["odds", "rates", "long tail", "blanks"],
)
def test_totals_alone_make_no_pattern(fit, draw):
    assert "pattern" not in fit(draw(np.random.default_rng(1)), 3).roles


def test_sampling_weights_make_no_pattern():
    rng = np.random.default_rng(4)
    weights = rng.pareto(1.5, (300, 1)) + 0.2
    assert "pattern" not in sparse(rng.random((300, 16)) < 0.35, 2, cell_weights=weights).roles


def test_overdispersed_counts_make_no_pattern():
    counts = np.random.default_rng(0).negative_binomial(0.4, 0.3, (150, 20))
    with pytest.warns(tlog.DispersionWarning):
        model = tlog.generalized_parafac(counts, 2, "poisson", ratio="auto", n_init=1)
    assert (model.family, model.roles) == ("poisson", ["empty"] * 2)


def test_a_few_noisy_columns_make_no_pattern():
    spreads = np.repeat([2, 1], [3, 12])
    values = spreads * np.random.default_rng(0).normal(size=(300, 15))
    model = tlog.generalized_parafac(values, 3, "gaussian", ratio="auto", n_init=1)
    assert "pattern" not in model.roles
    np.testing.assert_allclose(np.sqrt(model.dispersion), spreads, rtol=0.15)


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_a_tall_mixed_table_keeps_no_spare_component(family):
    rng = np.random.default_rng(2)
    values = np.outer(rng.normal(size=1500), np.linspace(-1, 1, 10)) + rng.normal(size=(1500, 10))
    values = np.digitize(values, [-1, 0, 1]) if family == "ordinal" else values
    assert np.count_nonzero(tlog.generalized_parafac(values, 3, family, along=1).weights) == 1


def test_a_small_mixed_table_overflows_nowhere():
    score, *errors = np.random.default_rng(0).normal(size=(3, 60))
    table = pd.DataFrame(score[:, None] + 0.3 * np.transpose(errors), columns=["a", "b"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert tlog.generalized_parafac(table.assign(c=score > 0), 1, "auto").roles == ["pattern"]


@pytest.mark.parametrize(
    ("fit", "plant"),
    [
        (sparse, partial(planted_sparse, "away", (1200, 16), 2, 4)),
        (sparse, partial(planted_sparse, "blocks", (1200, 12), 1, 2.5)),
        (boolean, partial(planted_parts, (1200, 60), 2, 0.3)),
    ],
    ids=["both signs", "a block", "Boolean"],
)
def test_no_more_rows_of_a_tall_table_are_false_than_stated(fit, plant):
    table, truth = plant(np.random.default_rng(0))
    n_true, n_listed, n_false, n_stated = row_counts(fit(table, 3), truth)
    assert n_listed - n_false > 0.3 * n_true
    assert n_false < n_stated + 0.1 * n_listed


def test_a_sure_member_of_a_dense_component_has_the_right_sign():
    rng = np.random.default_rng(5)
    scores = rng.normal(size=200)
    model = sparse(rng.logistic(size=(200, 50)) < np.outer(scores, rng.normal(size=50)), 2)
    products = model.factors[0][:, 0] * scores * np.sign(model.factors[0][:, 0] @ scores)
    chances = model.inclusion_probabilities[0][:, 0]
    assert np.sum(chances > 0.95) > 80
    assert np.all(products[chances > 0.95] > 0)
    assert np.mean(products[chances > 0.5] > 0) > chances[chances > 0.5].mean() - 0.02
    assert sorted(tlog.members(model, 0).label) == list(np.flatnonzero(chances > 0.5))


def search_with(*columns):
    """A search of a symmetric matrix, which is sure of all its loadings' signs."""
    loadings = np.transpose(columns).astype(float)
    posterior = Posterior(0.0, {(0, 1): Fixed(loadings)}, {})
    return Judged(posterior, {(0, 1): 1.0 * np.array([loadings > 0, loadings < 0])})


def test_a_member_is_sure_only_if_every_search_has_it_with_its_sign():
    own = search_with([1, 1, -1, 1, 0, 0], [0, 0, 0, 0, 1, 1])
    turned = search_with([0, 0, 0, 0, 1, 1], [-1, -1, 1, -1, 0, 0])
    other = search_with([2, 2, -2, -1, 0, 0])
    assert searches.agree(own, turned)
    assert not searches.agree(own, other)
    assert searches.most_typical([other, own, turned]) == 1
    chances = searches.averaged_chances(own, [turned, other])[0, 1]
    assert np.argwhere(chances > 0.95).tolist() == [[0, 0], [1, 0], [2, 0]]
    assert np.all(chances[[3, 4, 5], [0, 1, 1]] > 0.5)


@cache
def table_and_lists(fit):
    table = planted_parts((200, 60), 2, 0.7, np.random.default_rng(0))[0]
    return table, listed(fit(table, 3))


CHANGES = {
    "order of rows": lambda fit, x: listed(fit(x[::-1], 3))[::-1],
    "transposing": lambda fit, x: listed(fit(x.T, 3), mode=1),
    "spare rank": lambda fit, x: listed(fit(x, 9)),
    "zeros": lambda fit, x: listed(fit(np.pad(x, [(150, 0), (0, 40)]), 3))[150:],
}


@both_fits
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sampled(2)
def test_lists_do_not_depend_on(change, fit):
    table, usual = table_and_lists(fit)
    assert usual.shape[1] == 2
    assert agreement(CHANGES[change](fit, table), usual) > 0.96


def test_lists_do_not_depend_on_which_outcome_is_one():
    table, usual = table_and_lists(sparse)
    assert agreement(listed(sparse(1 - table, 3)), usual) > 0.96


@both_fits
def test_blank_slices_are_in_no_list_and_are_predicted_as_blank(fit):
    model = fit(np.pad(table_and_lists(fit)[0], [(0, 150), (0, 40)]), 3)
    assert model.inclusion_probabilities[0][200:].max() < 0.01
    assert max(model.probabilities()[200:].mean(), model.probabilities()[:, 60:].mean()) < 0.005


@both_fits
def test_overlapping_blocks_without_noise_come_back_whole(fit):
    table = np.zeros((90, 60))
    table[:30, :20] = table[20:55, 12:36] = 1
    assert sizes(fit(table, 4)) == [[30, 20], [35, 24]]


@both_fits
def test_a_block_of_half_the_rows_and_columns_is_one_pattern(fit):
    chances = np.full((160, 80), 0.05)
    chances[:80, :40] = 0.6
    assert sizes(fit(drawn(chances), 3)) == [pytest.approx([80, 40], abs=1)]


@both_fits
def test_fdr_adds_nobody_to_a_clear_list(fit):
    chances = np.full((90, 70), 0.05)
    chances[:25, :20] = 0.85
    assert sizes(fit(drawn(chances), 2, fdr=0.3)) == [[25, 20]]


@pytest.mark.parametrize(
    "fit",
    [
        sparse,
        boolean,
        tlog.bayesian_logistic_parafac,
        partial(tlog.generalized_parafac, family="bernoulli", along=1),
    ],
    ids=["sparse", "Boolean", "Bayesian", "mixed"],
)
def test_every_fit_that_chooses_its_rank_tells_when_it_is_full(fit):
    table = table_and_lists(boolean)[0]
    with pytest.warns(tlog.RankLimitWarning, match="raise rank"):
        assert "a higher rank may find more" in repr(fit(table, 1).summary())
    with warnings.catch_warnings():
        warnings.simplefilter("error", tlog.RankLimitWarning)
        assert not fit(table, 5).info.rank_is_full


@pytest.mark.parametrize("fit", [tlog.logistic_parafac, tlog.bayesian_logistic_parafac, sparse])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trend_at_all_sites_is_a_pattern_whose_one_signed_modes_are_positive(fit, sign):
    rng = np.random.default_rng(0)
    species = sign * np.append(-3, rng.normal(0, 1.2, 23))
    logits = np.einsum("s,i,t->sit", species, np.ones(20), np.linspace(0.4, 2, 8))
    model = fit(rng.logistic(size=logits.shape) < logits, 1, main_effects=False)
    assert model.roles == ["pattern"]
    assert min(model.factors[1].min(), model.factors[2].min()) >= 0
    assert np.corrcoef(model.factors[0][:, 0], species)[0, 1] > 0.95


class TestBooleanBackground:
    def test_a_set_of_most_cells_is_listed(self):
        chances = np.full((120, 80), 0.05)
        chances[:100, :64] = 0.6
        assert sizes(boolean(drawn(chances), 3)) == [[100, 64]]

    def test_a_part_is_found_beside_a_long_tail(self):
        table = noise.like_mutations(150, 700, np.random.default_rng(1))
        table[:25, 8:14] = drawn(np.full((25, 6), 0.9))
        ((n_rows, n_columns),) = sizes(boolean(table, 4))
        assert (n_rows, n_columns) == (pytest.approx(25, abs=3), 6)

    @pytest.mark.parametrize(("inside", "outside"), [(0.12, 0.002), (0.25, 0.03)])
    def test_a_weak_member_of_a_strong_part_is_listed_and_predicted(self, inside, outside):
        chances = np.full((900, 30), 0.03)
        chances[:, :7], chances[:150, :7] = outside, [0.98] * 5 + [inside] * 2
        table = drawn(chances)
        model = boolean(table, 2)
        assert sorted(tlog.members(model, 1).label) == list(range(7))
        predicted = model.probabilities()[:150, 5:7].mean()
        assert predicted == pytest.approx(table[:150, 5:7].mean(), rel=0.3)

    def test_no_basket_is_listed_without_an_item_of_its_part(self):
        rng = np.random.default_rng(0)
        rates = np.tile(np.geomspace(0.3, 0.005, 50), (1200, 1))
        rates[:200, 20:26] += 0.7
        table = rng.poisson(rng.lognormal(0, 0.7, (1200, 1)) * rates) > 0
        baskets, items = (factor[:, 0] > 0 for factor in boolean(table, 3).factors)
        assert np.flatnonzero(items).tolist() == list(range(20, 26))
        assert table[baskets][:, items].any(axis=1).all()

    @pytest.mark.parametrize("seed", range(2))
    def test_a_small_network_gives_its_factions_and_its_shuffle_none(self, seed):
        rng, side = np.random.default_rng(seed), np.arange(36) % 2
        ties = np.triu(rng.random((36, 36)) < np.where(side[:, None] == side, 0.3, 0.025), 1)
        network = np.where(np.eye(36), np.nan, ties | ties.T)
        found = listed(boolean(network, 4, symmetric_modes=(0, 1)))
        assert agreement(np.eye(2)[side], found) > 0.9
        shuffled = noise.swapped(network, True, rng)
        assert "pattern" not in boolean(shuffled, 4, symmetric_modes=(0, 1)).roles


@pytest.mark.real_data
def test_the_nations_fall_into_the_papers_blocs():
    real_data("nations")
    assert has_blocs(seed=0)


def test_as_many_terms_as_columns_are_one_too_many():
    """A sum and a difference of two columns relate nothing that the sum alone could not."""
    rows, columns = np.ones((9, 3), bool), np.array([[1, 1, 0], [1, 1, 1], [0, 0, 1]], bool)
    weights = np.array([3.0, 2.0, 1.0])
    assert are_crowded([rows, columns], weights).tolist() == [False, True, False]
    assert not are_crowded([rows, columns, rows], weights).any()
