"""Turn the columns of a long table into the labels of its modes, and notice doubtful ones."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ..._labels.keys import label_array, label_key, label_kind, places_among
from ..._util.notices import warn
from ...exceptions import LabelWarning
from .columns import Column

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


def found_labels(columns: Sequence[Column]) -> np.ndarray:
    """Return the labels: categories in their order, and others sorted where they can be."""
    if all(c.items.dtype != object and c.items.dtype == columns[0].items.dtype for c in columns):
        return _whole_as_integers(np.unique(np.concatenate([c.items for c in columns])))
    distinct: dict[Any, Any] = {}
    for item in (item for column in columns for item in column.items):
        distinct.setdefault(label_key(item), item)
    keys = list(distinct)
    if not any(column.is_categorical for column in columns):
        with suppress(TypeError):
            keys = sorted(keys)
    return _whole_as_integers(typed([distinct[key] for key in keys]))


def warn_of_lookalikes(labels: np.ndarray, name: Any) -> None:
    alike = defaultdict(list)
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        alike[" ".join(unicodedata.normalize("NFKC", label).casefold().split())].append(label)
    if groups := [group for group in alike.values() if len(group) > 1]:
        warn(
            f"Labels of {name!r} differ only by case or spaces, and are kept apart: "
            f"{', '.join(map(str, groups[:5]))}. To merge them, strip the column's spaces "
            "and make it lower case.",
            LabelWarning,
        )


def positions_among(column: Column, labels: np.ndarray) -> np.ndarray:
    """Return each row's position among the labels, or -1 if it is not there."""
    return places_among(labels, column.items)[column.codes]


def _rises(values: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(values))


def _reads_as_rising(texts: list[str]) -> bool:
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
    is_sorted = _rises(texts) or _rises([text.casefold() for text in texts])
    are_letters = all(len(text) == 1 for text in texts)
    return is_sorted and not are_letters and not _reads_as_rising(texts)
