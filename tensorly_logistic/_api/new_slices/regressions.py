"""Solve for the rows of new slices, with the rest of a model held fixed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.optimize

from ..._bayes.priors import Moments
from ..._bayes.slabs import Sites, Slabs
from ..._cells.rules import Loss, Sweep
from ..._forms.point import Parameters, as_in_mode
from ..._io.container import Data
from ..._model.membership import LEVEL
from ..._models.base import (
    LowRankModel,
    rebuilt,
    record_of,
    recorded,
    sides_of,
)
from ..._models.bayesian import with_posterior
from ..._models.cp import LogisticCPTensor
from ..._models.fit_record import FitRecord
from ..._models.row_prior import RowPrior
from ..._models.uncertain import UncertainCP, moments_of
from ..._objective.problem import Problem, diagonal_curvature
from ..._objective.spec import weighed
from ..._point.adagrad import ones_by_slice
from ..._util.backend import all_to_host
from ..empty_slices import prediction_for_empty, warn_of_empty
from .flat import Flat
from .folding import Folding
from .judging import Measures, judged
from .new_rows import NewRows
from .priors import row_priors, with_pool, with_side_information
from .unknowns import growing_group, unknowns_for


class _Seen(NamedTuple):
    """These are the cells that new slices are fitted to, and the problem that they pose."""

    data: Data
    problem: Problem | None  # None if no cell is observed
    unit: float  # of the problem's loss


class RegressionFolding(Folding):
    """Each new slice gets a regression of its own, under the model's prior."""

    def _prepared(self, given: Mapping[str, Any]) -> FitRecord:
        model, growth, self._priors = self._model, self._growth, row_priors(self._model)
        unknowns = unknowns_for(model, growth, self._priors)
        self._layout = Flat(model, growth, unknowns, self._cells)
        self._by_slice = self._layout.by_slice()
        ridge = self._layout.gathered("ridge")[self._by_slice[0]]
        usual = replace(self._priors.by_mode[growth.modes[0]], ridge=ridge)
        informed = with_side_information(usual, model, growth, unknowns, given)
        self._is_informed = informed is not None
        self._prior = informed or with_pool(usual, model, growth, unknowns)
        record = self._grown_record(self._cells.added_to(record_of(model), given))
        return replace(
            record,
            undetected_std=record.undetected_std if self._keeps_doubt else None,
            slice_counts=tuple(  # new slices do not join the pool
                growth.padded(each) if m in growth.modes else each
                for m, each in enumerate(record.slice_counts if self._prior.typical else ())
            ),
        )

    @property
    def _keeps_doubt(self) -> bool:
        return self._is_informed and isinstance(self._model, UncertainCP)

    def _prior_for(self, data: Data) -> RowPrior:
        """Return the prior on the scale of these cells' loss."""
        prior, growth = self._prior, self._growth
        if self._is_informed:
            return replace(prior, ridge=prior.ridge * self._record.dispersion)
        if not prior.grows_with_ones:
            return prior
        ones = data.cells.listed().nonzero()
        ones = [self._cells.rows[k][ones[k]] for k in np.argsort(self._cells.order)]
        counts = ones_by_slice(ones, growth.modes, growth.n_kept + growth.n_new)[growth.n_kept :]
        is_loading = self._by_slice[0] < self._layout.spans[0].stop
        ridge = prior.ridge * np.where(is_loading, np.sqrt(counts.clip(1))[:, None], 1)
        return replace(prior, ridge=ridge, power=np.where(is_loading, prior.power, 2))

    def _flat(self, rows: Any) -> np.ndarray:
        """Return as one vector some numbers that broadcast to a row for each new slice."""
        flat = np.empty(self._by_slice.size)
        flat[self._by_slice] = rows
        return flat

    def _seen(self, data: Data) -> _Seen:
        if not data.cells.n_observed:
            return _Seen(data, None, 1.0)
        in_data = self._record.taken(self._cells.by_mode)
        with_weights, unit = weighed(data, in_data)
        cells = with_weights.cells.for_fitting(in_data.family)
        return _Seen(data, Problem(cells, in_data.family, groups=()), unit)

    def _by_new_slice(self, totals: Sequence[np.ndarray]) -> np.ndarray:
        """Add up numbers for the data's slices, by mode, over all roles of each new slice."""
        growth = self._growth
        size, in_data = growth.n_kept + growth.n_new, map(self._cells.order.index, growth.modes)
        by_role = [np.bincount(self._cells.rows[k], totals[k], size) for k in in_data]
        return np.sum(by_role, axis=0)[growth.n_kept :]

    def _counts(self, problem: Problem | None) -> np.ndarray:
        if problem is None:
            return np.zeros(self._growth.n_new)
        return self._by_new_slice(problem.cells.slice_counts(problem.family))

    def _with_doubt(self, seen: _Seen, flat: np.ndarray) -> UncertainCP:
        """Return the Bayesian model that has the new slices' posterior, starting from a point."""
        (data, problem, unit), model = seen, cast(UncertainCP, self._model)
        by_slice, maps, growth = self._by_slice, self._layout.maps(), self._growth

        def result(z: Moments) -> UncertainCP:
            flat[by_slice] = z.mean
            spreads, chances = map(all_to_host, (model.covariances, model.inclusion_probabilities))
            for mode, change in maps.items():
                added = change[:, :-1].T @ z.covariance @ change[:, :-1]
                spreads[mode] = np.concatenate([spreads[mode][: growth.n_kept], added])
                chances[mode] = growth.padded(chances[mode], filler=1.0)
            return with_posterior(cast(Any, self._grown(data, flat)), spreads, chances)

        centre, ridge = self._prior.mean, self._prior.ridge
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

    def _best(self, seen: _Seen, held: np.ndarray | None = None) -> np.ndarray:
        """Return the unknowns that minimise the objective, with any ``held`` loadings but NaN."""
        (data, problem, unit), lowest = seen, self._layout.gathered("lowest")
        shares = self._prior.shares(self._counts(problem) * unit)
        start = (1 - shares) * self._prior.centre if self._prior.typical else self._prior.mean
        start, highest = np.maximum(self._flat(start), lowest), np.full(len(lowest), np.inf)
        if held is not None:
            for each in (start, lowest, highest):
                np.copyto(each[self._layout.spans[0]], held.ravel(), where=~np.isnan(held.ravel()))
        if problem is None or np.array_equal(lowest, highest):
            return start
        prior = self._prior_for(data)
        curvature = self._layout.curvature(problem, self._flat(prior.mean))
        scales = (curvature + self._flat(prior.ridge) / unit + 1e-8) ** -0.5

        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            flat = scaled * scales
            loss, slope = problem.loss_and_gradient(self._layout.on_data(self._layout.point(flat)))
            penalty, pull = prior.penalty(flat[self._by_slice], shares)
            gradient = self._layout.pulled(slope, 1) + self._flat(pull) / unit
            return loss + penalty / unit, gradient * scales

        found = scipy.optimize.minimize(
            evaluate,
            start / scales,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lowest / scales, highest / scales),
            options={"ftol": 1e-13, "gtol": 1e-5, "maxiter": 1000},
        )
        return found.x * scales

    def _measures(self, seen: _Seen, flat: np.ndarray) -> Measures:
        """Return what the cells say of the loadings, with the other unknowns as in ``flat``."""
        problem, layout, record = cast(Problem, seen.problem), self._layout, self._record
        span, shape = layout.spans[0], layout.unknowns[0].shape
        heat = record.dispersion * (1 if record.priors else self._n_copies(seen.data))

        def point_at(rows: np.ndarray) -> Parameters:
            return layout.on_data(layout.point(np.append(rows, flat[span.stop :])))

        def sites(rows: np.ndarray) -> Sites:
            point = point_at(rows)
            found = diagonal_curvature(problem, point), problem.loss_and_gradient(point)[1]
            precision, slope = (
                layout.pulled(each, power)[span].reshape(shape) / heat
                for each, power in zip(found, (2, 1), strict=True)
            )
            return Sites(precision, precision * rows - slope)

        def losses(rows: np.ndarray) -> np.ndarray:
            ones = [[np.ones((size, 1)) for size in problem.cells.shape]]
            request = Sweep(Loss(problem.family), [point_at(rows).columns()], ones)
            (totals,) = problem.cells.sweep(request).products
            return self._by_new_slice([total[:, 0] for total in totals]) / heat

        return Measures(sites, losses)

    def _under_slabs(self, seen: _Seen, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns under the spike-and-slab prior, and the loadings' chances.

        As in their fits, a Bayesian model has posterior means and a sparse one exact zeros.
        """
        unknowns, span = self._layout.unknowns[0], self._layout.spans[0]
        is_positive = np.full(unknowns.shape[1], unknowns.lowest == 0)
        slabs = Slabs._make([*cast(np.ndarray, self._prior.slabs), is_positive])
        is_seen, chances = self._counts(seen.problem)[:, None] > 0, np.zeros(unknowns.shape)
        inside, are_means = flat[span].reshape(unknowns.shape), record_of(self._model).has_means
        is_level = np.array(cast(LogisticCPTensor, self._model).roles) == LEVEL
        # Main effects may have taken up a part of a pattern, and move once that is known.
        for _ in range(0 if seen.problem is None else min(len(self._layout.spans), 2)):
            inside, inclusion, chances = judged(self._measures(seen, flat), slabs, inside)
            chances = np.where(is_level, inclusion, chances)
            is_kept = np.where(slabs.share > 0.5, inclusion, chances) > 0.5  # as in the fit
            held = np.where(is_seen & ~is_kept, 0, np.nan)
            flat = self._best(seen, inside * inclusion if are_means else held)
        return flat, chances * is_seen

    def _fitted_to(self, data: Data, warns: bool = False) -> LowRankModel:
        seen, growth = self._seen(data), self._growth
        if warns and not self._is_informed:
            is_empty = np.pad(self._counts(seen.problem) == 0, (growth.n_kept, 0))
            outcome = prediction_for_empty(bool(self._prior.typical))
            warn_of_empty(growth.new, {growth.modes[0]: is_empty}, outcome)
        flat = self._best(seen)
        if self._keeps_doubt:
            return self._with_doubt(seen, flat)
        if self._prior.slabs is not None:
            return self._grown(data, *self._under_slabs(seen, flat))
        is_seen = self._counts(seen.problem)[:, None] > 0 if self._has_chances else None
        return self._grown(data, flat, is_seen)

    @property
    def _has_chances(self) -> bool:
        record = record_of(self._model)
        return record.inclusion is not None or "spike_slab" in record.priors

    def _grown(self, data: Data, flat: np.ndarray, chances: Any = None) -> LowRankModel:
        point, by_mode = self._layout.point(flat), list(self._priors.by_mode)
        model = rebuilt(self._model, point, self._growth.new, data.placement)
        if (mode := self._growth.modes[0]) not in point.free_modes:  # its identity has a new size
            by_mode[mode] = RowPrior(np.zeros(self._growth.n_new), point.factors[mode])
        if not self._growth.n_kept:
            by_mode[mode] = by_mode[mode].with_pool_of(self._prior)
        priors = replace(self._priors, by_mode=by_mode, factors=all_to_host(model.factors))
        sides = sides_of(self._model)
        sides = sides and replace(sides, factors=priors.factors)
        record = replace(self._record, row_priors=priors, sides=sides)
        if chances is not None:
            group = growing_group(self._growth, point, record)
            rows = np.broadcast_to(chances, self._layout.unknowns[0].shape)
            new = {mode: as_in_mode(group, mode, rows) for mode in group}
            record = replace(record, inclusion=self._inclusion(model, new))
        return recorded(model, record)
