"""Tell what each component says: a pattern, a level, or nothing."""

from __future__ import annotations

import numpy as np

from .._forms.parameters import Factors

PATTERN, LEVEL, EMPTY = "pattern", "level", "empty"
FREE_THE_LEVEL = (
    "A level says only that some slices are busier than others, but takes up a component. "
    "main_effects=True frees it."
)
_ADDITIVE = 0.95  # of a term's variance over the cells; the rest can be noise in even loadings


def _additive_shares(factors: Factors) -> np.ndarray:
    """Return the share of each term's variance over the cells that its slices' means explain."""
    squares = np.array([np.mean(factor**2, axis=0) for factor in factors]) + 1e-300
    levels = np.array([factor.mean(axis=0) ** 2 for factor in factors]) / squares
    others = np.array([np.delete(levels, m, axis=0).prod(axis=0) for m in range(len(factors))])
    rounding = 1e-9  # so that a constant term is additive
    return (np.sum((1 - levels) * others, axis=0) + rounding) / (1 - levels.prod(axis=0) + rounding)


def roles_of(factors: Factors, weights: np.ndarray, unlike: int | None = None) -> np.ndarray:
    """Return each component's role. It is a level if main effects could hold it.

    The slices of the ``unlike`` mode measure different kinds of thing, so no term treats them
    alike, and each is a pattern.
    """
    is_level = (_additive_shares(factors) >= _ADDITIVE) & (unlike is None)
    is_empty = (weights == 0) | ~np.all([factor.any(axis=0) for factor in factors], axis=0)
    return np.where(is_empty, EMPTY, np.where(is_level, LEVEL, PATTERN))


def are_wide(members: Factors) -> np.ndarray:
    """Tell for each term whether it has two members in two modes, or else relates nothing."""
    return np.sum([marks.sum(axis=0) >= 2 for marks in members], axis=0) >= 2
