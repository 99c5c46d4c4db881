"""Pickles of the package's objects name :func:`restore`, and no private class.

So they open in later releases, wherever the classes then lie. There is no need to call it.
"""

from __future__ import annotations

import copyreg
from collections.abc import Mapping
from typing import Any

from ._api.estimators import (
    BayesianCP,
    BayesianLogisticCP,
    BooleanCP,
    GeneralizedCP,
    LogisticCP,
    LogisticTucker,
    SparseLogisticCP,
)
from ._cells.listing import ListedTensor, listing_of
from ._evaluation.clusters import Cocluster, Similar
from ._evaluation.criteria import Estimate, ExplainedDeviance
from ._evaluation.ranking import Ranking
from ._evaluation.selection import Selection
from ._evaluation.stability import Stability
from ._model.base import LowRankModel
from ._model.summary import Summary
from ._storage.migrations import register_former_modules
from ._storage.schema import LISTING, MODELS, VERSION, model_from, state_of
from ._util.results import Record, Table
from .datasets._real import Dataset

__all__ = ["restore"]

_ESTIMATORS = (
    BayesianCP,
    BayesianLogisticCP,
    BooleanCP,
    GeneralizedCP,
    LogisticCP,
    LogisticTucker,
    SparseLogisticCP,
)
_RESULTS = (Cocluster, ExplainedDeviance, Ranking, Selection, Similar, Stability, Summary)
#: These are stored as their attributes, or as the dict or the float that they are.
_PLAIN: dict[str, type] = {
    kind.__name__: kind for kind in (*_ESTIMATORS, *_RESULTS, Record, Table, Dataset, Estimate)
}


def restore(kind: str, version: int, state: Any, attributes: Mapping[str, Any]) -> Any:
    """Return the object that a pickle describes."""
    if version > VERSION:
        raise ValueError(
            f"The pickle has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade tensorly-logistic."
        )
    if kind == "model":
        found = model_from(state)
    elif kind == "ListedTensor":
        found = ListedTensor(LISTING.load(state))
    else:
        found = object.__new__(_PLAIN[kind]) if state is None else _PLAIN[kind](state)
    vars(found).update(attributes)
    return found


def _reduce_model(model: LowRankModel) -> tuple[Any, ...]:
    state = state_of(model)
    own = {*state, "shape", "rank"}
    added = {k: v for k, v in vars(model).items() if not k.startswith("_") and k not in own}
    return restore, ("model", VERSION, state, added)


def _reduce_listed(tensor: ListedTensor) -> tuple[Any, ...]:
    return restore, ("ListedTensor", VERSION, LISTING.dump(listing_of(tensor)), {})


def _reduce_plain(value: Any) -> tuple[Any, ...]:
    bases: tuple[Any, ...] = (dict, float)
    content = next((base(value) for base in bases if isinstance(value, base)), None)
    return restore, (type(value).__name__, VERSION, content, dict(vars(value)))


def _register() -> None:
    for model in MODELS.values():
        copyreg.pickle(model, _reduce_model)
    for kind in _PLAIN.values():
        copyreg.pickle(kind, _reduce_plain)
    copyreg.pickle(ListedTensor, _reduce_listed)
    register_former_modules(_PLAIN.values())


_register()
