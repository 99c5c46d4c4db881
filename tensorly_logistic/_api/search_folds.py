"""Split covariates and side information with the rows, in scikit-learn's searches.

scikit-learn splits arrays that are given to ``fit``, but neither dicts nor a constructor's
arguments, and it tells an estimator nothing of the fold. So the fold's rows are read from the
function that is calling. Should that change, the options stay whole, and fail their usual checks.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._io.read import open_tensor
from .._util.checks import package_of
from .._util.frames import Frame
from .._util.labels import Axes

_BY_MODE = ("features", "similarity", "positions")


class Fold(NamedTuple):
    """These are some rows of a whole tensor, and those to which the model is fitted."""

    rows: np.ndarray
    train: np.ndarray
    n_rows: int
    axes: Axes  # of the part

    @classmethod
    def of(cls, tensor: Any, is_fit: bool) -> Fold | None:
        """Return the fold that this tensor is, if scikit-learn is cross-validating."""
        frame = inspect.currentframe()
        while frame and frame.f_code.co_name not in ("_fit_and_score", "_fit_and_predict"):
            frame = frame.f_back
        names = frame.f_locals if frame else {}
        if not {"X", "train", "test"} <= set(names):
            return None
        axes, n_rows = open_tensor(tensor).axes, np.shape(names["X"])[0]
        train, test = (np.arange(n_rows)[names[key]] for key in ("train", "test"))
        rows = train if is_fit or tensor is names.get("X_train") else test
        return cls(rows, train, n_rows, axes) if len(rows) == axes.shape[0] else None

    def _goes_by_position(self, value: Any) -> bool:
        has_labels = Frame.recognises(value) or package_of(value) in ("pandas", "xarray")
        is_whole = np.shape(value)[:1] == (self.n_rows,)
        return is_whole and (not has_labels or self.axes.labels_of(0) is None)

    def _taken(self, value: Any, rows: np.ndarray, axis: int = 0) -> Any:
        from sklearn.utils import _safe_indexing

        value = np.asarray(value, object) if axis and isinstance(value, list) else value
        return _safe_indexing(value, rows, axis=axis)

    def _by_cell(self, value: Any) -> Any:
        has_all_modes = np.ndim(value) == len(self.axes.shape) or package_of(value) == "pandas"
        is_split = has_all_modes and self._goes_by_position(value)
        return self._taken(value, self.rows) if is_split else value

    def _of_entities(self, name: str, value: Any) -> Any:
        if not self._goes_by_position(value):
            return value
        value = self._taken(value, self.rows)
        return self._taken(value, self.train, axis=1) if name == "similarity" else value

    def split(self, name: str, value: Any, for_new_rows: bool) -> Any:
        """Return an option for these rows. New rows take side information of their mode alone."""
        if name == "covariates" and isinstance(value, Mapping):
            return {key: self._by_cell(each) for key, each in value.items()}
        if name not in _BY_MODE:
            return self._by_cell(value)
        if not isinstance(value, Mapping):  # the modes whose labels are their positions
            return None if for_new_rows else value
        first = {k: self._of_entities(name, v) for k, v in value.items() if self.axes.mode(k) == 0}
        return first if for_new_rows else {**value, **first}
