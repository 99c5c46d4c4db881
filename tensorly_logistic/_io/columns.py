"""Read each column of a table by its own type, and refuse columns and rows that are no data."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._families.categorical import MOST_LEVELS
from .._util.frames import Column, Frame
from .._util.labels import label_key, label_text
from .._util.words import (
    is_formatted_number,
    may_mean_missing,
    means_missing,
    natural_key,
    numbers_from,
    plain_spelling,
)

AUTO, CATEGORICAL = "auto", "categorical"
# What pandas, polars, Arrow and R call a saved index when they read it back.
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1|_duplicated_\d+")
_ID_NAME = re.compile(r"(.*[_\s.]|)(id|ID|Id)|.*[a-z]I[Dd]")
_INDEX_NAME = re.compile(r"(.*[_\s.]|)(index|key)|level_\d+|row_?(nr|names?|id)?|X")
_TOTAL_NAME = re.compile(r"(grand |row )?(totals?|sum)|all")
_FEWEST_NAMED = 3  # values of a column with an id's name; fewer are all different by chance
_FEWEST_FOR_ID = 20  # likewise under any other name
_FEWEST_TERMS = 10  # of a single sum, which fewer could match by chance


class ColumnType(NamedTuple):
    """This says how to read a column, or one of the slices that a categorical column becomes."""

    family: str
    categories: tuple[Any, ...] = ()  # the names of the values 0, 1, ..., if they have any
    scale: tuple[float, ...] = ()  # all values that a rating may have, if they are known
    choice: tuple[Any, ...] = ()  # the column and the value, in a slice of a categorical one

    def slices(self, name: Any) -> list[ColumnType]:
        if self.family != CATEGORICAL:
            return [self]
        return [ColumnType(CATEGORICAL, choice=(name, value)) for value in self.categories]

    def label(self, name: Any) -> Any:
        return "=".join(map(label_text, self.choice)) if self.choice else name


def _refusal(name: Any, reason: str) -> ValueError:
    return ValueError(f"The column {name!r} {reason}")


def _seems_an_id(name: str, values: np.ndarray, may_skip: bool) -> bool:
    """Tell ids by their name, or by counting the rows, with gaps if they ``may_skip``."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_NAMED or np.any(distinct != np.round(distinct)):
        return False
    if len(distinct) < len(values) or _ID_NAME.fullmatch(name):
        return bool(_ID_NAME.fullmatch(name))
    if _SAVED_INDEX.fullmatch(name) or _INDEX_NAME.fullmatch(name):
        return True
    is_numbering = np.ptp(values) == len(values) - 1 or (may_skip and np.all(np.diff(values) > 0))
    return len(values) >= _FEWEST_FOR_ID and bool(is_numbering)


def _refuse_id(name: Any, values: np.ndarray, may_skip: bool, otherwise: str) -> None:
    if _seems_an_id(str(name), values[~np.isnan(values)], may_skip):
        raise _refusal(
            name,
            "seems to be an id: it seems to number the rows. Drop it or make it the index, as "
            f"with read_csv's index_col=0. If it holds data, {otherwise}.",
        )


def refuse_ids(names: Sequence[Any], values: np.ndarray, are_declared: bool) -> None:
    """Refuse a column of ids in a matrix, or only a saved index if each column has a family."""
    for position, name in enumerate(names):
        if isinstance(name, str) and (not are_declared or _SAVED_INDEX.fullmatch(name)):
            _refuse_id(name, np.asarray(values[:, position], float), False, "pass an array")


def ends_in_totals(values: np.ndarray) -> bool:
    """Tell whether the last row of a matrix holds the sums of the others, in most columns."""
    if len(values) < 3 or values.dtype == bool or not np.nanmax(np.abs(values[-1]), initial=0) > 1:
        return False
    last, n_terms = values[-1], np.count_nonzero(np.abs(values[:-1]) > 1e-30, axis=0)
    is_sum = np.isclose(np.nansum(values[:-1], axis=0), last, rtol=1e-3)
    telling = n_terms[is_sum & (n_terms > 1)]
    return telling.sum() >= _FEWEST_TERMS and 2 * is_sum.sum() >= np.isfinite(last).sum()


def totals_error(place: str) -> ValueError:
    return ValueError(f"The last {place} holds the totals of the others, and is no data. Drop it.")


def refuse_totals(frame: Frame, values: np.ndarray) -> None:
    """Refuse a last row of sums, and such a column if it is named so, as a score need not be."""
    filled = np.flatnonzero(~np.isnan(values).all(axis=1)) if values.dtype.kind == "f" else None
    end = len(values) if filled is None else filled.max(initial=-1) + 1
    if ends_in_totals(values[:end]):
        raise totals_error(frame.row_name(int(end) - 1))
    name = frame.names[-1]
    if _TOTAL_NAME.fullmatch(plain_spelling(str(name))) and ends_in_totals(values.T):
        raise totals_error(f"column {name!r}")


def _key(item: Any) -> Hashable:
    return plain_spelling(item) if isinstance(item, str) else label_key(item)


def _categories(column: Column) -> tuple[Any, ...]:
    """Return the distinct values, each in its commonest spelling."""
    items, spellings = column.items.tolist(), dict[Hashable, Any]()
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(items))
    for k in np.argsort(-counts, kind="stable"):
        if not means_missing(item := items[k]):
            spellings.setdefault(_key(item), item.strip() if isinstance(item, str) else item)
    if column.is_categorical or column.items.dtype != object:
        return tuple(spellings[key] for key in dict.fromkeys(map(_key, items)) if key in spellings)
    return tuple(sorted(spellings.values(), key=lambda item: natural_key(str(_key(item)))))


def _of_numbers(frame: Frame, position: int, categories: tuple[Any, ...]) -> ColumnType:
    values = frame.numbers(position, ValueError)
    distinct = np.unique(values[~np.isnan(values)])
    if np.isin(distinct, (0, 1)).all():
        return ColumnType("bernoulli")
    if len(distinct) == 2 == len(categories):
        order = np.argsort(np.array(numbers_from(categories)))
        return ColumnType("bernoulli", tuple(categories[k] for k in order))
    if scale := frame.scale(position):
        return ColumnType("ordinal", scale=scale)
    _refuse_id(frame.names[position], values, True, "name its family")
    return ColumnType("quantile")


def _of_words(frame: Frame, position: int, categories: tuple[Any, ...]) -> ColumnType:
    """Return the type of a column that holds no numbers and has no order."""
    name, column = frame.names[position], frame.column(position)
    is_dates = column.items.dtype.kind in "Mm"
    is_varied = len(categories) > min(MOST_LEVELS, max(np.sum(column.codes >= 0) / 2, 2))
    if is_dates or is_varied or (len(categories) > 2 and _ID_NAME.fullmatch(str(name))):
        raise _refusal(
            name,
            f"has {len(categories)} distinct values, such as {categories[0]!r}, and seems to hold "
            "ids, dates or free text. Make it the index or drop it. If it holds data, convert it "
            "to numbers, or merge its rare values.",
        )
    marks = [each for each in categories if may_mean_missing(each) and not str(each)[0].isalpha()]
    if marks and "+" not in categories:
        raise _refusal(
            name, f"has {marks[0]!r}, which may be a value or a gap. Empty or rename it."
        )
    return ColumnType("bernoulli" if len(categories) == 2 else CATEGORICAL, categories)


def column_type(frame: Frame, position: int, family: str) -> ColumnType:
    """Return how to read a column under a family, which may be left to choose."""
    column, name, levels = frame.column(position), frame.names[position], frame.levels(position)
    categories = levels or _categories(column)
    numbers = [None] if column.items.dtype.kind in "Mm" else numbers_from(categories)
    if family == CATEGORICAL:
        found = ColumnType(CATEGORICAL, categories)
    elif None not in numbers and not levels:
        is_given = family != AUTO
        scale = frame.scale(position)
        return (
            ColumnType(family, scale=scale)
            if is_given
            else _of_numbers(frame, position, categories)
        )
    elif levels:
        frame.numbers(position, ValueError)  # which refuses a level that may be no answer
        found = ColumnType(
            "bernoulli" if len(levels) == 2 and family != "ordinal" else "ordinal", levels
        )
    else:
        pairs = zip(categories, numbers, strict=False)
        is_number = [
            is_formatted_number(x) or (n is not None and not isinstance(x, str)) for x, n in pairs
        ]
        if np.mean(is_number) > 0.5 and not column.is_categorical:
            frame.numbers(position, ValueError)  # which names the row of a stray value
        found = _of_words(frame, position, categories)
    if len(categories) < 2:
        raise _refusal(name, f"has only the value {categories[:1]}, so it says nothing. Drop it.")
    if family not in (AUTO, found.family):
        raise _refusal(name, f"holds categories. Give it the family {found.family!r}.")
    return found


def column_numbers(frame: Frame, position: int, categories: tuple[Any, ...]) -> np.ndarray:
    """Return a column's numbers, or its positions among these categories."""
    if not categories:
        return frame.numbers(position, ValueError, lambda number: not np.isinf(number))
    items, codes, _ = frame.column(position)
    places = {_key(each): place for place, each in enumerate(categories)}
    places |= {label_key(each): place for place, each in enumerate(categories)}
    found = [
        np.nan if means_missing(x) else places.get(label_key(x), places.get(_key(x), -1))
        for x in items
    ]
    numbers = np.array([*found, np.nan])[codes]
    for row in np.flatnonzero(numbers == -1)[:1].tolist():
        raise ValueError(
            f"In {frame.row_name(row)}, {frame.names[position]!r} is "
            f"{items[codes[[row]]].tolist()[0]!r}, which is not among its categories "
            f"{list(categories)}. Correct it, or leave it empty."
        )
    return numbers
