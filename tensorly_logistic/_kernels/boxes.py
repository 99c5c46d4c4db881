"""Cut a tensor into boxes, which are ranges of each mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

Box = tuple[slice, ...]
Indices = Sequence[np.ndarray]  # one array for each mode; they broadcast together

_LONGEST_SIDE = 1024  # enough for efficient matrix products


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(rows.stop - rows.start for rows in box)


def box_indices(box: Box) -> Indices:
    return np.ix_(*(np.arange(rows.start, rows.stop) for rows in box))


def grid(edges: Sequence[Sequence[int]]) -> list[Box]:
    return list(product(*([slice(a, b) for a, b in pairwise(cuts)] for cuts in edges)))


def cut_into_boxes(shape: Sequence[int], n_cells: int, whole: int | None = None) -> list[Box]:
    """Return boxes of about ``n_cells`` cells at most, which never cut mode ``whole``.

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
    if math.prod(counts) % 2:  # an odd box out would leave a thread idle
        spare = next((m for m, count in enumerate(counts) if 1 < count < shape[m]), None)
        counts = [count + (m == spare) for m, count in enumerate(counts)]
    return grid([[s * k // n for k in range(n + 1)] for s, n in zip(shape, counts, strict=True)])
