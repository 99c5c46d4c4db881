"""A record holds what a fit learned beside the model's arrays.

Much of it describes the columns of the factors, which users and TensorLy may edit. One rule
applies. It follows columns that were reordered, rescaled or dropped, and no other edit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._forms.forms import Factors
from .._forms.point import Parameters, column_scales, matched_columns, scaled_covariance
from .._forms.tucker import multiplied
from .._objective.spec import Spec
from .._util.labels import ModeTuple
from .._util.listed_numbers import Rows
from .side import SidePrior

_UNCHANGED = 1e-4  # of a column's peak: the gap that a move to single precision may leave
POOL_FIELDS = ("centre", "scatter", "floor", "typical")


def typical_count(counts: np.ndarray) -> float:
    """Return the size of the slice that a cell is in, on average, which a chosen ridge suits."""
    return float(counts @ counts / counts.sum())


def seen_shares(counts: np.ndarray) -> np.ndarray:
    """Return how much of a typical slice has been seen in each, given their numbers of cells."""
    return np.minimum(counts / typical_count(counts), 1)


@dataclass(frozen=True, eq=False)
class RowPrior:
    """A row z holds a slice's loadings and then its main effects.

    If the slice was seen in full, z costs ``sum(ridge * abs(z - mean)**power) / power``. With
    partial pooling, the share that was not seen has a normal prior learned from the other slices
    instead, with the mean ``centre`` and the covariance ``scatter.T @ scatter + diag(floor)``.
    """

    ridge: np.ndarray
    #: The factor's row is ``z @ basis``, so that z belongs to the balanced factors.
    basis: Any = None
    mean: Any = 0.0
    power: Any = 2
    #: Whether the loadings' ridge is multiplied by the root of the slice's number of ones.
    grows_with_ones: bool = False
    #: Under a spike-and-slab prior: each column's share, centre, variance and mirroring, as rows.
    #: In a Boolean model: the fields of its mixture's prior, with the background's column last.
    slabs: np.ndarray | None = None

    centre: Any = None
    scatter: Any = None
    floor: Any = None
    #: The number of cells with which a slice counts as seen in full, or None without pooling.
    typical: float | None = None

    def pooled(self, rows: np.ndarray, counts: np.ndarray, dispersion: float) -> RowPrior:
        """Return the prior with the pool of slices that have these rows and numbers of cells.

        The ridge's own prior counts as one more slice, so a short mode keeps some spread. Cells
        that vary ``dispersion`` times as much as their loss assumes say that much less, which
        comes to the same as a narrower pool.
        """
        shares = seen_shares(counts)
        total = shares.sum()
        centre = shares @ rows / total
        scatter = np.linalg.qr((rows - centre) * np.sqrt(shares / total / dispersion)[:, None])[1]
        floor = 1 / (total * self.ridge * dispersion)
        return replace(
            self, centre=centre, scatter=scatter, floor=floor, typical=typical_count(counts)
        )

    def with_pool_of(self, other: RowPrior | None) -> RowPrior:
        pool: dict[str, Any] = {name: getattr(other, name, None) for name in POOL_FIELDS}
        return replace(self, **pool)

    def shares(self, counts: np.ndarray) -> np.ndarray:
        """Return, as a column, how much of a typical slice has been seen in each of these."""
        seen = np.minimum(counts / self.typical, 1) if self.typical else np.ones(len(counts))
        return seen[:, None]

    @cached_property
    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        _, values, axes = np.linalg.svd(self.scatter / np.sqrt(self.floor), full_matrices=False)
        return axes, values**2 / (1 + values**2)

    def precision_times(self, rows: np.ndarray) -> np.ndarray:
        """Multiply rows by the pool's precision, which is not formed, as rows can be long."""
        (axes, explained), scale = self._axes, self.floor**-0.5
        whitened = rows * scale
        return (whitened - (whitened @ axes.T * explained) @ axes) * scale

    def penalty(self, rows: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log prior of rows with these `shares`, and its gradient.

        The cells that were seen are a sample of the slice's. Sampling without replacement leaves
        1 - share of the usual variance of the row that they all would give, so the pool counts
        that much.
        """
        gap = rows - self.mean
        slope = shares * self.ridge * gap * np.abs(gap) ** (self.power - 2)
        cost = np.vdot(slope, gap / self.power)
        if self.typical is None:
            return float(cost), slope
        gradient = self.precision_times(rows - self.centre) * (1 - shares)
        return float(cost + np.vdot(gradient, rows - self.centre) / 2), slope + gradient

    def moved(self, order: np.ndarray | None, scales: np.ndarray) -> RowPrior:
        """Return the prior for the factor's columns in another order, and then rescaled."""
        if order is None:
            return replace(self, basis=self.basis * scales)
        arrays = {name: getattr(self, name) for name in ("ridge", "slabs", *POOL_FIELDS[:3])}
        moved = {
            name: each[..., np.append(order, np.arange(len(self.basis), each.shape[-1]))]
            for name, each in arrays.items()
            if each is not None
        }
        return replace(self, basis=self.basis[order][:, order] * scales, **moved)


@dataclass(frozen=True, eq=False)
class Peers:
    """These well-seen slices of a mode show what the row of a thin one could be."""

    #: Their loadings, on the factor's scale, and their main effects if the mode has any.
    rows: np.ndarray
    effects: np.ndarray | None
    #: The fewest cells in a well-seen slice, and the weight of a cell that counted as one.
    enough: float
    unit: float
    #: For each of the model's slices, its row of ``weights``, or -1 if it is not thin.
    places: np.ndarray
    #: The chances of being like each peer, and then like the constant. The rest is the own row's.
    weights: np.ndarray
    #: The predictor of a slice that is like no other.
    constant: float = 0.0
    #: The core that the rows refer to, once a fold-in has replaced the slices of a Tucker core.
    core: np.ndarray | None = None

    @cached_property
    def doubts(self) -> np.ndarray:
        """This is, for each slice, the weight that its own row lacks."""
        return np.append(self.weights.sum(axis=1, dtype=float).clip(0, 1), 0)[self.places]

    def placed(self, point: Parameters, mode: int) -> Parameters:
        """Return the point with the peers in the place of the mode's slices."""
        effects = {} if self.effects is None else {mode: self.effects}
        kept = {m: effect for m, effect in point.effects.items() if m != mode}
        cores = point.cores if self.core is None else [self.core]
        return replace(point.with_factor([mode], self.rows), effects=kept | effects, cores=cores)

    def moved(self, mode: int, order: np.ndarray | None, scales: Factors) -> Peers:
        """Return the peers for the factors' columns in another order, and then rescaled."""
        if (core := self.core) is None:
            rows = self.rows if order is None else self.rows[:, order]
            return replace(self, rows=rows * scales[mode])
        for other in set(range(core.ndim)) - {mode}:
            core = multiplied(core, np.linalg.pinv(np.diag(scales[other])), [other])
        return replace(self, core=core)

    def after(self, earlier: Peers) -> Peers:
        """Return the same, with the thin slices of ``earlier`` too."""
        places = np.where(self.places < 0, earlier.places, self.places + len(earlier.weights))
        return replace(self, places=places, weights=np.vstack([earlier.weights, self.weights]))

    def grown(self, n_kept: int, n_new: int) -> Peers:
        """Return the same for a mode that keeps all its slices or none, and gets new ones."""
        places = np.append(self.places[:n_kept], np.full(n_new, -1))
        return replace(self, places=places, weights=self.weights[: None if n_kept else 0])

    def taken(self, mode: int, rows: Rows) -> Peers:
        core = None if self.core is None else self.core.transpose(list(rows))
        return replace(self, places=self.places[rows[mode]], core=core)


class Calibration(NamedTuple):
    """A model's predictor is ``slope`` times the one that its fit found, plus ``shift``."""

    slope: float = 1.0
    shift: float = 0.0

    def applied(self, point: Parameters) -> Parameters:
        stretched = point.times(self.slope)
        return replace(stretched, offset=stretched.offset + self.shift)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """Each sequence is by mode, and empty where the fit has nothing to tell."""

    #: The factors whose columns the next eight fields describe.
    factors: Factors = ()
    #: The chances of being a member, each of shape (size, rank).
    inclusion_probabilities: Factors = ()
    #: Each row's posterior covariance, over its loadings and then the main effects.
    covariances: Factors = ()
    #: The components' roles in the fit, once a fold-in has replaced the slices that showed them.
    roles: tuple[str, ...] = ()
    #: The data's means in the cells that each component raises, lowers and leaves: (3, rank).
    pattern_means: np.ndarray | None = None
    #: What a Bayesian fit learned from the features, similarities and positions of some modes.
    sides: Mapping[int, SidePrior] = field(default_factory=dict)
    #: The fit's penalty on each row, kept once the factors no longer show it.
    row_priors: Sequence[RowPrior] = ()
    #: The groups of modes in which the core was symmetric under that penalty.
    symmetric_core: tuple[ModeTuple, ...] = ()
    #: What the rows of thin slices could be, in the modes whose predictions average over that.
    peers: Mapping[int, Peers] = field(default_factory=dict)
    #: Whether probabilities or covariances were lost to an edit of the factors.
    is_outdated: bool = False

    #: The sum of each fibre's observed counts, in a multinomial fit.
    fibre_totals: np.ndarray | None = None
    #: How a stochastic fit stretched and shifted its predictor at the end.
    calibration: Calibration = field(default_factory=Calibration)
    #: Rising log-odds of a graph's zeros, and the listed ones that rank as each such zero does.
    unlisted_curve: np.ndarray | None = None
    #: What undetected components add to a Bayesian model's intervals; None if nothing widens them.
    undetected_std: float | None = None
    #: Each slice's number of cells, if the fit pooled the slices that have few.
    slice_counts: Sequence[np.ndarray] = ()
    #: How many times as much as their family says the cells varied, if the fit pooled them.
    dispersion: float = 1.0
    #: The modes whose slices a fold-in has replaced.
    folded_modes: ModeTuple = ()
    #: Whether a fold-in has added or replaced any slices, which then have no count.
    is_grown: bool = False

    @property
    def describes_columns(self) -> bool:
        parts = self.inclusion_probabilities, self.sides, self.row_priors, self.peers
        return any(parts) or self.pattern_means is not None

    @property
    def thin_modes(self) -> dict[int, Peers]:
        return {mode: each for mode, each in self.peers.items() if each.places.max(initial=-1) >= 0}

    def following(self, factors: Factors, may_reorder: bool) -> FitRecord:
        """Return the record for the factors as they are now."""
        old = self.factors
        if len(old) == len(factors) and all(map(np.array_equal, old, factors)):
            return self
        if _can_match(old, factors, may_reorder):
            order, scales = _column_moves(old, factors, may_reorder)
            kept = old if order is None else [factor[:, order] for factor in old]
            if all(map(_is_close, map(np.multiply, kept, scales), factors)):
                return self._moved(factors, order, scales)
        had_chances = bool(self.inclusion_probabilities or self.covariances)
        return replace(self._without_columns(), is_outdated=had_chances or self.is_outdated)

    def shown_as(self, factors: Factors) -> FitRecord:
        """Return the record for the columns of a fit's last stage, which are the nearest ones."""
        return self._moved(factors, *_column_moves(self.factors, factors, True))

    def _moved(self, factors: Factors, order: np.ndarray | None, scales: Factors) -> FitRecord:
        rank = self.factors[0].shape[1]
        chosen = np.arange(rank) if order is None else order

        def moved_covariance(covariance: np.ndarray, by_column: np.ndarray) -> np.ndarray:
            places = np.append(chosen, np.arange(rank, covariance.shape[1]))
            return scaled_covariance(covariance[:, places][:, :, places], by_column)

        return replace(
            self,
            factors=factors,
            inclusion_probabilities=[each[:, chosen] for each in self.inclusion_probabilities],
            covariances=list(map(moved_covariance, self.covariances, scales)),
            roles=tuple(self.roles[r] for r in chosen) if self.roles else (),
            pattern_means=None if self.pattern_means is None else self.pattern_means[:, chosen],
            sides={mode: each.moved(chosen, scales[mode]) for mode, each in self.sides.items()},
            row_priors=[each.moved(order, scales[m]) for m, each in enumerate(self.row_priors)],
            peers={mode: each.moved(mode, order, scales) for mode, each in self.peers.items()},
        )

    def _without_columns(self) -> FitRecord:
        return FitRecord(
            fibre_totals=self.fibre_totals,
            calibration=self.calibration,
            undetected_std=self.undetected_std,
            slice_counts=self.slice_counts,
            dispersion=self.dispersion,
            folded_modes=self.folded_modes,
            is_grown=self.is_grown,
        )

    def taken(self, rows: Rows) -> FitRecord:
        """Return what predictions need to know of the part of the model that has these slices."""
        peers = {list(rows).index(mode): p.taken(mode, rows) for mode, p in self.peers.items()}
        by_row = self.factors, self.inclusion_probabilities, self.covariances
        factors, chances, covariances = ([a[m][rows[m]] for m in rows if a] for a in by_row)
        if not covariances:
            return FitRecord(factors if peers else (), peers=peers, is_outdated=self.is_outdated)
        spread = self.undetected_std
        return FitRecord(factors, chances, covariances, peers=peers, undetected_std=spread)


def _can_match(old: Factors, new: Factors, may_reorder: bool) -> bool:
    if not may_reorder:
        return [factor.shape for factor in old] == [factor.shape for factor in new]
    widths = {factor.shape[1] for factor in new}
    has_no_more = len(widths) == 1 and max(widths) <= old[0].shape[1]
    is_finite = all(np.isfinite(factor).all() for factor in new)
    return list(map(len, old)) == list(map(len, new)) and has_no_more and is_finite


def _column_moves(
    old: Factors, new: Factors, may_reorder: bool
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """Return the order and scales that bring ``old[m][:, order] * scales[m]`` near ``new[m]``."""
    order = matched_columns(old, new) if may_reorder else None
    kept = old if order is None else [factor[:, order] for factor in old]
    return order, list(map(column_scales, kept, new))


def _is_close(moved: np.ndarray, factor: np.ndarray) -> bool:
    return bool(np.all(np.abs(moved - factor) <= _UNCHANGED * np.abs(factor).max(axis=0)))


def outdated(what: str, advice: str) -> ValueError:
    return ValueError(
        "The model's factors were changed by more than reordering or rescaling their columns, so "
        f"{what} them. {advice}, or use the model as it was fitted."
    )


def settings_of(spec: Spec, record: FitRecord, order: int) -> dict[str, Any]:
    """Return the settings as users find them in the ``info`` of a model of this order."""
    held = [mode for mode in range(order) if mode not in record.folded_modes]
    is_bayesian = bool(spec.priors) or spec.solver == "variational"
    optional = {
        "solver": None if is_bayesian else spec.solver,
        "l2_reg": spec.ridge.factors if spec.solver and not is_bayesian else None,
        "modes": list(spec.factor_modes) if spec.factor_modes and spec.solver else None,
        "bound": [list(b) if isinstance(b, tuple) else b for b in spec.bounds] or None,
        "prior": list(spec.priors) or None,
        "undetected_std": record.undetected_std,
    }
    by_family: dict[str, dict[str, Any]] = {
        "ordinal": {"level_names": list(spec.level_names) or None},
        "gaussian": {"unit": spec.unit},
    }
    return {
        "fit_offset": spec.fit_offset and not record.folded_modes,
        "symmetric_modes": list(map(list, spec.symmetric_modes)),
        "shared_modes": list(spec.shared_modes),
        "fixed_modes": held if record.folded_modes else list(spec.fixed_modes),
        "non_negative": list(spec.non_negative),
        "fused": dict(spec.fused),
        **{name: value for name, value in optional.items() if value is not None},
        **by_family.get(spec.family.name, {}),
    }
