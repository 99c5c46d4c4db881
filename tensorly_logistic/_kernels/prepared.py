"""A compiled CP pass works out beforehand all that does not depend on the factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._forms.base import Layout, squarest_layout
from .._forms.parameters import Factors, consecutive
from .._util.threads import map_in_order
from .boxes import Box, box_shape
from .request import Sums, Sweep


def _stacked(factors: Factors) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate(factors, dtype=np.float32))


class PreparedPass:
    """The factors travel as one matrix, and each box is one call of `whole_box.sweep_cp`."""

    def __init__(self, shape: Sequence[int], boxes: Sequence[Box]) -> None:
        self._modes = consecutive(shape)
        self._layouts = [squarest_layout(box_shape(box)) for box in boxes]
        # For each box and mode: its rows in the stacked factors, then in the box's own products.
        self._spans = [
            np.array(
                [
                    [whole.start + rows.start, whole.start + rows.stop, *own]
                    for whole, rows, own in zip(
                        self._modes, box, pairwise([0, *accumulate(box_shape(box))]), strict=True
                    )
                ]
            )
            for box in boxes
        ]
        self._sides = [
            (spans[list(layout.rows)], spans[list(layout.columns)])
            for spans, layout in zip(self._spans, self._layouts, strict=True)
        ]

    def sweep(self, request: Sweep, flat: Callable[[int, Layout], Any]) -> Sums:
        from . import runs, whole_box

        job = runs.job_of(request.rule)
        given = probe = _stacked(request.inputs[0])
        if not (is_own := request.probes is request.inputs):
            probe = _stacked(request.probes[0] if request.probes else [given[:, :0]])

        def part(k: int) -> tuple[float, np.ndarray]:
            cells = flat(k, self._layouts[k])
            return whole_box.sweep_cp(job, cells, *self._sides[k], given, probe, is_own)

        if len(self._spans) == 1:
            loss, total = part(0)
            total = total.astype(float)
        else:
            loss, total = 0.0, np.zeros(probe.shape)
            for spans, (share, piece) in zip(
                self._spans, map_in_order(part, range(len(self._spans))), strict=True
            ):
                loss += share
                for start, stop, first, last in spans.tolist():
                    total[start:stop] += piece[first:last]
        return Sums(loss, [[total[rows] for rows in self._modes] for _ in request.probes])
