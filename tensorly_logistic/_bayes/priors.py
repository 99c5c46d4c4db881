"""Each prior for a factor matrix comes with a class that approximates its posterior.

A family's state is a flat vector. The prior's own parameters are always at their best
for that state (empirical Bayes), so they need no variables and add nothing to gradients.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from .._forms.parameters import as_in_mode
from .._objective.problem import Group
from .columns import normal_columns


class Moments(NamedTuple):
    """These are the mean and covariance of each row, or the derivatives in those."""

    mean: np.ndarray  # (size, rank)
    covariance: np.ndarray  # (size, rank, rank)

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("irr->ir", self.covariance)

    def in_mode(self, group: Group, mode: int) -> Moments:
        """Return a group's moments with the columns as one of its modes uses them."""
        half = as_in_mode(group, mode, self.covariance).transpose(0, 2, 1)
        return Moments(as_in_mode(group, mode, self.mean), as_in_mode(group, mode, half))


def group_moments(by_mode: Sequence[Moments], group: Group) -> Moments:
    """Return the sum over a group's modes, each in the order of the first one's columns."""
    parts = zip(*(by_mode[mode].in_mode(group, mode) for mode in group), strict=True)
    return Moments(*(sum(rest, first) for first, *rest in parts))


class Approximation(ABC):
    def __init__(self, state: np.ndarray, size: int, rank: int) -> None:
        self.state, self.size, self.rank = state, size, rank

    @abstractmethod
    def at(self, state: np.ndarray) -> Approximation:
        """Return the same approximation in another state."""

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        """Return KL(posterior, prior), and the gradient of it plus a loss with this slope."""

    @abstractmethod
    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return multiplication by the inverse Fisher information."""

    @abstractmethod
    def columns(self, chosen: np.ndarray) -> Approximation: ...

    def with_every_slab(self) -> Moments:
        """Return the moments, with a loading taken for zero as uncertain as if it were not."""
        return self.moments()

    def inclusion(self) -> np.ndarray:
        """Return the probability that each loading is not zero."""
        return np.ones((self.size, self.rank))


class Normal(Approximation):
    """The prior is normal with a variance for each column, and each row's posterior Gaussian.

    A column's loadings are centred on a level, which has a variance of its own.

    The state holds the means, then the lower triangles of the covariances' Cholesky factors.
    """

    def __init__(self, state: np.ndarray, size: int, rank: int) -> None:
        super().__init__(state, size, rank)
        self._lower = np.flatnonzero(np.tri(rank))
        self._mean, self._root = self._unpack(state)

    def _unpack(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, rank = self.size, self.rank
        triangles = np.zeros((size, rank * rank))
        triangles[:, self._lower] = flat[size * rank :].reshape(size, len(self._lower))
        return flat[: size * rank].reshape(size, rank), triangles.reshape(size, rank, rank)

    @staticmethod
    def _pack(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        size, rank = vectors.shape
        triangles = matrices.reshape(size, rank * rank).take(np.flatnonzero(np.tri(rank)), axis=1)
        return np.concatenate([vectors.ravel(), triangles.ravel()])

    @classmethod
    def near(cls, moments: Moments) -> Approximation:
        return cls(
            cls._pack(moments.mean, np.linalg.cholesky(moments.covariance)), *moments.mean.shape
        )

    def at(self, state: np.ndarray) -> Approximation:
        return Normal(state, self.size, self.rank)

    def moments(self) -> Moments:
        return Moments(self._mean, self._root @ np.ascontiguousarray(self._root.transpose(0, 2, 1)))

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        mean, root, diagonal = self._mean, self._root, np.einsum("irr->ir", self._root)
        prior = normal_columns(mean, np.einsum("irs,irs->ir", root, root))
        by_root = 2 * slope.covariance @ root + 2 * prior.by_variance[..., None] * root
        np.einsum("irr->ir", by_root)[:] -= 1 / diagonal
        divergence = prior.cost - np.log(np.abs(diagonal)).sum()
        return float(divergence), self._pack(slope.mean + prior.by_mean, by_root)

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        root, transposed = self._root, np.ascontiguousarray(self._root.transpose(0, 2, 1))
        shares = np.tri(self.rank) - np.eye(self.rank) / 2

        def multiply(vector: np.ndarray) -> np.ndarray:
            by_mean, by_root = self._unpack(vector)
            means = root @ (transposed @ by_mean[..., None])
            return self._pack(means[..., 0], root @ (shares * (transposed @ by_root)))

        return multiply

    def columns(self, chosen: np.ndarray) -> Approximation:
        mean, covariance = self.moments()
        return self.near(Moments(mean[:, chosen], covariance[:, chosen][:, :, chosen]))


class SpikeSlab(Approximation):
    """Each loading is zero or normal, with a rate and a variance for each column.

    The state holds the slabs' means and log variances, and the log-odds of inclusion.
    The rate has a Beta(2, 2) prior, which keeps it away from 0 and 1.
    """

    _CERTAIN = 12.0  # log-odds beyond which the Fisher information is taken as constant

    def __init__(self, state: np.ndarray, size: int, rank: int) -> None:
        super().__init__(state, size, rank)
        self._centre, log_spread, self._odds = state.reshape(3, size, rank)
        self._spread, self._chance = np.exp(log_spread.clip(-100, 100)), expit(self._odds)

    @classmethod
    def near(cls, moments: Moments) -> Approximation:
        odds = np.minimum(moments.mean**2 / moments.variance / 2, 3)
        return cls(np.ravel([moments.mean, np.log(moments.variance), odds]), *moments.mean.shape)

    def at(self, state: np.ndarray) -> Approximation:
        return SpikeSlab(state, self.size, self.rank)

    def moments(self) -> Moments:
        variance = self._chance * (self._spread + (1 - self._chance) * self._centre**2)
        return Moments(self._chance * self._centre, variance[:, :, None] * np.eye(self.rank))

    def _slab_variance(self) -> np.ndarray:
        """Return the prior variance of each column's loadings that are not zero."""
        total = np.sum(self._chance * (self._centre**2 + self._spread), axis=0)
        return (total + 1e-200) / (self._chance.sum(axis=0) + 1e-200)

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        centre, spread, chance = self._centre, self._spread, self._chance
        square, prior = centre**2 + spread, self._slab_variance()
        rate = (chance.sum(axis=0) + 1) / (self.size + 2)
        slab = (np.log(prior / spread) + square / prior - 1) / 2
        included = log_expit(self._odds) - np.log(rate)
        excluded = log_expit(-self._odds) - np.log1p(-rate)
        divergence = np.sum(chance * (slab + included) + (1 - chance) * excluded)
        by_mean, by_square = slope.mean - 2 * slope.variance * chance * centre, slope.variance
        gradient = [
            chance * (by_mean + (2 * by_square + 1 / prior) * centre),
            chance * ((2 * by_square + 1 / prior) * spread - 1) / 2,
            chance
            * (1 - chance)
            * (by_mean * centre + by_square * square + slab + included - excluded),
        ]
        return float(divergence - np.log(4 * rate * (1 - rate)).sum()), np.ravel(gradient)

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        chance = expit(self._odds.clip(-self._CERTAIN, self._CERTAIN))
        scales = np.ravel([self._spread / chance, 2 / chance, 1 / (chance * (1 - chance))])
        return lambda vector: scales * vector

    def columns(self, chosen: np.ndarray) -> Approximation:
        state = self.state.reshape(3, self.size, self.rank)[:, :, chosen]
        return SpikeSlab(state.ravel(), self.size, state.shape[2])

    def inclusion(self) -> np.ndarray:
        return self._chance

    def with_every_slab(self) -> Moments:
        """Keep an excluded loading's slab within the prior's, as the bound hardly sees it."""
        prior = self._slab_variance()
        variance = np.minimum(self._spread, prior) + (1 - self._chance) * self._centre**2
        variance = np.where(self._odds < -self._CERTAIN, np.minimum(variance, prior), variance)
        return Moments(self.moments().mean, variance[:, :, None] * np.eye(self.rank))
