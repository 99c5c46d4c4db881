"""Tensors from tables with a row for each cell."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._core.axes import Axes, check_shape, label_array
from ._core.checks import as_list, optional_import
from ._core.notices import warn
from ._observations.listed import MISSING, ONE, ZERO, ListedTensor, read_absent
from .exceptions import LabelWarning

_WORDS = {"true": ONE, "yes": ONE, "false": ZERO, "no": ZERO, "": MISSING}


def _pandas() -> Any:
    return optional_import("pandas", "labels")


def _is_empty(column: Any) -> np.ndarray:
    codes, distinct = _pandas().factorize(column)
    blank = (
        [isinstance(item, str) and not item.strip() for item in distinct]
        if distinct.dtype.kind in "OUST"
        else [False] * len(distinct)
    )
    return np.array([*blank, True])[codes]


def _row_name(table: Any, position: int) -> str:
    return f"row {table.index[position : position + 1].tolist()[0]!r}"


def _check_columns(table: Any, modes: list[Any], value: Any) -> None:
    if not isinstance(table, _pandas().DataFrame):
        raise TypeError(f"table must be a pandas DataFrame, not {type(table).__name__}.")
    wanted, present = modes + ([] if value is None else [value]), list(table.columns)
    if len(modes) < 2 or any(wanted.count(name) > 1 for name in wanted):
        raise ValueError("modes must name two or more different columns, none of them the value.")
    for name in wanted:
        if present.count(name) != 1:
            raise ValueError(
                f"The table has {present.count(name)} columns named {name!r}; its columns are "
                f"{present}. "
                "If they look wrong, check the separator, header row and encoding it was read with."
            )


def _sign(item: Any) -> int | None:
    if isinstance(item, str) and item.strip().lower() in _WORDS:
        return _WORDS[item.strip().lower()]
    try:
        return {0.0: ZERO, 1.0: ONE}.get(float(item))
    except (TypeError, ValueError):
        return None


def _read_values(table: Any, value: Any) -> np.ndarray:
    codes, distinct = _pandas().factorize(table[value])
    items = distinct.tolist()
    signs = [_sign(item) for item in items]
    if None in signs:
        code = signs.index(None)
        raise ValueError(
            f"In {_row_name(table, int(np.argmax(codes == code)))}, {value!r} is {items[code]!r}. "
            "Use 0 or 1, true or false, yes or no, or leave it empty if it is missing."
        )
    return np.array([*signs, MISSING], np.int8)[codes]


def _found_labels(columns: Sequence[Any]) -> Any:
    """Categories keep their order, and other labels are sorted where they can be."""
    pandas = _pandas()
    parts = [
        pandas.Series(c.cat.categories if c.dtype == "category" else c.unique()) for c in columns
    ]
    found = pandas.Index(pandas.concat(parts).unique(), tupleize_cols=False)
    if found.dtype.kind == "f" and (found % 1 == 0).all() and (abs(found) < 2**53).all():
        found = found.astype("int64")  # empty rows make read_csv turn integers into floats
    if any(column.dtype == "category" for column in columns):
        return found
    try:
        return found.sort_values()
    except TypeError:
        return found


def _warn_of_lookalikes(labels: Any, name: Any) -> None:
    alike = defaultdict(list)
    for label in labels.tolist() if labels.dtype.kind in "OUST" else ():
        alike[" ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())].append(label)
    if groups := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Labels of {name!r} differ only by case or spaces, and are kept apart: "
            f"{', '.join(map(str, groups[:5]))}. To merge them, clean the column with "
            ".str.strip() and .str.lower().",
            LabelWarning,
        )


def _label_sets(
    table: Any, modes: list[Any], shared: Any, given: Mapping[Any, Any]
) -> dict[Any, Any]:
    together = as_list(shared)
    if stray := [name for name in [*together, *given] if name not in modes]:
        raise ValueError(f"shared and labels must name columns in modes, not {stray[0]!r}.")
    sets = {}
    for group in [together] * bool(together) + [[name] for name in modes if name not in together]:
        fixed = [
            _pandas().Index(label_array(given[name]), tupleize_cols=False)
            for name in group
            if name in given
        ]
        if not all(labels.is_unique and labels.equals(fixed[0]) for labels in fixed):
            raise ValueError(f"The labels given for {group} must be distinct, and alike if shared.")
        labels = fixed[0] if fixed else _found_labels([table[name] for name in group])
        _warn_of_lookalikes(labels, group[0])
        sets.update(dict.fromkeys(group, labels))
    return sets


def _positions(table: Any, name: Any, labels: Any) -> np.ndarray:
    positions = labels.get_indexer(table[name])
    if (positions < 0).any():
        row = int(np.argmax(positions < 0))
        raise ValueError(
            f"In {_row_name(table, row)}, {name!r} is {table[name].iloc[row]!r}, "
            f"which is not in labels. Add it there, or drop the row."
        )
    return positions


def _merge_repeats(
    table: Any, modes: list[Any], keys: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An empty value yields to a known one; a one and a zero conflict."""
    distinct, cell = np.unique(keys, return_inverse=True)
    ones, zeros = (np.bincount(cell, signs == sign, len(distinct)) > 0 for sign in (ONE, ZERO))
    if (ones & zeros).any():
        same = cell == np.argmax(ones & zeros)
        first, second = sorted(int(np.argmax(same & (signs == sign))) for sign in (ONE, ZERO))
        raise ValueError(
            f"The cell {tuple(table[modes].iloc[first].tolist())} has conflicting values in "
            f"{_row_name(table, first)} and {_row_name(table, second)}. "
            f"Correct or drop one of them."
        )
    return distinct, zeros.astype(np.int8) - ones


def from_table(
    table: Any,
    modes: Sequence[Any],
    value: Any = None,
    absent: Any = None,
    *,
    shared: Any = None,
    labels: Mapping[Any, Any] | None = None,
    zero_samples: int | str = "auto",
) -> ListedTensor:
    """A labelled tensor from a pandas table with a row for each cell.

    Empty rows are skipped, and repeated rows that agree collapse. Errors name rows by
    the table's index.

    Parameters
    ----------
    table : DataFrame
    modes : sequence of column names
    value : column name, optional
        Holds 0/1, booleans, true/false or yes/no; empty means missing. Without it,
        every row is a one.
    absent : {"zero", "missing"}, optional
        What cells without a row are. By default zeros without ``value``, and missing
        with it.
    shared : sequence of column names, optional
        Modes that share one set of labels, such as subject and object.
    labels : dict, optional
        All labels of a mode, in order, by column name. By default a mode has the labels
        that occur, sorted, or a categorical column's categories.
    zero_samples : "auto", "all" or int
        As in :func:`from_sparse`.

    Returns
    -------
    ListedTensor

    Warns
    -----
    LabelWarning

    Examples
    --------
    >>> import pandas as pd
    >>> facts = pd.DataFrame({"who": ["a", "b"], "whom": ["b", "c"], "how": ["likes", "knows"]})
    >>> tlog.from_table(facts, ["who", "whom", "how"], shared=["who", "whom"])
    ListedTensor of 3 (who) x 3 (whom) x 2 (how): 2 ones, 16 zeros, 0 missing
    """
    modes = as_list(modes)
    _check_columns(table, modes, value)
    table = _without_empty_rows(table, modes)
    sets = _label_sets(table, modes, shared, labels or {})
    axes = Axes(
        tuple(len(sets[name]) for name in modes),
        tuple(modes),
        tuple(label_array(sets[name]) for name in modes),
    )
    check_shape(axes.shape)
    keys = np.ravel_multi_index(
        tuple(_positions(table, name, sets[name]) for name in modes), axes.shape
    )
    signs = np.full(len(table), ONE) if value is None else _read_values(table, value)
    absent = read_absent(absent, ZERO if value is None else MISSING)
    return ListedTensor._of(axes, *_merge_repeats(table, modes, keys, signs), absent, zero_samples)


def _without_empty_rows(table: Any, modes: list[Any]) -> Any:
    unlabelled = np.array([_is_empty(table[name]) for name in modes])
    suspects = np.flatnonzero(unlabelled.any(axis=0))
    empty = np.all([_is_empty(table.iloc[suspects, c]) for c in range(table.shape[1])], axis=0)
    if not empty.all():
        row = int(suspects[~empty][0])
        raise ValueError(
            f"In {_row_name(table, row)}, {modes[unlabelled[:, row].argmax()]!r} has no label. "
            f"Fill it in or "
            "drop the row. If 'NA' or 'None' is a label, read the file with keep_default_na=False."
        )
    return table[~unlabelled.any(axis=0)]
