"""Decide where new slices go in a model, and which numbers by cell they get."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..._forms.point import Parameters
from ..._util.checks import check_dense_result
from ..._util.labels import Axes, label_array, label_key, label_keys
from ..._util.listed_numbers import CellNumbers, common_to, entries, filled, slices_of
from ..._util.notices import warn


@dataclass(frozen=True)
class Growth:
    """New slices replace those of one mode, or follow the old ones in all modes of a tie."""

    old: Axes
    new: Axes
    modes: tuple[int, ...]
    n_kept: int

    @property
    def n_new(self) -> int:
        return self.new.shape[self.modes[0]] - self.n_kept

    def padded(self, array: np.ndarray, axis: int = 0, filler: float = 0.0) -> np.ndarray:
        """Return the kept slices of an array along one axis, followed by the new ones' filler."""
        widths = [(0, self.n_new * (k == axis)) for k in range(array.ndim)]
        return np.pad(array.take(range(self.n_kept), axis), widths, constant_values=filler)

    def blank(self, point: Parameters) -> Parameters:
        """Return the point with zeros for all that belongs to the new slices."""
        effects = {m: self.padded(e) if m in self.modes else e for m, e in point.effects.items()}
        if self.modes[0] not in point.free_modes:
            cores = [self.padded(point.cores[0], self.modes[0])]
            point = point.with_factor(self.modes, np.eye(self.n_new))
            return replace(point, effects=effects, cores=cores)
        factors = [self.padded(f) if m in self.modes else f for m, f in enumerate(point.factors)]
        return replace(point, factors=factors, effects=effects)


def _resized(axes: Axes, modes: Sequence[int], size: int, labels: np.ndarray | None) -> Axes:
    shape = tuple(size if mode in modes else n for mode, n in enumerate(axes.shape))
    by_mode = tuple(labels if m in modes else axes.labels_of(m) for m in range(len(shape)))
    return Axes(shape, axes.dims, None if all(each is None for each in by_mode) else by_mode)


def _with_new_entities(old: Axes, group: Sequence[int], given: Axes) -> Axes | None:
    """Return the axes with the entities that are new in all their roles, if there are any.

    Without labels, the new ones are those beyond the model's size.
    """
    own, sizes = old.labels_of(group[0]), {given.shape[mode] for mode in group}
    roles = [labels for mode in group if (labels := given.labels_of(mode)) is not None]
    if own is None or len(roles) < len(group):
        is_larger = len(sizes) == 1 and min(sizes) > old.shape[group[0]]
        return _resized(old, group, min(sizes), None) if is_larger else None
    known = set(label_keys(own))
    unknown = [{label_key(x): x for x in role if label_key(x) not in known} for role in roles]
    labels = label_array([*own, *reduce(dict.__or__, unknown).values()])
    return _resized(old, group, len(labels), labels) if sum(map(bool, unknown)) > 1 else None


def growth_for(old: Axes, ties: Sequence[tuple[int, ...]], mode: int, given: Axes) -> Growth:
    """Return how a tensor with the ``given`` axes extends a model along this mode."""
    order = np.argsort(old.order_of(given, "new_slices", "the model")).tolist()
    given = given.taken(order, [slice(None)] * len(order))
    for group in (group for group in ties if mode in group):
        if larger := _with_new_entities(old, group, given):
            return Growth(old, larger, group, old.shape[mode])
    return Growth(old, _resized(old, [mode], given.shape[mode], given.labels_of(mode)), (mode,), 0)


def _guessed_weights(own: CellNumbers, growth: Growth) -> CellNumbers:
    """Return weights for new slices that came without any, and warn of the guess."""
    mode = growth.modes[0]
    are_same = label_keys(growth.old.ticks(mode)) == label_keys(growth.new.ticks(mode))
    warn(
        f"The model's cell_weights differ along {growth.old.name(mode)}, and the new slices have "
        f"none. They get those of the {'slices in their places' if are_same else 'average slice'}. "
        "To choose, pass cell_weights.",
        UserWarning,
    )
    if are_same:
        return own
    counted = (own := np.asarray(own)) > 0
    total, count = (np.sum(x, growth.modes, where=counted, keepdims=True) for x in (own, counted))
    return total / count.clip(1)


def _beside_old(new: CellNumbers, own: CellNumbers, growth: Growth) -> CellNumbers:
    """Return the new numbers, with the model's own in the cells that it already had."""
    are_old = np.ones([1] * own.ndim, bool)
    rows = np.append(np.arange(growth.n_kept), np.full(growth.n_new, -1))
    for mode in growth.modes:
        own = slices_of(own, rows, mode, np.nan) if own.shape[mode] > 1 else own
    if isinstance(new, np.ndarray) or isinstance(own, np.ndarray):
        check_dense_result(np.broadcast_shapes(new.shape, own.shape))
    if not entries(np.abs(new - own) > 0).any():
        return filled(new, own)
    for mode in growth.modes:
        kept = np.arange(growth.new.shape[mode]) < growth.n_kept
        check_dense_result((*are_old.shape, len(kept)))
        are_old = are_old & np.expand_dims(kept, [m for m in range(own.ndim) if m != mode])
    return np.where(are_old, own, new)


def grown_numbers(
    own: CellNumbers, given: CellNumbers, growth: Growth, name: str | None
) -> CellNumbers:
    """Return numbers by cell for the grown model. ``given`` is NaN where unknown."""
    if own is None and given is None:
        return None
    own = np.ones([1] * len(growth.new.shape)) if own is None else own
    common = common_to(own, growth.modes)
    if given is None and common is not None:
        return common
    if given is None and name != "cell_weights":
        raise ValueError(
            f"The model's values of {name} differ between slices. Give the new ones' as {name}=."
        )
    new = _guessed_weights(own, growth) if given is None else given
    if common is not None and np.isnan(entries(new)).any():
        new = filled(new, common)
    return _beside_old(new, own, growth) if growth.n_kept else new
