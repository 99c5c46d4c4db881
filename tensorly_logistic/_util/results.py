"""Results come as records and small tables, which need no pandas."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .checks import optional_import
from .labels import label_text

# These classes keep notebooks from typesetting dollar signs in labels as mathematics.
PLAIN_TEXT = "tex2jax_ignore mathjax_ignore"


class Record(dict[str, Any]):
    """The items of this dictionary are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"No {name!r} here. Available: {', '.join(self)}.") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list(self)


def _text(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, (float, np.floating)):
        return f"{value:.1f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return label_text(value)


def _column(values: list[Any]) -> np.ndarray:
    if all(isinstance(value, (int, float, np.number, np.bool_)) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))


class Table(Record):
    """This holds columns of equal length, by name. ``pandas.DataFrame(table)`` converts it."""

    @classmethod
    def from_rows(cls, rows: Sequence[Mapping[str, Any]]) -> Table:
        return cls(
            {name: _column([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        )

    def to_dataframe(self) -> Any:
        """Return the table as a pandas DataFrame."""
        return optional_import("pandas", "labels").DataFrame(dict(self))

    def _cells(self) -> list[list[str]]:
        return [[str(name), *map(_text, values)] for name, values in self.items()]

    def __repr__(self) -> str:
        columns = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in self._cells()]
        return "\n".join("  ".join(row) for row in zip(*columns, strict=True))

    def _repr_html_(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(zip(*self._cells(), strict=True))
            for tag in ["td" if number else "th"]
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f'<table class="dataframe {PLAIN_TEXT}">{body}</table>'

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


class ShownAsTable(ABC):
    """Such a result prints as a table, in a terminal and in a notebook."""

    @abstractmethod
    def _table(self) -> Table: ...

    def to_dataframe(self) -> Any:
        """Return what is printed as a pandas DataFrame."""
        return self._table().to_dataframe()

    def __repr__(self) -> str:
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self._table()._repr_html_()
