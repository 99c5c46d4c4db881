"""Cutting a tensor into boxes, which are ranges of each mode, and viewing one as a matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, pairwise, product

import numpy as np

from .._core.forms.base import Layout

Box = tuple[slice, ...]
Indices = Sequence[np.ndarray]  # one array for each mode; they broadcast together

_LONGEST_SIDE = 1024  # enough for efficient matrix products
_MOST_SEARCHED = 10  # modes; beyond, only the layouts that keep their order are tried


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(rows.stop - rows.start for rows in box)


def box_indices(box: Box) -> Indices:
    return np.ix_(*(np.arange(rows.start, rows.stop) for rows in box))


def grid(edges: Sequence[Sequence[int]]) -> list[Box]:
    return list(product(*([slice(a, b) for a, b in pairwise(cuts)] for cuts in edges)))


def cut_into_boxes(shape: Sequence[int], n_cells: int, whole: int | None = None) -> list[Box]:
    """Boxes of about ``n_cells`` cells at most, which never cut mode ``whole``.

    Otherwise the longest mode stays long, since a box's cost per cell falls with the
    shorter side of its matrix. Leading modes are cut first, to keep boxes contiguous.
    """
    kept = max(range(len(shape)), key=lambda m: (shape[m], m)) if whole is None else whole
    sides = list(shape)
    if whole is None:
        sides[kept] = min(
            shape[kept], max(_LONGEST_SIDE, n_cells * shape[kept] // math.prod(shape))
        )
    for mode in range(len(shape)):
        if mode != kept:
            sides[mode] = max(1, min(sides[mode], n_cells * sides[mode] // math.prod(sides)))
    counts = [-(-size // side) for size, side in zip(shape, sides, strict=True)]
    return grid([[s * k // n for k in range(n + 1)] for s, n in zip(shape, counts, strict=True)])


@lru_cache(maxsize=256)
def squarest_layout(shape: tuple[int, ...]) -> Layout:
    """The tall matrix view with the shortest Khatri-Rao products; ties avoid a transpose."""
    modes = range(len(shape))
    layouts = [
        Layout(rows, tuple(mode for mode in modes if mode not in rows))
        for count in range(1, len(shape))
        for rows in (
            combinations(modes, count) if len(shape) <= _MOST_SEARCHED else [tuple(modes[:count])]
        )
    ]

    def cost(layout: Layout) -> tuple[int, bool]:
        height, width = (math.prod(shape[mode] for mode in side) for side in layout[:2])
        return height + width + (width > 2 * height) * width, layout.rows + layout.columns != (
            *modes,
        )

    return min(layouts, key=cost)
