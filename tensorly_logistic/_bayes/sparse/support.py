"""Choose the support from the chances of inclusion."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._forms.parameters import Parameters, as_in_mode, matched_columns
from ..._models.inclusion import discoveries
from ..._objective.constraints import OnSupport
from ..._objective.derivatives import diagonal_curvature
from ..._objective.problem import Group, Problem, group_sum
from ..._objective.problem_variants import with_sparsity
from ..fading import has_faded
from .loadings import Learned, best_slabs
from .slabs import Sites
from .state import Evidence, State, mean_point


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


def from_posterior(state: State, dense: Parameters) -> Beliefs:
    """Return the posterior mean at the rank of the dense fit, with zeros for the missing terms."""
    posterior, evidence, mean = state.posterior, state.evidence, mean_point(state.posterior)
    known = [group[0] for group in posterior.factors if group not in evidence.learned]
    places = np.arange(mean.rank)
    if known and mean.rank:  # a term keeps the place of its known columns
        places = matched_columns(*([point.factors[m] for m in known] for point in (dense, mean)))
    spread = np.eye(dense.rank)[places]
    is_felt = ~has_faded(evidence.problem, posterior)  # one of a pair can fade, and yet stay
    chances = {
        group: (posterior.factors[group].inclusion() * (is_felt | (group is mean.shared))) @ spread
        for group in evidence.learned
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


def _supports(chances: Mapping[Group, np.ndarray], fdr: float | None) -> dict[Group, np.ndarray]:
    if fdr is None:
        return {group: each > 0.5 for group, each in chances.items()}
    stacked = np.vstack(list(chances.values()))
    ends = np.cumsum([len(each) for each in chances.values()])[:-1]
    kept = discoveries(stacked.ravel(), fdr).reshape(stacked.shape)
    return dict(zip(chances, np.split(kept, ends), strict=True))


def on_support(problem: Problem, beliefs: Beliefs, fdr: float | None) -> tuple[Problem, Parameters]:
    """Return the problem and the point with only the loadings that are believed."""
    point, supports = beliefs.point, _supports(beliefs.chances, fdr)
    for group, support in supports.items():
        point = point.with_factor(group, point.factors[group[0]] * support)
    point = point.balanced()
    limits = {g: OnSupport(point.factors[g[0]] != 0) for g in supports}
    return with_sparsity(problem, limits), point
