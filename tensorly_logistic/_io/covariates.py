"""A covariate is a number for each cell, which adds a multiple of itself to the predictor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._cells.base import Observations
from .._families.base import Family
from .._util.backend import backend_of, to_host
from .._util.checks import check_dense_result, package_of
from .._util.labels import Axes, Positions
from .._util.listed_numbers import (
    CellNumbers,
    ListedNumbers,
    OnDemand,
    common_to,
    entries,
    values_in,
)
from .._util.words import is_formatted_number
from .align import cell_numbers

FAR_SPREADS = (
    10.0  # spreads from the centre, which hardly any value reaches unless the tails are heavy
)

ByName = dict[Any, CellNumbers]

_SAMPLE = 1 << 16  # cells, whose median is precise enough to tell far values


@dataclass(frozen=True, eq=False)
class Slopes:
    """These are the slices' own departures from one covariate's effect."""

    covariate: int  # its position
    mode: int
    deviations: np.ndarray  # with all the tensor's modes, of which the others have size 1
    spread: float = 1.0  # their prior's standard deviation
    #: What they multiply is the standardised value plus this. A fit has 0, and a model counts from
    #: the covariate's own zero, with the difference in its main effects.
    pivot: float = 0.0
    errors: np.ndarray | None = None  # of the slices' whole effects, in a Bayesian fit

    def times(self, unit: float) -> Slopes:
        errors = None if self.errors is None else self.errors * unit
        return replace(
            self, deviations=self.deviations * unit, spread=self.spread * unit, errors=errors
        )


@dataclass(frozen=True, eq=False)
class Covariates:
    """These are a fit's covariates and their coefficients.

    Fits work with standardised values, whose coefficients are called *effects*. The rest of the
    covariates' sum is a constant `level`, which fits count as part of the offset.
    """

    names: tuple[Any, ...]
    values: tuple[CellNumbers, ...]  # NaN where unknown
    centres: np.ndarray
    spreads: np.ndarray
    effects: np.ndarray
    errors: np.ndarray | None = None  # the effects' standard deviations, in a Bayesian fit
    varying: tuple[Slopes, ...] = ()

    @property
    def coefficients(self) -> np.ndarray:
        return self.effects / self.spreads

    @property
    def level(self) -> float:
        return float(self.coefficients @ self.centres)

    @property
    def modes(self) -> dict[Any, int]:
        """Return by name the mode along which a covariate's coefficient varies, if it does."""
        return {self.names[each.covariate]: each.mode for each in self.varying}

    def by_name(self) -> dict[Any, Any]:
        """Return the coefficients, with an array for each that varies."""
        found: list[Any] = self.coefficients.tolist()
        for each in self.varying:
            found[each.covariate] += each.deviations.ravel() / self.spreads[each.covariate]
        return dict(zip(self.names, found, strict=True))

    def errors_by_name(self) -> dict[Any, Any]:
        if self.errors is None:
            return {}
        own = {each.covariate: each.errors for each in self.varying if each.errors is not None}
        found = (own.get(k, error) / self.spreads[k] for k, error in enumerate(self.errors))
        return dict(zip(self.names, found, strict=True))

    def with_coefficients(self, values: Sequence[np.ndarray]) -> Covariates:
        """Undo `by_name`."""
        if all(map(np.array_equal, values, self.by_name().values())):
            return self
        effects = list(map(np.multiply, values, self.spreads))
        means = np.array([each.mean() for each in effects])
        varying = (
            replace(
                s,
                deviations=(effects[s.covariate] - means[s.covariate]).reshape(s.deviations.shape),
            )
            for s in self.varying
        )
        return replace(self, effects=means, varying=tuple(varying))

    def renumbered(self, order: Sequence[int]) -> Covariates:
        """Return the same for a tensor that has the modes in this order."""
        varying = (replace(each, mode=order.index(each.mode)) for each in self.varying)
        return replace(self, varying=tuple(varying))

    def pivoted(self, is_for_users: bool) -> tuple[Covariates, dict[int, np.ndarray]]:
        """Return the same with a model's or a fit's pivots, and what main effects must gain."""
        varying, gains = [], dict[int, np.ndarray]()
        for each in self.varying:
            pivot = is_for_users * float(
                self.centres[each.covariate] / self.spreads[each.covariate]
            )
            varying.append(replace(each, pivot=pivot))
            gains[each.mode] = (
                gains.get(each.mode, 0) + (each.pivot - pivot) * each.deviations.ravel()
            )
        return replace(self, varying=tuple(varying)), gains

    def plus(self, other: Covariates, times: float = 1.0) -> Covariates:
        """Return the covariates with a multiple of other effects of the same ones added."""
        pairs = zip(self.varying, other.varying, strict=True)
        varying = (replace(a, deviations=a.deviations + times * b.deviations) for a, b in pairs)
        return replace(self, effects=self.effects + times * other.effects, varying=tuple(varying))

    def standardised(self, indices: Sequence[np.ndarray] | None = None) -> list[np.ndarray]:
        """Return each covariate in these cells, or in all. An unknown value counts as average."""
        parts = zip(self.values, self.centres, self.spreads, strict=True)
        return [np.nan_to_num((values_in(v, indices) - c) / s) for v, c, s in parts]

    @cached_property
    def ranges(self) -> np.ndarray:
        """Return the least and the greatest standardised value, in a row for each covariate."""
        ends = [[end.reduce(entries(v), None) for end in (np.fmin, np.fmax)] for v in self.values]
        return np.nan_to_num((ends - self.centres[:, None]) / self.spreads[:, None])

    def shifts(self, indices: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """Return what the covariates add to the predictor beyond their level."""
        if indices is None:
            check_dense_result(self.shape)
        values = self.standardised(indices)
        own = (
            values_in(s.deviations, indices) * (values[s.covariate] + s.pivot) for s in self.varying
        )
        return np.asarray(sum(map(np.multiply, self.effects, values)) + sum(own))

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the shape of the `shifts` in all cells."""
        arrays = [*self.values, *(each.deviations for each in self.varying)]
        return np.broadcast_shapes(*(each.shape for each in arrays))

    def shift_range(self) -> np.ndarray:
        """Return bounds on the `shifts`. An unknown value adds what an average one does."""
        terms = list(self.effects[:, None] * self.ranges)
        for each in self.varying:
            ends = np.append(self.ranges[each.covariate], 0) + each.pivot
            terms.append(np.outer(each.deviations, ends))
        return np.sum([[min(t.min(), 0), max(t.max(), 0)] for t in terms], axis=0)

    def added_to(self, offsets: CellNumbers) -> CellNumbers:
        """Return offsets plus the `shifts`, as an array unless that would outgrow its terms."""
        if isinstance(offsets, Shifted):  # by these same covariates
            return Shifted(offsets.base, self.plus(offsets.covariates))
        shifted, terms = Shifted(offsets, self), [offsets, *self.values]
        is_small = any(t.size == shifted.size and not isinstance(t, ListedNumbers) for t in terms)
        return np.asarray(shifted) if is_small else shifted

    def times(self, unit: float) -> Covariates:
        """Return the covariates of a predictor that is multiplied by ``unit``."""
        errors = None if self.errors is None else self.errors * unit
        varying = tuple(each.times(unit) for each in self.varying)
        return replace(self, effects=self.effects * unit, errors=errors, varying=varying)

    def changed(self, change: Callable[[np.ndarray], Any]) -> Covariates:
        varying = tuple(replace(each, deviations=change(each.deviations)) for each in self.varying)
        return replace(self, values=tuple(map(change, self.values)), varying=varying)


class Shifted(OnDemand):
    """These are offsets plus the covariates' shifts, computed in the cells that are asked for."""

    def __init__(self, base: CellNumbers, covariates: Covariates) -> None:
        self.base, self.covariates = base, covariates
        self.shape = np.broadcast_shapes(base.shape, covariates.shape)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        if not isinstance(index[0], slice):
            return values_in(self.base, index) + self.covariates.shifts(index)

        def within(numbers: CellNumbers) -> np.ndarray:
            pairs = zip(index, numbers.shape, strict=True)
            return numbers[tuple(rows if n > 1 else slice(None) for rows, n in pairs)]

        return within(self.base) + self.covariates.changed(within).shifts()


def _holds_words_or_dates(value: Any) -> bool:
    is_plain = isinstance(value, (list, tuple)) or isinstance(getattr(value, "dtype", 0), np.dtype)
    if not is_plain or hasattr(value, "todense") or package_of(value) == "dask":
        return False
    array = np.asarray(value)
    is_words = array.dtype.kind in "US" and not any(map(is_formatted_number, array.flat))
    return is_words or array.dtype.kind in "Mm"


def _one(name: Any, value: Any, axes: Axes) -> CellNumbers:
    what = f"covariates[{name!r}]"
    if value is None or isinstance(value, str):
        raise TypeError(
            f"{what} must be an array, not {value!r}. To take a column of a long table, name it "
            "in from_table's covariates=."
        )
    if _holds_words_or_dates(value):
        raise TypeError(
            f"{what} must hold numbers. Give dates as numbers, and text as one covariate of 0 and "
            "1 for each category but one."
        )
    numbers = cell_numbers(value, what, axes)
    if np.isinf(entries(numbers)).any():
        raise ValueError(f"{what} has infinite values. Correct them, or transform the covariate.")
    return numbers


def read_covariates(given: Any, from_tensor: Mapping[Any, Any], axes: Axes) -> ByName:
    """Return the arrays by name, with those that came in the tensor's table."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"covariates must be a dict such as {{'distance': array}}, not {type(given).__name__}. "
            "Columns of a long table are named in from_table's covariates=."
        )
    if twice := [name for name in given or () if name in from_tensor]:
        raise ValueError(f"The tensor's table has the covariate {twice[0]!r} too. Give it once.")
    return {name: _one(name, v, axes) for name, v in {**from_tensor, **(given or {})}.items()}


def check_known(values: ByName, cells: Observations) -> None:
    """Raise an error that locates an observed cell whose covariate is missing, if there is one."""
    gaps = {name: gap for name, each in values.items() if entries(gap := np.isnan(each)).any()}
    for indices, codes, _ in cells.batches() if gaps else ():
        for name, gap in gaps.items():
            if (found := np.broadcast_to(values_in(gap, indices), codes.shape)).any():
                index = tuple(int(each[found.argmax()]) for each in indices)
                raise ValueError(
                    f"The covariate {name!r} is missing at the observed cell {index}. Fill it in, "
                    "or mask that cell. If absent cells are zeros, they need covariates too."
                )


def _observed(values: CellNumbers, cells: Observations) -> Iterator[tuple[np.ndarray, Any]]:
    for indices, codes, counts in cells.batches():
        yield np.broadcast_to(values_in(values, indices), codes.shape), counts


def _median_and_limit(values: CellNumbers, cells: Observations) -> tuple[float, float]:
    """Return the median, and the distance from it beyond which a value is far."""
    stride = max(1, int(cells.n_observed * (not cells.is_sample)) // _SAMPLE)
    sample = np.concatenate([found[::stride].copy() for found, _ in _observed(values, cells)])
    median = float(np.median(sample))
    gaps = np.abs(sample - median)
    # Without the ties, a covariate that is mostly zero has no far values.
    return median, FAR_SPREADS * float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf


def _range_and_moments(values: CellNumbers, cells: Observations) -> tuple[float, float, float]:
    """Return the range, the mean and the variance over the observed cells, after winsorising.

    Otherwise one far value would set the scale, and the prior would hold the coefficient at 0.
    """
    (median, limit), sums, ends = _median_and_limit(values, cells), np.zeros(3), []
    for found, counts in _observed(values, cells):
        gaps = np.clip(found - median, -limit, limit)
        counts = np.ones(len(gaps)) if counts is None else counts
        sums += [counts.sum(), counts @ gaps, counts @ gaps**2]
        ends += [gaps.min(), gaps.max()] if len(gaps) else []
    first, second = sums[1:] / sums[0]
    return max(ends) - min(ends), median + first, second - first**2


def unfitted(
    values: ByName, cells: Observations, family: Family, has_offset: bool
) -> Covariates | None:
    """Return the checked covariates with effects of zero. They are centred if an offset can be."""
    if not values:
        return None
    check_known(values, cells)
    centres, spreads, along = [], [], family.share_mode
    for name, each in values.items():
        width, mean, variance = _range_and_moments(each, cells)
        if along is not None and common_to(each, (along,)) is not None:
            raise ValueError(
                f"The covariate {name!r} is constant along the mode of the shares, so it moves "
                "none of them. Leave it out."
            )
        if width == 0:
            raise ValueError(
                f"The covariate {name!r} is {mean:g} in all observed cells, so its effect cannot "
                "be told from an offset. Leave it out."
            )
        centres.append(mean if has_offset or along is not None else 0.0)
        spreads.append((variance + (mean - centres[-1]) ** 2) ** 0.5)
    scales = np.array(centres), np.array(spreads)
    return Covariates(tuple(values), tuple(values.values()), *scales, np.zeros(len(values)))


def read_varying(given: Any, names: Sequence[Any], axes: Axes) -> dict[int, int]:
    """Return by a covariate's position the mode along which its coefficient varies."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"varying must be a dict such as {{'elevation': 'species'}}, not {given!r}."
        )
    given = given or {}
    if stray := [name for name in given if name not in names]:
        raise ValueError(
            f"varying names {stray[0]!r}, but the covariates are {list(names)}. Give it in "
            "covariates= too."
        )
    return {k: axes.mode(given[name], "varying") for k, name in enumerate(names) if name in given}


def with_varying(covariates: Covariates, modes: Mapping[int, int], axes: Axes) -> Covariates:
    """Return the covariates with a deviation of zero for each slice of these modes."""
    varying = []
    for k, mode in modes.items():
        others = tuple(m for m in range(len(axes.shape)) if m != mode)
        if common_to(covariates.values[k], others) is not None:
            raise ValueError(
                f"The covariate {covariates.names[k]!r} is constant within each slice of "
                f"{axes.name(mode)}, so no slice can show an effect of its own. Name another mode "
                "in varying."
            )
        varying.append(Slopes(k, mode, np.expand_dims(np.zeros(axes.shape[mode]), others)))
    return replace(covariates, varying=tuple(varying))


class _OfChosenCells:
    """These numbers belong to the cells that were asked for, one for each."""

    def __init__(self, numbers: np.ndarray, order: int) -> None:
        self._numbers, self.shape, self.ndim = numbers, (2,) * order, order

    def __getitem__(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        if cells[0].shape != self._numbers.shape:
            raise ValueError("A share depends on its whole fibre. Give covariates for all cells.")
        return self._numbers


def _new_value(value: Any, axes: Axes, has_cells: bool, what: str) -> tuple[np.ndarray, bool]:
    """Return the numbers, and whether they run over the tensor and not over the chosen cells."""
    if not backend_of(value) and not isinstance(value, (int, float, list, tuple, range)):
        return cell_numbers(value, what, axes), True
    numbers, order = to_host(value), len(axes.shape)
    whole = np.array(numbers, ndmin=order)
    fits = whole.ndim == order and all(
        n in (1, m) for n, m in zip(whole.shape, axes.shape, strict=True)
    )
    if has_cells and not (fits and numbers.ndim == order):
        return numbers, False
    if not fits:
        raise ValueError(
            f"{what} has shape {numbers.shape}, which does not broadcast to the tensor's, "
            f"{axes.shape}. For a response curve, also choose a cell with indices= or at=."
        )
    return whole, True


def with_new_values(
    covariates: Covariates | None, given: Any, axes: Axes, positions: Positions
) -> tuple[Covariates | None, Positions]:
    """Return the covariates with these values, and the cells broadcast against any of their own."""
    names = [] if covariates is None else list(covariates.names)
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise ValueError(f"covariates must be a dict with some of the model's own: {names}.")
    read = {
        k: _new_value(v, axes, positions is not None, f"covariates[{k!r}]")
        for k, v in given.items()
    }
    values: dict[Any, Any] = {
        name: numbers for name, (numbers, is_whole) in read.items() if is_whole
    }
    if own := {name: numbers for name, (numbers, is_whole) in read.items() if not is_whole}:
        arrays = np.broadcast_arrays(*own.values(), *(positions or ()))
        values |= {
            name: _OfChosenCells(a, len(axes.shape)) for name, a in zip(own, arrays, strict=False)
        }
        positions = list(arrays[len(own) :])
    return covariates and replace(
        covariates, values=tuple(map(values.get, names, covariates.values))
    ), positions
