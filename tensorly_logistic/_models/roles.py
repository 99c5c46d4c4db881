"""Tell what each component says: a pattern, a level, or nothing."""

from __future__ import annotations

import numpy as np

from .._forms.parameters import Factors

PATTERN, LEVEL, EMPTY = "pattern", "level", "empty"
FREE_THE_LEVEL = (
    "A level says only that some slices are busier than others, but takes up a component. "
    "main_effects=True frees it."
)
_MOSTLY_ADDITIVE = 0.9  # of a term's variance over the cells, which main effects could hold


def _additive_shares(factors: Factors) -> np.ndarray:
    """Return the share of each term's variance over the cells that its slices' means explain."""
    squares = np.array([np.mean(factor**2, axis=0) for factor in factors]) + 1e-300
    levels = np.array([factor.mean(axis=0) ** 2 for factor in factors]) / squares
    others = np.array([np.delete(levels, m, axis=0).prod(axis=0) for m in range(len(factors))])
    return np.sum((1 - levels) * others, axis=0) / np.maximum(1 - levels.prod(axis=0), 1e-12)


def roles_of(
    factors: Factors, weights: np.ndarray, beside_effects: bool = True, unlike: int | None = None
) -> np.ndarray:
    """Return each component's role.

    A mode *divides* its slices if some load zero, or with another sign than others. A term that
    two modes divide is a pattern. With fewer, it ranks one mode's slices alike everywhere, and is
    a level. But a term that was fitted ``beside_effects`` in every mode says more than they do, so
    there one dividing mode is enough, unless the others hardly vary. The slices of the ``unlike``
    mode measure different kinds of thing, so no term treats them alike, and each is a pattern.
    """
    n_dividing = np.sum([~((f > 0).all(axis=0) | (f < 0).all(axis=0)) for f in factors], axis=0)
    n_dividing += 2 * (unlike is not None)
    interacts = beside_effects & (_additive_shares(factors) < _MOSTLY_ADDITIVE)
    is_empty = (weights == 0) | ~np.all([factor.any(axis=0) for factor in factors], axis=0)
    return np.where(
        is_empty, EMPTY, np.where(n_dividing + interacts * n_dividing > 1, PATTERN, LEVEL)
    )


def are_wide(members: Factors) -> np.ndarray:
    """Tell for each term whether it has two members in two modes, or else relates nothing."""
    return np.sum([marks.sum(axis=0) >= 2 for marks in members], axis=0) >= 2
