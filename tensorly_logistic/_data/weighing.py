"""Cells under a family, with weights whose typical value is 1.

The search judges gains in nats, which presumes that a cell counts about once. So a fit divides
its loss by a *unit*, and any given penalty with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._families.bernoulli import BERNOULLI
from .._families.likelihood import Likelihood
from .._families.poisson import Binary, are_counts
from .._models.fit_record import FitRecord
from .cells.base import Observations
from .containers.container import Data
from .reading import check_learnable, check_observed
from .validity import likelihood_for, tabulated


class Weighed(NamedTuple):
    """Coded cells, whose summed loss times ``unit`` is the loss under the user's weights."""

    data: Data
    likelihood: Likelihood
    unit: float
    has_weights: bool  # whether they differ between cells


def _typical_weight(cells: Observations, weights: np.ndarray) -> tuple[float, bool]:
    """Return the mean of the observed cells' positive weights, and whether all equal it."""
    if weights.min() == weights.max() and 0 < weights.max() < np.inf:
        return float(weights.max()), True
    total = count = 0.0
    for indices, _, _ in cells.batches():
        found = np.broadcast_to(weights, cells.shape)[tuple(indices)]
        found = found[np.isfinite(found) & (found > 0)]
        total, count = total + found.sum(), count + len(found)
    return (float(total / count) if count else 1.0), False


def _spread_of_shares(cells: Observations, likelihood: Likelihood, mode: int) -> float:
    """Return the deviance of equal shares for each degree of freedom.

    Shares do not say how many counts they stand for, so their own spread is their unit.
    """
    freedom = cells.n_observed * (1 - 1 / cells.shape[mode])
    spread = 2 * likelihood.constant_terms(cells.tally, 0.0)[0] / max(freedom, 1)
    return float(spread) if spread > 1e-9 * cells.mean else 1.0


def coded(
    data: Data, record: FitRecord, weights: np.ndarray | None = None, is_new_fit: bool = False
) -> tuple[Data, Likelihood]:
    """Return the cells and their likelihood. A new fit starts the family's parameters from them."""
    check_observed(data.cells)
    family = record.family
    if isinstance(family, Binary) and weights is None:
        return data, BERNOULLI[family.link]
    data, coding = tabulated(data, family, record.sizes, weights)
    if is_new_fit:
        check_learnable(data.cells)
        family = family.prepared_for(coding.kinds, coding.all_counts)
    return data, likelihood_for(family, coding)


def weighed(data: Data, record: FitRecord, is_new_fit: bool = False) -> Weighed:
    """Return the cells under the record's family, sizes and weights."""
    unit, weights, mode = 1.0, record.weights, record.family.share_mode
    if weights is not None:
        unit, are_equal = _typical_weight(data.cells, weights)
        weights = None if are_equal else np.where(weights > 0, weights / unit, weights)
    found, likelihood = coded(data, record, weights, is_new_fit)
    if mode is not None and not are_counts(likelihood.coding.kinds.values).all():  # type: ignore[attr-defined]
        spread = _spread_of_shares(found.cells, likelihood, mode)
        relative = np.ones([1] * len(data.shape)) if weights is None else weights
        unit, (found, likelihood) = unit * spread, coded(data, record, relative / spread)
    return Weighed(found, likelihood, unit, weights is not None)
