"""A spike-and-slab fit goes from a dense fit, through a few searches, to its members."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._cells.rules import Slope, expectation_rule
from .._forms.forms import Factors
from .._forms.point import Parameters
from .._objective.coefficients import with_learned
from .._objective.constraints import Unconstrained
from .._objective.problem import Problem
from .._point.lbfgs import CLOSE, Stopping
from .._point.nuisance import (
    Solution,
    Turn,
    alternate,
    own_parameters,
    plain_fit,
    solve_and_learn,
    whole_scale,
)
from .._point.penalties import START_RIDGE, WEAKEST_RIDGE
from .._point.search import SearchResult
from .._point.starts import SearchPlan, Stream
from .._util.labels import Group
from .._util.threads import map_in_order
from .ascent import Sweeps, ascend, averaged, by_chances
from .bound import Likelihood, Posterior, as_asked, for_members
from .gaussian import NuisanceParameters, VariationalFit, fit_posterior
from .members import Judged, agree, as_fitted, averaged_chances, judged, most_typical
from .search import BlankSlices, Route, TermSearch, can_add_terms
from .side import SideSelection
from .slabs import DENSE, SPARSE, Choice
from .state import Evidence, MeanField, mean_point, moments_of

_SEARCHES = 3  # with fewer, too many members would be sure by luck; each costs a whole fit
_FEWEST_SIDE_BY_SIDE = 1 << 19  # cells; with fewer, threads only wait for the interpreter
_NOISE = (100, 5e-4)  # iterations and tolerance, in which each slice's noise is learned


def _dense_start(problem: Problem, plan: SearchPlan, learned: Problem | None) -> Solution:
    """Return the dense fit from which a search starts.

    A further search takes the dispersions and coefficients that the first start has ``learned``.
    """
    rough = replace(plan, stopping=plan.stopping.rough(CLOSE), jumps=False)
    if plan.l2_reg is None and not can_add_terms(problem, plan):  # a lost term would stay lost
        rough = replace(rough, l2_reg=START_RIDGE)
    if learned is not None:
        problem = replace(problem, family=learned.family)
        if learned.covariates is not None:
            problem = with_learned(problem, learned.covariates)
        return plain_fit(problem, rough)
    if problem.family.slice_mode is None:
        return solve_and_learn(problem, rough)
    # The search takes each slice's noise as known, and only a posterior can tell that.
    free = replace(problem, constraints={})
    known = fit_posterior(
        free, replace(plan, stopping=plan.stopping.rough(_NOISE)), SideSelection({})
    )
    return plain_fit(replace(known.problem, constraints=problem.constraints), rough)


def _choice(problem: Problem, group: Group, may_be_sparse: bool) -> Choice:
    constraint = problem.constraints.get(group, Unconstrained())
    if constraint.is_fixed or constraint.is_fused:
        return Choice(())
    return Choice(SPARSE if may_be_sparse else DENSE, constraint.is_non_negative)


def evidence_for(
    problem: Problem, dense: Parameters, sparse: Sequence[Group], rng: np.random.Generator
) -> Evidence:
    """Return the problem's likelihood, with priors that allow zeros in the ``sparse`` groups."""
    choices = {group: _choice(problem, group, group in sparse) for group in problem.groups}
    return Evidence(problem.quick(), Likelihood.of(problem, dense).temperature, choices, rng)


def _converged(state: MeanField, stopping: Stopping) -> Sweeps:
    """Ascend in turns with the problem's own parameters, and report whole objectives."""
    evidence, known = state.evidence, NuisanceParameters(state.evidence.problem, state.posterior)

    def learn(turn: Turn) -> Turn:
        problem, posterior = (
            known.refitted(turn.problem, turn.state.posterior),
            turn.state.posterior,
        )
        trial = MeanField(replace(evidence, problem=problem), posterior)
        return (
            turn._replace(problem=problem, state=trial)
            if trial.whole_objective < turn.objective
            else turn
        )

    def descend(turn: Turn, stopping: Stopping) -> Turn:
        shift = turn.state.evidence.saturated_loss
        state, history, status = ascend(turn.state, whole_scale(turn.problem, stopping, shift)[0])
        return Turn(
            turn.problem, state, state.whole_objective, [v + shift for v in history], status
        )

    def is_settled(before: Turn, after: Turn) -> bool:
        small_gain = after.state.evidence.small_gain(stopping, after.state.objective)
        return before.objective - after.objective < small_gain * max(
            len(after.history) - len(before.history), 1
        )

    turn = descend(Turn(evidence.problem, state, math.inf, [], "exhausted"), stopping)
    if turn.status == "converged" and len(own_parameters(turn.problem)):
        turn = alternate(turn, learn, descend, is_settled, stopping, stopping.n_iter_max)
    return Sweeps(turn.state, turn.history, turn.status)


class SparseFit(NamedTuple):
    """This is the result of the search that is shown."""

    fit: VariationalFit
    start: SearchResult  # the dense fit
    side_selection: SideSelection  # with the side information that the search chose


class _Found(NamedTuple):
    """This is where one search has ended."""

    end: Sweeps
    start: SearchResult
    side_selection: SideSelection
    routes: Collection[Route]  # those that another search should take
    learned: Problem  # as the dense fit left it

    @property
    def members(self) -> Judged:
        return as_fitted(self.end.state)


def _searched(
    problem: Problem,
    plan: SearchPlan,
    sparse: Sequence[Group],
    side_selection: SideSelection,
    first: _Found | None,
) -> _Found:
    problem, start, _ = _dense_start(problem, plan, first and first.learned)
    evidence = evidence_for(problem, start.fit.point, sparse, plan.rng(Stream.DRAWS))
    search = TermSearch(evidence, plan, first.routes if first else set(Route))
    best = search.best(start.fit.point)
    precise = replace(best.evidence, problem=best.evidence.problem.precise_to(plan.stopping.tol))
    state = MeanField(precise, side_selection.regressed(best.posterior))
    end = _converged(state, plan.stopping)
    return _Found(end, start, side_selection, search.promising, problem)


def _side_by_side(
    problem: Problem, stopping: Stopping, work: Callable[[Any, Stopping], Any], items: Sequence[Any]
) -> Iterator[Any]:
    """Yield what work gives for each item, from threads if passes are long enough to overlap."""
    has_failed = threading.Event()

    def tick(point: Callable[[], Parameters], objective: float) -> bool:
        if has_failed.is_set():  # or Ctrl-C would wait for all other searches
            raise CancelledError
        return stopping.tick(point, objective)

    def attempt(item: Any) -> Any:
        try:
            return work(item, replace(stopping, watch=tick, tick=tick))
        except CancelledError:
            return None
        except BaseException:
            has_failed.set()
            raise

    is_worthwhile = problem.cells.is_on_host and problem.cells.n_observed >= _FEWEST_SIDE_BY_SIDE
    return (map_in_order if is_worthwhile else map)(attempt, items)


def _searches(
    problem: Problem, plan: SearchPlan, sparse: Sequence[Group], side_selection: SideSelection
) -> list[_Found]:
    """Search with several seeds. By default, two that agree are enough.

    A watcher sees the first search, and ends all if it stops that.
    """
    first = _searched(problem, replace(plan, n_init=None), sparse, side_selection, None)
    if first.end.status == "stopped":
        return [first]

    def again(seed: int, stopping: Stopping) -> _Found:
        own = replace(plan, seed=seed, n_init=None, stopping=stopping)
        return _searched(problem, own, sparse, SideSelection(side_selection.known), first)

    found, count = [first], plan.n_init or (_SEARCHES if plan.may_leave_start else 1)
    seeds = plan.rng(Stream.SEEDS).integers(1 << 32, size=count - 1).tolist()
    for further in _side_by_side(problem, plan.stopping, again, seeds):
        found.append(further)
        if plan.n_init is None and agree(first.members, found[1].members):
            break
    return found


def sparse_posterior(
    asked: Problem, plan: SearchPlan, sparse: Sequence[Group], side_selection: SideSelection
) -> tuple[SparseFit, dict[Group, np.ndarray]]:
    """Return the fit with zeros allowed in the ``sparse`` groups, and the chances of members."""
    blanks = BlankSlices(asked, side_selection.known)
    searches = _searches(for_members(blanks.set_aside()), plan, sparse, side_selection)
    shown = searches.pop(most_typical([each.members for each in searches]))
    state, history, status = shown.end

    def finished(found: _Found, _: Stopping) -> tuple[Judged, float]:
        own = found.end.state
        if found is not shown or status == "stopped":
            return judged(own, by_chances(own.posterior)), own.whole_objective
        posterior, objective = averaged(own)
        return judged(own, posterior), objective

    problem = state.evidence.problem
    *others, (own, objective) = _side_by_side(problem, plan.stopping, finished, [*searches, shown])
    chances = blanks.as_non_members(averaged_chances(own, [each for each, _ in others]))
    problem, posterior = blanks.put_back(as_asked(problem, asked), own.posterior)
    fit = VariationalFit(problem, posterior, objective, history, status, state.evidence.temperature)
    return SparseFit(fit, shown.start, shown.side_selection), chances


@dataclass(frozen=True)
class Projection(Problem):
    """The solution is the model whose predictions are nearest the posterior's averaged ones.

    Each cell's loss is tilted, so that it is least where its slope is the posterior's expected
    slope. Under a canonical link, that fits the predicted means in the place of the data, as in
    Piironen, Paasiniemi and Vehtari (2020). It lets the kept loadings make up for the others,
    and takes back the overconfidence of a posterior mean.

    Since the values drop out, missing cells can count too. Without them, a non-member would be
    predicted only from the zeros that made it one.
    """

    posterior: Posterior = field(kw_only=True)
    constant: float = field(kw_only=True, default=0.0)

    @classmethod
    def of(cls, problem: Problem, posterior: Posterior) -> Projection:
        """Return the projection, whose loss at the posterior mean is that of the observed cells.

        It has just enough of a ridge to hold loadings that no cell sees.
        """
        cells = problem.cells.filled()
        weakly_penalised = replace(
            problem, cells=cells, l2_reg=WEAKEST_RIDGE, effect_ridge=WEAKEST_RIDGE
        )
        found = cls(
            *(getattr(weakly_penalised, each.name) for each in fields(weakly_penalised)),
            posterior=posterior,
        )
        mean = mean_point(posterior)
        return replace(found, constant=problem.loss(mean) - found.loss(mean))

    @cached_property
    def _moments(self) -> list[Factors]:
        return moments_of(self.posterior)

    def _tilt(self, point: Parameters) -> tuple[float, list[np.ndarray]]:
        """Return the expected slopes times the predictor, and the derivatives of that."""
        columns, rule = point.columns(), expectation_rule(self.family)
        (products,) = Likelihood(self, 1.0).sweep(rule, self._moments, [columns]).products
        return float(np.vdot(products[0], columns[0])), list(products)

    def loss(self, point: Parameters) -> float:
        return self.loss_and_gradient(point)[0]

    def loss_and_gradient(
        self, point: Parameters, part: Parameters | None = None
    ) -> tuple[float, Parameters]:
        (loss, (products,)), (tilt, by_column) = self.sweep(Slope, point, None), self._tilt(point)
        slope = point.gradient_from(list(map(np.subtract, products, by_column)))
        return loss - self.floor - tilt + self.constant, slope
