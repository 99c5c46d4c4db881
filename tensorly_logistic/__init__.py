"""Logistic CP decompositions of binary tensors, for TensorLy."""

from . import datasets, metrics, plotting
from ._clustering import cluster_mode, coclusters
from ._completion import complete
from ._core.model import LogisticCPTensor
from ._criteria import aic, bic, degrees_of_freedom, deviance, explained_deviance, log_likelihood
from ._decomposition.dense import logistic_parafac
from ._decomposition.estimators import LogisticCP, SparseLogisticCP
from ._decomposition.sparse import sparse_logistic_parafac
from ._selection.cross_validation import cross_validate
from ._selection.search import select_model
from .exceptions import ConvergenceWarning, GridEdgeWarning, ZeroComponentWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "GridEdgeWarning",
    "LogisticCP",
    "LogisticCPTensor",
    "SparseLogisticCP",
    "ZeroComponentWarning",
    "aic",
    "bic",
    "cluster_mode",
    "coclusters",
    "complete",
    "cross_validate",
    "datasets",
    "degrees_of_freedom",
    "deviance",
    "explained_deviance",
    "log_likelihood",
    "logistic_parafac",
    "metrics",
    "plotting",
    "select_model",
    "sparse_logistic_parafac",
]
