"""These types say what a pass over the cells is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._forms.base import Form, Layout
from .._forms.cp import CP
from .._forms.parameters import Factors
from .boxes import Box, box_shape
from .rules import Rule


class Sweep(NamedTuple):
    """This is a request for one pass over the observed cells.

    ``rule`` is given the value of each tensor in ``inputs``. The answer for its k-th output is
    the derivative of ``sum(output * probes[k])`` in that probe's parts: for CP, an MTTKRP in
    every mode. With the inputs as probes, that is the gradient of the summed loss.
    """

    rule: Rule
    inputs: Sequence[Factors]
    probes: Sequence[Factors]
    dtype: str = "float64"
    form: Form = CP
    effort: int = 1  # as in `Problem`

    def with_parts(self, change: Callable[[int, np.ndarray], np.ndarray]) -> Sweep:
        def changed(tensors: Sequence[Factors]) -> list[Factors]:
            return [[change(k, part) for k, part in enumerate(parts)] for parts in tensors]

        inputs = changed(self.inputs)
        probes = inputs if self.probes is self.inputs else changed(self.probes)
        return Sweep(self.rule, inputs, probes, self.dtype, self.form, self.effort)

    def layout(self, box: Box) -> Layout:
        widths = tuple(part.shape[1] for part in self.inputs[0][: len(box)])
        return self.form.layout(box_shape(box), widths)

    def within(self, box: Box) -> Sweep:
        return self.with_parts(lambda k, part: part[box[k]] if k < len(box) else part)


class Sums(NamedTuple):
    loss: float
    products: Sequence[Factors]  # shaped like the probes


def add_up(request: Sweep, by_box: Iterable[tuple[Box, Sums]]) -> Sums:
    """Total the sums of several boxes, in double precision. The empty box stands for all cells."""
    loss = 0.0
    products = [[np.zeros(part.shape) for part in probe] for probe in request.probes]
    for box, sums in by_box:
        loss += sums.loss
        for totals, pieces in zip(products, sums.products, strict=True):
            for k, (total, piece) in enumerate(zip(totals, pieces, strict=True)):
                total[box[k] if k < len(box) else ...] += piece
    return Sums(loss, products)
