"""New slices with few cells borrow from the model's own, as those did in the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._models.base import LowRankModel, parts_of, record_of
from ..._models.pool import Pool
from ..._pooling.average import average_row
from ..._pooling.shrinking import group_counts
from ..._pooling.slices import Slices
from .growth import Growth
from .unknowns import Unknowns, growing_group


def pool_of_peers(model: LowRankModel, growth: Growth, unknowns: Sequence[Unknowns]) -> Pool | None:
    """Return the pool of the model's slices in terms of the unknowns, if its fit pooled them."""
    record, (point, weights), mode = record_of(model), parts_of(model), growth.modes[0]
    if tuple(map(len, record.slice_counts)) != point.shape:
        return None
    if not (counts := group_counts(record.slice_counts, growth.modes)).any():
        return None
    point = replace(point, offset=point.offset + record.level)
    slices = Slices(point.with_rows_for(mode), growing_group(growth, point, record), weights)
    average = average_row(slices, Pool.shares_among(counts), record.family)
    extended = slices.placed(np.vstack([slices.rows, average])).without_rows_for(mode)
    rows = np.hstack([each.by_slice(each.of(extended)) for each in unknowns])
    ridge = np.hstack([u.by_slice(np.broadcast_to(u.ridge, u.shape))[0] for u in unknowns])
    return replace(Pool.of(rows[:-1], counts, ridge, record.dispersion), centre=rows[-1])
