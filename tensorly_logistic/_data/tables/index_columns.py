"""Notice a table's row numbers among its columns of values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._util.notices import warn
from ...exceptions import LabelWarning

# What pandas, polars, Arrow and R call a saved index when they read it back.
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1|_duplicated_\d+")
_LIKELY_INDEX = re.compile(r"index|level_\d+|row_?(nr|names?|id)?|id|x", re.IGNORECASE)
_FEWEST_ROWS = 3  # fewer values are all different by chance


def check_no_index_column(names: Sequence[Any], values: np.ndarray) -> None:
    """Refuse a saved index, and warn of a column that has an id's name and values."""
    for position, name in enumerate(names):
        if not isinstance(name, str) or len(values) < _FEWEST_ROWS:
            continue
        if not ((is_saved := _SAVED_INDEX.fullmatch(name)) or _LIKELY_INDEX.fullmatch(name)):
            continue
        column = np.asarray(values[:, position], float)
        if np.any(np.round(column) != column) or len(np.unique(column)) < len(column):
            continue
        message = (
            f"The column {name!r} seems to number the rows, but a table is read as a matrix of "
            "values. Drop it or make it the index, as with read_csv's index_col=0. If it holds "
            "data, rename it."
        )
        if is_saved:
            raise ValueError(message)
        warn(message, LabelWarning)
