"""Turn features of any type and scale into numbers, alike for old entities and for new ones."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

_MOST_CATEGORIES = 100  # the commonest ones; more let rare ones count, but widen the basis
_TAIL = 3.0  # standard deviations beyond which a value grows only as its logarithm


def _softened(scores: np.ndarray) -> np.ndarray:
    sizes = np.abs(scores)
    return np.sign(scores) * (np.minimum(sizes, _TAIL) + np.log1p(np.maximum(sizes - _TAIL, 0)))


def _gaps(column: np.ndarray) -> np.ndarray:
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
        known = column[~_gaps(column)]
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
        known = column[~_gaps(column)]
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
        gaps = _gaps(column)[:, None]
        numbers = np.where(gaps, 0, (self._numbers(column) - self.means) / self.spread)
        return np.hstack([numbers, gaps]) if self.marks_gaps else numbers
