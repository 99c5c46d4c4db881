"""Read ``features`` of any type, and turn them into numbers alike for old and new entities."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._forms.point import unit_columns
from .._util.backend import backend_of, to_host
from .._util.checks import package_of, warn
from .._util.frames import Frame
from .._util.labels import label_array, label_key, places_among
from .._util.words import (
    SPREADSHEET_ERROR,
    advice_on,
    is_formatted_number,
    means_missing,
    numbers_from,
    plain_spelling,
)
from .align import Entities, as_frame, key_text
from .long_tables import warn_of_lookalikes

_MOST_CATEGORIES = 100  # the commonest ones; more let rare ones count, but widen the basis
_TAIL = 3.0  # standard deviations beyond which a value grows only as its logarithm

_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(1)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")
_CODE = re.compile(r"0\d+")  # such as a postal code, which is no quantity
_MOST_DENSE = 1 << 24  # entries of a sparse matrix that are taken as they are
_REDUCED = 64  # directions that are kept of a larger one

Columns = dict[str, tuple[np.ndarray, bool | None]]  # the values, and True if marked as categories
_SPARE_DIRECTIONS = 8  # in a block, which sharpen the last wanted ones
_KRYLOV_STEPS = 5  # more sharpen the last directions, at the square of their number in time
Operator = Callable[[np.ndarray], np.ndarray]
Eigenpairs = tuple[np.ndarray, np.ndarray]
SOURCES = ("features", "similarity", "positions")


def _softened(scores: np.ndarray) -> np.ndarray:
    sizes = np.abs(scores)
    return np.sign(scores) * (np.minimum(sizes, _TAIL) + np.log1p(np.maximum(sizes - _TAIL, 0)))


def are_gaps(column: np.ndarray) -> np.ndarray:
    return column == None if column.dtype == object else np.isnan(column)  # noqa: E711


@dataclass(frozen=True)
class Feature:
    """This encodes a column of floats with NaN, or of texts with None, to a variance of about 1.

    A missing value counts as average. If the fit saw any, a further column marks them.
    """

    name: str
    categories: tuple[str, ...] | None = None
    middle: float = 0.0
    width: float = 1.0
    means: tuple[float, ...] = ()
    spread: float = 1.0
    marks_gaps: bool = False

    @classmethod
    def of(cls, name: str, column: np.ndarray) -> Feature:
        known = column[~are_gaps(column)]
        if column.dtype == object:
            counts = Counter(sorted(known)).most_common(_MOST_CATEGORIES)
            plain = cls(name, tuple(text for text, count in counts if count > 1))
        elif len(known):
            low, middle, high = np.quantile(known, [0.16, 0.5, 0.84]).tolist()
            plain = cls(name, None, middle, (high - low) / 2 or float(known.std()) or 1.0)
        else:
            plain = cls(name, None)
        numbers = plain._numbers(known if len(known) else np.zeros(1, column.dtype))
        spread = float(np.sqrt(numbers.var(axis=0).sum())) or 1.0
        learned = tuple(numbers.mean(axis=0).tolist()), spread, 0 < len(known) < len(column)
        return cls(name, plain.categories, plain.middle, plain.width, *learned)

    def why_unused(self, column: np.ndarray) -> str | None:
        """Say why most of the fit's column has no effect, and what to do, if that is so."""
        known = column[~are_gaps(column)]
        if len(set(known.tolist())) < 2 and not self.marks_gaps:
            return "the entities do not differ there. Leave that out, or check its values."
        if self.categories is None or 2 * self._numbers(known).sum() >= len(known):
            return None
        return (
            "that is text in which most values are too rare to be categories. If it stands for "
            "numbers or dates, convert it, and else leave it out."
        )

    def _numbers(self, column: np.ndarray) -> np.ndarray:
        if self.categories is None:
            return _softened((column[:, None] - self.middle) / self.width)
        places = {text: place for place, text in enumerate(self.categories)}
        found = np.array([places.get(text, -1) for text in column], int)
        return 1.0 * (found[:, None] == np.arange(len(places)))

    def encoded(self, column: np.ndarray) -> np.ndarray:
        gaps = are_gaps(column)[:, None]
        numbers = np.where(gaps, 0, (self._numbers(column) - self.means) / self.spread)
        return np.hstack([numbers, gaps]) if self.marks_gaps else numbers


def as_date(item: Any) -> float | None:
    """Return the days from 1970 to a date, which may be ISO text, and None for anything else."""
    try:
        is_text = isinstance(item, str) and _ISO_DATE.fullmatch(item.strip())
        item = np.datetime64(item.strip(), "us") if is_text else getattr(item, "start_time", item)
    except ValueError:  # no such day
        return None
    key = label_key(item)
    if not isinstance(key, datetime.datetime):
        return None
    return (key.replace(tzinfo=None) - _EPOCH) / _DAY


def _time_in_days(item: Any) -> float | None:
    key = label_key(item)
    if isinstance(key, datetime.time):
        key = datetime.datetime.combine(_EPOCH, key.replace(tzinfo=None))
    return key / _DAY if isinstance(key, datetime.timedelta) else as_date(key)


def quantities(items: Sequence[Any]) -> list[float | None]:
    """Return `numbers_from` the items, with dates and times in days."""
    pairs = zip(map(_time_in_days, items), numbers_from(items), strict=True)
    return [number if days is None else days for days, number in pairs]


def _each(function: Callable[[Any], Any], keys: Sequence[Any], dtype: Any) -> np.ndarray:
    found = {key: None if key is None else function(key) for key in set(keys)}
    return np.array([found[key] for key in keys], dtype)


def as_categories(keys: Sequence[Any]) -> np.ndarray:
    """Return texts, with None where a value is missing."""
    return _each(key_text, keys, object)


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
    distinct = list(dict.fromkeys(keys))
    found = dict(zip(distinct, quantities(distinct), strict=True))
    words = [key for key in keys if found[key] is None or (isinstance(key, str) and key.isalpha())]
    words = [key for key in words if not means_missing(key) and not is_formatted_number(key)]
    n_numbers = sum(not means_missing(key) for key in keys) - len(words)
    are_codes = any(isinstance(key, str) and _CODE.fullmatch(key) for key in keys)
    is_scale = bool(words) and min(Counter(keys).values()) > 1  # such as 1, 2 and "3 or more"
    if has_categories is None and (len(words) > n_numbers or is_scale or are_codes):
        return as_categories(keys)
    if words and not n_numbers:
        raise ValueError(f"{what} has text in {name!r}, where the fit had numbers.")
    for key in (key for key in distinct if found[key] is None):
        raise ValueError(f"{what} has {key!r} in {name!r}. {advice_on(key)}")
    if errors := [repr(key) for key in distinct if SPREADSHEET_ERROR.fullmatch(str(key))]:
        shown = ", ".join(errors[:3])
        warn(f"{what} has numbers in {name!r}, so these count as missing: {shown}.", UserWarning)
    return np.array([found[key] for key in keys], float)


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


def largest_eigenpairs(times: Operator, size: int, count: int) -> Eigenpairs:
    """Return the top eigenvalues and vectors of a symmetric operator, the same in every call.

    This is the block Krylov method of Musco and Musco (2015), which unlike ARPACK cannot fail.
    """
    start = np.random.default_rng(0).standard_normal((size, count + _SPARE_DIRECTIONS))
    blocks = [np.linalg.qr(start)[0]]
    for _ in range(_KRYLOV_STEPS):
        blocks.append(np.linalg.qr(times(blocks[-1]))[0])
    basis = np.linalg.qr(np.hstack(blocks))[0]
    values, turn = np.linalg.eigh(basis.T @ times(basis))
    return values[-count:], basis @ turn[:, -count:]


@dataclass(frozen=True, eq=False)
class Reading:
    """This says how a mode's side information was read, so that new entities' is read alike."""

    sources: tuple[str, ...]
    size: int
    labels: np.ndarray | None = None  # of the fit's entities, to which similarities refer
    features: tuple[Feature, ...] = ()
    are_named: bool = False  # whether the features came as a table
    reduction: np.ndarray | None = None  # from the columns of a wide sparse matrix to features
    origin: float = 0.0  # of the positions
    are_dates: bool = False
    positions_are_labels: bool = False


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


def _in_commonest_spelling(items: np.ndarray) -> np.ndarray:
    """Merge texts that differ by accident, and turn the words for a missing value into None."""
    spellings: dict[str, str | None] = {}
    for text, _ in Counter(x for x in items if isinstance(x, str)).most_common():
        spellings.setdefault(plain_spelling(text), None if means_missing(text) else text.strip())
    return label_array([spellings[plain_spelling(x)] if isinstance(x, str) else x for x in items])


def described_by(table: Any, entities: Entities) -> dict[str, np.ndarray]:
    """Return each column by entity: floats with NaN if it has an order, or else texts with None."""
    frame, found = as_frame(table), {}
    assert frame is not None
    scales = {str(name): frame.levels(k) for k, name in enumerate(frame.names)}
    for name, (items, has_categories) in _columns(table, entities, None).items():
        if scales[name]:
            places = places_among(label_array(scales[name]), items)
            found[name] = np.where(places < 0, np.nan, places)
            continue
        if items.dtype == object:
            items = _in_commonest_spelling(items)
        found[name] = _values(items, has_categories, name, entities.what)
    return found


def _warn_of_unused(features: Sequence[Feature], columns: Sequence[np.ndarray], what: str) -> None:
    by_reason: dict[str, list[str]] = {}
    for feature, column in zip(features, columns, strict=True):
        if reason := feature.why_unused(column):
            by_reason.setdefault(reason, []).append(repr(feature.name))
    for reason, names in by_reason.items():
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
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
