"""Compute the evidence bound of a variational fit, and its gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._forms.parameters import Factors, Parameters, SharedModes, as_in_mode
from .._forms.uncertainty import by_covariance, squared_columns
from .._kernels.rules import ExpectedSlope
from .._objective.problem import Group, shared_among
from .._solvers.lbfgs import RESOLUTION
from .._solvers.quasi_newton import Landscape
from .likelihood import Likelihood
from .priors import Approximation, Marginals, Moments, group_moments

Factor = TypeVar("Factor", bound=Marginals)


@dataclass(frozen=True)
class Posterior(Generic[Factor]):
    """Rows and groups are independent in this posterior, and the offset is a point estimate."""

    offset: float
    factors: dict[Group, Factor]
    effects: dict[Group, Factor]  # each of one column

    @property
    def families(self) -> list[Factor]:
        return [*self.factors.values(), *self.effects.values()]

    @property
    def rank(self) -> int:
        return self.families[0].rank

    @property
    def shared(self) -> SharedModes | None:
        return shared_among(self.factors)

    @property
    def _groups(self) -> list[Group]:
        """Return the group of each mode."""
        found = {mode: group for group in self.factors for mode in group}
        return [found[mode] for mode in range(len(found))]

    def by_mode(self, as_reported: bool = False) -> list[Moments]:
        found = {
            group: family.with_every_slab() if as_reported else family.moments()
            for group, family in self.factors.items()
        }
        return [found[group].in_mode(group, mode) for mode, group in enumerate(self._groups)]

    def inclusion(self) -> list[np.ndarray]:
        return [as_in_mode(g, m, self.factors[g].inclusion()) for m, g in enumerate(self._groups)]

    def components(self, chosen: np.ndarray) -> Posterior[Factor]:
        return replace(
            self, factors={g: family.columns(chosen) for g, family in self.factors.items()}
        )

    def moments(self, as_reported: bool = False) -> tuple[Parameters, list[np.ndarray]]:
        """Return the mean, and the rows' covariances in the layout of its `columns`."""
        factors = self.by_mode(as_reported)
        by_group = {group: family.moments() for group, family in self.effects.items()}
        effects = {mode: effect for group, effect in by_group.items() for mode in group}
        centred = {mode: effect.mean[:, 0] - effect.mean.mean() for mode, effect in effects.items()}
        means = [factor.mean for factor in factors]
        mean = Parameters(self.offset, means, centred, self.shared)
        extra = (0, len(effects) + 1)
        covariances = [np.pad(factor.covariance, [(0, 0), extra, extra]) for factor in factors]
        for mode, effect in effects.items():
            column = mean.effect_column(mode)
            covariances[mode][:, column, column] = effect.variance[:, 0]
        return mean, covariances


def expected_loss(
    likelihood: Likelihood, columns: Factors, covariances: Factors
) -> tuple[float, Factors, Factors]:
    """Return the expected loss of a CP predictor, and its slopes in the rows' moments."""
    inputs = [columns, squared_columns(columns, covariances)]
    rule = ExpectedSlope(likelihood.problem.family)
    loss, (direct, by_square) = likelihood.sweep(rule, inputs, inputs)
    by_matrix = by_covariance(by_square, columns[0].shape[1])
    through = zip(direct, by_matrix, columns, strict=True)
    by_mean = [d + 2 * (m @ c[..., None])[..., 0] for d, m, c in through]
    return loss, by_mean, by_matrix


class NegativeBound(Landscape):
    """This is minus the evidence bound, over the approximations' states and then the offset."""

    def __init__(self, likelihood: Likelihood, like: Posterior[Approximation]) -> None:
        self._likelihood, problem = likelihood, likelihood.problem
        self._problem, self._like, self.resolution = problem, like, RESOLUTION[problem.dtype]
        self._ends = np.cumsum([len(family.state) for family in like.families])
        self._offset_scale = likelihood.temperature / (problem.null_curvature * problem.cells.size)
        self._latest: tuple[np.ndarray | None, list[Moments]] = (None, [])

    def _effect_level(self, posterior: Posterior) -> float:
        """Return what centring takes from the main effects, and the offset gets in return.

        Otherwise the effect of a slice without cells would shift all the others.
        """
        means = (len(modes) * e.moments().mean.mean() for modes, e in posterior.effects.items())
        return float(sum(means)) * self._problem.fit_offset

    def flatten(self, posterior: Posterior) -> np.ndarray:
        offset = posterior.offset - self._effect_level(posterior)
        return np.concatenate([*(family.state for family in posterior.families), [offset]])

    def posterior(self, x: np.ndarray) -> Posterior:
        like, states = self._like, iter(np.split(x, self._ends))
        factors = {group: family.at(next(states)) for group, family in like.factors.items()}
        effects = {group: family.at(next(states)) for group, family in like.effects.items()}
        bare = Posterior(float(x[-1]), factors, effects)
        return replace(bare, offset=bare.offset + self._effect_level(bare))

    def _expected_loss(self, posterior: Posterior) -> tuple[float, float, list[Moments]]:
        """Return the loss, and its slopes in the offset and in each approximation's moments."""
        problem, (mean, covariances) = self._problem, posterior.moments()
        loss, by_column, by_matrix = expected_loss(self._likelihood, mean.columns(), covariances)
        by_mean, rank = mean.gradient_from(by_column), mean.rank
        by_mode = list(map(Moments, by_mean.factors, (m[:, :rank, :rank] for m in by_matrix)))
        slopes = [group_moments(by_mode, group) for group in posterior.factors]
        for group in posterior.effects:
            slope = np.sum([by_mean.effects[mode] for mode in group], axis=0)
            own = np.sum(
                [by_matrix[m][:, mean.effect_column(m), mean.effect_column(m)] for m in group],
                axis=0,
            )
            slope = slope if problem.fit_offset else slope - slope.mean()
            slopes.append(Moments(slope[:, None], own[:, None, None]))
        return loss, by_mean.offset if problem.fit_offset else 0.0, slopes

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search rejects it
            posterior = self.posterior(x)
            loss, by_offset, slopes = self._expected_loss(posterior)
            self._latest = x, slopes
            terms = [
                f.divergence_and_gradient(s)
                for f, s in zip(posterior.families, slopes, strict=True)
            ]
        value = loss + sum(divergence for divergence, _ in terms)
        return value, np.concatenate([*(gradient for _, gradient in terms), [by_offset]])

    def relearned(self, x: np.ndarray) -> Posterior:
        """Return the posterior at ``x`` with better priors, where gradients do not move those."""
        posterior, (at, slopes) = self.posterior(x), self._latest
        each = iter(slopes if at is x else self._expected_loss(posterior)[2])
        factors = {g: family.relearned(next(each)) for g, family in posterior.factors.items()}
        effects = {g: family.relearned(next(each)) for g, family in posterior.effects.items()}
        new = Posterior(posterior.offset, factors, effects)
        return replace(new, offset=float(x[-1]) + self._effect_level(new))

    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        naturals = [family.natural() for family in self.posterior(x).families]

        def multiply(vector: np.ndarray) -> np.ndarray:
            *pieces, offset = np.split(vector, self._ends)
            steps = [natural(piece) for natural, piece in zip(naturals, pieces, strict=True)]
            return np.concatenate([*steps, offset * self._offset_scale])

        return multiply
