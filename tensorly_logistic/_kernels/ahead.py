"""All kernels are compiled together, so that no later fit meets one that is missing."""

from __future__ import annotations

import numpy as np

from .._families import compiled
from .._families.bernoulli import Bernoulli
from .._forms import cp_compiled
from .._util.compiling import c_function
from . import rates_compiled, runs, whole_box
from .rules import ExpectedSlope, Slope
from .stored import Stored


def compile_all() -> None:
    """Run each kernel once on a single cell."""
    for function in compiled.KERNELS:
        c_function(function, compiled.SIGNATURE)
    cell, family = Stored(np.ones((1, 1), np.int8)), Bernoulli()
    one, spans = np.ones((1, 1), np.float32), np.array([[0, 1, 0, 1]])
    whole_box.sweep_cp(runs.job_of(Slope(family)), cell.flattened(), spans, spans, one, one, True)
    runs.on_tile(Slope(family), cell, [one])
    runs.on_tile(ExpectedSlope(family), cell, [one, one.copy()])
    for order in (2, 3, 4):  # each higher order takes a further second, when it is first met
        listed = (tuple(range(order)), np.ones((1, 1)), np.zeros((order, 1), np.uint32))
        cp_compiled.scatter(*listed, cp_compiled.gather(*listed))
        rates_compiled.allocate(*listed, np.ones(1), np.ones(1))
        rates_compiled.multiply(*listed, np.ones(1), 0)
