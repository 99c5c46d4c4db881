import inspect
import pickle
import sys

import matplotlib as mpl
import numpy as np
import pytest
import tensorly as tl
import tlviz
from sklearn.base import clone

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
