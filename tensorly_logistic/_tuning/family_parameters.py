"""Learning a family's own parameters, such as a dispersion, in turns with the factors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.optimize

from .._data.cells.base import Batch, Observations
from .._data.cells.boxed import InMemory
from .._families.base import Tabulated
from .._families.dictionary import Kinds
from .._families.likelihood import MISSING
from .._families.ordinal import Ordinal
from .._forms.parameters import Parameters
from .._objective.problem import Problem
from .._solvers.additive import base_model, fit_additive
from .._solvers.projected import refine
from .._solvers.stopping import Fit, Stopping
from .._util.backend import NUMPY, Placement

_MOST_CELLS = 1 << 17  # beyond, an even sample of the cells serves
_TURN = 15  # iterations between updates
_MOST_SEARCHES = 4
_SETTLED = 0.1  # the change in a parameter, on its free scale, that is not worth a new search


def _some_cells(cells: Observations) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Their indices and codes, and how many cells each stands for."""
    rng, picks = np.random.default_rng(0), []
    share = 1 if cells.is_sample else min(1, _MOST_CELLS / cells.n_observed)
    batches = cells.batches()
    if share < 1 / 4 and isinstance(cells, InMemory):  # then drawing positions is quicker
        drawn = [rng.integers(size, size=int(share * cells.size)) for size in cells.shape]
        batches, share = iter([Batch(drawn, cells.codes_at(drawn))]), 1
    for indices, codes, weights in batches:
        kept = (rng.random(len(codes)) < share) & (codes != MISSING)
        weights = np.ones(len(codes)) if weights is None else weights
        picks.append([array[kept] for array in (*indices, codes, weights)])
    *joined, codes, weights = map(np.concatenate, zip(*picks, strict=True))
    return joined, codes, weights


class FamilyLearner:
    def __init__(self, problem: Problem) -> None:
        self._indices, codes, self._counts = _some_cells(problem.cells)
        places, self._kind = np.unique(codes, return_inverse=True)
        kinds = cast(Tabulated, problem.likelihood).coding.kinds
        self._kinds = Kinds(*(column[places - 1] for column in kinds))

    def predictions(self, point: Parameters) -> tuple[Kinds, np.ndarray]:
        """Some cells, with weights that make them stand for all alike, and their predictors."""
        values, sizes, weights = (column[self._kind] for column in self._kinds)
        predictor = point.predictor(self._indices, Placement(NUMPY))
        return Kinds(values, sizes, weights * self._counts), predictor

    def updated(self, problem: Problem, point: Parameters) -> Problem:
        """With the parameters that are likeliest at this point."""
        old = cast(Tabulated, problem.likelihood)
        start = old.family.free()
        (_, _, weights), predictor = self.predictions(point)

        def mean_loss(free: np.ndarray) -> float:
            family = old.family.with_free(free)
            terms = [term[self._kind] for term in family.terms(self._kinds)]
            losses = family.excess_and_slope(NUMPY, terms, predictor)[0]
            losses += family.least_loss(self._kinds)[self._kind]
            return float((losses @ weights + family.prior()) / weights.sum())

        options = {"eps": 1e-5, "gtol": 1e-6, "ftol": 1e-11, "maxiter": 50}
        free = scipy.optimize.minimize(mean_loss, start, method="L-BFGS-B", options=options).x
        return replace(problem, likelihood=Tabulated(old.family.with_free(free), old.coding))

    def in_turns(
        self, problem: Problem, start: Parameters, stopping: Stopping
    ) -> tuple[Problem, Fit]:
        """Its objectives are whole negative log likelihoods, which alone compare between turns."""
        fit = Fit(start, problem.objective(start), [], "exhausted")
        fit = whole_scale(problem, stopping)[1](fit)
        while (budget := min(_TURN, stopping.n_iter_max - len(fit.history))) > 0:
            before, problem = fit.objective, self.updated(problem, fit.point)
            turn, shifted = whole_scale(problem, replace(stopping, n_iter_max=budget))
            fit = shifted(refine(problem, fit.point, turn)).after(fit)
            excess = fit.objective - problem.likelihood.saturated_loss(problem.cells.tally)
            if fit.status == "stopped":
                return problem, fit
            if fit.status == "converged" and before - fit.objective <= _TURN * stopping.small_gain(
                problem, excess
            ):
                return problem, fit
        return problem, fit._replace(status="exhausted")

    def search(
        self,
        problem: Problem,
        start: Parameters,
        solve: Callable[[Problem], tuple[Problem, Parameters]],
        stopping: Stopping,
    ) -> tuple[Problem, Parameters]:
        """Solve again until the parameters hold, since they set the scale of the best penalty."""
        problem = self.updated(problem, start)
        for _ in range(_MOST_SEARCHES):
            solved, fit = self.in_turns(*solve(problem), stopping.rough(2 * _TURN, 1e-3))
            before, after = (cast(Tabulated, p.likelihood).family.free() for p in (problem, solved))
            problem = replace(problem, likelihood=solved.likelihood)
            if np.abs(after - before).max() < _SETTLED:
                break
        return solved, fit.point


def whole_scale(problem: Problem, stopping: Stopping) -> tuple[Stopping, Callable[[Fit], Fit]]:
    """A stopping rule whose watcher sees whole objectives, and a way to give them to a fit."""
    shift = problem.likelihood.saturated_loss(problem.cells.tally)

    def shifted(fit: Fit) -> Fit:
        return fit._replace(
            objective=fit.objective + shift, history=[h + shift for h in fit.history]
        )

    return replace(stopping, watch=lambda at, value: stopping.watch(at, value + shift)), shifted


def null_loss(problem: Problem) -> float:
    """Return the loss of the best model without components, at the problem's dispersion."""
    likelihood = problem.likelihood
    if not isinstance(likelihood, Tabulated) or not isinstance(likelihood.family, Ordinal):
        return problem.loss(base_model(problem))
    coding = likelihood.coding
    family = likelihood.family.prepared_for(coding.kinds, coding.all_counts)
    problem = replace(problem, likelihood=Tabulated(family, coding), fit_offset=True)
    point = base_model(problem)
    if point.effects:
        learner = FamilyLearner(problem)
        for _ in range(_MOST_SEARCHES):
            problem = learner.updated(problem, point)
            point = fit_additive(problem, point)
    return problem.loss(point)
