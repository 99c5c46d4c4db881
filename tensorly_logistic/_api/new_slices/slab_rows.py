"""New rows of a spike-and-slab factor get the kind of prior that the old ones show."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._bayes.sparse.slabs import Mixture, Sites, Slabs
from ..._forms.parameters import Factors
from ..._models.base import LowRankModel, loading_variances, record_of
from ..._models.uncertain import UncertainCP
from ..._util.backend import to_host

_ROUNDS = 3  # through the columns; the start under a normal prior is already close


def _matched(model: UncertainCP, mode: int, basis: np.ndarray) -> np.ndarray:
    scales = np.where(basis.diagonal() != 0, basis.diagonal(), 1)
    mean, variance = to_host(model.factors[mode]) / scales, loading_variances(model, mode)
    count = to_host(model.inclusion_probabilities[mode]).sum(axis=0) + 1e-12
    sizes = np.abs(mean).sum(axis=0) + 1e-100
    square, centre = np.sum(mean**2 + variance / scales**2, axis=0) / count, sizes / count
    spread = np.maximum(square - centre**2, square / (count + 1) + 1e-100)
    mirroring = np.clip(1 - mean.sum(axis=0) / sizes, 0, 2)
    return np.array([np.minimum(count / len(mean), 1), centre, spread, mirroring])


def slabs_of(model: LowRankModel, bases: Factors) -> dict[int, np.ndarray]:
    """Return for each spike-and-slab mode the priors with its loadings' moments, over ``bases``."""
    if not isinstance(model, UncertainCP):
        return {}
    modes = [mode for mode, name in enumerate(record_of(model).priors) if name == "spike_slab"]
    return {mode: _matched(model, mode, bases[mode]) for mode in modes}


def posterior_rows(
    numbers: np.ndarray, rows: np.ndarray, sites_at: Callable[[np.ndarray], Sites]
) -> np.ndarray:
    """Return the rows after each column in turn has moved to its posterior mean."""
    rows, slabs = rows.copy(), Slabs._make([*numbers, np.zeros(rows.shape[1], bool)])
    for r in list(range(rows.shape[1])) * _ROUNDS:
        rows[:, [r]] = Mixture(slabs.columns([r]), sites_at(rows).columns([r])).mean
    return rows
