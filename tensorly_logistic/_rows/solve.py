"""Solve for the rows of new slices, with the rest of a model held fixed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import expit, logit

from .._bayes.bound import Likelihood, expected_loss, n_copies
from .._bayes.mixture import Mixture, Sites, Slabs
from .._bayes.priors import Moments, Normal, PriorCost
from .._cells.rules import Loss
from .._forms.point import Parameters, as_in_mode
from .._io.container import Data
from .._io.read import check_observed, folds_of, open_tensor
from .._model.base import (
    LowRankModel,
    aligned_to,
    axes_of,
    parts_of,
    placement_of,
    record_of,
    spec_of,
)
from .._model.cp import CPModel, chose_by_evidence
from .._model.kinds import new_model
from .._model.membership import LEVEL, signed_chances
from .._model.posterior import UncertainCP, predictor_moments
from .._model.record import FitRecord, Peers, RowPrior
from .._model.scoring import held_out_loss, read_for_model
from .._model.summary import prediction_for_empty, warn_of_empty
from .._objective.problem import Problem, diagonal_curvature, slice_totals
from .._objective.spec import Spec, weighed
from .._point.adagrad import ones_by_slice
from .._point.descent import RESOLUTION
from .._point.lbfgs import Landscape, minimize
from .._point.rows import Regressions
from .._util.backend import to_host
from .._util.labels import Axes, Group, ModeTuple
from .layout import NewCells, NewRows, by_unknown, growing_group, growth_for, unknowns_for
from .prior import usual_prior, with_pool, with_row_priors, with_side_information
from .thin import cell_counts, with_thin_slices

_SETTLED = 1e-12  # a row's squared step, in its own standard errors
_MOST_ITERATIONS = 1000
_N_FOLDS = 5  # of a score, as in cross_validate
_SETTLED_NATS = 1e-4  # nats for each new slice, gained in an iteration
_POSTERIOR_ITERATIONS = 300
_ROUNDS = 3  # through the columns; the start under a normal prior is already close
_MOST = 1 - 1e-12  # of a share, whose log-odds must be finite


def _check_can_grow(spec: Spec, axes: Axes, modes: tuple[int, ...]) -> None:
    if spec.family.share_mode is not None and axes.mode(spec.family.share_mode) in modes:
        raise ValueError("New slices along the mode of the shares change all others. Fit anew.")
    varying = spec.covariates.modes.values() if spec.covariates else ()
    for mode in {spec.family.slice_mode, *varying} & set(modes):
        own = "family" if mode == spec.family.slice_mode else "coefficients"
        raise ValueError(
            f"Each slice of {axes.name(mode)} has its own {own}, which a new one lacks. Fold in "  # type: ignore[arg-type]
            "along another mode, or fit anew."
        )


class _Seen(NamedTuple):
    """These are the cells that new slices are fitted to, and the problem that they pose."""

    data: Data
    problem: Problem | None  # None if no cell is observed
    unit: float  # of the problem's loss


class Folding(ABC):
    """A subclass finds the rows of the new slices, which are read against the grown model."""

    def __init__(
        self, new_slices: Any, model: LowRankModel, mode: Any, mask: Any, given: Mapping[str, Any]
    ) -> None:
        spec, axes, self._model = spec_of(model), axes_of(model), model
        self._growth = growth_for(axes, spec.ties, axes.mode(mode), open_tensor(new_slices).axes)
        _check_can_grow(spec, axes, self._growth.modes)
        point, weights = parts_of(model)
        parts = self._growth.blank(point), weights
        blank = new_model(parts, self._growth.new, placement_of(model), spec, FitRecord())
        self.data = read_for_model(new_slices, mask, blank)
        self._cells = NewCells(self.data, self._growth)
        spec, record = self._prepared(given)
        self._spec, self._record = self._grown_spec(spec), self._grown_record(record)

    @abstractmethod
    def _prepared(self, given: Mapping[str, Any]) -> tuple[Spec, FitRecord]:
        """Return the spec with the new cells' numbers, and the record with the rows' priors."""

    @property
    def _replaced(self) -> ModeTuple:
        return () if self._growth.n_kept else self._growth.modes

    def _grown_spec(self, spec: Spec) -> Spec:
        modes = self._growth.modes
        return replace(
            spec.untied(self._replaced),
            fused=tuple(pair for pair in spec.fused if pair[0] not in modes),
            bounds=tuple(None if m in modes else bound for m, bound in enumerate(spec.bounds)),
        )

    def _grown_peers(self, mode: int, peers: Peers) -> Peers:
        point = parts_of(self._model)[0]
        if mode not in point.free_modes and peers.core is None:
            peers = replace(peers, core=point.cores[0])
        return peers.grown(self._growth.n_kept, self._growth.n_new)

    def _grown_record(self, record: FitRecord) -> FitRecord:
        grown = {
            m: self._grown_peers(m, p) for m, p in record.peers.items() if m in self._growth.modes
        }
        return replace(
            record,
            peers={**record.peers, **grown},
            inclusion_probabilities=(),
            covariances=(),
            roles=(),
            pattern_means=None,
            is_outdated=False,
            fibre_totals=None,
            unlisted_curve=None,
            folded_modes=tuple(sorted({*record.folded_modes, *self._replaced})),
            is_grown=True,
        )

    def _grown(self, point: Parameters, data: Data, record: FitRecord) -> Any:
        parts = point, parts_of(self._model)[1]
        return new_model(parts, self._growth.new, data.placement, self._spec, record)

    def _groups(self) -> tuple[Group, ...]:
        """Return the modes of the new cells, with those that mirror each other as one group."""
        return self._spec.taken(self._cells.by_mode).groups(len(self.data.shape))

    def _n_copies(self, data: Data) -> float:
        """Return how many of these cells tell of one fact, as mirrored ones do."""
        problem = Problem(data.cells, self._spec.family, self._groups())
        return n_copies(problem) if data.cells.n_observed else 1.0

    def _seen(self, data: Data) -> _Seen:
        if not data.cells.n_observed:
            return _Seen(data, None, 1.0)
        spec = self._spec.taken(self._cells.by_mode)
        weighted = weighed(data, spec)
        problem = Problem(weighted.cells.for_fitting(spec.family), spec.family, groups=())
        return _Seen(data, problem, weighted.unit)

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

    def _with_chances(self, record: FitRecord, new: Mapping[int, np.ndarray]) -> FitRecord:
        """Return the record with the model's chances of membership, and the new rows' by mode."""
        model = cast(CPModel, self._model)
        if not (chances := list(record_of(model).inclusion_probabilities)):
            return record
        for mode, rows in new.items():
            kept = chances[mode][: self._growth.n_kept]
            chances[mode] = np.vstack([kept, rows * (to_host(model.weights) != 0)])
        return replace(record, inclusion_probabilities=chances, roles=tuple(model.roles))

    @abstractmethod
    def _with_new_rows(self, data: Data, warns: bool) -> LowRankModel: ...

    def _fitted_to(self, data: Data, warns: bool = False) -> LowRankModel:
        model = self._with_new_rows(data, warns)
        if not self._record.peers:
            return model
        seen = self._seen(data)
        by_mode = cell_counts(data.cells, self._spec.family)
        counts = self._by_new_slice(by_mode), self._counts(seen.problem) * seen.unit
        return with_thin_slices(model, data, self._growth.modes, *counts)

    def fitted(self) -> LowRankModel:
        """Return the grown model, and warn of new slices of which nothing at all is known."""
        return self._fitted_to(self.data, warns=True)

    def held_out_log_likelihood(self) -> float:
        """Return the mean over the cells, each predicted after folding in the other folds."""
        check_observed(self.data.cells)
        share_mode = self._spec.family.taken(self._cells.by_mode).share_mode
        losses = [
            held_out_loss(split, aligned_to(self._fitted_to(split.train), self.data.axes))
            for split in folds_of(self.data, self._groups(), _N_FOLDS, 0, share_mode)
            if split.test.cells.n_observed
        ]
        loss, count = np.sum(losses, axis=0)
        return float(-loss / count)


@dataclass
class _RowPosterior(Landscape):
    """Each new slice has a vector z with a normal prior, and in some modes the row ``z @ map``."""

    problem: Problem
    weight: float  # of its loss
    known: Sequence[Moments]  # of the predictor's columns by mode, with zeros where z goes
    maps: Mapping[int, np.ndarray]
    in_data: Mapping[int, np.ndarray]  # the problem's slices of each mode, in its order of modes
    centre: np.ndarray
    ridge: np.ndarray
    resolution = RESOLUTION["float64"]

    def _prior(self, mean: np.ndarray, variance: np.ndarray) -> PriorCost:
        gap = mean - self.centre
        cost = float(np.sum(self.ridge * (gap**2 + variance))) / 2
        return PriorCost(cost, self.ridge * gap, self.ridge / 2)

    def _on_data(self, z: Moments, mode: int) -> Moments:
        mean, covariance = self.known[mode]
        if (change := self.maps.get(mode)) is not None:
            mean, covariance = mean.copy(), covariance.copy()
            mean[-len(z.mean) :] += z.mean @ change
            covariance[-len(z.mean) :] = change.T @ z.covariance @ change
        return Moments(mean[self.in_data[mode]], covariance[self.in_data[mode]])

    def _gradient_from(self, mode: int, slope: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.known[mode].mean), *slope.shape[1:]))
        np.add.at(total, self.in_data[mode], slope)
        return self.weight * total[-len(self.centre) :]

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        rows, order = Normal(x, *self.centre.shape), list(self.in_data)
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search rejects it
            on_data = zip(*(self._on_data(rows.moments(), mode) for mode in order), strict=True)
            loss, by_mean, by_matrix = expected_loss(Likelihood(self.problem, 1.0), *on_data)
            parts = [(mode, order.index(mode), change) for mode, change in self.maps.items()]
            slope = Moments(
                np.sum([self._gradient_from(m, by_mean[k]) @ c.T for m, k, c in parts], axis=0),
                np.sum(
                    [c @ self._gradient_from(m, by_matrix[k]) @ c.T for m, k, c in parts], axis=0
                ),
            )
            divergence, gradient = rows.divergence_and_gradient(slope, self._prior)
        return self.weight * loss + divergence, gradient

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        return Normal(x, *self.centre.shape).natural()

    def posterior(self, start: Moments) -> Moments:
        small_gain, state = _SETTLED_NATS * len(self.centre), Normal.near(start).state
        end = minimize(self, state, _POSTERIOR_ITERATIONS, lambda _: small_gain, lambda _: False)[0]
        return Normal(end.x, *self.centre.shape).moments()


class _Measures(NamedTuple):
    """These tell what the cells say of a matrix of new rows, in units of evidence."""

    sites: Callable[[np.ndarray], Sites]
    losses: Callable[[np.ndarray], np.ndarray]  # one for each row


class _Verdict(NamedTuple):
    """Each array is shaped like the new rows."""

    inside: np.ndarray  # a loading's mean if it is not zero
    inclusion: np.ndarray  # its chance of not being zero
    chances: np.ndarray  # of being a member, with the sign of that mean


def _column(measures: _Measures, slabs: Slabs, rows: np.ndarray, r: int) -> np.ndarray:
    """Return a column's part of `_Verdict`. ``rows`` has a guess at its mean if it is not zero."""
    sites, guess = measures.sites(rows).columns([r]), rows[:, [r]]
    slab = slabs.columns([r])._replace(share=np.ones(1))
    inside = Mixture(slab, sites)
    # The sites are a parabola around the guess, which can be far from the loss at zero.
    parabola = (sites.precision_mean * guess - sites.precision * guess**2 / 2)[:, 0]
    exact = measures.losses(rows * (np.arange(rows.shape[1]) != r)) - measures.losses(rows)
    log_factor = inside.log_evidence[:, 0] + exact - parabola
    blank = Mixture(slab, Sites(*np.zeros((2, 1, 1))))
    before, after = (np.log(each.by_sign[..., 0] + 1e-300) for each in (blank, inside))
    log_odds = logit(min(slabs.share[r], _MOST))
    chances = signed_chances(log_factor + after - before, log_odds + before)
    mean = inside.mean[:, 0]
    return np.array([mean, expit(log_factor + log_odds), np.where(mean < 0, *chances[::-1])])


def _judged(measures: _Measures, slabs: Slabs, start: np.ndarray) -> _Verdict:
    rows, found = start.copy(), _Verdict(start.copy(), *np.zeros((2, *start.shape)))
    rows[:, slabs.share == 0] = 0
    for r in np.flatnonzero(slabs.share).tolist() * _ROUNDS:
        rows[:, r] = found.inside[:, r]
        for array, column in zip(found, _column(measures, slabs, rows, r), strict=True):
            array[:, r] = column
        rows[:, r] = found.inside[:, r] * (found.inclusion[:, r] > 0.5)
    return found


class RegressionFolding(Folding):
    """Each new slice gets a regression of its own, under the model's prior."""

    def _prepared(self, given: Mapping[str, Any]) -> tuple[Spec, FitRecord]:
        model, growth, record = self._model, self._growth, with_row_priors(self._model)
        unknowns = unknowns_for(model, growth, record)
        self._layout = NewRows(model, growth, unknowns, self._cells)
        usual = usual_prior(record, growth, unknowns)
        informed = with_side_information(usual, model, growth, unknowns, given)
        self._is_informed = informed is not None
        self._prior = informed or with_pool(usual, model, growth, unknowns)
        counts = record.slice_counts if self._prior.typical else ()
        return self._cells.added_to(spec_of(model), given), replace(
            record,
            undetected_std=record.undetected_std if self._keeps_posterior else None,
            # New slices do not join the pool.
            slice_counts=[
                growth.padded(c) if m in growth.modes else c for m, c in enumerate(counts)
            ],
        )

    @property
    def _keeps_posterior(self) -> bool:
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
        is_loading = np.arange(self._layout.shape[1]) < self._layout.spans[0].stop
        ridge = prior.ridge * np.where(is_loading, np.sqrt(counts.clip(1))[:, None], 1)
        return replace(prior, ridge=ridge, power=np.where(is_loading, prior.power, 2))

    def _best(
        self, seen: _Seen, held: np.ndarray | None = None, prior: RowPrior | None = None
    ) -> np.ndarray:
        """Return the rows that minimise the objective, with any ``held`` loadings but NaN."""
        (data, problem, unit), layout, pooled = seen, self._layout, self._prior
        shares = pooled.shares(self._counts(problem) * unit)
        start = (1 - shares) * pooled.centre if pooled.typical else pooled.mean
        lowest = np.tile(by_unknown(layout.unknowns, "lowest"), (layout.shape[0], 1))
        start, is_free = np.maximum(start, lowest), np.ones(layout.shape, bool)
        if held is not None:
            is_free[:, layout.spans[0]] = np.isnan(held)
            start[~is_free], lowest[~is_free] = held[~np.isnan(held)], -np.inf
        if problem is None or not is_free.any():
            return start
        prior = prior or self._prior_for(data)
        curvature = layout.curvature(problem, np.broadcast_to(prior.mean, layout.shape))
        steps = partial(np.multiply, 1 / (curvature + prior.ridge / unit + 1e-8))
        regressions = Regressions(problem, layout, prior, shares, steps, lowest, is_free, unit)
        return regressions.solved(start, _SETTLED, _MOST_ITERATIONS)

    def _with_posterior(self, seen: _Seen, rows: np.ndarray) -> UncertainCP:
        """Return the Bayesian model that has the new slices' posterior, starting from a point."""
        (data, problem, unit), growth, maps = seen, self._growth, self._layout.maps()
        old = record_of(self._model)

        def result(z: Moments) -> Any:
            spreads, chances = list(old.covariances), list(old.inclusion_probabilities)
            for mode, change in maps.items():
                added = change[:, :-1].T @ z.covariance @ change[:, :-1]
                spreads[mode] = np.concatenate([spreads[mode][: growth.n_kept], added])
                chances[mode] = growth.padded(chances[mode], filler=1.0)
            record = replace(self._record, inclusion_probabilities=chances, covariances=spreads)
            return self._with_rows(z.mean, data, record)

        centre, ridge = self._prior.mean, self._prior.ridge
        identity = np.eye(ridge.shape[1])
        if problem is None:
            return result(Moments(centre, identity / ridge[:, None]))
        weight = unit / self._record.dispersion
        curvature = weight * self._layout.curvature(problem, rows)
        start = Moments(rows, identity / (ridge + curvature)[:, None])
        known = list(
            map(Moments, *predictor_moments(result(Moments(0 * centre, 0 * start.covariance))))
        )
        scales = np.append(self._layout.weights, np.ones(len(self._model.main_effects) + 1))
        weighted = {m: change * scales if m == 0 else change for m, change in maps.items()}
        elbo = _RowPosterior(problem, weight, known, weighted, self._cells.by_mode, centre, ridge)
        return result(elbo.posterior(start))

    def _temperature(self, seen: _Seen) -> float:
        return self._record.dispersion * (1 if self._spec.priors else self._n_copies(seen.data))

    def _measures(self, seen: _Seen, rows: np.ndarray) -> _Measures:
        """Return what the cells say of the loadings, with the other unknowns as in ``rows``."""
        problem, layout, span = cast(Problem, seen.problem), self._layout, self._layout.spans[0]
        temperature = self._temperature(seen)

        def point_at(loadings: np.ndarray) -> Parameters:
            return layout.placed(np.hstack([loadings, rows[:, span.stop :]]))

        def sites(loadings: np.ndarray) -> Sites:
            point = point_at(loadings)
            precision = (
                layout.gradient_from(diagonal_curvature(problem, point), 2)[:, span] / temperature
            )
            gradient = (
                layout.gradient_from(problem.loss_and_gradient(point)[1])[:, span] / temperature
            )
            return Sites(precision, precision * loadings - gradient)

        def losses(loadings: np.ndarray) -> np.ndarray:
            return self._by_new_slice(slice_totals(problem, Loss, point_at(loadings))) / temperature

        return _Measures(sites, losses)

    def _of_members(
        self, seen: _Seen, rows: np.ndarray, slabs: Slabs, inside: np.ndarray
    ) -> RowPrior:
        """Return the prior under which members are shrunk towards their peers, as in the fit.

        The slab's variance a is that of shrunk loadings. With an error variance e, the prior that
        gave those has the variance v for which v**2 / (v + e) = a.
        """
        prior, span = self._prior_for(seen.data), self._layout.spans[0]
        if not self._record.peers:
            return prior
        errors = 1 / (self._measures(seen, rows).sites(inside).precision + 1e-12)
        variances = (slabs.variance + np.sqrt(slabs.variance * (slabs.variance + 4 * errors))) / 2
        mean, ridge = np.zeros(rows.shape), prior.ridge + np.zeros(rows.shape)
        mean[:, span] = np.sign(inside) * slabs.centre
        ridge[:, span] = self._temperature(seen) * seen.unit / variances.clip(1e-8)
        return replace(prior, mean=mean, ridge=ridge)

    def _under_slabs(self, seen: _Seen, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows under the spike-and-slab prior, and the loadings' chances.

        As in their fits, a Bayesian model has posterior means and a sparse one exact zeros.
        """
        unknowns, inside = self._layout.unknowns[0], rows[:, self._layout.spans[0]]
        is_positive = np.full(unknowns.shape[1], unknowns.lowest == 0)
        slabs = Slabs._make([*cast(np.ndarray, self._prior.slabs), is_positive])
        is_seen, chances = self._counts(seen.problem)[:, None] > 0, np.zeros(unknowns.shape)
        are_means = spec_of(self._model).has_means
        is_level = np.array(cast(CPModel, self._model).roles) == LEVEL
        # Main effects may have taken up a part of a pattern, and move once that is known.
        for _ in range(0 if seen.problem is None else min(len(self._layout.spans), 2)):
            inside, inclusion, chances = _judged(self._measures(seen, rows), slabs, inside)
            chances = np.where(is_level, inclusion, chances)
            is_kept = np.where(slabs.share > 0.5, inclusion, chances) > 0.5  # as in the fit
            if are_means:
                rows = self._best(seen, inside * inclusion)
            else:
                prior = self._of_members(seen, rows, slabs, inside)
                rows = self._best(seen, np.where(is_seen & ~is_kept, 0, np.nan), prior)
        return rows, chances * is_seen

    def _with_new_rows(self, data: Data, warns: bool) -> LowRankModel:
        seen, growth = self._seen(data), self._growth
        is_seen = self._counts(seen.problem) > 0
        if warns and not self._is_informed:
            outcome = prediction_for_empty(bool(self._prior.typical or self._record.peers))
            warn_of_empty(
                growth.new, {growth.modes[0]: np.pad(~is_seen, (growth.n_kept, 0))}, outcome
            )
        rows = self._best(seen)
        if self._keeps_posterior:
            return self._with_posterior(seen, rows)
        if not (isinstance(self._model, CPModel) and chose_by_evidence(self._model)):
            return self._with_rows(rows, data, self._record)
        chances = np.broadcast_to(is_seen[:, None], self._layout.unknowns[0].shape)
        if self._prior.slabs is not None:
            rows, chances = self._under_slabs(seen, rows)
        group = growing_group(growth, self._spec)
        by_mode = {mode: as_in_mode(group, mode, chances) for mode in group}
        return self._with_rows(rows, data, self._with_chances(self._record, by_mode))

    def _with_rows(self, rows: np.ndarray, data: Data, record: FitRecord) -> LowRankModel:
        point, priors, mode = (
            self._layout.point(rows),
            list(record.row_priors),
            self._growth.modes[0],
        )
        if mode not in point.free_modes:  # its identity has a new size
            priors[mode] = RowPrior(np.zeros(self._growth.n_new), point.factors[mode])
        if not self._growth.n_kept:
            priors[mode] = priors[mode].with_pool_of(self._prior)
        return self._grown(point, data, replace(record, row_priors=priors))
