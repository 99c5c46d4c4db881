"""Fit CP and Tucker decompositions to tensors of 0 and 1, counts and ratings, for TensorLy."""

from . import datasets, families, metrics, pickles, plotting
from ._api.bayesian import bayesian_logistic_parafac, bayesian_parafac
from ._api.boolean import boolean_parafac
from ._api.cp import generalized_parafac, logistic_parafac, sparse_logistic_parafac
from ._api.estimators import (
    BayesianCP,
    BayesianLogisticCP,
    BooleanCP,
    GeneralizedCP,
    LogisticCP,
    LogisticTucker,
    SparseLogisticCP,
)
from ._api.tucker import logistic_tucker
from ._cells.listing import ListedTensor
from ._evaluation.associations import associate
from ._evaluation.clusters import cluster_mode, coclusters, similar
from ._evaluation.criteria import (
    aic,
    bic,
    degrees_of_freedom,
    deviance,
    explained_deviance,
    log_likelihood,
)
from ._evaluation.members import members
from ._evaluation.missing import complete, most_probable
from ._evaluation.selection import select_model
from ._evaluation.significance import shuffle, significance
from ._evaluation.stability import stability
from ._evaluation.validation import cross_validate, train_test_split
from ._io.long_tables import from_table
from ._io.sparse import from_sparse
from ._model.kinds import (
    BayesianCPTensor,
    BayesianLogisticCPTensor,
    BooleanCPTensor,
    GeneralizedCPTensor,
    LogisticCPTensor,
)
from ._model.tucker import LogisticTuckerTensor
from ._rows.fold_in import fold_in
from ._storage.files import load, save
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
    "associate",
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
    "pickles",
    "plotting",
    "save",
    "select_model",
    "shuffle",
    "significance",
    "similar",
    "sparse_logistic_parafac",
    "stability",
    "train_test_split",
]
