"""The code that large tensors take, with the limits lowered until the laws' small ones do too."""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pkgutil import resolve_name

import numpy as np
import pytest
from sklearn.base import clone

import tensorly_logistic as tlog
from tensorly_logistic._cells.dense import dense_observations
from tensorly_logistic._cells.listed import CellByCell
from tests.laws.kinds import KINDS

FAMILIES = (
    *("logit", "probit, main effects", "Poisson", "negative binomial", "binomial", "ordinal"),
    *("multinomial", "Gaussian", "gamma", "mixed", "own family"),
)


@dataclass(eq=False)
class Path:
    limits: dict  # by name within the package, the value that is put there
    witness: str  # a function that only this path calls
    further: tuple = ()  # kinds beyond one of each family
    exempt: tuple = ()  # families that never take it
    sparse: bool = False  # whether only a fit with a support by evidence takes it
    shows: object = field(default=lambda result: True)  # of the witness's result

    @property
    def names(self):
        return [name for name in (*FAMILIES, *self.further) if name not in self.exempt]

    @cache  # noqa: B019
    def kind(self, name):
        """Return a copy of a kind, which fits its own model."""
        estimator = clone(KINDS[name].estimator)
        if self.sparse and isinstance(estimator, tlog.LogisticCP):
            estimator = tlog.SparseLogisticCP(2, link=estimator.link)
        elif self.sparse:
            estimator.set_params(ratio="auto")
        return replace(KINDS[name], estimator=estimator)

    @contextmanager
    def taken(self):
        """Lower the limits, and yield a list that tells of each call of the witness."""
        calls, (owner, name) = [], f"tensorly_logistic.{self.witness}".rsplit(".", 1)
        original = getattr(resolve_name(owner), name)

        def counted(*arguments, **options):
            calls.append(self.shows(result := original(*arguments, **options)))
            return result

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(resolve_name(owner), name, counted)
            for limit, value in self.limits.items():
                patch.setattr(f"tensorly_logistic.{limit}", value)
            yield calls


def _listed(coding, *arguments):
    """Hold a dense array's cells as those of a table are held."""
    codes = dense_observations(coding, *arguments).whole()
    return CellByCell(codes.shape, np.flatnonzero(codes), codes[codes != 0], coding)


_SINGLE = {"_objective.problem.FEWEST_FOR_SINGLE": 0}

PATHS = {
    "pilot": Path(
        {
            "_point.fit._CELLS_PER_LOADING": 0,
            "_point.fit._FEWEST_CELLS": 900,
            "_point.fit._LEAST_SAVING": 1,
            "_point.fit._SHORTEST": 0,
        },
        "_point.fit.scaled_up",
        further=("covariates", "sparse by evidence"),
        exempt=("multinomial", "mixed"),  # of mixed fits only the sparse one, in test_mixed
    ),
    "single precision": Path(
        _SINGLE,
        "_objective.problem.Problem.precise_to",
        further=("sparse", "Bayesian", "Tucker"),
        exempt=("own family",),
        shows=lambda problem: problem.dtype == "float32",
    ),
    "compiled kernels": Path(
        _SINGLE | {"_cells.sweep.FEWEST_COMPILED": 0},
        "_cells.compiled.job_of",
        further=("Tucker", "sparse by evidence", "Bayesian counts", "covariates"),
        exempt=("multinomial", "own family"),
    ),
    "boxes": Path(
        {
            "_cells.dense._SMALLEST_SHARED": 0,
            "_cells.dense._LARGEST_COPY": 0,
            "_cells.sweep._TILE_BYTES": 1 << 12,
            "_cells.base._MOST_VALUES": 8,
            "_cells.splits._MOST_DEALT": 0,
            "_cells.base._SAMPLE": 1400,
            "_cells.base._SAMPLE_OF_SLICE": 230,
        },
        "_cells.dense.cut_into_boxes",
        further=("Tucker", "Bayesian reals, all known", "symmetric"),
        shows=lambda boxes: len(boxes) > 1,
    ),
    "listed cells": Path(
        {"_cells.listed._BATCH": 800, "_io.arrays.dense_observations": _listed},
        "_cells.listed.CellByCell.sweep",
        further=("Tucker", "sparse by evidence", "Bayesian reals, all known", "covariates"),
        exempt=("multinomial",),
    ),
}
