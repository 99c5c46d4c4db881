"""Read each column of a table by its own type, and choose its family if asked to."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from .._util.frames import Frame, means_missing, numbers_from
from .._util.labels import label_key, label_keys

AUTO = "auto"
_ID_NAME = re.compile(r"(.*[_\s.]|)(id|ID|Id|index|key)|.*[a-z]I[Dd]")
_FEWEST_FOR_ID = 20  # rows; fewer whole numbers are all different by chance
_HIGHEST_RATING = 10
_SKEWED = 1.0  # the skewness from which positive numbers are better read on a log scale


class ColumnType(NamedTuple):
    family: str
    categories: tuple[Any, ...] = ()  # the names of the values 0, 1, ..., if they have any
    scale: tuple[float, ...] = ()  # all values that a rating may have, if they are known


def _refusal(frame: Frame, position: int, reason: str) -> ValueError:
    return ValueError(f"The column {frame.names[position]!r} {reason}")


def _seems_an_id(name: Any, values: np.ndarray) -> bool:
    if len(values) < _FEWEST_FOR_ID or len(np.unique(values)) < len(values):
        return False
    is_numbering = np.ptp(values) == len(values) - 1 or bool(np.all(np.diff(values) > 0))
    return is_numbering or bool(_ID_NAME.fullmatch(str(name)))


def _family_of_numbers(values: np.ndarray) -> str:
    mean, spread = values.mean(), values.std()
    skewness = np.mean((values - mean) ** 3) / spread**3
    if values.min() >= 0 and np.all(values == np.round(values)):
        # Counts have a variance of at least their mean, and a skewness of at least spread / mean.
        is_skewed = skewness + 2 * (6 / len(values)) ** 0.5 > spread / mean
        excess = (spread**2 / mean - 1) / (2 / len(values)) ** 0.5  # in standard errors
        if is_skewed and excess > -3 and (excess < 3 or values.min() <= spread / 2):
            return "negative_binomial"
        if values.max() <= _HIGHEST_RATING:
            return "ordinal"
    return "gamma" if values.min() > 0 and skewness > _SKEWED else "gaussian"


def _of_numbers(frame: Frame, position: int, items: list[Any]) -> ColumnType:
    values = frame.numbers(position, ValueError)
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if np.isin(distinct, (0, 1)).all():
        return ColumnType("bernoulli")
    if len(distinct) == 2 == len(items):
        return ColumnType("bernoulli", tuple(items[k] for k in np.argsort(numbers_from(items))))  # type: ignore[arg-type]
    if scale := frame.scale(position):
        return ColumnType("ordinal", scale=scale)
    if np.all(values == np.round(values)) and _seems_an_id(frame.names[position], values):
        raise _refusal(
            frame,
            position,
            "seems to be an id, as it has another whole number in each row. Make it the index or "
            "drop it. If it holds data, name its family.",
        )
    return ColumnType("gaussian" if len(distinct) < 2 else _family_of_numbers(values))


def column_type(frame: Frame, position: int, family: str) -> ColumnType:
    """Return how to read a column under a family, which may be left to choose."""
    column = frame.column(position)
    items = [item for item in column.items.tolist() if not means_missing(item)]
    are_numbers = column.items.dtype.kind not in "Mm" and None not in numbers_from(items)
    if are_numbers and not frame.levels(position):
        is_given = family != AUTO
        return (
            ColumnType(family, scale=frame.scale(position))
            if is_given
            else _of_numbers(frame, position, items)
        )
    categories = frame.levels(position) or tuple(
        items if column.is_categorical else sorted(items, key=str)
    )
    suits = {"bernoulli": len(categories) == 2, "ordinal": frame.levels(position)}
    fitting = [name for name in suits if suits[name]]
    if fitting and family in (AUTO, *fitting):
        return ColumnType(fitting[0] if family == AUTO else family, categories)
    if fitting:
        raise _refusal(frame, position, f"holds categories. Give it the family {fitting[0]!r}.")
    if family != AUTO or sum(each is not None for each in numbers_from(items)) > len(items) / 2:
        frame.numbers(position, ValueError)  # which names the row of a stray value
    raise _refusal(
        frame,
        position,
        f"has {len(items)} distinct values, such as {items[0]!r}, that are neither numbers nor "
        "ordered categories. If it is an id or free text, make it the index or drop it. Otherwise "
        "convert it to numbers or to ordered categories, or split it with pandas.get_dummies.",
    )


def column_numbers(frame: Frame, position: int, categories: tuple[Any, ...]) -> np.ndarray:
    """Return a column's numbers, or its positions among these categories."""
    if not categories:
        return frame.numbers(position, ValueError, lambda number: not np.isinf(number))
    items, codes, _ = frame.column(position)
    places = {key: place for place, key in enumerate(map(label_key, categories))}
    found = [
        np.nan if means_missing(x) else places.get(k, -1)
        for x, k in zip(items, label_keys(items), strict=True)
    ]
    numbers = np.array([*found, np.nan])[codes]
    for row in np.flatnonzero(numbers == -1)[:1].tolist():
        raise ValueError(
            f"In {frame.row_name(row)}, {frame.names[position]!r} is "
            f"{items[codes[[row]]].tolist()[0]!r}, which is not among its categories "
            f"{list(categories)}. Correct it, or leave it empty."
        )
    return numbers
