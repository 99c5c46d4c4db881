import inspect
import pickle
import sys

import matplotlib as mpl
import numpy as np
import pytest
import tensorly as tl
import tlviz
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import tensorly_logistic as tlog
from tests.helpers import host, planted

mpl.use("agg")
TENSOR, TRUTH = planted((20, 16, 12), 2)
MODEL = tlog.logistic_parafac(TENSOR, 2)


def test_tlviz_scores_and_plots_a_model():
    assert tlviz.factor_tools.factor_match_score(MODEL, (None, TRUTH), consider_weights=False) > 0.9
    _, axes = tlviz.visualisation.components_plot(MODEL)
    assert len(axes[0].lines) >= 2
    _, axes = tlviz.visualisation.component_comparison_plot({"fit": MODEL, "truth": (None, TRUTH)})
    assert axes.size == 6


@pytest.mark.parametrize(
    "estimator",
    [
        tlog.LogisticCP(2, fused={0: 0.1}),
        tlog.SparseLogisticCP(2, ratio={0: [0.9, 0.8]}),
        tlog.BayesianLogisticCP(4),
    ],
    ids=repr,
)
def test_estimators_clone_and_pickle(estimator):
    fitted = clone(estimator).fit(TENSOR)
    assert fitted.get_params() == estimator.get_params()
    assert not hasattr(clone(fitted), "decomposition_")
    restored = pickle.loads(pickle.dumps(fitted)).decomposition_
    np.testing.assert_array_equal(restored.probabilities(), fitted.decomposition_.probabilities())
    assert set(estimator.get_params()) < set(
        inspect.signature(type(estimator)._function).parameters
    )


@pytest.mark.parametrize("tenalg", ["core", "einsum"])
def test_both_tenalg_backends(tenalg):
    with tl.tenalg.backend_context(tenalg):
        model = tlog.logistic_parafac(TENSOR, 2)
        np.testing.assert_allclose(tl.cp_to_tensor(model.to_cp()), MODEL.logits())


def test_a_model_outlives_its_backend_context():
    with tl.backend_context("pytorch", local_threadsafe=True):
        model = tlog.logistic_parafac(tl.tensor(TENSOR), 2, l2_reg=1)
        expected = host(model.probabilities())
    assert tl.get_backend() == "numpy"
    np.testing.assert_array_equal(model.probabilities().numpy(), expected)
    assert tlog.deviance(TENSOR, model) > 0


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        tlog.plotting.plot_weights(MODEL)


@pytest.mark.parametrize("module", [tlog, tlog.datasets, tlog.metrics, tlog.plotting])
def test_every_public_function_has_an_example(module):
    functions = [
        item for name in module.__all__ if inspect.isfunction(item := getattr(module, name))
    ]
    assert functions
    assert [f.__name__ for f in functions if ">>>" not in f.__doc__] == []


def test_a_grid_search_finds_the_rank_by_its_own_score():
    search = GridSearchCV(
        make_pipeline(tlog.LogisticCP(1, l2_reg=1)), {"logisticcp__rank": [1, 2, 8]}, cv=3
    )
    assert search.fit(planted((60, 16, 12), 2)[0]).best_params_ == {"logisticcp__rank": 2}
    assert -np.log(2) < search.best_score_ < 0


def test_loadings_feed_a_classifier_in_a_pipeline():
    tensor, truth = planted((80, 16, 12), 2)
    target, loadings = truth[0][:, 0] > 0, FunctionTransformer(lambda model: model.factors[0])
    pipeline = make_pipeline(tlog.LogisticCP(2), loadings, StandardScaler(), LogisticRegression())
    assert pipeline.fit(tensor[:50], target[:50]).score(tensor[50:], target[50:]) > 0.85


def test_a_mask_in_the_place_of_y_is_refused():
    with pytest.raises(TypeError, match="mask="):
        tlog.LogisticCP(2).fit(TENSOR, TENSOR > -1)


@pytest.mark.parametrize("rank", ["same", 0.02, 1.0])
def test_relative_ranks_are_those_of_parafac(rank):
    model = tlog.logistic_parafac(TENSOR, rank, 0, l2_reg=1, tol=None)
    assert model.rank == tl.validate_cp_rank(TENSOR.shape, rank)


@pytest.mark.parametrize("svd", [tl.truncated_svd, tl.tenalg.svd.randomized_svd])
@pytest.mark.sampled(2)
def test_a_function_finds_the_singular_vectors(backend, svd):
    shapes = []

    def spy(matrix, n_eigenvecs):
        shapes.append(tuple(matrix.shape))
        return svd(matrix, n_eigenvecs)

    model = tlog.logistic_parafac(tl.tensor(TENSOR), 2, svd=spy, l2_reg=MODEL.info.l2_reg)
    assert shapes == [(16, 16), (12, 12)]
    np.testing.assert_allclose(host(model.logits()), MODEL.logits(), atol=0.1)


@pytest.mark.parametrize("fixed_modes", [None, [0], [0, 1, 2]])
@pytest.mark.parametrize("normalize_factors", [True, False])
def test_a_start_may_have_negative_weights(fixed_modes, normalize_factors):
    init = (
        MODEL.weights * [1, -1],
        [MODEL.factors[0], MODEL.factors[1] * [1, -1], MODEL.factors[2]],
    )
    options = {"fixed_modes": fixed_modes, "normalize_factors": normalize_factors}
    model = tlog.logistic_parafac(TENSOR, 2, init=init, l2_reg=MODEL.info.l2_reg, **options)
    np.testing.assert_allclose(model.logits(), MODEL.logits(), atol=0.1)
