"""The seam between what users hold and the observed cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.axes import Axes
from .._core.backend import NUMPY, Placement, Tensor
from .._core.model import LogisticCPTensor
from .._observations.base import Box, Indices, Observations
from .._observations.listed import ListedTensor


@dataclass(frozen=True)
class Data:
    """Checked input: its cells, its modes, and where results belong."""

    cells: Observations
    axes: Axes
    placement: Placement
    listing: ListedTensor | None = None  # for sparse input, with the mask applied


@dataclass(frozen=True)
class Filler:
    """Keeps the observed cells, and predicts the missing ones."""

    model: LogisticCPTensor
    threshold: float | None
    placement: Placement

    def on_host(self) -> Filler:
        return replace(self, placement=Placement(NUMPY, self.placement.dtype))

    def _merged(self, signs: Tensor, chance: Tensor) -> Tensor:
        adopt = self.placement.adopt
        signs, chance = adopt(signs), adopt(chance)
        filling = chance if self.threshold is None else adopt(chance >= self.threshold)
        return self.placement.ops.where(signs == 0, filling, adopt(signs < 0))

    def whole(self, cells: Observations) -> Tensor:
        chance = self.model.probabilities()  # first, as it refuses a result too large to hold
        return self._merged(cells.whole(), chance)

    def at(self, cells: Observations, positions: Indices) -> Tensor:
        signs = cells.signs_at([index.ravel() for index in positions]).reshape(positions[0].shape)
        return self._merged(signs, self.model._probabilities_at(positions))

    def in_box(self, box: Box, signs: np.ndarray) -> Tensor:
        return self._merged(signs, self.model._taken(range(len(box)), box).probabilities())


class Container(ABC):
    """One object that a user gave as a tensor or as a mask; ``name`` says which."""

    axes: Axes

    def __init__(self, original: Any, name: str) -> None:
        self.original, self.name = original, name

    @staticmethod
    @abstractmethod
    def recognises(value: Any) -> bool: ...

    @abstractmethod
    def read(self, mask: Any) -> Data:
        """The cells, given None or the result of another container's `as_mask`."""

    def as_mask(self, axes: Axes) -> Any:
        """A ListedTensor, a Dask array or an array of any backend, aligned to ``axes``."""
        raise TypeError(f"A {type(self.original).__name__} cannot be a mask. Pass an array.")

    def completed(self, data: Data, filler: Filler) -> Any:
        """An object of the original's kind, with the missing cells filled in."""
        return filler.whole(data.cells)

    def spanning(self, model_axes: Axes, but: int | None = None) -> Container:
        """With the model's slices that only go unmentioned here, except in its mode ``but``."""
        return self


def open_with(readers: Iterable[type[Container]], value: Any, name: str) -> Container:
    return next(reader for reader in readers if reader.recognises(value))(value, name)
