"""A spike-and-slab fit goes from a dense fit, through a few searches, to its members."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._cells.rules import Slope, expectation_rule
from .._forms.forms import Factors
from .._forms.point import Parameters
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
from .ascent import Sweeps, ascend, averaged
from .bound import Likelihood, Posterior, as_asked, for_members
from .gaussian import NuisanceParameters, VariationalFit, fit_posterior
from .members import Judged, agree, averaged_chances, judged, most_typical
from .search import BlankSlices, TermSearch, can_add_terms
from .side import SideSelection
from .slabs import DENSE, SPARSE, Choice
from .state import Evidence, MeanField, mean_point, moments_of

_SEARCHES = 3  # with fewer, too many members would be sure by luck; each costs a whole fit
_NOISE = (100, 5e-4)  # iterations and tolerance, in which each slice's noise is learned


def _dense_start(problem: Problem, plan: SearchPlan) -> Solution:
    """Return the dense fit from which the search starts."""
    rough = replace(plan, stopping=plan.stopping.rough(CLOSE))
    if plan.l2_reg is None and not can_add_terms(problem, plan):  # a lost term would stay lost
        rough = replace(rough, l2_reg=START_RIDGE)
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
    """This is the result of one search, or of several."""

    fit: VariationalFit
    start: SearchResult  # the dense fit
    side_selection: SideSelection  # with the side information that the search chose
    members: Judged


def _searched(
    problem: Problem, plan: SearchPlan, sparse: Sequence[Group], side_selection: SideSelection
) -> SparseFit:
    problem, start, _ = _dense_start(problem, plan)
    evidence = evidence_for(problem, start.fit.point, sparse, plan.rng(Stream.DRAWS))
    best = TermSearch(evidence, plan).best(start.fit.point)
    precise = replace(best.evidence, problem=best.evidence.problem.precise_to(plan.stopping.tol))
    state = MeanField(precise, side_selection.regressed(best.posterior))
    state, history, status = _converged(state, plan.stopping)
    posterior, objective = state.posterior, state.whole_objective
    if status != "stopped":
        posterior, objective = averaged(state)
    members = judged(state, posterior)
    fit = VariationalFit(
        state.evidence.problem, members.posterior, objective, history, status, evidence.temperature
    )
    return SparseFit(fit, start, side_selection, members)


def _searches(
    problem: Problem, plan: SearchPlan, sparse: Sequence[Group], side_selection: SideSelection
) -> list[SparseFit]:
    """Search with one seed after another. By default, two that agree are enough.

    A watcher sees the first search, and ends all if it stops that.
    """
    first = _searched(problem, replace(plan, n_init=None), sparse, side_selection)
    found, count = [first], plan.n_init or (_SEARCHES if plan.may_leave_start else 1)
    unwatched = replace(plan.stopping, watch=plan.stopping.tick)
    for seed in plan.rng(Stream.SEEDS).integers(1 << 32, size=count - 1).tolist():
        is_settled = (
            plan.n_init is None and len(found) == 2 and agree(first.members, found[1].members)
        )
        if is_settled or first.fit.status == "stopped":
            break
        own = replace(plan, seed=seed, n_init=None, stopping=unwatched)
        found.append(_searched(problem, own, sparse, SideSelection(side_selection.known)))
    return found


def sparse_posterior(
    asked: Problem, plan: SearchPlan, sparse: Sequence[Group], side_selection: SideSelection
) -> tuple[SparseFit, dict[Group, np.ndarray]]:
    """Return the fit with zeros allowed in the ``sparse`` groups, and the chances of members."""
    blanks = BlankSlices(asked, side_selection.known)
    searches = _searches(for_members(blanks.set_aside()), plan, sparse, side_selection)
    members = [each.members for each in searches]
    shown = searches[most_typical(members)]
    chances = blanks.as_non_members(averaged_chances(shown.members, members))
    problem, posterior = blanks.put_back(as_asked(shown.fit.problem, asked), shown.fit.posterior)
    return shown._replace(fit=shown.fit._replace(problem=problem, posterior=posterior)), chances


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
