"""Choose the support from the chances of being a member."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._forms.parameters import Parameters, as_in_mode, matched_columns
from ..._models.membership import least_listed
from ..._models.roles import LEVEL, are_wide, roles_of
from ..._objective.constraints import OnSupport
from ..._objective.problem import Group, Problem
from ..._objective.problem_variants import with_sparsity
from ..evidence import Posterior
from ..fading import FADED, in_pairs, signal_shares
from .state import mean_point


class Beliefs(NamedTuple):
    """This is a point, with arrays shaped like the factors of the groups that are learned."""

    point: Parameters
    chances: Mapping[Group, np.ndarray]  # of being a member
    #: Loadings that stay even if they name no member.
    is_held: Mapping[Group, np.ndarray]
    is_level: np.ndarray  # by component

    def by_mode(self) -> list[np.ndarray]:
        """Return the chances in every mode. A factor that was not learned is certain."""
        found = {m: as_in_mode(g, m, chances) for g, chances in self.chances.items() for m in g}
        alive = self.point.weights() > 0
        return [
            found.get(m, factor != 0) * (1.0 * alive) for m, factor in enumerate(self.point.factors)
        ]

    def placed(self, places: np.ndarray, rank: int) -> Beliefs:
        """Return the same with the components in these places, among empty ones."""
        spread = np.eye(rank)[places]
        return Beliefs(
            replace(self.point, factors=[factor @ spread for factor in self.point.factors]),
            {group: each @ spread for group, each in self.chances.items()},
            {group: each @ spread > 0 for group, each in self.is_held.items()},
            self.is_level @ spread > 0,
        )


def beliefs_of(
    problem: Problem, posterior: Posterior, chances: Mapping[Group, np.ndarray]
) -> Beliefs:
    """Return the posterior mean, and the chances that are to be reported with it.

    A slice without cells is no member. In a column of which most slices are members, the others
    keep a loading that is probably not zero, since they would otherwise be predicted badly.
    """
    mean, shares = mean_point(posterior), signal_shares(problem, posterior)
    is_felt = (shares >= FADED) | (shares == in_pairs(problem, shares))  # one of a pair can fade
    is_level = roles_of(mean.factors, np.ones(mean.rank), problem.family.unlike_mode) == LEVEL
    counts, stated, is_held = problem.cells.slice_counts(problem.family), {}, {}
    for group, own in chances.items():
        is_used = is_felt | (group is mean.shared)
        is_unseen = np.sum([counts[mode] for mode in group], axis=0)[:, None] == 0
        inclusion = posterior.factors[group].inclusion() * is_used
        stated[group] = np.where(is_level, inclusion, own * is_used * ~is_unseen)
        is_dense = np.sum(stated[group] > 0.5, axis=0) > np.sum(~is_unseen) / 2
        is_held[group] = (is_level | is_dense) & (inclusion > 0.5)
    return Beliefs(mean, stated, is_held, is_level)


def at_full_rank(problem: Problem, beliefs: Beliefs, dense: Parameters) -> Beliefs:
    """Return the beliefs at the rank of the dense fit, with zeros for the missing terms."""
    known = [g[0] for g, c in problem.constraints.items() if c.is_fixed or c.is_fused]
    places = np.arange(beliefs.point.rank)
    if known and len(places):  # a term keeps the place of its known columns
        points = dense, beliefs.point
        places = matched_columns(*([point.factors[m] for m in known] for point in points))
    return beliefs.placed(places, dense.rank)


def _only_patterns(beliefs: Beliefs, is_member: Mapping[Group, np.ndarray]) -> Beliefs:
    """Return the beliefs with zeros for other loadings, and for terms with too few members."""
    point, bare = beliefs.point, beliefs.point
    for group, marks in is_member.items():
        factor = point.factors[group[0]]
        point = point.with_factor(group, factor * (marks | beliefs.is_held[group]))
        bare = bare.with_factor(group, factor * marks)
    is_listed = are_wide([factor != 0 for factor in bare.factors]) & (bare.weights() > 0)
    return beliefs._replace(point=point.scaled(1.0 * (beliefs.is_level | is_listed)).balanced())


def on_support(problem: Problem, beliefs: Beliefs, fdr: float | None) -> tuple[Problem, Beliefs]:
    """Return the problem and the point with only the loadings that are believed."""
    likely = _only_patterns(beliefs, {g: each > 0.5 for g, each in beliefs.chances.items()})
    candidates = [
        each[(likely.point.factors[g[0]] != 0) & ~beliefs.is_level]
        for g, each in beliefs.chances.items()
    ]
    least = least_listed(candidates, fdr) if candidates else 0.5
    # A likely member that is held would still be listed.
    is_held = {
        g: held & ((beliefs.chances[g] <= 0.5) | beliefs.is_level)
        for g, held in beliefs.is_held.items()
    }
    beliefs = _only_patterns(
        likely._replace(is_held=is_held), {g: each > least for g, each in beliefs.chances.items()}
    )
    limits = {g: OnSupport(beliefs.point.factors[g[0]] != 0) for g in beliefs.chances}
    return with_sparsity(problem, limits), beliefs


def at_refitted(beliefs: Beliefs, refitted: Parameters) -> Beliefs:
    """Return the beliefs at a refitted point. A slice whose sign that has changed is no member."""
    chances = dict(beliefs.chances)
    for group, each in beliefs.chances.items():
        old, new = beliefs.point.factors[group[0]], refitted.factors[group[0]]
        products = old * new * np.sign(np.sum(old * new, axis=0))
        is_changed = (products <= 0) & (old != 0) & ~beliefs.is_level
        chances[group] = np.where(is_changed, np.minimum(each, 1 - each), each)
    return beliefs._replace(point=refitted, chances=chances)
