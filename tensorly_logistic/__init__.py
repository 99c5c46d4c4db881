"""Logistic CP decompositions of binary tensors, for TensorLy."""

from . import datasets
from ._completion import complete
from ._core.model import LogisticCPTensor
from ._criteria import aic, bic, degrees_of_freedom, deviance, explained_deviance, log_likelihood
from ._decomposition.dense import logistic_parafac
from ._decomposition.estimators import LogisticCP, SparseLogisticCP
from ._decomposition.sparse import sparse_logistic_parafac
from .exceptions import ConvergenceWarning, ZeroComponentWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LogisticCP",
    "LogisticCPTensor",
    "SparseLogisticCP",
    "ZeroComponentWarning",
    "aic",
    "bic",
    "complete",
    "datasets",
    "degrees_of_freedom",
    "deviance",
    "explained_deviance",
    "log_likelihood",
    "logistic_parafac",
    "sparse_logistic_parafac",
]
