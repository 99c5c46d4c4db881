"""Turn the ``indices=`` and ``at=`` arguments into the positions of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._util.backend import Ops, is_traced, ops_of, to_host
from .._util.notices import warn
from ..exceptions import LabelWarning
from .axes import Axes
from .keys import label_keys

At = Mapping[Any, Any] | None
Positions = Sequence[np.ndarray] | None  # an array for each mode, all of one shape; None is all


def cell_positions(axes: Axes, indices: Sequence[Any] | None, at: At) -> Positions:
    if indices is None and at is None:
        return None
    if indices is not None and at is not None:
        raise ValueError("indices and at both choose cells. Give only one of them.")
    if isinstance(indices, (tuple, list)) and (traced := list(filter(is_traced, indices))):
        return _traced(ops_of(traced[0]), axes, indices)
    arrays = _from_indices(axes, indices) if at is None else _from_labels(axes, at)
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes, name = [array.shape for array in arrays], "indices" if at is None else "at"
        raise ValueError(
            f"{name} must broadcast together, but have shapes {shapes}. They are paired up; "
            "for all combinations, use np.ix_."
        ) from None


def _traced(ops: Ops, axes: Axes, indices: Sequence[Any]) -> list[Any]:
    """Pair up positions whose values are not known yet, and so cannot be checked."""
    _check_count(axes, indices)
    anchor = sum(0 * index for index in indices if is_traced(index))
    return list(ops.broadcast_arrays(*(ops.asarray(index) + anchor for index in indices)))


def _from_labels(axes: Axes, at: Any) -> list[np.ndarray]:
    if not hasattr(at, "keys"):
        raise TypeError(f"at must be a dict such as {{mode: labels}}, not {type(at).__name__}.")
    keys = list(at.keys())
    named = axes.modes(keys, "at")
    if left_out := [axes.name(m) for m in range(len(axes.shape)) if m not in named]:
        raise ValueError(f"at needs labels for every mode. Add {', '.join(left_out)}.")
    return [
        axes.look_up(axes.mode(key), at[key], "at", "the model")
        for key in sorted(keys, key=axes.mode)
    ]


def _check_count(axes: Axes, indices: Any) -> None:
    if not isinstance(indices, (tuple, list)) or len(indices) != len(axes.shape):
        raise ValueError(
            f"indices must be a tuple of {len(axes.shape)} index arrays, one for each mode, "
            "as np.nonzero returns. For a dict of labels, use at=."
        )


def _from_indices(axes: Axes, indices: Any) -> list[np.ndarray]:
    _check_count(axes, indices)
    return [_from_index(axes, mode, index) for mode, index in enumerate(indices)]


def _from_index(axes: Axes, mode: int, index: Any) -> np.ndarray:
    array, size, labels = to_host(index, None), axes.shape[mode], axes.labels_of(mode)
    if array.size and array.dtype.kind not in "iu":
        if labels is None or array.dtype == bool:
            raise ValueError(
                f"indices must be integer positions, but mode {mode} has {array.dtype}."
            )
        return axes.look_up(mode, index, "indices", "the model")
    array, advice = array.astype(np.int64), ""
    if labels is not None and _are_labels_of_other_slices(array, labels):
        advice = (
            f"Integers in indices are read as positions, but these are also labels of other "
            f"slices of {axes.name(mode)}. To choose cells by label, use at={{mode: labels}}."
        )
    if (outside := array[(array < -size) | (array >= size)]).size:
        raise IndexError(
            f"Index {outside[0]} is out of range for mode {mode} of size {size}. {advice}".strip()
        )
    if advice:
        warn(advice, LabelWarning)
    return array % size


def _are_labels_of_other_slices(integers: np.ndarray, labels: np.ndarray) -> bool:
    if labels.dtype.kind not in "iufO":
        return False
    rows = {key: row for row, key in enumerate(label_keys(labels)) if not isinstance(key, str)}
    asked = np.unique(integers).tolist() if rows else []
    return all(key in rows for key in asked) and any(rows[key] != key for key in asked)
