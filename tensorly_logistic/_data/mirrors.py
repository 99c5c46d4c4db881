"""Notice a list of ties that names each once, where symmetric modes expect both directions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._families.codings import MISSING
from .._forms.parameters import SharedModes
from .._util.notices import warn
from .containers.container import Data

_SAMPLE = 2000  # nonzero cells
_FEWEST = 10  # of them, whose mirrors are observed
_HARDLY_EVER = 0.05  # a few ties may be listed twice by accident


def _some_nonzero(data: Data) -> np.ndarray:
    """Return some observed cells that are not zero, with a row for each mode."""
    cells = data.cells
    if data.listing is not None and data.listing.has_absent_zeros:
        found = np.array(np.unravel_index(data.listing.keys[data.listing.is_nonzero], data.shape))
    else:
        found = np.empty((len(data.shape), 0), int)
        for indices, codes, _ in cells.batches():
            found = np.hstack([found, np.array(indices)[:, cells.coding.decode(codes) != 0]])
            if found.shape[1] >= _SAMPLE:
                break
    return found[:, :: 1 + found.shape[1] // _SAMPLE]


def warn_if_unmirrored(data: Data, groups: Sequence[tuple[int, ...]]) -> None:
    """Warn if the mirrors of nonzero cells are observed as zeros, almost without exception."""
    for first, second, *_ in (g for g in groups if len(g) > 1 and not isinstance(g, SharedModes)):
        cells = _some_nonzero(data)
        cells = cells[:, cells[first] != cells[second]]
        cells[[first, second]] = cells[[second, first]]
        codes = data.cells.codes_at(list(cells)) if cells.size else np.empty(0)
        are_mirrored = data.cells.coding.decode(codes[codes != MISSING]) != 0
        if len(are_mirrored) >= _FEWEST and are_mirrored.mean() < _HARDLY_EVER:
            warn(
                f"symmetric_modes ties {data.axes.name(first)} and {data.axes.name(second)}, but "
                f"only {are_mirrored.mean():.0%} of the ties are also given in the other "
                "direction. The rest count as absent there, which halves every probability. If "
                "each tie is listed once, read the table with from_table(..., undirected=True), "
                "or add the array's transpose.",
                UserWarning,
            )
