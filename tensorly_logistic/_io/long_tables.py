"""Build tensors from tables with a row for each cell, and notice doubtful labels."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from .._cells.listing import ListedTensor, Listing, read_absent
from .._families.base import MISSING, REALS
from .._util.backend import NUMPY
from .._util.checks import as_list, check_flag, check_shape, is_number, optional_import, warn
from .._util.frames import Column, Frame
from .._util.labels import (
    Axes,
    as_labels,
    label_array,
    label_key,
    label_keys,
    label_kind,
    label_text,
    places_among,
    same_labels,
)
from .._util.types import HasShape, Modes
from .._util.words import natural_key, plain_spelling
from ..exceptions import LabelWarning
from .columns import ends_in_totals, totals_error

_DIGITS = re.compile(r"([0-9]+)")


def typed(labels: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Return numbers and times as a NumPy array of their kind, and all else as objects."""
    if len(labels) and all(isinstance(x, (numbers.Real, np.bool_, np.datetime64)) for x in labels):
        kinds = {label_kind(label) for label in labels}
        return np.array(list(labels)) if len(kinds) == 1 else label_array(list(labels))
    if len(labels) and all(isinstance(x, datetime.datetime) and not x.tzinfo for x in labels):
        return np.array([np.datetime64(getattr(x, "asm8", x)) for x in labels])
    return label_array(list(labels))


def _whole_as_integers(labels: np.ndarray) -> np.ndarray:
    """Return whole floats as integers, which empty rows make read_csv turn into floats."""
    whole = labels.dtype.kind == "f" and (abs(labels) < 2**53).all() and (labels % 1 == 0).all()
    return labels.astype(np.int64) if whole else labels


def _kinds(column: Column) -> set[str]:
    items = column.items if column.items.dtype == object else column.items[:1]
    return {label_kind(item) for item in items if item is not None}


def _spellings(texts: Sequence[str]) -> dict[float, set[str]]:
    """Return for each number the texts that a reader of files would have turned into it."""
    found = defaultdict(set)
    for text in texts:
        try:
            found[int(text) if text.strip().isdecimal() else float(text)].add(text)
        except ValueError:
            continue
    return found


def reconciled(columns: Mapping[Any, Column]) -> dict[Any, Column]:
    """Return shared columns with one type of label.

    One id such as "x7" makes a reader keep its whole column as text, while the other column
    becomes numbers. Each number then gets the spelling that it has among the texts.
    """
    kinds = {name: _kinds(column) for name, column in columns.items()}
    found, columns = set().union(*kinds.values()), dict(columns)
    if len(found) < 2:
        return columns
    spellings = _spellings([x for c in columns.values() for x in c.items if isinstance(x, str)])
    is_clear = all(len(texts) == 1 for texts in spellings.values())
    if found == {"numbers", "text"} and is_clear and all(len(k) == 1 for k in kinds.values()):
        for name in (name for name in columns if kinds[name] == {"numbers"}):
            items = _whole_as_integers(typed(columns[name].items)).tolist()
            texts = [None if x is None else min(spellings.get(x, {str(x)})) for x in items]
            columns[name] = columns[name]._replace(items=label_array(texts))
        return columns
    held = "; ".join(f"{name!r} holds {' and '.join(sorted(k))}" for name, k in kinds.items())
    warn(
        f"Labels were read as different types, which never match: {held}. Convert them to one "
        "type, for example by reading the file with dtype=str.",
        LabelWarning,
    )
    return columns


def sorted_labels(items: Iterable[Any], keeps_order: bool = False) -> np.ndarray:
    """Return the distinct items, sorted where they can be, with numbers in text by their size."""
    distinct: dict[Any, Any] = {}
    for item in items:
        distinct.setdefault(label_key(item), item)
    keys = list(distinct)
    if not keeps_order:
        with suppress(TypeError):
            keys = sorted(keys, key=natural_key if all(isinstance(k, str) for k in keys) else None)
    return _whole_as_integers(typed([distinct[key] for key in keys]))


def found_labels(columns: Sequence[Column]) -> np.ndarray:
    """Return the labels: categories in their order, and others sorted."""
    if all(c.items.dtype != object and c.items.dtype == columns[0].items.dtype for c in columns):
        return _whole_as_integers(np.unique(np.concatenate([c.items for c in columns])))
    items = (item for column in columns for item in column.items)
    return sorted_labels(items, any(column.is_categorical for column in columns))


def _grid(labels: np.ndarray, step: Any, name: Any) -> np.ndarray:
    """Return all numbers or times from the first label to the last, a step apart."""
    if labels.dtype.kind in "iuf" and is_number(step) and step > 0:
        grid = labels.min() + step * np.arange(round(np.ptp(labels) / step) + 1)
        nearest = np.rint((labels - labels.min()) / step).astype(int)
        is_on_grid = np.abs(grid[nearest] - labels) < 1e-9 * step
        grid[nearest[is_on_grid]] = labels[is_on_grid]
    elif label_kind(labels[0]).startswith(("dates", "Period")) and not is_number(step):
        pandas = optional_import("pandas", "labels")
        ranged = pandas.period_range if label_kind(labels[0]) == "Period" else pandas.date_range
        grid = typed(list(ranged(min(labels), max(labels), freq=step)))
    else:
        raise ValueError(
            f"every needs a positive number for a column of numbers, or a length of time such as "
            f"'1h' for one of times, but {name!r} holds {label_kind(labels[0])} and has {step!r}."
        )
    for stray in labels[places_among(grid, labels) < 0][:1]:
        raise ValueError(
            f"{name!r} has {label_text(stray)}, which is no whole number of steps of {step!r} "
            "from its first value. Round the column to that step first."
        )
    return grid


def warn_of_lookalikes(labels: np.ndarray, name: Any) -> None:
    alike = defaultdict(list)
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        alike[plain_spelling(label)].append(label)
    if groups := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Labels of {name!r} differ only by case or spaces, or by a final full stop, and are "
            f"kept apart: {', '.join(map(str, groups[:5]))}. To merge them, strip those from the "
            "column and make it lower case.",
            LabelWarning,
        )


def positions_among(column: Column, labels: np.ndarray) -> np.ndarray:
    """Return each row's position among the labels, or -1 if it is not there."""
    return places_among(labels, column.items)[column.codes]


def _rises(values: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(values))


def reads_as_rising(texts: list[str]) -> bool:
    """Tell whether the labels are numbers, or one pattern around numbers, that rise."""
    try:
        return _rises([float(text) for text in texts])
    except ValueError:
        pieces = [_DIGITS.split(text) for text in texts]
    if len({tuple(piece[::2]) for piece in pieces}) > 1:
        return False
    rows, first = [tuple(map(int, piece[1::2])) for piece in pieces], pieces[0]
    if all(map(_rises, zip(*rows, strict=True))):  # right whichever number counts most
        return True
    # In a date that does not begin with its year, the first number does not count most.
    is_date = 4 in map(len, first[1::2]) or bool(set(first[2:-1:2]) & set("/.-"))
    return _rises(rows) and (len(first[1]) == 4 or not is_date)


def is_only_alphabetical(labels: Sequence[Any]) -> bool:
    """Tell whether labels go as week1, week10, week2, as 01/02/2024, 02/01/2024, or Apr, Aug."""
    if len(labels) < 3 or not all(isinstance(label, str) for label in labels):
        return False
    texts = list(labels)
    is_sorted = any(_rises(list(map(key, texts))) for key in (str, str.casefold, natural_key))
    are_letters = all(len(text) == 1 for text in texts)
    return is_sorted and not are_letters and not reads_as_rising(texts)


def _open(table: Any, modes: list[Any], numbers: list[Any]) -> Frame:
    if not Frame.recognises(table):
        raise TypeError(
            f"table must be a pandas or polars DataFrame or a pyarrow Table, "
            f"not {type(table).__name__}."
        )
    frame, wanted = Frame(table), modes + numbers
    if len(modes) < 2 or any(wanted.count(name) > 1 for name in wanted):
        raise ValueError(
            "modes must name two or more different columns, none of them the value or a covariate."
        )
    for name in wanted:
        if frame.names.count(name) != 1:
            raise ValueError(
                f"The table has {frame.names.count(name)} columns named {name!r}; its columns are "
                f"{frame.names}. "
                "If they look wrong, check the separator, header row and encoding it was read with."
            )
    return frame


def _labelled_rows(frame: Frame, columns: Mapping[Any, Column]) -> np.ndarray:
    """Return the rows that are not wholly empty. Each must have all of its labels."""
    unlabelled = np.array([column.codes < 0 for column in columns.values()])
    suspects = np.flatnonzero(unlabelled.any(axis=0))
    for position in range(len(frame.names)) if len(suspects) else ():
        if (filled := suspects[frame.column(position, suspects).codes >= 0]).size:
            raise ValueError(
                f"In {frame.row_name(int(filled[0]))}, "
                f"{list(columns)[unlabelled[:, filled[0]].argmax()]!r} has no label. Fill it in or "
                "drop the row. If 'NA' or 'None' is a label, read the file with "
                "keep_default_na=False."
            )
    return np.flatnonzero(~unlabelled.any(axis=0))


def _read_codes(frame: Frame, value: Any) -> np.ndarray:
    values = (
        np.ones(frame.n_rows)
        if value is None
        else frame.numbers(
            frame.names.index(value),
            ValueError,
            lambda number: not math.isinf(number),
        )
    )
    return REALS.encode(NUMPY, values, None, tuple)


def _label_groups(modes: list[Any], shared: Any, given: Mapping[Any, Any]) -> list[list[Any]]:
    together = as_list(shared)
    if stray := [name for name in [*together, *given] if name not in modes]:
        raise ValueError(f"shared, every and labels must name columns in modes, not {stray[0]!r}.")
    alone = [[name] for name in modes if name not in together]
    return [together, *alone] if together else alone


def _in_order(labels: Any, name: Any) -> np.ndarray:
    if isinstance(labels, (set, frozenset)):
        raise TypeError(f"The labels of {name!r} are a set, which has no order. Pass a list.")
    return typed(as_labels(list(labels) if isinstance(labels, Mapping) else labels).ravel())


def _given_labels(group: list[Any], given: Mapping[Any, Any]) -> np.ndarray | None:
    fixed = [given[name] for name in group if name in given]
    for labels in fixed:
        if len(set(label_keys(labels))) < len(labels) or not same_labels(labels, fixed[0]):
            raise ValueError(f"The labels given for {group} must be distinct, and alike if shared.")
    return fixed[0] if fixed else None


def _positions(
    frame: Frame, rows: np.ndarray, name: Any, column: Column, labels: np.ndarray
) -> np.ndarray:
    positions = positions_among(column, labels)
    if (positions < 0).any():
        first = int(np.argmax(positions < 0))
        raise ValueError(
            f"In {frame.row_name(int(rows[first]))}, {name!r} is "
            f"{column.items[column.codes[[first]]].tolist()[0]!r}, which is not in labels. "
            "Add it there, in the column's type, or drop the row."
        )
    return positions


def _merge_repeats(
    frame: Frame, rows: np.ndarray, axes: Axes, keys: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the rows of a cell. An empty value yields to a known one, and two must agree."""
    order = np.lexsort((codes == MISSING, keys))
    distinct, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    leaders = np.repeat(order[starts], counts)
    if (clashes := (codes[order] != codes[leaders]) & (codes[order] != MISSING)).any():
        first, second = leaders[clashes.argmax()], order[clashes.argmax()]
        place = enumerate(np.unravel_index(keys[[first]], axes.shape))
        labels = tuple(axes.ticks(mode)[i].tolist()[0] for mode, i in place)
        raise ValueError(
            f"The cell {labels} has conflicting "
            f"values in {frame.row_name(int(rows[first]))} and "
            f"{frame.row_name(int(rows[second]))}. Correct or drop one of them, "
            "or add them up with count=True."
        )
    return distinct, codes[order[starts]]


def _in_both_directions(
    rows: np.ndarray, positions: tuple[np.ndarray, ...], shared: list[int]
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Repeat each row with its shared modes swapped, unless that gives the same cell."""
    if len(shared) != 2:
        raise ValueError(
            "undirected=True needs the two columns that a tie connects. Name them in shared."
        )
    cells = np.array(positions)
    is_apart = cells[shared[0]] != cells[shared[1]]
    mirrors = cells[:, is_apart]
    mirrors[shared] = mirrors[shared[::-1]]
    return np.append(rows, rows[is_apart]), tuple(np.hstack([cells, mirrors]))


def _covariate(
    frame: Frame, name: Any, rows: np.ndarray, axes: Axes, keys: np.ndarray
) -> ListedTensor:
    """Return a column as a tensor, which is missing in the cells without a row."""
    try:
        cells = _merge_repeats(frame, rows, axes, keys, _read_codes(frame, name)[rows])
    except ValueError as error:
        raise ValueError(
            f"The covariate {name!r} needs one number for each cell. {error}"
        ) from None
    return ListedTensor(Listing.of(axes, *cells, MISSING, coding=REALS))


def _first_not_binary(frame: Frame, value: Any, rows: np.ndarray, codes: np.ndarray) -> str:
    others = np.flatnonzero(~np.isin(REALS.decode(codes), (0, 1)))[:1]
    return "".join(
        f"In {frame.row_name(int(rows[k]))}, {value!r} is {codes[k]:.9g}." for k in others
    )


def add_repeats(keys: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the rows of a cell, whose total is unknown if any value is empty."""
    distinct, cell = np.unique(keys, return_inverse=True)
    totals = np.bincount(cell, np.where(codes == MISSING, np.nan, REALS.decode(codes)))
    return distinct, REALS.encode(NUMPY, totals, None, tuple)


def _refuse_total(
    frame: Frame, rows: np.ndarray, positions: Sequence[np.ndarray], codes: np.ndarray
) -> None:
    """Refuse a last row that has a label of its own, and the sum of the other rows' values."""
    has_own_label = any(len(index) and index[-1] not in index[:-1] for index in positions)
    if has_own_label and ends_in_totals(np.where(codes == MISSING, np.nan, codes)[:, None]):
        raise totals_error(frame.row_name(int(rows[-1])))


def from_table(
    table: HasShape,
    modes: Sequence[Any],
    value: Any = None,
    absent: str | float | None = None,
    *,
    shared: Modes = None,
    undirected: bool = False,
    labels: Mapping[Any, Any] | None = None,
    every: Mapping[Any, Any] | None = None,
    zero_samples: int | str = "auto",
    zeros_along: Modes = None,
    count: bool = False,
    covariates: Sequence[Any] | None = None,
) -> ListedTensor:
    """Build a labelled tensor from a table with a row for each cell.

    Empty rows are skipped, and repeated rows that agree collapse. Errors name rows by
    a pandas table's index, or else by position.

    Parameters
    ----------
    table : pandas or polars DataFrame, or pyarrow Table
    modes : sequence of column names
    value : column name, optional
        Holds 0/1, booleans, or words such as yes/no, Y/N, T/F and present/absent; or counts,
        ratings or ordered categories, for :func:`generalized_parafac`. Empty
        and NA mean missing. Without it, every row is a one.
    absent : {"zero", "missing"}, optional
        What cells without a row are. By default zeros without ``value``, and missing with it.
        You must say which for counts that list no zero, and with ``count`` if zeros are listed.
    shared : sequence of column names, optional
        Modes that share one set of labels, such as subject and object. If one column was
        read as numbers and another as text, the numbers become text. If no row ties an entity of
        two such columns to itself, those cells are missing and not zeros.
    undirected : bool
        Each row stands for both directions of the two ``shared`` modes, as in most edge lists.
        Fit the result with ``symmetric_modes``. The rows (a, b) and (b, a) are then repeats.
    labels : dict, optional
        All labels of a mode, in order, by column name. By default a mode has the labels
        that occur, with week2 before week10, or a categorical column's categories. Beside a model,
        a mode that is not named here also gains the model's other labels, as absent cells.
    every : dict, optional
        By column name, the step of a grid of numbers or times, such as ``{"hour": 1}`` or
        ``{"time": "1h"}``. The mode gets every step from its first label to its last.
    zero_samples, zeros_along
        As in :func:`from_sparse`.
    count : bool
        For a log of events: a cell holds its number of rows, or the sum of their values.
        Absent cells are then zeros by default.
    covariates : sequence of column names, optional
        Columns of numbers, which every fit to the result takes as ``covariates``. Each observed
        cell needs them, so a row with an empty value is the way to give those of a missing cell.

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
    ListedTensor of 3 (who) x 3 (whom) x 2 (how): 2 ones, 10 zeros, 6 missing
    """
    modes, steps = as_list(modes), dict(every or {})
    given = {name: _in_order(each, name) for name, each in (labels or {}).items()}
    if twice := [name for name in steps if name in given]:
        raise ValueError(f"labels and every both set the labels of {twice[0]!r}. Give only one.")
    frame = _open(table, modes, ([] if value is None else [value]) + as_list(covariates))
    groups = _label_groups(modes, shared, given | steps)
    columns = {name: frame.column(frame.names.index(name)) for name in modes}
    for group in groups:  # a missing label counts only where labels lists it
        if (fixed := _given_labels(group, given)) is not None and None in label_keys(fixed):
            columns |= {name: columns[name].with_empty_as_item() for name in group}
    rows, closed = _labelled_rows(frame, columns), []
    sets: dict[Any, np.ndarray] = {}
    for group in groups:
        columns |= reconciled({name: columns[name].kept(rows) for name in group})
        fixed = _given_labels(group, given)
        found = found_labels([columns[name] for name in group]) if fixed is None else fixed
        for name in (name for name in group if name in steps and len(found)):
            found = _grid(found, steps[name], name)
        warn_of_lookalikes(found, group[0])
        sets |= dict.fromkeys(group, found)
        closed += [] if fixed is None else group
    axes = Axes(
        tuple(len(sets[name]) for name in modes), tuple(modes), tuple(map(sets.__getitem__, modes))
    )
    check_shape(axes.shape)
    positions = tuple(_positions(frame, rows, name, columns[name], sets[name]) for name in modes)
    ends, codes = [*map(modes.index, as_list(shared))], _read_codes(frame, value)
    _refuse_total(frame, rows, positions, codes[rows])
    if check_flag("undirected", undirected):
        rows, positions = _in_both_directions(rows, positions, ends)
    codes = codes[rows]
    levels = () if value is None else frame.levels(frame.names.index(value))
    if check_flag("count", count) and levels:
        raise ValueError("count=True adds values up, which categories do not allow. Leave it out.")
    keys = np.ravel_multi_index(positions, axes.shape)
    cells = add_repeats(keys, codes) if count else _merge_repeats(frame, rows, axes, keys, codes)
    along = axes.modes(zeros_along, "zeros_along")
    is_open = absent is None and not along and len(cells[0]) < math.prod(axes.shape)
    lists_zeros = bool(np.any(codes == REALS.code_of(0)))
    if is_open and count and lists_zeros:
        raise ValueError(
            f"{value!r} lists zeros, so a cell without a row may be a zero or may not have been "
            "observed. Say which, with absent='zero' or absent='missing'."
        )
    listing = Listing.of(
        axes,
        *cells,
        REALS.code_of(read_absent(absent, 0 if value is None or count else np.nan, along)),
        zeros_along=along,
        zero_samples=zero_samples,
        shared=tuple(ends),
        has_no_loops=len(ends) == 2 and not np.any(positions[ends[0]] == positions[ends[1]]),
        may_omit_zeros=is_open and value is not None and not count and not lists_zeros,
        closed=tuple(map(modes.index, closed)),
        library=frame.library,
        coding=REALS,
        covariates=tuple((n, _covariate(frame, n, rows, axes, keys)) for n in as_list(covariates)),
        levels=levels,
        scale=() if value is None or count else frame.scale(frame.names.index(value)),
        not_binary="" if count else _first_not_binary(frame, value, rows, codes),
    )
    return ListedTensor(listing.compacted())
