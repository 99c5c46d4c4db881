"""Logistic CP and Tucker decompositions of binary tensors, for TensorLy."""

from sys import modules as _modules

from . import datasets, families, metrics, plotting
from ._analysis.clustering import cluster_mode, coclusters
from ._analysis.completion import complete
from ._analysis.criteria import (
    aic,
    bic,
    degrees_of_freedom,
    deviance,
    explained_deviance,
    log_likelihood,
)
from ._analysis.ranking import most_probable
from ._core.bayesian_model import BayesianLogisticCPTensor
from ._core.generalized_model import GeneralizedCPTensor
from ._core.model import LogisticCPTensor
from ._core.storage import load, save
from ._core.tucker_model import LogisticTuckerTensor
from ._decomposition.bayesian import bayesian_logistic_parafac
from ._decomposition.dense import logistic_parafac
from ._decomposition.estimators import (
    BayesianLogisticCP,
    GeneralizedCP,
    LogisticCP,
    LogisticTucker,
    SparseLogisticCP,
)
from ._decomposition.folding.fold_in import fold_in
from ._decomposition.generalized import generalized_parafac
from ._decomposition.sparse import sparse_logistic_parafac
from ._decomposition.tucker import logistic_tucker
from ._inputs.sparse_arrays import from_sparse
from ._inputs.tables.long import from_table
from ._observations.listed import ListedTensor
from ._selection.cross_validation import cross_validate
from ._selection.search import select_model
from ._selection.splitting import train_test_split
from ._selection.stability import stability
from .exceptions import (
    ConvergenceWarning,
    DispersionWarning,
    GridEdgeWarning,
    LabelWarning,
    RankLimitWarning,
    ZeroComponentWarning,
)

# Pickles of release 0.1.0 name these modules.
for _old, _new in {
    "_clustering": "_analysis.clustering",
    "_criteria": "_analysis.criteria",
    **{f"_core.{name}": f"_core.display.{name}" for name in ("record", "summary", "table")},
}.items():
    _modules[f"{__name__}.{_old}"] = _modules[f"{__name__}.{_new}"]

__version__ = "0.1.0"

__all__ = [
    "BayesianLogisticCP",
    "BayesianLogisticCPTensor",
    "ConvergenceWarning",
    "DispersionWarning",
    "GeneralizedCP",
    "GeneralizedCPTensor",
    "GridEdgeWarning",
    "LabelWarning",
    "ListedTensor",
    "LogisticCP",
    "LogisticCPTensor",
    "LogisticTucker",
    "LogisticTuckerTensor",
    "RankLimitWarning",
    "SparseLogisticCP",
    "ZeroComponentWarning",
    "aic",
    "bayesian_logistic_parafac",
    "bic",
    "cluster_mode",
    "coclusters",
    "complete",
    "cross_validate",
    "datasets",
    "degrees_of_freedom",
    "deviance",
    "explained_deviance",
    "families",
    "fold_in",
    "from_sparse",
    "from_table",
    "generalized_parafac",
    "load",
    "log_likelihood",
    "logistic_parafac",
    "logistic_tucker",
    "metrics",
    "most_probable",
    "plotting",
    "save",
    "select_model",
    "sparse_logistic_parafac",
    "stability",
    "train_test_split",
]
