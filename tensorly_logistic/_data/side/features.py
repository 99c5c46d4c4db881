"""Read ``features`` from a table, or from a dense or sparse array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._forms.parameters import unit_columns
from ..._labels.keys import label_array
from ..._models.side.bases import largest_eigenpairs
from ..._models.side.features import Feature
from ..._models.side.priors import Reading
from ..._util.backend import backend_of, to_host
from ..._util.checks import package_of
from ..._util.notices import warn
from ..entities import Entities, as_frame
from ..tables.columns import Frame
from ..tables.mode_labels import warn_of_lookalikes
from .feature_values import typed

_MOST_DENSE = 1 << 24  # entries of a sparse matrix that are taken as they are
_REDUCED = 64  # directions that are kept of a larger one

Columns = dict[str, tuple[np.ndarray, bool | None]]  # the values, and True if marked as categories


def as_sparse(value: Any) -> Any:
    """Return a sparse matrix of SciPy or of the sparse package by rows, and else None."""
    is_sparse = package_of(value) in ("scipy", "sparse") and hasattr(value, "tocsr")
    return value.tocsr().astype(float) if is_sparse else None


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the values at these rows, where -1 stands for a missing one."""
    values = values.astype(float) if values.dtype.kind in "biu" and rows.min() < 0 else values
    return (
        values[rows] if rows.min() >= 0 else np.append(values, np.array([None], values.dtype))[rows]
    )


def _of_frame(frame: Frame, entities: Entities) -> Columns:
    rows, positions = entities.in_frame(frame)
    entities.warn_of_lacking(rows)
    if len({str(frame.names[k]) for k in positions}) < len(positions):
        raise ValueError(f"{entities.what} has two columns of one name. Rename one of them.")
    columns = {str(frame.names[k]): frame.column(k) for k in positions}
    return {
        name: (_at(column.items, np.append(column.codes, -1)[rows]), column.is_categorical or None)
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
    return {f"column {k}": (column, None) for k, column in enumerate(array.T)}


def _reduction(matrix: Any) -> np.ndarray | None:
    """Return the leading right singular vectors of a sparse matrix that is too large as it is."""
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE or min(matrix.shape) <= 2 * _REDUCED:
        return None
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    vectors = largest_eigenpairs(lambda v: tall.T @ (tall @ v), tall.shape[1], _REDUCED)[1]
    return vectors if tall is matrix else unit_columns(tall @ vectors)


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
    if not columns:
        raise ValueError(f"{entities.what} has no column of features. Add some, or leave it out.")
    return columns


def _values(items: np.ndarray, has_categories: bool | None, name: str, what: str) -> np.ndarray:
    values = typed(items, has_categories, what, name)
    if values.dtype == object:
        warn_of_lookalikes(label_array(list(dict.fromkeys(values))), name)
    _check_finite(values, f"{what}, in {name!r},")
    return values


def _warn_of_unused(features: Sequence[Feature], columns: Sequence[np.ndarray], what: str) -> None:
    by_reason: dict[str, list[str]] = {}
    for feature, column in zip(features, columns, strict=True):
        if reason := feature.why_unused(column):
            by_reason.setdefault(reason, []).append(repr(feature.name))
    for reason, names in by_reason.items():
        more = f" and {len(names) - 5} more" * (len(names) > 5)
        warn(
            f"{what} gets little or nothing from {', '.join(names[:5])}{more}: {reason}",
            UserWarning,
        )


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
    values = [_values(*column, name, entities.what) for name, column in columns.items()]
    features = tuple(map(Feature.of, columns, values))
    if matrix is None:  # most columns of a sparse matrix are rare tags
        _warn_of_unused(features, values, entities.what)
    are_named = as_frame(value) is not None
    reading = replace(reading, features=features, are_named=are_named, reduction=reduction)
    return reading, list(map(Feature.encoded, features, values))


def more_features(value: Any, entities: Entities, reading: Reading) -> np.ndarray:
    """Return the features of new entities, encoded as the fit's were."""
    names = [feature.name for feature in reading.features]
    columns = _columns(value, replace(entities, needed=tuple(names)), reading.reduction)
    if not (reading.are_named and as_frame(value) is not None) and len(columns) == len(names):
        columns = dict(zip(names, columns.values(), strict=True))
    elif not reading.are_named or set(names) - set(columns):
        lacking = [name for name in names if name not in columns][:5] * reading.are_named
        raise ValueError(
            f"{entities.what} has {len(columns)} columns, but needs the fit's {len(names)}"
            f"{f', such as {lacking}' * bool(lacking)}. Fill those that are unknown with NaN."
        )
    return np.hstack(
        [
            f.encoded(_values(columns[f.name][0], f.categories is not None, f.name, entities.what))
            for f in reading.features
        ]
    )
