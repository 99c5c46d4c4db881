"""A fit sets some cells aside, by which it chooses its penalty and its sparsity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._data.cells.base import Observations
from .._data.cells.folds import Folds
from .._forms.parameters import Parameters
from .._kernels.rules import TemperedLoss
from .._objective.derivatives import residual_products
from .._objective.problem import Group, Problem
from .._objective.problem_variants import with_sparsity
from .._objective.sparsity import L0
from .residual import THOROUGH, Overlaps, newton_steps, residual_terms

EVIDENCE = 3.0  # in nats: a held-out gain that luck rarely gives
_N_FOLDS = 8  # a smaller test share trains more like the final fit, but judges more noisily
_ENOUGH_VALIDATION = 150  # rarer outcomes; with fewer, more folds pay for their time
_CAUTION = 0.5  # standard errors to win by; more guards tiny tensors, but underfits
_SHORTLIST = 3  # further terms to choose among; each raises the bar for all
_SHARES = np.geomspace(0.05, 0.5, 8)  # of a mode, that the candidates for a sparse term keep


def _judged_loss(problem: Problem, point: Parameters) -> float:
    """Return the loss by which fits are compared, in which no single huge count decides.

    The total loss of n cells varies by about sqrt(n). A cell's loss beyond that is tempered.
    """
    if problem.family.link != "log":
        return problem.loss(point)
    limit = math.sqrt(problem.cells.n_observed)
    return problem.sweep(partial(TemperedLoss, limit=limit), point, []).loss


class Validation:
    """This holds one or a few splits. Methods take a point for each, and add up over them."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._cells, self._groups, self._rng = problem.cells, problem.groups, rng

    @cached_property
    def _splits(self) -> list[tuple[Observations, Observations]]:
        cells = self._cells
        folds = Folds(cells.shape, self._groups, _N_FOLDS, self._rng)
        n_used = min(_N_FOLDS, math.ceil(_ENOUGH_VALIDATION * _N_FOLDS / cells.information))
        splits = [folds.split(cells, fold) for fold in range(n_used)]
        return [(train, test) for train, test in splits if train.n_observed and test.n_observed]

    def training(self, problem: Problem) -> list[Problem]:
        return [replace(problem.quick(), cells=train) for train, _ in self._splits]

    def testing(self, problem: Problem) -> list[Problem]:
        return [replace(problem.quick(), cells=test) for _, test in self._splits]

    def training_loss(self, problem: Problem, points: Sequence[Parameters]) -> float:
        return sum(map(_judged_loss, self.training(problem), points))

    def loss(self, problem: Problem, points: Sequence[Parameters]) -> float:
        return sum(map(_judged_loss, self.testing(problem), points))

    @staticmethod
    def margin(training_gap: float) -> float:
        """Return a margin for the noise in two fits' held-out losses, given their training gap.

        A log likelihood ratio has a variance of about twice its mean.
        """
        return _CAUTION * math.sqrt(2 * max(training_gap, 0) / (_N_FOLDS - 1))


def _thinned(problem: Problem, sparse: Sequence[Group]) -> Problem:
    """Return the problem with bounds for candidates of several widths.

    The longest mode stays whole: its slices have the fewest cells, so its support cannot be
    told before those of the others.
    """
    shape = problem.cells.shape
    longest = max(problem.groups, key=lambda group: shape[group[0]] * (len(group) == 1))
    shares = {g: np.ones(1) if g == longest and len(g) == 1 else _SHARES for g in sparse}
    return with_sparsity(
        problem, {g: L0(np.ceil(s * shape[g[0]]).clip(2)) for g, s in shares.items()}
    )


def with_validated_terms(
    train: Problem,
    test: Problem,
    point: Parameters,
    sparse: Sequence[Group],
    rng: np.random.Generator,
) -> Parameters | None:
    """Replace the components below noise with terms that held-out cells confirm.

    On weak data the term that fits best is mostly noise, so the objective cannot choose. The
    terms are thin in the ``sparse`` groups, but meet no given bound. None means that no new
    one was confirmed.
    """
    spare = np.flatnonzero(Overlaps(train, point).strengths < 1)
    if not len(spare):
        return None
    terms = residual_terms(
        _thinned(train, sparse), point, THOROUGH._replace(is_gradual=True), rng
    ).point
    terms = terms.components(slice(_SHORTLIST + len(spare)))
    rivals = point.components(spare).joined(terms)
    kept = point.scaled(1.0 * ~np.isin(np.arange(point.rank), spare))
    units = rivals.scaled(1 / (rivals.weights() + 1e-100))
    scores = newton_steps(test, kept, units, residual_products(test, kept, units.factors))[1]
    confirmed = scores**2 / 2 > EVIDENCE + math.log(_SHORTLIST + len(spare))
    eligible = np.flatnonzero(confirmed | (np.arange(rivals.rank) < len(spare)))
    winners = eligible[np.argsort(-scores[eligible], kind="stable")[: len(spare)]]
    if winners.max() < len(spare):
        return None
    order = np.arange(point.rank)
    order[spare] = point.rank + winners
    return point.joined(rivals).components(order)
