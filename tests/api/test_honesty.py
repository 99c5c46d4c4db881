"""The sparse fit finds no pattern where there is none, and keeps main effects apart."""

import numpy as np
import pytest
from scipy.special import expit, logit

import tensorly_logistic as tlog
from benchmarks.tensors import found_and_false, planted_sparse
from tests.helpers import Rayleigh, may_lose_components
from tests.laws.kinds import DRAWS

pytestmark = may_lose_components
fit = tlog.sparse_logistic_parafac


def uneven_logits(shape, rate, rng, is_symmetric=False):
    effects = [rng.normal(0, 0.8, size) for size in shape]
    effects[1] = effects[0] if is_symmetric else effects[1]
    return logit(rate) + sum(np.ix_(*effects))


def mirrored(matrix):
    upper = np.triu(matrix, 1).astype(float)
    return upper + upper.T + np.diag(np.full(len(matrix), np.nan))


def test_a_tall_table_of_rare_independent_ones_has_no_component():
    tensor = np.random.default_rng(3).random((700, 16)) < 0.08
    model = fit(tensor, 4, main_effects=True)
    assert model.roles == ["empty"] * 4


@pytest.mark.parametrize("family", sorted(set(DRAWS) - {"logit", "probit"}))
def test_noise_of_any_family_has_no_pattern(family):
    shape, rng = (300, 10), np.random.default_rng(0)
    values = DRAWS[family](rng, np.full(shape, -1.5), np.full(shape, 3.0))
    values = rng.multinomial(2, np.full(10, 0.1), 300) if family == "multinomial" else values
    options = {"binomial": {"trials": 3}, "multinomial": {"along": 1}}.get(family, {})
    given = Rayleigh() if family == "rayleigh" else family
    assert (
        "pattern"
        not in tlog.generalized_parafac(values, 3, given, ratio="auto", n_init=1, **options).roles
    )


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((90, 60), {}),
        ((90, 60), {"non_negative": True}),
        ((40, 30, 8), {}),
        ((50, 50, 4), {"shared_modes": (0, 1)}),
        ((90, 90), {"symmetric_modes": (0, 1)}),
    ],
    ids=str,
)
def test_uneven_slices_get_main_effects_and_no_component(shape, options):
    rng, is_symmetric = np.random.default_rng(0), "symmetric_modes" in options
    logits = uneven_logits(shape, 0.2, rng, is_symmetric)
    tensor = rng.logistic(size=shape) < logits
    model = fit(mirrored(tensor) if is_symmetric else tensor, 4, **options)
    assert model.roles == ["empty"] * 4
    assert sorted(model.main_effects) == list(range(len(shape)))
    assert np.std(model.logits() - logits) < 0.45 * np.std(logits)


@pytest.mark.parametrize(
    ("options", "modes"),
    [
        ({}, [1]),
        ({"main_effects": [0]}, [0]),
        ({"main_effects": True}, [0, 1]),
        ({"main_effects": False}, []),
        ({"ratio": 0.5}, []),
        ({"solver": "power", "bound": 5, "n_init": 1}, []),
    ],
    ids=str,
)
def test_only_the_modes_that_need_them_or_are_named_have_main_effects(options, modes):
    tensor = np.random.default_rng(0).logistic(size=(80, 30)) < np.linspace(-2, 1, 30)
    assert sorted(fit(tensor, 1, **options).main_effects) == modes


def test_without_main_effects_uneven_columns_are_a_level():
    tensor = np.random.default_rng(0).logistic(size=(80, 30)) < np.linspace(-2, 1, 30)
    model = fit(tensor, 2, main_effects=False)
    assert model.roles == ["level", "empty"]
    assert tlog.members(model).empty
    assert "main_effects=True frees it" in repr(model.summary())


def test_the_dense_fit_cannot_choose_main_effects():
    with pytest.raises(ValueError, match="needs a fit that weighs evidence"):
        tlog.logistic_parafac(np.eye(4), 1, main_effects="auto")


def blocks_over_uneven_slices():
    rng = np.random.default_rng(0)
    truth = planted_sparse("blocks", (120, 90), 2, 3, rng)[1]
    logits = truth.to_tensor() + uneven_logits(truth.shape, 0.12, rng)
    return rng.logistic(size=truth.shape) < logits, truth


def test_busy_slices_stay_out_of_the_patterns():
    tensor, truth = blocks_over_uneven_slices()
    model = fit(tensor, 4)
    assert model.roles == ["pattern", "pattern", "empty", "empty"]
    assert model.offset == pytest.approx(logit(0.12), abs=0.3)
    found, false = found_and_false(model, truth)
    assert found > 0.95
    assert false < 0.04
    shares = tlog.explained_deviance(tensor, model)
    assert shares.marginal[:2].min() > 0.03
    assert shares.component_deviance[:2].max() < shares.null_deviance


def test_the_bayesian_fit_chooses_main_effects_too():
    tensor = blocks_over_uneven_slices()[0]
    model = tlog.bayesian_logistic_parafac(tensor, 4, prior="spike_slab", n_init=1)
    assert (model.roles, sorted(model.main_effects)) == (["pattern", "pattern"], [0, 1])


@pytest.mark.parametrize(
    ("columns", "role"),
    [
        (([9, 10, 11, 12], [10, 11, 9], [5, 6]), "level"),
        (([1, 1, 1, 1], [1, 1, 1], [2, 2]), "level"),
        (([1, 2, 3, 4], [2, 1, 1], [1, 3]), "pattern"),
        (([1, 0, -2, 4], [1, 1, 1], [-2, -2]), "level"),
        (([1, 1, 0, 0], [1, 1, 0], [1, 1]), "pattern"),
        (([1, -1, 1, -1], [1, -1, 1], [1, 1]), "pattern"),
        (([1, 1, 0, 0], [0.2, 1, 3], [1, 1]), "pattern"),
        (([0, 0, 0, 0], [1, 1, 0], [1, 1]), "empty"),
    ],
)
def test_any_model_has_roles(columns, role):
    factors = [np.array(column, float)[:, None] for column in columns]
    assert tlog.LogisticCPTensor(([2.0], factors)).roles == [role]
    assert tlog.LogisticCPTensor(([0.0], factors)).roles == ["empty"]


def test_a_set_of_columns_that_rows_have_to_varying_degrees_is_a_pattern():
    rng = np.random.default_rng(0)
    logits = np.einsum("i,j,k->ijk", rng.uniform(1, 5, 60), np.arange(30) < 10, np.ones(6)) - 2
    model = fit(rng.logistic(size=logits.shape) < logits, 3)
    (pattern,) = (each for each in tlog.coclusters(model) if each.kind == "local pattern")
    assert sorted(pattern.positive[1]) == list(range(10))


def test_a_community_that_is_active_in_every_layer_is_a_pattern():
    team, rng = np.arange(48) % 3, np.random.default_rng(1)
    tensor = rng.random((48, 48, 3)) < np.where(team[:, None] == team, 0.5, 0.03)[..., None]
    found = tlog.coclusters(fit(tensor, 5))
    assert {each.kind for each in found} == {"local pattern"}
    assert (
        sorted(sorted(each.positive[0]) for each in found)
        == np.arange(48).reshape(-1, 3).T.tolist()
    )


def test_groups_that_split_the_rows_come_back_as_one_block_each():
    rows, columns, rng = np.arange(600) % 3, np.arange(36) % 3, np.random.default_rng(1)
    model = fit(rng.random((600, 36)) < np.where(rows[:, None] == columns, 0.6, 0.05), 6)
    assert model.roles == ["pattern"] * 3 + ["empty"] * 3
    for listed in tlog.coclusters(model):
        group = columns[listed.positive[1][0]]
        assert sorted(listed.positive[1]) == list(range(group, 36, 3))
        assert np.mean(np.isin(np.arange(600), listed.positive[0]) == (rows == group)) > 0.98


@pytest.mark.parametrize("n_waves", [1, 2])
def test_a_short_mode_does_not_stop_the_turn_to_sparse_axes(n_waves):
    rng = np.random.default_rng(0)
    truth = planted_sparse("away", (160, 120), 3, 2.5, rng)[1]
    model = fit(rng.logistic(size=(160, 120, n_waves)) < truth.logits()[..., None], 5)
    found, false = found_and_false(tlog.LogisticCPTensor((model.weights, model.factors[:2])), truth)
    assert found > 0.95
    assert false < 0.05


@pytest.mark.parametrize("prior", ["normal", "spike_slab"])
@pytest.mark.parametrize("n_flaws", [0, 20])
def test_mirrored_noise_is_no_evidence_even_with_flaws(prior, n_flaws):
    rng = np.random.default_rng(2)
    tensor = mirrored(rng.random((70, 70)) < 0.25)
    flaws = tuple(rng.integers(70, size=(2, n_flaws)))
    tensor[flaws] = 1 - tensor[flaws]
    model = tlog.bayesian_logistic_parafac(tensor, 3, symmetric_modes=(0, 1), prior=prior)
    assert np.std(model.logits()) < 0.05


def test_confidences_on_ones_choose_no_member_but_weigh_in_the_fit():
    rng = np.random.default_rng(0)
    noise = rng.random((50, 40, 6)) < 0.05
    model = fit(noise, 3, cell_weights=1 + 4 * noise, n_init=1)
    assert model.roles == ["empty"] * 3
    assert expit(model.offset) == pytest.approx(np.average(noise, weights=1 + 4 * noise), rel=1e-3)
    tensor = planted_sparse("blocks", (40, 30, 20), 2, 2.5, rng)[0]
    plain, weighted = (fit(tensor, 4, cell_weights=w, n_init=1) for w in (None, 1 + 4 * tensor))
    sums = [each.inclusion_probabilities[0].sum(axis=1) for each in (plain, weighted)]
    np.testing.assert_allclose(*sums, atol=1e-3)


@pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
@pytest.mark.parametrize("prior", [None, "spike_slab"])
def test_a_slice_without_cells_is_no_member(prior):
    rng = np.random.default_rng(0)
    logits = np.einsum(
        "i,j,k->ijk", rng.uniform(1.5, 2.5, 50), np.arange(30) < 10, np.arange(12) < 6
    )
    tensor = 1.0 * (rng.logistic(size=logits.shape) < logits - 1)
    tensor[:3] = np.nan
    model = tlog.bayesian_logistic_parafac(tensor, 2, prior=prior) if prior else fit(tensor, 2)
    assert not model.inclusion_probabilities[0][:3].any()
    assert sorted(tlog.coclusters(model)[0].positive[0]) == list(range(3, 50))
    assert model.probabilities()[:3, :10, :6].mean() == pytest.approx(
        tensor[3:, :10, :6].mean(), abs=0.03
    )


def test_a_fit_with_draws_repeats():
    tensor = planted_sparse("blocks", (120, 16), 2, 3, np.random.default_rng(0))[0]
    first, second = fit(tensor, 3), fit(tensor, 3)
    assert np.any(np.abs(first.inclusion_probabilities[0] - 0.5) < 0.3)
    np.testing.assert_equal(first.inclusion_probabilities, second.inclusion_probabilities)


@pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
def test_a_hidden_cell_of_a_non_member_is_not_ruled_out():
    """Some members show no sign of it outside the hidden cell, and are taken for non-members."""
    rng = np.random.default_rng(0)
    is_member = rng.random((2000, 1)) < 0.3
    table = rng.random((2000, 12)) < np.where(is_member, [0.9] + [0.4] * 3 + [0.02] * 8, 0.02)
    is_seen = rng.random(table.shape) < 0.6
    model = tlog.sparse_logistic_parafac(table, 1, mask=is_seen, main_effects=True)
    is_out = model.factors[0][:, 0] == 0
    assert table[is_out & is_seen[:, 0], 0].mean() < 0.03
    assert model.probabilities()[is_out, 0].mean() == pytest.approx(
        table[is_out, 0].mean(), rel=0.25
    )
