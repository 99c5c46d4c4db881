"""Find the mean of the data in the cells that each component raises, lowers and leaves alone."""

from __future__ import annotations

import numpy as np

from .._cells.base import Observations
from .._cells.listed import CellByCell
from .._cells.rules import NO_NUMBERS, Outputs, Rule, Sweep
from .._families.base import Cells, Family
from .._forms.forms import Factors
from .._util.backend import Ops, Tensor


class _Tally(Rule):
    """The outputs are 1 and the value, in each observed cell."""

    def apply(self, ops: Ops, cells: Cells, inputs: list[Tensor]) -> Outputs:
        return None, [cells.weighted(0 * inputs[0] + each) for each in (1, cells.values)]


def _totals(cells: Observations, family: Family, probe: Factors) -> np.ndarray:
    """Return the sums of each column's tensor over the cells, and of that times their values."""
    request = Sweep(_Tally(family), [[each[:, :1] for each in probe]], [probe, probe])
    products = cells.with_numbers(NO_NUMBERS).sweep(request).products
    return np.array([np.sum(each[0] * probe[0], axis=0) for each in products])


def _vast_totals(cells: Observations, family: Family, probe: Factors) -> np.ndarray:
    """Count from the list, since a sample of the zeros would miss a small block."""
    keys = np.ravel_multi_index(tuple(nonzero := cells.listed().nonzero()), cells.shape)
    listed = CellByCell(cells.shape, keys, cells.codes_at(nonzero), cells.coding)
    counts = np.prod([each.sum(axis=0) for each in probe], axis=0) * cells.n_observed / cells.size
    return np.array([counts, _totals(listed, family, probe)[1]])


def block_means(cells: Observations, family: Family, signs: Factors) -> np.ndarray:
    """Return three rows of means, given each slice's sign in each component. No cell gives NaN."""
    probe = [np.hstack([np.abs(each), each]) for each in signs]
    is_vast = cells.is_sample and not cells.listed().listing.zeros_along
    inside, signed = np.split((_vast_totals if is_vast else _totals)(cells, family, probe), 2, 1)
    parts = np.array([(inside + signed) / 2, (inside - signed) / 2, cells.tally[:, None] - inside])
    counts, sums = parts.swapaxes(0, 1)
    return np.divide(sums, counts, np.full(sums.shape, np.nan), where=counts >= 0.5)
