"""Split checked input into training and test cells, in the way that its family allows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._families.codings import REALS
from .cells.base import Batch
from .cells.folds import Folds
from .cells.holes import Holes, InUnits, Units
from .cells.whole_fibres import can_spare_fibres
from .containers.container import Data


class Split(NamedTuple):
    """These are all observed cells, and their two parts."""

    whole: Data
    train: Data
    test: Data


def folds_of(
    data: Data, groups: Sequence[Sequence[int]], n_folds: int, seed: int, share_mode: int | None
) -> Iterator[Split]:
    """Yield each fold. Mirrored cells stay together, and so do fibres of shares if they can."""
    uncut = (
        share_mode if share_mode is not None and can_spare_fibres(data.shape, share_mode) else None
    )
    folds = Folds(data.shape, groups, n_folds, np.random.default_rng(seed), uncut)
    folds.stratify(data.cells)
    for fold in range(n_folds):
        yield Split(data, *(replace(data, cells=part) for part in folds.split(data.cells, fold)))


def folds_of_units(
    data: Data, groups: Sequence[Sequence[int]], n_folds: int, seed: int, holes: Holes
) -> Iterator[Split]:
    """Yield each fold of whole slices or fibres."""
    units = Units(data.cells, groups, holes, np.random.default_rng(seed))
    units.check_count(n_folds, "Use fewer folds, or a smaller keep.")
    for fold in range(n_folds):
        test = InUnits(units, fold / n_folds, (fold + 1) / n_folds)
        parts = map(data.cells.select, (replace(test, is_test=False), test))
        yield Split(data, *(replace(data, cells=part) for part in parts))


def distinct_values(batches: Iterable[Batch], most: int) -> np.ndarray | None:
    """Return the values of cells that were read as reals, or None if there are over ``most``."""
    values = np.empty(0)
    for batch in batches:
        if len(values := np.union1d(values, REALS.decode(batch.codes))) > most:
            return None
    return values
