"""Read the columns of pandas, polars and pyarrow tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .checks import optional_import, package_of
from .labels import Axes, is_missing, label_array, label_keys
from .words import advice_on, may_mean_missing, means_missing, numbers_from, stand_for_numbers


def _narwhals() -> Any:
    import narwhals.stable.v2  # only on demand, as it is slow to import

    return narwhals.stable.v2


class Column(NamedTuple):
    """This holds a column's distinct items, and each row's position among them or -1."""

    items: np.ndarray
    codes: np.ndarray
    is_categorical: bool  # then the items are its categories, in their order

    def with_empty_as_item(self) -> Column:
        codes = np.where(self.codes < 0, len(self.items), self.codes)
        return self._replace(items=label_array([*self.items, None]), codes=codes)

    def kept(self, rows: np.ndarray) -> Column:
        return self._replace(codes=self.codes[rows])


def _is_blank(item: Any) -> bool:
    return not item.strip() if isinstance(item, str) else is_missing(item)


def _is_ordered(series: Any) -> bool:
    """Tell whether a column has ordered categories, which in polars only an Enum has."""
    if package_of(series.to_native()) == "polars":
        return bool(series.dtype == _narwhals().Enum)
    return bool(_narwhals().is_ordered_categorical(series))


def _has_categories(series: Any) -> bool:
    """Tell whether the categories have a useful order, unlike polars' and Arrow's plain ones."""
    if package_of(series.to_native()) == "pandas":
        return str(series.to_native().dtype) == "category"
    return _is_ordered(series)


def _distinct_instants(series: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return `_distinct` for times in a zone, of which Python would compare only the clocks."""
    unit = series.dtype.time_unit
    stamps = series.dt.timestamp("ms" if unit == "s" else unit).to_numpy()
    _, first, places = np.unique(stamps, return_index=True, return_inverse=True)
    items = label_array(series[first].to_list())
    if len(set(label_keys(items))) < len(items):
        raise ValueError(
            f"The column {series.name!r} has times less than a microsecond apart, which labels "
            "with a time zone cannot tell apart. Round them, or convert them to UTC without a zone."
        )
    return items, places


def _plain_values(series: Any) -> np.ndarray | None:
    """Return a column of numbers or times as such an array, and any other as None."""
    values = series.to_numpy()
    return values if values.ndim == 1 and values.dtype.kind in "biufMm" else None


def _distinct(series: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's distinct items, and each row's position among them. It has no nulls."""
    if getattr(series.dtype, "time_zone", None):
        return _distinct_instants(series)
    categories = series.cat.get_categories() if _has_categories(series) else None
    if categories is None and (values := _plain_values(series)) is not None:
        return np.unique(values, return_inverse=True)
    rows = series.to_list()
    try:
        items = dict.fromkeys(rows if categories is None else categories.to_list())
    except TypeError:  # they cannot be hashed
        raise ValueError(
            f"The column {series.name!r} holds lists or records. Give each part its own column."
        ) from None
    places = {item: place for place, item in enumerate(items)}
    return label_array(items), np.fromiter(map(places.__getitem__, rows), np.int64, len(rows))


def _is_lossless(before: list[Any], after: list[Any]) -> bool:
    pairs = zip(before, after, strict=True)
    return all(is_missing(b) if a is None else not is_missing(b) and a == b for a, b in pairs)


def _in_pandas_type(pandas: Any, dtype: Any, values: list[Any]) -> Any:
    """Return a Series of this type, or of its kin with gaps, or else of whichever fits."""
    plain = pandas.Series(values, dtype=object)
    dtype = dtype.subtype if isinstance(dtype, pandas.SparseDtype) else dtype
    if dtype.kind == "f":
        return plain.astype(float).astype(dtype)
    if not set(values) - {None} <= set(getattr(dtype, "categories", values)):
        return pandas.Series(values)
    for candidate in (dtype, {"b": "boolean", "i": "Int64", "u": "UInt64"}.get(dtype.kind, dtype)):
        with suppress(TypeError, ValueError):
            typed = plain.astype(candidate)
            if _is_lossless(values, typed.tolist()):
                return typed
    return pandas.Series(values)


def _in_arrow_categories(original: Any, values: list[Any]) -> Any:
    """Return the values in the categories of an Arrow column, whose order a cast would lose."""
    arrow, names = optional_import("pyarrow", "labels"), original.combine_chunks().dictionary
    places = {name: place for place, name in enumerate(names.to_pylist())} | {None: None}
    codes = arrow.array([places[value] for value in values], original.type.index_type)
    typed = arrow.DictionaryArray.from_arrays(codes, names, ordered=original.type.ordered)
    return arrow.chunked_array([typed])


def _in_type_of(series: Any, values: list[Any]) -> Any:
    narwhals, original = _narwhals(), series.to_native()
    plain = narwhals.new_series("", values, backend=series.implementation)
    with suppress(Exception):  # each library has errors of its own
        if hasattr(getattr(original, "type", None), "ordered"):
            return narwhals.from_native(_in_arrow_categories(original, values), series_only=True)
        own_type = original.dtype if package_of(original) == "polars" else original.type
        typed = narwhals.from_native(plain.to_native().cast(own_type), series_only=True)
        if series.dtype.is_float() or _is_lossless(values, typed.to_list()):
            return typed
    return plain


class Frame:
    """This wraps a table of any library."""

    def __init__(self, table: Any) -> None:
        table = table.compute() if package_of(table) == "dask" else table
        self._table, self.library, self.index = table, package_of(table), None
        if self.library == "pandas":  # its column names may repeat, which narwhals refuses
            self.names, self.n_rows, self.index = list(table.columns), len(table), table.index
            return
        if type(table).__name__ == "RecordBatch":
            table = optional_import("pyarrow", "labels").table(table)
        frame = _narwhals().from_native(table)
        self._table = frame.collect() if hasattr(frame, "collect") else frame
        self.library = str(self._table.implementation)
        self.names, self.n_rows = self._table.columns, len(self._table)

    @staticmethod
    def recognises(value: Any) -> bool:
        tabular = package_of(value) in ("pandas", "polars", "pyarrow", "dask")
        return tabular and hasattr(type(value), "columns")

    def _series(self, position: int) -> Any:
        if self.index is None:
            return self._table.get_column(self.names[position])
        native = self._table.iloc[:, position]
        native = native.sparse.to_dense() if hasattr(native, "sparse") else native
        if hasattr(getattr(native.dtype, "pyarrow_dtype", None), "ordered"):  # Arrow's categories
            native = native.array.__arrow_array__()
        return _narwhals().from_native(native, series_only=True)

    def row_name(self, row: int) -> str:
        return f"row {row if self.index is None else self.index[row : row + 1].tolist()[0]!r}"

    def column(self, position: int, rows: np.ndarray | None = None) -> Column:
        series = self._series(position) if rows is None else self._series(position)[rows]
        present = ~series.is_null().to_numpy().astype(bool)
        items, places = _distinct(series.drop_nulls())
        real = (
            items == items if items.dtype != object else ~np.fromiter(map(_is_blank, items), bool)
        )
        codes = np.full(len(present), -1)
        codes[present] = np.where(real, np.cumsum(real) - 1, -1)[places]
        return Column(items[real], codes, _has_categories(series))

    def _categories(self, position: int) -> tuple[Any, ...]:
        """Return the categories of an ordered column, without those that mean missing."""
        if not _is_ordered(self._series(position)):
            return ()
        return tuple(x for x in self.column(position).items.tolist() if not means_missing(x))

    def levels(self, position: int) -> tuple[Any, ...]:
        """Return the categories of an ordered column, unless they all stand for numbers."""
        categories = self._categories(position)
        return () if stand_for_numbers(categories) else categories

    def scale(self, position: int) -> tuple[float, ...]:
        """Return the categories of an ordered column as numbers, if they all stand for some."""
        categories = self._categories(position)
        numbers = numbers_from(categories) if stand_for_numbers(categories) else []
        return tuple(sorted({number for number in numbers if number is not None}))

    def _level_numbers(self, position: int, items: np.ndarray) -> list[float | None]:
        levels = self.levels(position)
        if doubtful := list(filter(may_mean_missing, levels)):
            raise ValueError(
                f"The category {doubtful[0]!r} of {self.names[position]!r} may be a level, or mean "
                "that there is no answer. Remove it from the categories, or else rename it."
            )
        return [levels.index(item) if item in levels else np.nan for item in items.tolist()]

    def numbers(
        self,
        position: int,
        refuse: Callable[[str], Exception],
        allowed: Callable[[float], bool] = lambda _: True,
    ) -> np.ndarray:
        """Return a column's values, with NaN where they are missing. ``refuse`` makes the error."""
        items, codes, _ = self.column(position)
        if self.levels(position):
            numbers = self._level_numbers(position, items)
        elif items.dtype.kind in "biuf":
            numbers = items.astype(float).tolist()
        else:
            numbers = [None] * len(items) if items.dtype.kind in "Mm" else numbers_from(list(items))
        wrong = np.array([*(n is None or not allowed(n) for n in numbers), False])[codes]
        if wrong.any():
            row = int(wrong.argmax())
            item = items[codes[[row]]].tolist()[0]
            raise refuse(
                f"In {self.row_name(row)}, {self.names[position]!r} is {item!r}. {advice_on(item)}"
            )
        return np.array([*numbers, np.nan], float)[codes]

    def with_columns(self, columns: Sequence[list[Any]]) -> Any:
        """Return a table like this one, in whose types these values are if they fit them."""
        if self.index is None:
            typed = (_in_type_of(self._series(k), each) for k, each in enumerate(columns))
            named = (each.alias(name) for name, each in zip(self.names, typed, strict=True))
            return self._table.with_columns(*named).to_native()
        pandas, dtypes = optional_import("pandas", "labels"), self._table.dtypes
        typed = (
            _in_pandas_type(pandas, dtype, each)
            for dtype, each in zip(dtypes, columns, strict=True)
        )
        table = pandas.DataFrame(dict(enumerate(typed)))
        return table.set_axis(self.index).set_axis(self._table.columns, axis=1)

    def holds_fractions(self, position: int) -> bool:
        """Tell whether a column's type allows more than whole numbers."""
        return not self._series(position).dtype.is_integer()

    def plain_matrix(self) -> np.ndarray | None:
        """Return all values at once, where pandas already holds them as NumPy numbers."""
        if self.index is None or not all(
            isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in self._table.dtypes
        ):
            return None
        values = self._table.to_numpy()
        return None if values.dtype == object else values


def table_from(columns: Mapping[Any, np.ndarray], library: str) -> Any:
    if library == "pandas":
        return optional_import("pandas", "labels").DataFrame(columns)
    lists = {name: v.tolist() if v.dtype == object else v for name, v in columns.items()}
    return _narwhals().from_dict(lists, backend=library).to_native()


def as_categories(table: Any, levels: Sequence[Any]) -> Any:
    """Return a table of the numbers 0, 1, ... and NaN as one of these ordered categories."""
    frame = Frame(table)
    library = optional_import(frame.library, "labels")
    columns = [
        np.nan_to_num(frame.numbers(k, ValueError), nan=-1).astype(int)
        for k in range(len(frame.names))
    ]
    if frame.library == "pandas":
        coded = [library.Categorical.from_codes(codes, levels, ordered=True) for codes in columns]
        return library.DataFrame(dict(enumerate(coded)), frame.index).set_axis(
            table.columns, axis=1
        )
    if frame.library == "polars":
        words = np.array([*levels, None], object)
        coded = [
            library.Series(words[codes].tolist(), dtype=library.Enum(levels)) for codes in columns
        ]
        return library.DataFrame(dict(zip(frame.names, coded, strict=True)))
    coded = [
        library.DictionaryArray.from_arrays(c, list(levels), c < 0, ordered=True) for c in columns
    ]
    return library.table(coded, names=frame.names)


def labelled_axes(indexes: Sequence[Any]) -> Axes:
    """Return the axes of a matrix with these two pandas indexes."""
    names = tuple(index.name for index in indexes)
    dims = names if None not in names and names[0] != names[1] else None
    return Axes(tuple(map(len, indexes)), dims, tuple(map(label_array, indexes)))


def table_axes(table: Any) -> Axes:
    return labelled_axes((table.index, table.columns))
