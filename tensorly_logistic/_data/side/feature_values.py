"""Decide whether a feature holds numbers or categories, whatever type its values came in."""

from __future__ import annotations

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._labels.keys import label_key
from ..._util.notices import warn
from ..entities import key_text
from ..tables.words import means_missing

_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(1)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{2,}|Err:\d+")
_SYMBOLS = re.compile(r"[$€£¥%]|(?<=\d)['\s](?=\d{3})")  # and what only ever groups thousands
_CODE = re.compile(r"0\d+")  # such as a postal code, which is no quantity
# By decimal mark, a number that may have the other mark between its thousands.
_GROUPED = {
    ".": re.compile(r"[-+]?([1-9]\d{0,2}(,\d\d)*(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?"),
}


def as_date(item: Any) -> float | None:
    """Return the days from 1970 to a date, which may be ISO text, and None for anything else."""
    try:
        is_text = isinstance(item, str) and _ISO_DATE.fullmatch(item.strip())
        item = np.datetime64(item.strip(), "us") if is_text else getattr(item, "start_time", item)
    except ValueError:  # no such day
        return None
    if not isinstance(key := label_key(item), datetime.datetime):
        return None
    return (key.replace(tzinfo=None) - _EPOCH) / _DAY


def as_number(item: Any, decimal_mark: str = ".") -> float | None:
    """Return the quantity that a value stands for, with times in days, or else None."""
    key = label_key(item)
    if isinstance(key, datetime.time):
        key = datetime.datetime.combine(_EPOCH, key.replace(tzinfo=None))
    if isinstance(key, datetime.timedelta):
        return key / _DAY
    if isinstance(key, numbers.Number) and not isinstance(key, complex):
        return float(key)  # type: ignore[arg-type]
    if not isinstance(key, str):
        return as_date(key)
    text = _SYMBOLS.sub("", key).replace("\N{MINUS SIGN}", "-").strip()
    if not _GROUPED[decimal_mark].fullmatch(text) or not re.match(r"[-+.,]*\d", text):
        return as_date(key)
    return float(text.replace("," if decimal_mark == "." else ".", "").replace(",", "."))


def _each(function: Callable[[Any], Any], keys: Sequence[Any], dtype: Any) -> np.ndarray:
    found = {key: None if key is None else function(key) for key in set(keys)}
    return np.array([found[key] for key in keys], dtype)


def as_categories(keys: Sequence[Any]) -> np.ndarray:
    """Return texts, with None where a value is missing."""
    return _each(key_text, keys, object)


def _numbers(keys: Sequence[Any], what: str, name: str) -> np.ndarray:
    """Return NaN for all that is no number, under the decimal mark that reads the most."""
    by_point = _each(as_number, keys, float)
    if not any(isinstance(key, str) and "," in key for key in keys):
        return by_point
    by_comma = _each(lambda key: as_number(key, ","), keys, float)
    lead = int(np.isnan(by_comma).sum()) - int(np.isnan(by_point).sum())
    marks = {mark for key in keys if isinstance(key, str) for mark in ".," if mark in key}
    if lead == 0 and len(marks) > 1 and np.any(np.abs(by_point - by_comma) > 0):
        raise ValueError(
            f"{what} has commas in {name!r} that may mark decimals or thousands. Say which when "
            "you read the file, as with read_csv's decimal= or thousands=."
        )
    return by_comma if lead < 0 else by_point


def typed(items: np.ndarray, has_categories: bool | None, what: str, name: str) -> np.ndarray:
    """Return floats with NaN, or texts with None. Unless told which, let the values decide."""
    if items.dtype.kind in "biuf" and not has_categories:
        return items.astype(float)
    if odd := [x for x in items if isinstance(x, (list, dict, set, np.ndarray, complex))]:
        kind = type(odd[0]).__name__
        raise ValueError(f"{what} has a {kind} in {name!r}. Give each part its own column.")
    keys = [x.decode(errors="replace") if isinstance(x, bytes) else label_key(x) for x in items]
    if has_categories:
        return as_categories(keys)
    values = _numbers(keys, what, name)
    n_read = np.count_nonzero(is_read := ~np.isnan(values))
    strays = [k for k, read in zip(keys, is_read, strict=True) if not read and not means_missing(k)]
    words = [key for key in strays if not _SPREADSHEET_ERROR.fullmatch(str(key))]
    are_codes = any(isinstance(key, str) and _CODE.fullmatch(key) for key in keys)
    is_scale = bool(words) and min(Counter(keys).values()) > 1  # such as 1, 2 and "3 or more"
    if has_categories is None and (len(words) > n_read or is_scale or are_codes):
        return as_categories(keys)
    if words and not n_read:
        raise ValueError(f"{what} has text in {name!r}, where the fit had numbers.")
    if strays:
        shown = ", ".join(map(repr, list(dict.fromkeys(strays))[:3]))
        warn(f"{what} has numbers in {name!r}, so these count as missing: {shown}.", UserWarning)
    return values
