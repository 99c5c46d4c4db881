"""One split of a tensor's cells into a training and a test tensor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.families.reals import REALS
from .._core.labels import label_keys
from .._core.likelihoods.base import MISSING
from .._core.runtime.checks import RandomState, check_number, seed_from
from .._core.runtime.threads import threaded
from .._core.types import TensorLike
from .._inputs.container import Data
from .._inputs.readers import open_tensor, read_cells
from .._observations.fibres import find
from .._sweeps.boxes import Indices

_MOST_COUNTED = 1 << 24  # cells; among more, the random keys alone give the right share


def _entity_numbers(axes: Axes) -> list[np.ndarray]:
    """By mode, a number for each slice. Modes that may list the same entities share theirs."""
    known: dict[Any, dict[Any, int]] = {}
    numbers, count = [], 0
    for mode, size in enumerate(axes.shape):
        labels = label_keys(axes.ticks(mode))
        keys = labels if len(set(labels)) == size else list(range(size))
        if (kind := frozenset(keys)) not in known:
            known[kind] = {key: count + k for k, key in enumerate(keys)}
            count += size
        numbers.append(np.array([known[kind][key] for key in keys]))
    return numbers


@dataclass(frozen=True)
class _Side:
    """Each cell has a random key, which its mirrors share. The lowest keys are the test cells."""

    codes: list[np.ndarray]  # by mode, a random number for each slice
    threshold: int = 0
    reserved: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))  # for training
    is_test: bool = True

    def keys(self, indices: Indices) -> np.ndarray:
        keys = reduce(np.add, (codes[i] for codes, i in zip(self.codes, indices, strict=True)))
        return (keys ^ (keys >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)

    def __call__(self, indices: Indices) -> np.ndarray:
        keys = self.keys(indices)
        return ((keys <= np.uint64(self.threshold)) & ~find(self.reserved, keys)[1]) == self.is_test


def _cells_to_split(data: Data) -> Iterator[Indices]:
    """The observed cells or, where absent cells are observed too, the listed ones."""
    if data.listing is None:
        yield from (batch.indices for batch in data.cells.batches())
    else:
        yield [index[data.listing.codes != MISSING] for index in data.listing.indices()]


def _test_side(data: Data, test_size: float, rng: np.random.Generator) -> _Side:
    entities = _entity_numbers(data.axes)
    codes = rng.integers(1 << 64, size=sum(data.shape), dtype=np.uint64)
    side, highest = _Side([codes[numbers] for numbers in entities]), np.zeros_like(codes)
    is_counted, seen = data.listing is not None or data.cells.n_observed <= _MOST_COUNTED, []
    for indices in _cells_to_split(data):
        keys = side.keys(indices)
        seen += [keys] if is_counted else []
        for numbers, index in zip(entities, indices, strict=True):
            np.maximum.at(highest, numbers[index], keys)
    side = replace(side, reserved=np.unique(highest), threshold=int(test_size * 2**64))
    if not is_counted:
        return side
    keys = np.sort(np.concatenate(seen))
    free = keys[~find(side.reserved, keys)[1]][: max(1, round(test_size * len(keys)))]
    if not len(free):
        raise ValueError(
            f"None of the tensor's {len(keys)} cells can be held out without leaving some slice "
            "with no training cell. It needs more cells for each slice."
        )
    return replace(side, threshold=int(free[-1]))


@threaded()
def train_test_split(
    tensor: TensorLike, test_size: float = 0.2, *, random_state: RandomState = None
) -> tuple[Any, Any]:
    """Split the cells at random into a training and a test tensor, of the kind given.

    Each is missing where the other is observed. Where absent cells are zeros, as in a table of
    facts or most sparse arrays, the ones are split instead, and each tensor is zero at the
    other's: score those with :func:`~tensorly_logistic.metrics.ranking`.

    Both keep all labels. Cells that mirror each other across modes with the same labels, or
    without labels and of one size, stay together. Every entity with a cell keeps one for
    training, so the test tensor can be smaller than asked.

    Parameters
    ----------
    tensor : array-like
        Any input that a fit takes.
    test_size : float
        The share of the cells, strictly between 0 and 1.
    random_state : int, Generator or RandomState, optional
        By default the split is the same each time.

    Examples
    --------
    >>> train, test = tlog.train_test_split(tlog.datasets.load_serology().tensor)
    >>> tlog.metrics.roc_auc(test, tlog.logistic_parafac(train, 2)) > 0.9
    True
    """
    if check_number("test_size", test_size, 0, 1) in (0, 1):
        raise ValueError("test_size must lie strictly between 0 and 1, such as 0.2.")
    container = open_tensor(tensor)
    data = read_cells(container, None, REALS)
    side = _test_side(data, float(test_size), np.random.default_rng(seed_from(random_state)))
    return container.part(data, replace(side, is_test=False)), container.part(data, side)
