"""Solve for the rows of new slices, with the rest of a model held fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.optimize

from ..._bayes.new_rows import NewRows
from ..._bayes.priors import Moments
from ..._bayes.sparse.slabs import Sites
from ..._data.containers.container import Data
from ..._data.reading import open_tensor, read_for_model
from ..._data.splits import folds_of
from ..._data.weighing import weighed
from ..._models.base import (
    LowRankModel,
    aligned_to,
    axes_of,
    parts_of,
    placement_of,
    rebuilt,
    record_of,
    recorded,
    sides_of,
)
from ..._models.fit_record import FitRecord
from ..._models.uncertain import UncertainCP, moments_of
from ..._objective.derivatives import diagonal_curvature
from ..._objective.problem import Problem
from ..._stochastic.adagrad import ones_by_slice
from ..._util.backend import all_to_host
from ..arguments.options import mode_groups
from ..empty_slices import warn_of_empty
from ..model_problem import held_out_loss
from .by_cell import NewCells
from .flat import Flat
from .growth import growth_for
from .peers import pool_of_peers
from .side_rows import beliefs_about, with_doubt
from .slab_rows import posterior_rows
from .unknowns import row_priors, unknowns_for

_N_FOLDS = 5  # of a score, as in cross_validate


class _Seen(NamedTuple):
    """These are the cells that new slices are fitted to, and the problem that they pose."""

    data: Data
    problem: Problem | None  # None if side information is all that there is
    unit: float  # of the problem's loss


class Folding:
    """This reads new slices against a model that has been grown to hold them."""

    def __init__(
        self, new_slices: Any, model: LowRankModel, mode: Any, mask: Any, given: Mapping[str, Any]
    ) -> None:
        record, axes = record_of(model), axes_of(model)
        self._growth = growth = growth_for(
            axes, record.ties, axes.mode(mode), open_tensor(new_slices).axes
        )
        if (
            record.family.share_mode is not None
            and axes.mode(record.family.share_mode) in growth.modes
        ):
            raise ValueError("New slices along the mode of the shares change all others. Fit anew.")
        self._model, self._priors = model, row_priors(model)
        unknowns = unknowns_for(model, growth, self._priors)
        kept = None if growth.n_kept else self._priors.pools.get(growth.modes[0])
        self._beliefs = beliefs_about(model, growth, given)
        self._pool = None if self._beliefs else kept or pool_of_peers(model, growth, unknowns)
        blank = rebuilt(model, growth.blank(parts_of(model)[0]), growth.new, placement_of(model))
        self.data = read_for_model(new_slices, mask, recorded(blank, record))
        self._cells = cells = NewCells(self.data, growth)
        self._layout = Flat(model, growth, unknowns, cells)
        self._record = self._grown_record(cells.added_to(record, given))

    def _grown_record(self, record: FitRecord) -> FitRecord:
        growth = self._growth
        replaced = () if growth.n_kept else growth.modes
        return replace(
            record.untied(replaced),
            fused=tuple(pair for pair in record.fused if pair[0] not in growth.modes),
            bounds=tuple(None if m in growth.modes else b for m, b in enumerate(record.bounds)),
            folded_modes=tuple(sorted({*record.folded_modes, *replaced})),
            undetected_std=record.undetected_std if self._keeps_doubt else None,
            inclusion=None,
            slice_counts=tuple(  # new slices do not join the pool
                growth.padded(each) if m in growth.modes else each
                for m, each in enumerate(record.slice_counts if self._pool else ())
            ),
        )

    @property
    def _keeps_doubt(self) -> bool:
        return self._beliefs is not None and isinstance(self._model, UncertainCP)

    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each unknown's centre, and the ridge around it."""
        ridge = self._layout.gathered("ridge")
        if self._beliefs is None:
            return 0 * ridge, ridge
        centre, spread = (
            np.concatenate([each.of(point) for each in self._layout.unknowns], axis=None)
            for point in self._beliefs
        )
        return centre, np.divide(1, spread**2, out=ridge, where=np.abs(spread) > 1e-12)

    def _penalty(self, data: Data, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return c and p for each unknown z, whose penalty is ``c * abs(z)**p / p``."""
        growth, power = self._growth, np.full(len(ridge), 2)
        if self._priors.power is not None:
            ones = data.cells.listed().nonzero()
            ones = [self._cells.rows[k][ones[k]] for k in np.argsort(self._cells.order)]
            counts = ones_by_slice(ones, growth.modes, growth.n_kept + growth.n_new)[
                growth.n_kept :
            ]
            ridge[self._layout.spans[0]] *= np.sqrt(counts.clip(1)).repeat(
                self._layout.unknowns[0].shape[1]
            )
            power[self._layout.spans[0]] = self._priors.power
        return ridge, power

    def _seen(self, data: Data) -> _Seen:
        if self._beliefs and not data.cells.n_observed:
            return _Seen(data, None, 1.0)
        in_data = self._record.taken(self._cells.by_mode)
        with_weights, unit = weighed(data, in_data)
        cells = with_weights.cells.for_fitting(in_data.family)
        return _Seen(data, Problem(cells, in_data.family, groups=()), unit)

    def _counts(self, problem: Problem) -> np.ndarray:
        """Return the number of cells of each new slice, in all its roles."""
        counts, growth = problem.cells.slice_counts(problem.family), self._growth
        size, in_data = growth.n_kept + growth.n_new, map(self._cells.order.index, growth.modes)
        by_role = [np.bincount(self._cells.rows[k], counts[k], size) for k in in_data]
        return np.sum(by_role, axis=0)[growth.n_kept :]

    def _best(self, seen: _Seen) -> np.ndarray:
        """Return the likeliest unknowns."""
        centre, ridge = self._prior()
        if seen.problem is None:
            return centre
        heat = self._record.dispersion if self._beliefs else 1
        return self._solved(
            seen.problem, seen.unit, centre, *self._penalty(seen.data, ridge * heat)
        )

    def _with_doubt(self, seen: _Seen, flat: np.ndarray) -> UncertainCP:
        """Return the Bayesian model that has the new slices' posterior, starting from a point."""
        (data, problem, unit), model = seen, cast(UncertainCP, self._model)
        by_slice, maps = self._layout.by_slice(), self._layout.maps()

        def result(z: Moments) -> UncertainCP:
            flat[by_slice] = z.mean
            added = {m: c[:, :-1].T @ z.covariance @ c[:, :-1] for m, c in maps.items()}
            return with_doubt(model, self._grown(data, flat), self._growth, added)

        centre, ridge = (each[by_slice] for each in self._prior())
        identity = np.eye(ridge.shape[1])
        if problem is None:
            return result(Moments(centre, identity / ridge[:, None]))
        weight = unit / self._record.dispersion
        curvature = weight * self._layout.curvature(problem, flat)[by_slice]
        start = Moments(flat[by_slice], identity / (ridge + curvature)[:, None])
        known = list(map(Moments, *moments_of(result(Moments(0 * centre, 0 * start.covariance)))))
        scales = np.append(self._layout.weights, np.ones(len(model.main_effects) + 1))
        weighted = {m: change * scales if m == 0 else change for m, change in maps.items()}
        rows = NewRows(problem, weight, known, weighted, self._cells.by_mode, centre, ridge)
        return result(rows.posterior(start))

    def _solved(
        self,
        problem: Problem,
        unit: float,
        centre: np.ndarray,
        ridge: np.ndarray,
        power: np.ndarray,
    ) -> np.ndarray:
        """Return the unknowns that minimise the fit's objective."""
        pool, by_slice, start = self._pool, self._layout.by_slice(), centre.copy()
        scales = (self._layout.curvature(problem, centre) + ridge / unit + 1e-8) ** -0.5
        if pool is not None:
            shares = pool.shares(self._counts(problem) * unit)
            ridge[by_slice] *= shares[:, None]
            start[by_slice] = np.outer(1 - shares, pool.centre)

        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            flat = scaled * scales
            loss, slope = problem.loss_and_gradient(self._layout.on_data(self._layout.point(flat)))
            pull = ridge * (gap := flat - centre) * np.abs(gap) ** (power - 2)
            penalty = pull @ (gap / power)
            if pool is not None:
                by_pool, towards_pool = pool.pull(flat[by_slice], shares)
                penalty += by_pool
                pull[by_slice] += towards_pool
            return loss + penalty / unit, (self._layout.pulled(slope, 1) + pull / unit) * scales

        found = scipy.optimize.minimize(
            evaluate,
            np.maximum(start, self._layout.gathered("lowest")) / scales,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(self._layout.gathered("lowest")),
            options={"ftol": 1e-13, "gtol": 1e-5, "maxiter": 1000},
        )
        return self._under_slabs(problem, found.x * scales)

    def _under_slabs(self, problem: Problem, flat: np.ndarray) -> np.ndarray:
        """Return the unknowns with the loadings moved to suit their slabs, if they have any."""
        if (slabs := self._priors.slabs.get(self._growth.modes[0])) is None:
            return flat
        span, shape = self._layout.spans[0], self._layout.unknowns[0].shape

        def sites_at(rows: np.ndarray) -> Sites:
            point = self._layout.on_data(self._layout.point(np.append(rows, flat[span.stop :])))
            found = diagonal_curvature(problem, point), problem.loss_and_gradient(point)[1]
            precision, slope = (
                self._layout.pulled(each, power)[span].reshape(shape) / self._record.dispersion
                for each, power in zip(found, (2, 1), strict=True)
            )
            return Sites(precision, precision * rows - slope)

        rows = posterior_rows(slabs, flat[span].reshape(shape), sites_at)
        return np.append(rows, flat[span.stop :])

    def fitted(self) -> LowRankModel:
        """Return the grown model, and warn of new slices of which nothing at all is known."""
        seen, growth = self._seen(self.data), self._growth
        if self._beliefs is None and seen.problem is not None:
            is_empty = np.pad(self._counts(seen.problem) == 0, (growth.n_kept, 0))
            warn_of_empty(growth.new, {growth.modes[0]: is_empty}, self._pool is not None)
        return self._fitted_to(seen)

    def _fitted_to(self, seen: _Seen) -> LowRankModel:
        flat = self._best(seen)
        return self._with_doubt(seen, flat) if self._keeps_doubt else self._grown(seen.data, flat)

    def _grown(self, data: Data, flat: np.ndarray) -> LowRankModel:
        point, priors = self._layout.point(flat), self._priors
        model = rebuilt(self._model, point, self._growth.new, data.placement)
        if (mode := self._growth.modes[0]) not in point.free_modes:  # its identity has a new size
            bases, ridges = list(priors.bases), list(priors.ridges)
            bases[mode], ridges[mode] = point.factors[mode], np.zeros(self._growth.n_new)
            priors = replace(priors, bases=bases, ridges=ridges)
        if self._pool is not None and not self._growth.n_kept:
            priors = replace(priors, pools={**priors.pools, mode: self._pool})
        priors, sides = replace(priors, factors=all_to_host(model.factors)), sides_of(self._model)
        sides = sides and replace(sides, factors=priors.factors)
        return recorded(model, replace(self._record, row_priors=priors, sides=sides))

    def held_out_log_likelihood(self) -> float:
        """Return the mean over the cells, each predicted after folding in the other folds."""
        record = self._record.taken(self._cells.by_mode)
        groups = mode_groups(record.symmetric_modes, self.data.axes)
        losses = [
            held_out_loss(
                split, aligned_to(self._fitted_to(self._seen(split.train)), self.data.axes)
            )
            for split in folds_of(self.data, groups, _N_FOLDS, 0, record.family.share_mode)
            if split.test.cells.n_observed
        ]
        loss, count = np.sum(losses, axis=0)
        return float(-loss / count)
