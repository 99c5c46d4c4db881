"""Put cells under a family."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._cells.base import Observations
from .._cells.dense import WholeFibres
from .._cells.rules import Stored
from .._families.base import Cells, Family, ones
from .._families.numeric import are_counts
from .._io.container import Data
from .._io.covariates import Covariates
from .._io.read import check_observed, check_values, with_valid_numbers
from .._models.fit_record import FitRecord
from .._util.backend import NUMPY, ops_of
from .._util.checks import available_memory


def _weights_vary_along(fibres: Stored) -> bool:
    weights = fibres.numbers.weights * (fibres.codes != 0)
    return bool(np.any(weights * (weights != weights.max(axis=1, keepdims=True))))


def _in_whole_fibres(data: Data, cells: Observations, mode: int) -> Observations:
    if cells.is_sample or (data.listing and 8 * cells.size > available_memory()):
        raise ValueError(
            f"The multinomial family needs every cell in memory, but this sparse tensor has "
            f"{cells.size:,}. Fit a part of it."
        )
    ops = ops_of(codes := cells.whole())
    widest = "float64" if ops is NUMPY else data.placement.dtype
    cells = WholeFibres(codes, cells.coding, ops, widest, mode).with_numbers(cells.numbers)
    if cells.numbers.weights is not None and any(cells.map_pieces(_weights_vary_along)):
        raise ValueError(
            "In a multinomial fit, cell_weights must be the same along the mode of the "
            "shares. Give each fibre one weight."
        )
    return cells


def with_covariates(
    cells: Observations, covariates: Covariates | None, family: Family
) -> Observations:
    """Return the cells with the covariates' shifts added to their offsets."""
    if covariates is None:
        return cells
    own = np.zeros([1] * len(cells.shape)) if (own := cells.numbers.offsets) is None else own
    offsets = covariates.times(1 / family.unit).added_to(own)
    return cells.with_numbers(cells.numbers._replace(offsets=offsets))


def under_family(data: Data, record: FitRecord, weights: np.ndarray | None = None) -> Data:
    """Return the checked cells with the record's sizes and covariates, and these weights."""
    check_observed(data.cells)
    cells = with_valid_numbers(data.cells, record.family, record.sizes, weights)
    check_values(cells, record.family, data.axes)
    cells = with_covariates(cells, record.covariates, record.family)
    if (mode := record.family.share_mode) is not None:
        cells = _in_whole_fibres(data, cells, mode % len(data.shape))
    return replace(data, cells=cells)


def _spread_of_shares(cells: Observations, family: Family) -> float:
    """Return the deviance of equal shares for each degree of freedom, or 1 for other data.

    Shares do not say how many counts they stand for, so their own spread is their unit.
    """
    if family.share_mode is None or not cells.total(lambda each: ~are_counts(each.values)):
        return 1.0

    def excess(each: Cells) -> np.ndarray:
        return family.excess_and_slope(NUMPY, each, 0 * each.values)[0]

    freedom = cells.total(ones) * (1 - 1 / cells.shape[family.share_mode])
    spread = 2 * cells.total(excess) / freedom if freedom else 0.0
    return float(spread) if spread > 1e-9 * cells.mean else 1.0


def weighed(data: Data, record: FitRecord, listed: Any = None) -> tuple[Data, float]:
    """Return the cells under the record's family, sizes and weights, and their loss's unit.

    ``listed`` are valid weights of some cells, which the record does not keep.
    """
    if listed is not None and record.family.share_mode is not None:
        record, listed = replace(record, weights=np.asarray(listed)), None
    cells = under_family(data, record, record.weights).cells
    if listed is not None:  # most cells have the weight 1, which is therefore the unit
        return replace(data, cells=cells.with_numbers(cells.numbers._replace(weights=listed))), 1.0
    mean, weights = 1.0, cells.numbers.weights
    if weights is not None:
        least, most = np.min(found := np.asarray(cells.extremes.weights)), found.max()
        mean = most if least == most else cells.total(ones) / cells.n_observed
        weights = None if least == most else weights / mean
    if (spread := _spread_of_shares(cells, record.family)) != 1:
        weights = (np.ones([1] * len(data.shape)) if weights is None else weights) / spread
    if weights is not cells.numbers.weights:
        cells = cells.with_numbers(cells.numbers._replace(weights=weights))
    return replace(data, cells=cells), float(mean * spread)
