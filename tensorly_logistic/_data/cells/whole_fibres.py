"""The sweeps and splits of these observations keep the fibres along one mode whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from ..._families.codings import Coding
from ..._forms.base import Factors, Layout
from ..._kernels.boxes import Box, Indices
from ..._kernels.generic import as_matrix
from ..._kernels.request import Sums, Sweep
from ..._kernels.stored import Stored
from ..._util.backend import NUMPY, Ops, Tensor
from .base import Observations, Piece, Result
from .boxed import InMemory
from .listed import CellFilter


def can_spare_fibres(shape: Sequence[int], mode: int) -> bool:
    """Tell whether other cells say anything of a held-out fibre, which in a matrix is a slice."""
    return sum(size > 1 for m, size in enumerate(shape) if m != mode) > 1


class WholeFibres(InMemory):
    uncut: int

    def __init__(self, codes: Tensor, coding: Coding, ops: Ops, widest: str, mode: int) -> None:
        self.uncut = mode
        super().__init__(codes, coding, ops, widest)

    @property
    def histogram(self) -> None:
        return None

    def map_pieces(self, function: Callable[[Stored], Result]) -> Iterable[Result]:
        """Apply a function to pieces that are matrices whose rows are fibres."""
        as_fibres = partial(as_matrix, NUMPY, self.coding, layout=self._fibres, dtype="float64")
        return super().map_pieces(lambda piece: function(as_fibres(piece)))

    def pieces_with(self, tensors: Sequence[Factors]) -> Iterator[Piece]:
        def as_fibres(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, self.uncut, -1).reshape(-1, self.shape[self.uncut])

        for indices, cells, values in super().pieces_with(tensors):
            yield (
                list(map(as_fibres, np.broadcast_arrays(*indices))),
                as_matrix(NUMPY, self.coding, cells, self._fibres, "float64"),
                list(map(as_fibres, values)),
            )

    @property
    def _fibres(self) -> Layout:
        return Layout(tuple(m for m in range(len(self.shape)) if m != self.uncut), (self.uncut,))

    def _with_codes(self, codes: Tensor, ops: Ops, widest: str) -> InMemory:
        return WholeFibres(codes, self.coding, ops, widest, self.uncut)

    def _layout(self, request: Sweep, box: Box) -> Layout:
        return self._fibres

    def _selected(self, keep: CellFilter) -> Observations:
        """Select each fibre by its first cell, unless fibres are whole slices."""
        if not can_spare_fibres(self.shape, self.uncut):
            return self._copy_with(keep)
        return self._copy_with(
            lambda cells: keep([index * (m != self.uncut) for m, index in enumerate(cells)])
        )

    def held_out(self, keep: CellFilter, training: Observations) -> Observations:
        test = cast(WholeFibres, self.select(keep))
        return (
            test if can_spare_fibres(self.shape, self.uncut) else _Remainder(test, self, training)
        )

    def restrict(self, rows: Indices) -> Observations | None:
        return None


class _Remainder(WholeFibres):
    """The loss of these parts of fibres is what they add to that of the other parts."""

    def __init__(self, test: WholeFibres, whole: Observations, training: Observations) -> None:
        vars(self).update(vars(test))
        self._whole, self._training = whole, training

    def sweep(self, request: Sweep) -> Sums:
        whole, training = self._whole.sweep(request), self._training.sweep(request)
        pairs = zip(whole.products, training.products, strict=True)
        return Sums(whole.loss - training.loss, [list(map(np.subtract, *pair)) for pair in pairs])
