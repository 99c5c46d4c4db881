"""Read ``features`` from a table, or from a dense or sparse array."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any

import numpy as np

from ..._labels.keys import is_missing, label_key, label_text
from ..._models.side.features import Feature
from ..._models.side.priors import Reading
from ..._util.backend import backend_of, to_host
from ..._util.checks import is_number, package_of
from ..tables.columns import Frame
from .entities import Entities, as_frame

_MOST_DENSE = 1 << 24  # entries of a sparse matrix that are taken as they are
_REDUCED = 64  # directions that are kept of a larger one
_EPOCH = datetime.datetime(1970, 1, 1)

Columns = dict[str, np.ndarray]


def as_sparse(value: Any) -> Any:
    """Return a sparse matrix of SciPy or of the sparse package by rows, and else None."""
    is_sparse = package_of(value) in ("scipy", "sparse") and hasattr(value, "tocsr")
    return value.tocsr().astype(float) if is_sparse else None


def days(item: Any) -> float | None:
    """Return the days from 1970 to a date, and None for anything else."""
    key = label_key(item.start_time if hasattr(item, "start_time") else item)
    if not isinstance(key, datetime.datetime):
        return None
    return (key.replace(tzinfo=None) - _EPOCH) / datetime.timedelta(1)


def _typed(items: np.ndarray, is_categorical: bool = False) -> np.ndarray:
    """Return floats with NaN for numbers and dates, and else texts with None."""
    if items.dtype.kind in "biuf" and not is_categorical:
        return items.astype(float)
    keys = [None if is_missing(item) else label_key(item) for item in items]
    numbers = [k if is_number(k) or isinstance(k, (bool, float)) else days(k) for k in keys]
    if not is_categorical and all(
        k is None or n is not None for k, n in zip(keys, numbers, strict=True)
    ):
        return np.array(numbers, float)
    return np.array([None if key is None else _text(key) for key in keys], object)


def _text(key: Any) -> str:
    return label_text(int(key) if isinstance(key, float) and key.is_integer() else key)


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the values at these rows, where -1 stands for a missing one."""
    return np.append(values, np.array([None], values.dtype))[rows]


def _of_frame(frame: Frame, entities: Entities) -> Columns:
    rows, positions = entities.in_frame(frame)
    entities.warn_of_lacking(rows)
    if len({str(frame.names[k]) for k in positions}) < len(positions):
        raise ValueError(f"{entities.what} has two columns of one name. Rename one of them.")
    columns = {str(frame.names[k]): frame.column(k) for k in positions}
    return {
        name: _at(_at(_typed(column.items, column.is_categorical), column.codes), rows)
        for name, column in columns.items()
    }


def _of_array(value: Any, entities: Entities) -> Columns:
    if backend_of(value):
        value = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else to_host(value, None)
        )
    array = value if isinstance(value, np.ndarray) else np.array(value, object)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{entities.what} must be a table or a matrix with a row for each entity, but has "
            f"shape {array.shape}."
        )
    array = array[entities.by_position(len(array))].reshape(entities.size, -1)
    return {f"column {k}": _typed(column) for k, column in enumerate(array.T)}


def _reduction(matrix: Any) -> np.ndarray | None:
    """Return the leading right singular vectors of a sparse matrix that is too large as it is."""
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE or min(matrix.shape) <= 2 * _REDUCED:
        return None
    from scipy.sparse.linalg import svds

    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return svds(matrix, _REDUCED, tol=1e-3, v0=start)[2].T


def _check_finite(values: np.ndarray, what: str) -> None:
    if values.dtype != object and np.isinf(values).any():
        raise ValueError(f"{what} has infinite values. Correct them, or mark them missing as NaN.")


def _columns(value: Any, entities: Entities, reduction: np.ndarray | None) -> Columns:
    if (matrix := as_sparse(value)) is not None and reduction is None:
        value = matrix.toarray()
    elif reduction is not None:
        value = np.asarray(value, float) if matrix is None else matrix
        if value.shape[1:] != reduction.shape[:1]:
            raise ValueError(f"{entities.what} needs the fit's {len(reduction)} columns.")
        value = value @ reduction
    frame = as_frame(value)
    columns = _of_array(value, entities) if frame is None else _of_frame(frame, entities)
    for name, column in columns.items():
        _check_finite(column, f"{entities.what}, in {name!r},")
    if not columns:
        raise ValueError(f"{entities.what} has no column of features. Add some, or leave it out.")
    return columns


def first_features(
    value: Any, entities: Entities, reading: Reading
) -> tuple[Reading, list[np.ndarray]]:
    """Return the reading with how each feature is encoded, and each one's encoded columns."""
    reduction = None
    if (matrix := as_sparse(value)) is not None:
        _check_finite(matrix.data, entities.what)
        known = matrix.copy()
        known.data = np.nan_to_num(known.data)
        reduction = _reduction(known)
    columns = _columns(value, entities, reduction)
    features = tuple(map(Feature.of, columns, columns.values()))
    are_named = as_frame(value) is not None
    reading = replace(reading, features=features, are_named=are_named, reduction=reduction)
    return reading, list(map(Feature.encoded, features, columns.values()))


def _like(feature: Feature, column: np.ndarray, what: str) -> np.ndarray:
    """Return a new entities' column in the type that the fit's had."""
    if (column.dtype == object) == (feature.categories is not None):
        return column
    if column.dtype != object:
        return _typed(column, is_categorical=True)
    if any(text is not None for text in column):
        raise ValueError(f"{what} has text in {feature.name!r}, where the fit had numbers.")
    return np.full(len(column), np.nan)


def more_features(value: Any, entities: Entities, reading: Reading) -> np.ndarray:
    """Return the features of new entities, encoded as the fit's were."""
    columns, names = (
        _columns(value, entities, reading.reduction),
        [f.name for f in reading.features],
    )
    if not (reading.are_named and as_frame(value) is not None) and len(columns) == len(names):
        columns = dict(zip(names, columns.values(), strict=True))
    elif not reading.are_named or set(names) - set(columns):
        lacking = [name for name in names if name not in columns][:5] * reading.are_named
        raise ValueError(
            f"{entities.what} has {len(columns)} columns, but needs the fit's {len(names)}"
            f"{f', such as {lacking}' * bool(lacking)}. Fill those that are unknown with NaN."
        )
    return np.hstack(
        [f.encoded(_like(f, columns[f.name], entities.what)) for f in reading.features]
    )
