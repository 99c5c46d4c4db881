"""Say what each pattern holds: its members, its direction, and the data inside and outside it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._forms.parameters import Factors, matched_columns, peak_signs

_TWO_SIDED = 0.5  # a column's sum over that of its sizes, if a quarter is on its lesser side


def sign_carriers(factors: Factors, preferred: np.ndarray | None = None) -> np.ndarray:
    """Return for each component the mode that may have a negative peak, as one of them must.

    It is the last that has plenty of both signs, or else the least one-sided. Among equals, one
    that is ``preferred``, by mode and component, goes first.
    """
    leanings = np.array([np.abs(f.sum(axis=0)) / (np.abs(f).sum(axis=0) + 1e-300) for f in factors])
    leanings = np.maximum(leanings, _TWO_SIDED).round(6)
    is_candidate = leanings == leanings.min(axis=0)
    scores = is_candidate * (1 if preferred is None else 1 + preferred)
    return len(factors) - 1 - np.argmax(scores[::-1], axis=0)


def readable(factors: Factors, weights: np.ndarray, tied: Collection[int]) -> list[np.ndarray]:
    """Return the factors with each column's peak positive, and the weights' signs absorbed.

    If the component lowers the cells of those peaks, an untied mode keeps a negative one.
    """
    signs = np.array(list(map(peak_signs, factors)))
    is_lowering = (signs.prod(axis=0) < 0) != (weights < 0)
    modes = [m for m in range(len(factors)) if m not in tied] or list(range(len(factors)))
    carriers = np.take(modes, sign_carriers([factors[m] for m in modes], signs[modes] < 0))
    signs[carriers, np.arange(len(weights))] *= np.where(is_lowering, -1, 1)
    return [factor * flips + 0.0 for factor, flips in zip(factors, signs, strict=True)]


@dataclass(frozen=True, eq=False)
class Contents:
    """These are the observed means in the cells that each component raises, lowers and leaves."""

    signs: Factors  # of the members' loadings, as `readable` gives them
    means: np.ndarray  # NaN where there is no such cell

    def following(self, signs: Factors) -> Contents | None:
        """Return the same for reordered components, or None if their members have changed."""
        if [each.shape for each in signs] != [each.shape for each in self.signs]:
            return None
        order = matched_columns(self.signs, signs)
        pairs = zip(self.signs, signs, strict=True)
        is_same = all(np.array_equal(old[:, order] != 0, new != 0) for old, new in pairs)
        return Contents(signs, self.means[:, order]) if is_same else None


def _direction(columns: Factors) -> str:
    if any(column.max() > 0 > column.min() for column in columns):
        return "raises their cells where the signs multiply to a plus, and lowers the others"
    is_raised = np.prod([np.sign(column.sum()) for column in columns]) > 0
    return f"{'raises' if is_raised else 'lowers'} their cells"


def _share(mean: float) -> str:
    return f"{mean:.0%}" if mean >= 0.1 else f"{100 * mean:.2g}%"


def _rates(means: np.ndarray, is_binary: bool) -> str:
    is_contrast = not np.isnan(means[:2]).any()
    places = ("where raised", "where lowered") if is_contrast else ("inside", "inside")
    texts = [
        f"{_share(mean) if is_binary else format(mean, '.3g')} {place}"
        for mean, place in zip(means, (*places, "outside"), strict=True)
        if not np.isnan(mean)
    ]
    return f" {'Ones' if is_binary else 'Mean'}: {', '.join(texts)}." * bool(texts)


def finding(
    columns: Factors, names: dict[int, str], means: np.ndarray | None, is_binary: bool
) -> str:
    """Describe one pattern in a sentence or two. ``names`` leaves out modes that repeat others."""
    counts = " x ".join(f"{np.count_nonzero(columns[m]):,} ({name})" for m, name in names.items())
    rates = "" if means is None else _rates(means, is_binary)
    return f"Members: {counts}. It {_direction(columns)}.{rates}"
