"""Read ``similarity`` and ``positions``, which say how entities relate to one another."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._labels.keys import as_labels, label_array
from ..._util.backend import to_host
from ..entities import Entities, as_frame, column_items
from .feature_values import as_date, as_number
from .features import as_sparse


def _similarity_table(frame: Any, entities: Entities, old: Entities) -> np.ndarray:
    """Return the matrix in the entities' order, with NaN for those that the table lacks."""
    if frame.index is None and len(frame.names) == frame.n_rows and entities is old:
        rows, positions = None, list(range(frame.n_rows))  # its rows are in the columns' order
    else:
        rows, positions = entities.in_frame(frame)
    names = label_array([frame.names[k] for k in positions])
    is_plain = old.labels is None and set(names.tolist()) != set(range(old.size))
    columns = _first_columns(len(names), entities, old) if is_plain else old.in_index(names, None)
    rows = columns if rows is None else rows
    entities.warn_of_lacking(np.minimum(rows, columns) if entities is old else rows)
    matrix = np.column_stack([frame.numbers(k, ValueError, lambda _: True) for k in positions])
    return np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(rows, columns)]


def _first_columns(width: int, entities: Entities, old: Entities) -> np.ndarray:
    if width not in (old.size, entities.n_before or old.size, entities.n_before + entities.size):
        raise ValueError(
            f"{entities.what} has {width} columns, but needs one for each of the fit's "
            f"{old.size} entities."
        )
    return np.arange(old.size)


def read_similarity(value: Any, entities: Entities, old: Entities) -> Any:
    """Return a row for each entity and a column for each old one. Unknown entries are typical."""
    if (frame := as_frame(value)) is not None:
        matrix = _similarity_table(frame, entities, old)
    else:
        matrix = to_host(value) if (sparse := as_sparse(value)) is None else sparse
        if matrix.ndim != 2:
            raise ValueError(f"{entities.what} must be a matrix, but has shape {matrix.shape}.")
        rows = entities.by_position(matrix.shape[0])
        matrix = matrix[rows][:, _first_columns(matrix.shape[1], entities, old)]
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if np.isinf(entries).any():
        raise ValueError(f"{entities.what} has infinite values. Correct them, or make them NaN.")
    gaps = np.isnan(entries)
    entries[gaps] = 0 if gaps.all() or entries is not matrix else entries[~gaps].mean()
    return matrix


def symmetric_similarity(value: Any, entities: Entities) -> Any:
    matrix = read_similarity(value, entities, entities)
    if not matrix.diagonal().any() and (matrix > 0).sum() > 0.9 * entities.size * (
        entities.size - 1
    ):
        raise ValueError(
            f"{entities.what} looks like distances, with zeros only on the diagonal. "
            "Turn them into similarities, for example with exp(-distances / median distance)."
        )
    return (matrix + matrix.T) / 2


def _position(item: Any, what: str) -> tuple[float, bool]:
    """Return a position as a number, and whether it was a date."""
    number, date = as_number(item), as_date(item)
    if (found := number if date is None else date) is None or not np.isfinite(found):
        raise ValueError(f"{what} must be finite numbers or dates, but has {item!r}. Correct it.")
    return found, date is not None


def read_positions(value: Any, entities: Entities) -> tuple[np.ndarray, bool]:
    """Return the positions as numbers, and whether they were dates."""
    if (frame := as_frame(value)) is not None:
        rows, columns = entities.in_frame(frame)
        if len(columns) != 1:
            raise ValueError(f"{entities.what} needs one column. Give coordinates as features.")
        items = column_items(frame, columns[0])[entities.complete(rows)]
    elif (items := as_labels(value)).ndim != 1:
        raise ValueError(f"{entities.what} must be a flat list. Give coordinates as features.")
    else:
        items = items[entities.by_position(len(items))]
    numbers, are_dates = zip(*(_position(item, entities.what) for item in items), strict=True)
    if len(set(are_dates)) > 1:
        raise ValueError(f"{entities.what} mixes numbers and dates. Use only one of them.")
    return np.array(numbers), are_dates[0]
