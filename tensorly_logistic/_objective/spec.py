"""A spec states the model: its family, ties, effects, constraints and penalty.

A fit checks it once, and its result keeps it. Fitting, scoring and folding in all pose their
problem from it. The search judges gains in nats, which presumes that a cell counts about once. So
weights are divided by a *unit*, and any given penalty with them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._cells.base import Observations
from .._cells.dense import WholeFibres
from .._cells.rules import Stored
from .._families.base import Cells, Family, ones
from .._families.numeric import are_counts
from .._forms.point import SharedModes, SharedRoles
from .._io.container import Data
from .._io.covariates import Covariates
from .._io.read import check_observed, check_values, with_valid_numbers
from .._util.backend import NUMPY, ops_of
from .._util.checks import available_memory
from .._util.labels import Group, ModeTuple
from .._util.listed_numbers import CellNumbers, Rows, numbers_at
from .problem import Problem


@dataclass(frozen=True)
class Ridge:
    """The penalty is ``factors * |loadings|**2 / 2 + effects * |main effects|**2 / 2``."""

    factors: float = 1.0  # NaN until the fit has chosen it
    effects: float = 1.0
    is_chosen: bool = False  # by the fit itself, which then also pools slices with few cells

    @property
    def is_open(self) -> bool:
        return math.isnan(self.factors)


@dataclass(frozen=True, eq=False)
class Spec:
    """The defaults suit a model that was made by hand."""

    #: The distribution of a cell, with its link and its parameters.
    family: Family
    #: The same as users name it, in the fits that take a ``family``.
    family_name: Any = None
    #: Each cell's trials or exposure. Modes along which they are constant may have size 1.
    sizes: CellNumbers = None
    #: Each cell's weight in the loss, in the same form.
    cell_weights: CellNumbers = None
    #: The categories that the values 0, 1, ... stand for.
    level_names: tuple[Any, ...] = ()
    #: The data's spread, by which a Gaussian fit divides the predictor before it penalises it.
    unit: float = 1.0
    #: Numbers by cell that add to the predictor, with their coefficients.
    covariates: Covariates | None = None
    fit_offset: bool = True
    #: The modes that have main effects.
    effect_modes: ModeTuple = ()
    #: Those among them whose effects stay only if the evidence pays for them.
    optional_effects: ModeTuple = ()
    symmetric_modes: tuple[ModeTuple, ...] = ()
    shared_modes: ModeTuple = ()
    #: The modes of a Tucker model that have a factor. A CP model has None.
    factor_modes: ModeTuple | None = None
    fixed_modes: ModeTuple = ()
    non_negative: ModeTuple = ()
    #: Pairs of a mode and the strength of its fused lasso.
    fused: tuple[tuple[int, float], ...] = ()
    #: By mode, the limits on sparsity or None. A dense CP model has no entries.
    bounds: tuple[Any, ...] = ()
    #: By mode, the name of a Bayesian fit's prior.
    priors: tuple[str, ...] = ()
    #: The algorithm, or None if no fit made the model.
    solver: str | None = None
    ridge: Ridge = Ridge()

    @property
    def ties(self) -> tuple[ModeTuple, ...]:
        """Return the groups of several modes that have one factor."""
        return tuple(filter(None, [*self.symmetric_modes, self.shared_modes]))

    @property
    def shared(self) -> SharedModes | None:
        """Return the shared modes as the kind of tie that they are in this form."""
        kind = SharedModes if self.factor_modes is None else SharedRoles
        return kind(self.shared_modes) if self.shared_modes else None

    def groups(self, order: int) -> tuple[Group, ...]:
        """Partition the modes into those that have one factor."""
        tied = list(filter(None, [*self.symmetric_modes, self.shared]))
        single = [(mode,) for mode in range(order) if not any(mode in group for group in tied)]
        return tuple(sorted([*tied, *single]))

    @property
    def repeated_modes(self) -> dict[int, int]:
        """Return for each mode that is symmetric to an earlier one the first of its group."""
        return {mode: group[0] for group in self.symmetric_modes for mode in group[1:]}

    @property
    def level(self) -> float:
        """Return what average covariates add to the predictor."""
        return 0.0 if self.covariates is None else self.covariates.level

    @property
    def has_ridge(self) -> bool:
        """Tell whether `ridge` is the penalty, as it is in all but Bayesian and stochastic fits."""
        return not self.priors and self.solver != "stochastic"

    @property
    def has_means(self) -> bool:
        """Tell whether the loadings are posterior means, for which no support has been chosen."""
        return bool(self.priors) and not self.bounds

    def untied(self, modes: Sequence[int]) -> Spec:
        """Return the spec of a model in which these modes have left their groups."""
        groups = (tuple(m for m in group if m not in modes) for group in self.symmetric_modes)
        return replace(
            self,
            symmetric_modes=tuple(group for group in groups if len(group) > 1),
            shared_modes=() if set(modes) & set(self.shared_modes) else self.shared_modes,
        )

    def taken(self, rows: Rows) -> Spec:
        """Return what scoring needs to know of the part of the model that has these slices."""
        order, take = list(rows), partial(numbers_at, rows=rows)

        def is_still_tied(group: ModeTuple) -> bool:
            return all(np.array_equal(rows[group[0]], rows[mode]) for mode in group)

        groups = filter(is_still_tied, self.symmetric_modes)
        return Spec(
            self.family.taken(rows),
            self.family_name,
            take(self.sizes),
            take(self.cell_weights),
            level_names=self.level_names,
            unit=self.unit,
            covariates=self.covariates and self.covariates.changed(take).renumbered(order),
            fit_offset=self.fit_offset,
            factor_modes=self.factor_modes and tuple(range(len(order))),
            symmetric_modes=tuple(tuple(sorted(map(order.index, group))) for group in groups),
            ridge=self.ridge,
        )


def problem_for(cells: Observations, spec: Spec, unit: float = 1.0) -> Problem:
    """Return the spec's problem on cells whose loss has this unit, still without constraints."""
    return Problem(
        cells,
        spec.family,
        spec.groups(len(cells.shape)),
        0.0 if spec.ridge.is_open else spec.ridge.factors / unit,
        spec.fit_offset,
        effect_modes=spec.effect_modes,
        effect_ridge=spec.ridge.effects / unit,
        covariates=spec.covariates and spec.covariates.times(1 / spec.family.unit),
    )


def _weights_vary_along(fibres: Stored) -> bool:
    weights = fibres.numbers.weights * (fibres.codes != 0)
    return bool(np.any(weights * (weights != weights.max(axis=1, keepdims=True))))


def _in_whole_fibres(data: Data, cells: Observations, mode: int) -> Observations:
    if cells.is_sample or (data.listing and 8 * cells.size > available_memory()):
        raise ValueError(
            f"The multinomial family needs every cell in memory, but this sparse tensor has "
            f"{cells.size:,}. Fit a part of it."
        )
    codes = cells.whole()
    ops = ops_of(codes)
    widest = "float64" if ops is NUMPY else data.placement.dtype
    cells = WholeFibres(codes, cells.coding, ops, widest, mode).with_numbers(cells.numbers)
    if cells.numbers.weights is not None and any(cells.map_pieces(_weights_vary_along)):
        raise ValueError(
            "In a multinomial fit, cell_weights must be the same along the mode of the "
            "shares. Give each fibre one weight."
        )
    return cells


def with_covariates(
    cells: Observations, covariates: Covariates | None, family: Family
) -> Observations:
    """Return the cells with the covariates' shifts added to their offsets."""
    if covariates is None:
        return cells
    own = cells.numbers.offsets
    own = np.zeros([1] * len(cells.shape)) if own is None else own
    offsets = covariates.times(1 / family.unit).added_to(own)
    return cells.with_numbers(cells.numbers._replace(offsets=offsets))


def under_family(data: Data, spec: Spec, weights: np.ndarray | None = None) -> Data:
    """Return the checked cells with the spec's sizes and covariates, and these weights."""
    check_observed(data.cells)
    cells = with_valid_numbers(data.cells, spec.family, spec.sizes, weights)
    check_values(cells, spec.family, data.axes)
    cells = with_covariates(cells, spec.covariates, spec.family)
    if (mode := spec.family.share_mode) is not None:
        cells = _in_whole_fibres(data, cells, mode % len(data.shape))
    return replace(data, cells=cells)


def _spread_of_shares(cells: Observations, family: Family) -> float:
    """Return the deviance of equal shares for each degree of freedom, or 1 for other data.

    Shares do not say how many counts they stand for, so their own spread is their unit.
    """
    if family.share_mode is None or not cells.total(lambda each: ~are_counts(each.values)):
        return 1.0

    def excess(each: Cells) -> np.ndarray:
        return family.excess_and_slope(NUMPY, each, 0 * each.values)[0]

    freedom = cells.total(ones) * (1 - 1 / cells.shape[family.share_mode])
    spread = 2 * cells.total(excess) / freedom if freedom else 0.0
    return float(spread) if spread > 1e-9 * cells.mean else 1.0


def weighed(data: Data, spec: Spec, listed: Any = None) -> Data:
    """Return the cells under the spec's family, sizes and weights, with their loss's unit.

    ``listed`` are valid weights of some cells, which the spec does not keep.
    """
    if listed is not None and spec.family.share_mode is not None:
        spec, listed = replace(spec, cell_weights=np.asarray(listed)), None
    cells = under_family(data, spec, spec.cell_weights).cells
    if listed is not None:  # most cells have the weight 1, which is therefore the unit
        return replace(
            data, cells=cells.with_numbers(cells.numbers._replace(weights=listed)), unit=1.0
        )
    mean, weights = 1.0, cells.numbers.weights
    if weights is not None:
        found = np.asarray(cells.extremes.weights)
        least, most = np.min(found), found.max()
        mean = most if least == most else cells.total(ones) / cells.n_observed
        weights = None if least == most else weights / mean
    if (spread := _spread_of_shares(cells, spec.family)) != 1:
        weights = (np.ones([1] * len(data.shape)) if weights is None else weights) / spread
    if weights is not cells.numbers.weights:
        cells = cells.with_numbers(cells.numbers._replace(weights=weights))
    return replace(data, cells=cells, unit=float(mean * spread))


def as_tuples(value: Any) -> Any:
    """Return nested lists as nested tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, (list, tuple)) else value
