"""Checking cells against a family, and coding them by a dictionary of their kinds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._families.base import Distribution, Tabulated
from .._families.dictionary import Dictionary, Kinds, distinct_kinds
from .._families.likelihood import MISSING, Coding
from .._families.multinomial import Multinomial, Shares
from .._families.registry import advice_for
from .._kernels.boxes import Box, Indices
from .._util.backend import NUMPY
from .._util.limits import available_memory
from .._util.threads import map_in_order
from .cells.base import Observations
from .cells.boxed import InMemory
from .cells.distributed import Distributed
from .cells.expanded import listed_observations
from .cells.whole_fibres import WholeFibres
from .containers.container import Data
from .reading import check_observed


def _refuse(wrong: np.ndarray, values: np.ndarray, indices: Indices, message: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        index = tuple(int(index[first]) for index in indices)
        raise ValueError(message.replace("{found}", f"{values[first]:.9g} at index {index}"))


@dataclass(frozen=True)
class _Reader:
    """Gives the kinds of observed cells. A size of zero makes a weight of zero."""

    family: Distribution
    coding: Coding
    sizes: np.ndarray | None
    weights: np.ndarray | None

    @property
    def is_uniform(self) -> bool:
        return all(numbers is None or numbers.size == 1 for numbers in (self.sizes, self.weights))

    def _numbers(self, numbers: np.ndarray | None, name: Any, indices: Indices) -> np.ndarray:
        if numbers is None:
            return np.ones(len(indices[0]))
        found = numbers[tuple(i * (n > 1) for i, n in zip(indices, numbers.shape, strict=True))]
        valid = (
            np.isfinite(found) & (found >= 0) & ((name != "trials") | (np.floor(found) == found))
        )
        kind = "whole" if name == "trials" else "finite"
        advice = "Correct it, or mask that cell."
        _refuse(
            ~valid,
            found,
            indices,
            f"{name} must be {kind} and at least 0, but is {{found}}. {advice}",
        )
        return found

    def kinds(self, indices: Indices, codes: np.ndarray) -> Kinds:
        family, values = self.family, np.asarray(self.coding.decode(codes), float)
        sizes = self._numbers(self.sizes, family.sized_by, indices)
        weights = self._numbers(self.weights, "cell_weights", indices)
        if (wrong := ~family.admits(values, sizes) & (weights > 0)).any():
            need = f"The {family.name} family needs {family.needs}, but the tensor has {{found}}."
            _refuse(wrong, values, indices, f"{need} {family.advice() or advice_for(values)}")
        message = f"The tensor has {{found}}, where {family.sized_by} is 0. Correct or mask it."
        _refuse((sizes == 0) & (values != 0) & (weights > 0), values, indices, message)
        return Kinds(values, sizes, weights * (sizes > 0))

    def dictionary(self, batches: Iterator[tuple[Indices, np.ndarray]]) -> Dictionary:
        found = (self.kinds(*batch) for batch in batches)
        kinds = distinct_kinds(Kinds(*(column[k.weights > 0] for column in k)) for k in found)
        if not len(kinds.values):
            raise ValueError("Every observed cell has a weight or size of 0. Check those options.")
        if not self.family.admits(kinds.values, kinds.sizes).all():
            name, needs = self.family.name, self.family.needs
            raise ValueError(f"The {name} family needs {needs}. {advice_for(kinds.values)}")
        return Dictionary(kinds, self.family.score)


def _from_listing(data: Data, reader: _Reader) -> Observations:
    listing, filters = data.cells.listed()
    if listing.absent != MISSING and not listing.count(listing.absent):
        listing = listing.with_cells(listing.keys, listing.codes, MISSING)
    keys, codes = listing.keys, listing.codes
    if listing.absent != MISSING:  # one absent cell stands for all
        first = np.flatnonzero(np.append(keys, -1) != np.arange(len(keys) + 1))[0]
        keys, codes = np.append(keys, first % data.cells.size), np.append(codes, listing.absent)
    observed = codes != MISSING
    cells = (np.unravel_index(keys[observed], data.shape), codes[observed])
    coding = reader.dictionary(iter([cells]))
    codes = np.zeros(len(keys), coding.code_of(np.nan).dtype)
    codes[observed] = coding.codes_of(reader.kinds(*cells))
    absent, count = MISSING if listing.absent == MISSING else codes[-1], len(listing.keys)
    listing = replace(listing, coding=coding, absent=absent).with_cells(
        keys[:count], codes[:count], absent
    )
    result = listed_observations(listing)
    for keep in filters:
        result = result.select(keep)
    return result


def _in_memory(data: Data, reader: _Reader, coding: Dictionary) -> Observations:
    cells, codes = data.cells, np.zeros(data.shape, coding.code_of(np.nan).dtype)
    for indices, old, _ in cells.batches():
        codes[tuple(indices)] = coding.codes_of(reader.kinds(indices, old))
    ops, device = (cells.ops, cells.device) if isinstance(cells, InMemory) else (NUMPY, None)
    held = (
        ops.send(codes, device),
        coding,
        ops,
        "float64" if ops is NUMPY else data.placement.dtype,
    )
    family = reader.family
    return WholeFibres(*held, family.along) if isinstance(family, Multinomial) else InMemory(*held)


def _by_value_alone(cells: InMemory, reader: _Reader) -> Observations | None:
    """A shortcut that needs no cell's position. It gives None where an error must name one."""
    distinct = np.unique(cells.codes)
    known = distinct != MISSING
    batch = ([np.zeros(known.sum(), int)] * len(cells.shape), distinct[known])
    try:
        coding = reader.dictionary(iter([batch]))
    except ValueError:
        return None
    table = np.zeros(len(distinct), coding.code_of(np.nan).dtype)
    table[known] = coding.codes_of(reader.kinds(*batch))
    codes = np.empty(cells.shape, table.dtype)

    def convert(box: Box) -> None:
        codes[box] = table.take(np.searchsorted(distinct, cells.codes[box]))

    list(map_in_order(convert, cells.boxes))
    return InMemory(codes, coding)


def _recoded(data: Data, reader: _Reader) -> Observations:
    cells, is_cellwise = data.cells, not isinstance(reader.family, Multinomial)
    if data.listing and is_cellwise and (reader.is_uniform or data.listing.absent == MISSING):
        return _from_listing(data, reader)
    is_plain = isinstance(cells, InMemory) and cells.ops is NUMPY and is_cellwise
    if is_plain and reader.is_uniform and (found := _by_value_alone(cast(InMemory, cells), reader)):
        return found
    if cells.is_sample or (data.listing and 8 * cells.size > available_memory()):
        raise ValueError(
            "The multinomial family, and weights or sizes that vary between absent cells, need "
            f"every cell in memory, but this sparse tensor has {cells.size:,}. List the cells "
            "that count and pass absent='missing', or fit a part of it."
        )
    coding = reader.dictionary((batch.indices, batch.codes) for batch in cells.batches())
    if isinstance(cells, Distributed) and is_cellwise:
        return cells.recoded(coding, lambda *batch: coding.codes_of(reader.kinds(*batch)))
    return _in_memory(data, reader, coding)


def tabulated(
    data: Data, family: Distribution, sizes: np.ndarray | None, weights: np.ndarray | None
) -> tuple[Data, Dictionary]:
    check_observed(data.cells)
    cells = _recoded(data, _Reader(family, data.cells.coding, sizes, weights))
    coding = cast(Dictionary, cells.coding)
    coding.settle(cells.tally)
    return replace(data, cells=cells), coding


def likelihood_for(family: Distribution, coding: Dictionary) -> Tabulated:
    return (Shares if isinstance(family, Multinomial) else Tabulated)(family, coding)
