"""Apply the formulas of several families to cells of many slices, with one call for each kind.

A family's formulas also take an array in the place of a parameter, with an entry for each cell.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._util.backend import NUMPY, Ops, Tensor
from .base import Cells, Family
from .ordinal import Ordinal

Formula = Callable[[Family, Cells, Tensor], Sequence[Tensor]]

#: Each kind's position is its code in the compiled kernel.
KINDS = ("binary", "binomial", "poisson", "negative_binomial", "gaussian", "gamma", "ordinal")
ROW_SIZE = 4  # of the kernel's parameters for a slice: its kind, its shift and two of its own


@dataclass(frozen=True, eq=False)
class _Ratings(Ordinal):
    """These cells' levels and cut points are those of their slices."""

    tables: Any = None
    slices: Tensor = None

    def _by_cell(self, ops: Ops, cells: Cells, predictor: Tensor) -> list[Tensor]:
        edges, terms = (each.astype(ops.dtype(predictor)) for each in self.tables)
        places = self.slices * terms.shape[-1]
        for edge in edges.T:
            places = places + ops.cast(cells.values > ops.look_up(edge, self.slices), "int32")
        return [ops.look_up(row.ravel(), places) for row in terms]


class SliceTables:
    def __init__(self, members: Sequence[Family], shifts: np.ndarray) -> None:
        self._members, self._shifts = members, shifts
        self._kinds = np.array([KINDS.index(member.name) for member in members], np.int8)
        self._examples = dict(zip(self._kinds.tolist(), members, strict=True))
        self._ratings = self._rating_tables()
        self._parameters = {
            name: np.array([getattr(member, name, 1.0) for member in members])
            for name in ("dispersion", "unit")
        }

    def _rating_tables(self) -> tuple[np.ndarray, np.ndarray]:
        ratings = {j: each for j, each in enumerate(self._members) if isinstance(each, Ordinal)}
        width = max((len(each.levels) for each in ratings.values()), default=1)
        edges = np.full((len(self._members), width - 1), np.inf)
        terms = np.zeros((3, len(self._members), width))
        for j, each in ratings.items():
            edges[j, : len(each.levels) - 1] = each.edges()
            terms[:, j, : len(each.levels)] = each.by_level()
        return edges, terms

    def _family(self, ops: Ops, kind: int, slices: Tensor, dtype: str) -> Family:
        """Return one kind of family, with the parameters of these cells' slices."""
        if isinstance(example := self._examples[kind], Ordinal):
            return _Ratings(tables=self._ratings, slices=slices)
        names = {each.name for each in fields(example)} & set(self._parameters)  # type: ignore[arg-type]
        given = {name: ops.look_up(self._parameters[name].astype(dtype), slices) for name in names}
        return type(example)(**given) if given else example

    def _apart(self, formula: Formula, cells: Cells, predictor: np.ndarray) -> Sequence[Tensor]:
        """Give each kind its own cells alone."""
        kinds, results = self._kinds.take(cells.slices), list[np.ndarray]()
        for kind in self._examples:
            own = cells.taken(chosen := np.broadcast_to(kinds == kind, predictor.shape))
            family = self._family(NUMPY, kind, own.slices, predictor.dtype.name)
            found = formula(family, own, predictor[chosen])
            results = results or [np.empty_like(predictor) for _ in found]
            for result, part in zip(results, found, strict=True):
                result[chosen] = part
        return results

    def _masked(self, ops: Ops, formula: Formula, cells: Cells, predictor: Tensor) -> list[Tensor]:
        """Give each kind all cells, with harmless numbers in the others', so that shapes hold."""
        kinds, totals = ops.look_up(self._kinds, cells.slices), list[Tensor]()
        for kind in self._examples:
            is_own = kinds == kind
            own = cells._replace(values=ops.where(is_own, cells.values, 1.0))
            family = self._family(ops, kind, cells.slices, ops.dtype(predictor))
            found = formula(family, own, ops.where(is_own, predictor, 0.0))
            pairs = zip(found, totals or found, strict=True)
            totals = [ops.where(is_own, new, old) for new, old in pairs]
        return totals

    def apply(self, ops: Ops, formula: Formula, cells: Cells, predictor: Tensor) -> Sequence[Any]:
        """Return a formula's results, each cell's from the family of its slice."""
        cells = cells._replace(weights=None, slices=ops.cast(cells.slices, "int32"))
        shifts = ops.look_up(self._shifts.astype(ops.dtype(predictor)), cells.slices)
        if len(self._examples) > 1 and ops is NUMPY:
            return self._apart(formula, cells, predictor + shifts)
        if len(self._examples) > 1:
            return self._masked(ops, formula, cells, predictor + shifts)
        family = self._family(ops, min(self._examples), cells.slices, ops.dtype(predictor))
        return formula(family, cells, predictor + shifts)

    @cached_property
    def for_kernel(self) -> list[float]:
        """Return a flag for each kind in use, a row for each slice, and the ordinal tables."""
        rows, tables = [], list[float]()
        for kind, shift, member in zip(self._kinds, self._shifts, self._members, strict=True):
            own = [*(member.kernel() or ("", ()))[1]]
            if isinstance(member, Ordinal):
                start = len(KINDS) + ROW_SIZE * len(self._members) + len(tables)
                own, tables = [own[0], start], tables + own[1:]
            rows += [kind, shift, *own, 1.0, 1.0][:ROW_SIZE]
        return [*(float(kind in self._examples) for kind in range(len(KINDS))), *rows, *tables]
