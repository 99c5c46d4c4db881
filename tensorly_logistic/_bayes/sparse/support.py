"""Choose the support from the chances of inclusion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._forms.parameters import Factors, Parameters, as_in_mode, matched_columns
from ..._models.inclusion import discoveries
from ..._models.roles import LEVEL, are_wide, roles_of
from ..._objective.constraints import OnSupport
from ..._objective.derivatives import diagonal_curvature
from ..._objective.problem import Group, Problem, group_sum
from ..._objective.problem_variants import with_sparsity
from ..evidence import Posterior
from ..fading import FADED, in_pairs, signal_shares
from .levels import point_with_level, room_for_level
from .loadings import Learned, best_slabs
from .slabs import Sites
from .state import Evidence, mean_point


class Beliefs(NamedTuple):
    """This is a point, and for its learned factors the chance that each loading is not zero."""

    point: Parameters
    chances: Mapping[Group, np.ndarray]

    def by_mode(self) -> list[np.ndarray]:
        """Return the chances in every mode. A factor that was not learned is certain."""
        found = {m: as_in_mode(g, m, chances) for g, chances in self.chances.items() for m in g}
        alive = self.point.weights() > 0
        return [
            found.get(m, factor != 0) * (1.0 * alive) for m, factor in enumerate(self.point.factors)
        ]


def _are_levels(problem: Problem, factors: Factors, chances: Factors) -> np.ndarray:
    kept = [factor * (each > 0.5) for factor, each in zip(factors, chances, strict=True)]
    return roles_of(kept, np.ones(kept[0].shape[1]), unlike=problem.family.unlike_mode) == LEVEL


def _candidates(problem: Problem, factors: Factors, chances: Factors) -> list[np.ndarray]:
    """Mark by mode the loadings that could be members: those of seen slices in patterns."""
    counts, is_pattern = (
        problem.cells.slice_counts(problem.family),
        ~_are_levels(problem, factors, chances),
    )
    is_seen = {m: np.sum([counts[k] for k in g], axis=0) > 0 for g in problem.groups for m in g}
    return [is_seen[mode][:, None] & is_pattern for mode in range(len(factors))]


def of_seen_slices(problem: Problem, factors: Factors, chances: Factors) -> list[np.ndarray]:
    """Return the chances by mode, with none for a slice without cells to be in a pattern."""
    is_level, marks = _are_levels(problem, factors, chances), _candidates(problem, factors, chances)
    return [each * (is_marked | is_level) for each, is_marked in zip(chances, marks, strict=True)]


def from_posterior(problem: Problem, posterior: Posterior, dense: Parameters) -> Beliefs:
    """Return the posterior mean at the rank of the dense fit, with zeros for the missing terms."""
    mean = mean_point(posterior)
    known = [g[0] for g, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    places = np.arange(mean.rank)
    if known and mean.rank:  # a term keeps the place of its known columns
        places = matched_columns(*([point.factors[m] for m in known] for point in (dense, mean)))
    spread, shares = np.eye(dense.rank)[places], signal_shares(problem, posterior)
    is_felt = (shares >= FADED) | (shares == in_pairs(problem, shares))  # one of a pair can fade
    chances = {
        group: (posterior.factors[group].inclusion() * (is_felt | (group is mean.shared))) @ spread
        for group in posterior.factors
        if group[0] not in known
    }
    return Beliefs(replace(mean, factors=[factor @ spread for factor in mean.factors]), chances)


def from_curvature(evidence: Evidence, point: Parameters) -> Beliefs:
    """Judge each loading of a dense fit with all others held still, which takes two passes."""
    problem, chances = evidence.problem, {}
    curvature, slope = diagonal_curvature(problem, point), problem.loss_and_gradient(point)[1]
    for group in evidence.learned:
        mean, precision = point.factors[group[0]], group_sum(curvature.factors, group)
        sites = Sites(
            *np.array([precision, precision * mean - group_sum(slope.factors, group)])
            / evidence.temperature
        )
        slabs = best_slabs(evidence.choices[group], sites, mean, None)
        chances[group] = Learned(slabs, sites).inclusion() * mean.any(axis=0)
    return Beliefs(point, chances)


def _supports(
    chances: Mapping[Group, np.ndarray], candidates: Factors, fdr: float | None
) -> dict[Group, np.ndarray]:
    """Choose the members. Other loadings are no discoveries, and stay if they are likely."""
    stacked = np.vstack(list(chances.values()))
    kept = stacked > 0.5
    if fdr is not None:
        is_open = np.vstack([candidates[group[0]] for group in chances])
        kept[is_open] = discoveries(stacked[is_open], fdr)
    ends = np.cumsum([len(each) for each in chances.values()])[:-1]
    return dict(zip(chances, np.split(kept, ends), strict=True))


def on_support(problem: Problem, beliefs: Beliefs, fdr: float | None) -> tuple[Problem, Beliefs]:
    """Return the problem and the point with only the loadings that are believed.

    A slice without cells keeps those that most slices have, so that it is predicted as they are.
    """
    point, by_mode = beliefs.point, beliefs.by_mode()
    supports = _supports(beliefs.chances, _candidates(problem, point.factors, by_mode), fdr)
    seen, is_level = (
        of_seen_slices(problem, point.factors, by_mode),
        _are_levels(problem, point.factors, by_mode),
    )
    for group, support in supports.items():
        point = point.with_factor(group, point.factors[group[0]] * support)
    point = point.scaled(1.0 * (is_level | are_wide([f != 0 for f in point.factors]))).balanced()
    limits = {g: OnSupport(point.factors[g[0]] != 0) for g in supports}
    return with_sparsity(problem, limits), Beliefs(point, {g: seen[g[0]] for g in supports})


def with_level(problem: Problem, beliefs: Beliefs, asked: Problem) -> tuple[Problem, Beliefs]:
    """Turn the effects that were not asked for into a component, all of whose loadings are sure.

    This comes after the last fit, which would be free to bend that component into a pattern.
    """
    if (point := point_with_level(beliefs.point, asked)) is beliefs.point:
        return problem, beliefs
    room = room_for_level(asked)
    chances = {
        g: np.hstack([point.factors[g[0]][:, :room] != 0, each[:, :-room]])
        for g, each in beliefs.chances.items()
    }
    limits = {g: OnSupport(point.factors[g[0]] != 0) for g in chances}
    problem = with_sparsity(replace(problem, effect_modes=asked.effect_modes), limits)
    return problem, Beliefs(point, chances)
