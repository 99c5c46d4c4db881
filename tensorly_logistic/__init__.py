"""Fit CP and Tucker decompositions to tensors of 0 and 1, counts and ratings, for TensorLy."""

from . import _old_pickles, datasets, families, metrics, plotting
from ._api.bayesian import bayesian_logistic_parafac, bayesian_parafac
from ._api.boolean import boolean_parafac
from ._api.dense import logistic_parafac
from ._api.estimators import (
    BayesianCP,
    BayesianLogisticCP,
    BooleanCP,
    GeneralizedCP,
    LogisticCP,
    LogisticTucker,
    SparseLogisticCP,
)
from ._api.generalized import generalized_parafac
from ._api.new_slices.fold_in import fold_in
from ._api.sparse import sparse_logistic_parafac
from ._api.tucker import logistic_tucker
from ._cells.listing import ListedTensor
from ._evaluation.clusters import cluster_mode, coclusters, similar
from ._evaluation.completion import complete
from ._evaluation.criteria import (
    aic,
    bic,
    degrees_of_freedom,
    deviance,
    explained_deviance,
    log_likelihood,
)
from ._evaluation.members import members
from ._evaluation.selection import select_model
from ._evaluation.stability import stability
from ._evaluation.top import most_probable
from ._evaluation.validation import cross_validate, train_test_split
from ._io.long_tables import from_table
from ._io.sparse import from_sparse
from ._models.bayesian import BayesianCPTensor, BayesianLogisticCPTensor
from ._models.boolean import BooleanCPTensor
from ._models.cp import LogisticCPTensor
from ._models.files import load, save
from ._models.generalized import GeneralizedCPTensor
from ._models.tucker import LogisticTuckerTensor
from .exceptions import (
    ConvergenceWarning,
    DispersionWarning,
    EmptySliceWarning,
    GridEdgeWarning,
    LabelWarning,
    MainEffectsWarning,
    RankLimitWarning,
    ZeroComponentWarning,
)

_old_pickles.register()

__version__ = "0.4.0"

__all__ = [
    "BayesianCP",
    "BayesianCPTensor",
    "BayesianLogisticCP",
    "BayesianLogisticCPTensor",
    "BooleanCP",
    "BooleanCPTensor",
    "ConvergenceWarning",
    "DispersionWarning",
    "EmptySliceWarning",
    "GeneralizedCP",
    "GeneralizedCPTensor",
    "GridEdgeWarning",
    "LabelWarning",
    "ListedTensor",
    "LogisticCP",
    "LogisticCPTensor",
    "LogisticTucker",
    "LogisticTuckerTensor",
    "MainEffectsWarning",
    "RankLimitWarning",
    "SparseLogisticCP",
    "ZeroComponentWarning",
    "aic",
    "bayesian_logistic_parafac",
    "bayesian_parafac",
    "bic",
    "boolean_parafac",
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
    "members",
    "metrics",
    "most_probable",
    "plotting",
    "save",
    "select_model",
    "similar",
    "sparse_logistic_parafac",
    "stability",
    "train_test_split",
]
