"""Tell users which slices have no observed cell, and what is predicted there."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._util.labels import Axes, label_text
from .._util.notices import warn
from ..exceptions import EmptySliceWarning

_MOST_NAMED = 5
_BAYESIAN = (
    " A Bayesian fit also averages over what such a slice might be, and can use its features."
)
IN_NO_PART = "Each is in no part, and its background gives it an average share of ones."


def prediction_for_empty(is_pooled: bool) -> str:
    return (
        "Each is predicted as an average slice, as far as any constraints allow."
        if is_pooled
        else "Their loadings say nothing. With the default l2_reg and solver, each is predicted as "
        "an average slice."
    ) + _BAYESIAN


def _named(axes: Axes, mode: int, slices: np.ndarray) -> str:
    names = ", ".join(map(label_text, axes.ticks(mode)[slices[:_MOST_NAMED]]))
    more = f" and {len(slices) - _MOST_NAMED} more" * (len(slices) > _MOST_NAMED)
    return f"{names}{more} of {axes.name(mode)}"


def warn_of_empty(axes: Axes, is_empty: Mapping[int, np.ndarray], outcome: str) -> None:
    """Warn once of all slices that are marked as empty, by mode."""
    found = [_named(axes, m, np.flatnonzero(marks)) for m, marks in is_empty.items() if marks.any()]
    if found:
        message = f"These slices have no observed cell: {'; '.join(found)}. {outcome}"
        warn(message, EmptySliceWarning)
