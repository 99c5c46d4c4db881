"""Fit the dense model of slices that have families of their own.

Such slices tell very different amounts, so no single ridge suits them all. A posterior, whose
priors are learned, predicts them far better.
"""

from __future__ import annotations

from dataclasses import replace

from .._bayes.bound import reported_moments
from .._bayes.gaussian import fit_posterior
from .._bayes.side import Informer
from .._objective.problem import Problem
from .._point.descent import fit_additive
from .._point.lbfgs import Fit
from .._point.search import SearchResult
from .._point.starts import SearchPlan
from .._util.checks import holds_posterior
from .sparse_by_evidence import own_ridge

_LOOSER = 50  # than a point fit's tolerance, as are the Bayesian fits' defaults


def needs_evidence(problem: Problem, plan: SearchPlan) -> bool:
    """Tell whether the priors are the fit's to choose, and a posterior can choose them."""
    is_free = plan.l2_reg is None and not problem.constraints and plan.stopping.n_iter_max > 0
    is_plain = is_free and problem.cells.numbers.weights is None and not problem.cells.is_sample
    is_by_slice = problem.family.slice_mode is not None
    return is_by_slice and is_plain and holds_posterior(problem.cells.shape, plan.rank)


def posterior_mean(problem: Problem, plan: SearchPlan) -> tuple[Problem, SearchResult]:
    """Return that mean with refitted offsets, which make up for the averaging that it lacks."""
    stopping = replace(plan.stopping, tol=_LOOSER * plan.stopping.tol)
    found = fit_posterior(problem, replace(plan, stopping=stopping), Informer({}))
    mean = reported_moments(found.problem, found.posterior)[0].balanced()
    solved = replace(found.problem, dtype=problem.dtype, l2_reg=own_ridge(problem, mean))
    point = fit_additive(solved, mean.joined(problem.null_model(plan.rank - mean.rank)))
    return solved, SearchResult(Fit(point, found.objective, found.history, found.status), [])
