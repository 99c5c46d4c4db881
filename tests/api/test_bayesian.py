import pickle

import numpy as np
import pytest
import tensorly as tl

import tensorly_logistic as tlog
from tensorly_logistic import metrics
from tests.helpers import held_out_split, host, match, may_lose_components, planted, random_mask

fit = tlog.bayesian_logistic_parafac


@may_lose_components
def test_a_clear_rank_is_found_with_honest_intervals_and_better_predictions():
    ranks, coverage, advantage = [], [], []
    for seed in range(10):
        data = tlog.datasets.simulate((20, 16, 14), 3, weights=[100, 85, 70], random_state=seed)
        train, test = held_out_split(data.tensor)
        model, ridge = (f(data.tensor, 10, mask=train) for f in (fit, tlog.logistic_parafac))
        (lower, upper), truth = model.probability_interval(0.9), data.truth.probabilities()
        ranks.append(model.rank)
        coverage.append(np.mean((lower <= truth) & (truth <= upper)))
        advantage.append(
            metrics.log_loss(data.tensor, ridge, test) - metrics.log_loss(data.tensor, model, test)
        )
    assert ranks.count(3) >= 9
    assert 0.85 <= np.mean(coverage) <= 0.95
    assert np.mean(advantage) > 0


@pytest.mark.parametrize("prior", ["normal", "spike_slab"])
@pytest.mark.parametrize("shape", [(20, 15, 10), (50, 40)])
def test_noise_gives_a_usable_offset_only_model(shape, prior):
    tensor = np.random.default_rng(0).random(shape) < 0.3
    with pytest.warns(tlog.ZeroComponentWarning, match="only its offset"):
        model = fit(tensor, 5, prior=prior)
    assert model.info.n_components == 0
    np.testing.assert_allclose(model.probabilities(), tensor.mean(), rtol=1e-2)
    assert model.info.evidence_bound == pytest.approx(tlog.log_likelihood(tensor, model), rel=1e-5)
    assert tlog.coclusters(model) == []
    # The prior expects 20 components, each of a size that is uniform up to the limit.
    squares = 20 * np.sqrt(shape).sum() ** 2 / 3 + 1
    np.testing.assert_allclose(
        model.logit_std() ** 2, squares / (tensor.size * tensor.var()), rtol=1e-2
    )


def test_intervals_cover_cells_whose_loadings_were_taken_for_zero(tmp_path):
    data = tlog.datasets.simulate((50, 40, 30), 2, weights=[180, 120], ratio=0.3, random_state=1)
    tlog.save(fit(data.tensor, 4, prior="spike_slab"), tmp_path / "model")
    (lower, upper), p = (
        tlog.load(tmp_path / "model").probability_interval(),
        data.truth.probabilities(),
    )
    assert np.mean(((lower <= p) & (p <= upper))[p != 0.5]) >= 0.85


@pytest.mark.parametrize("prior", ["normal", "spike_slab"])
def test_an_unneeded_partner_has_no_weight_and_no_uncertainty(prior):
    rng = np.random.default_rng(0)
    logits = np.einsum("i,j,k,l->ijkl", *(rng.standard_normal(n) for n in (12, 12, 6, 6)))
    tensor = np.float32(rng.logistic(size=logits.shape) < 2 * logits)
    model = fit(tensor, 4, shared_modes=(0, 1), prior=prior)
    assert (model.rank, model.info.n_components, model.weights[1]) == (2, 1, 0)
    assert not model.factor_std[2][:, 1].any()
    assert np.median(model.logit_std() ** 2) < model.info.undetected_std**2 + 0.1


@pytest.mark.parametrize(("prior", "rank"), [("normal", 7), ("spike_slab", 6)])
@pytest.mark.parametrize(
    "backend",
    ["numpy", "pytorch", pytest.param("jax", marks=pytest.mark.exhaustive)],
    indirect=True,
)
def test_shared_modes_keep_their_components_in_pairs(backend, prior, rank):
    rng = np.random.default_rng(0)
    entities, relations = rng.standard_normal((30, 2)), rng.standard_normal((8, 2))
    logits = np.einsum("ir,kr,jr->ikj", entities, relations, entities[:, ::-1])
    tensor = 1.0 * (rng.logistic(size=logits.shape) < logits)
    model = fit(tl.tensor(tensor), rank, shared_modes=(0, 2), prior=prior, main_effects=True)
    assert model.rank == 2
    for first, _, second in (model.factors, model.factor_std, model.inclusion_probabilities):
        np.testing.assert_allclose(host(first), host(second)[:, ::-1], rtol=1e-5)
    assert (
        0.8 < np.mean(abs(host(model.logits()) - logits) < 1.645 * host(model.logit_std())) < 0.98
    )
    grown = tlog.fold_in(
        tl.tensor(tensor[np.ix_([*range(30), 3], range(8), [*range(30), 3])]), model
    )
    np.testing.assert_allclose(*host(grown.factors[0])[[3, 30]], atol=0.05)


def test_reaching_the_limit_draws_a_warning():
    with pytest.warns(tlog.RankLimitWarning, match="raise rank"):
        fit(planted((20, 15, 10), 3)[0], 2)


@pytest.mark.parametrize(
    ("shape", "tied"), [((20, 20, 10), (0, 1)), ((10, 9, 8, 8), None), ((6, 6, 6, 6, 6), None)]
)
@pytest.mark.sampled(2)
def test_masks_ties_and_orders_on_every_backend(backend, shape, tied):
    tensor, truth = planted(shape, 2, tied=bool(tied), spread=2)
    model = fit(
        tl.tensor(tensor.astype("float32")), 3, mask=random_mask(shape), symmetric_modes=tied
    )
    assert model.rank == 2
    assert match(model.factors, truth) > 0.9
    cells = tuple(np.array([0, 3]) for _ in shape)
    for method in (model.probabilities, model.logit_std):
        assert host(method()).dtype == host(method(cells)).dtype == np.float32
        np.testing.assert_allclose(host(method(cells)), host(method())[cells], rtol=1e-4)


def test_standard_deviations_agree_with_draws_from_the_posterior():
    model = pickle.loads(pickle.dumps(fit(planted((14, 12, 10), 2)[0], 4))).normalize(inplace=False)
    rng = np.random.default_rng(0)
    draws = [
        np.stack([rng.multivariate_normal(m, c, 4000) for m, c in zip(*pair, strict=True)], 1)
        for pair in zip(model.factors, model.covariances, strict=True)
    ]
    np.testing.assert_allclose(draws[1].std(axis=0), model.factor_std[1], rtol=0.06)
    logits = np.einsum("r,sir,sjr,skr->sijk", model.weights, *draws)
    spread = np.hypot(logits.std(axis=0), model.info.undetected_std)
    np.testing.assert_allclose(spread, model.logit_std(), rtol=0.08)


@pytest.mark.exhaustive
def test_spike_and_slab_in_scenario_three():
    data = tlog.datasets.simulate((1000, 100, 10), snr=3, baseline=86, ratio=0.2, random_state=1)
    model = fit(data.tensor, 4, prior="spike_slab")
    sparse = model.sparse_model(0.05)
    assert model.rank == 1
    assert metrics.logit_rmse(model, data.truth) <= 0.1451
    assert metrics.mean_vector_error(model, data.truth) <= 0.30
    assert metrics.false_positive_rate(sparse, data.truth) <= 0.02
    assert (
        np.mean(1 - np.vstack(model.inclusion_probabilities)[np.vstack(sparse.factors) != 0])
        <= 0.05
    )
    assert tlog.coclusters(sparse)[0].kind == "local pattern"


def test_priors_by_mode():
    tensor, _ = planted((30, 30, 10), 1, density=0.4)
    estimator = tlog.BayesianLogisticCP(3, prior={1: "spike_slab"})
    model = estimator.fit_transform(tensor)
    assert model.info.prior == ["normal", "spike_slab", "normal"]
    sizes = [np.abs(factor) / np.abs(factor).max() for factor in model.factors]
    assert [np.sum(each < 0.002) > 5 for each in sizes] == [False, True, False]
    assert tlog.cross_validate(tensor, estimator, n_folds=2).test_log_loss.max() < 0.66
    with pytest.raises(ValueError, match="same prior"):
        fit(tensor, 2, prior=["normal", "spike_slab", "normal"], symmetric_modes=(0, 1))
    with pytest.raises(ValueError, match="needs a fit with prior='spike_slab'"):
        fit(tensor, 2).sparse_model()


@pytest.mark.filterwarnings("ignore::tensorly_logistic.ZeroComponentWarning")
def test_intervals_cover_hidden_components_whatever_the_spare_rank():
    data = tlog.datasets.simulate((20, 16, 12), 8, weights=12, random_state=3)
    ends = [tlog.bayesian_logistic_parafac(data.tensor, r).probability_interval() for r in (2, 12)]
    np.testing.assert_allclose(*ends, atol=0.02)
    truth = data.truth.probabilities()
    assert np.mean((ends[0][0] < truth) & (truth < ends[0][1])) > 0.85
