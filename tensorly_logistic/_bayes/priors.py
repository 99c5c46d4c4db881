"""Each prior for a factor matrix comes with a class that approximates its posterior.

Its state is a flat vector. The prior's own parameters are at their best for that state (empirical
Bayes), or are relearned between rounds. So they need no variables, and add nothing to gradients. A
variance for each column is automatic relevance determination (ARD).

Slices of very different activity get rows that are multiplied by a scale of their own. The scales
are log-normal with a learned spread, which falls to zero if the slices are alike. As a factor, and
not as the rows' variance, they cost the ELBO nothing in slices without data.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._forms.point import as_in_mode
from .._model.side import ColumnFits
from .._util.labels import Group

Self = TypeVar("Self", bound="Marginals")

_FIRST_VARIANCE = 0.1  # of the log scale of a row that the data say nothing of


class PriorCost(NamedTuple):
    """This is the divergence less its part in the posterior's determinant, and its slopes."""

    cost: float
    by_mean: np.ndarray
    by_variance: np.ndarray


def normal_columns(mean: np.ndarray, variance: np.ndarray) -> PriorCost:
    """Return the cost under the best covariance ``a I + c 1 1'`` for each column, with c >= 0.

    That is the variance a in n - 1 directions, and a + n c in the direction of the ones.
    """
    size, level = len(mean), mean.mean(axis=0)
    square, spread = np.sum(mean**2 + variance, axis=0), variance.mean(axis=0)
    along = size * level**2 + spread
    across = np.sum((mean - level) ** 2, axis=0) / max(size - 1, 1) + spread
    has_level = along > across
    along, across = (np.where(has_level, each, square / size) for each in (along, across))
    return PriorCost(
        float(np.sum(np.log(along) + (size - 1) * np.log(across)) / 2),
        (mean - level) / across + level / along,
        (1 / along + (size - 1) / across) / (2 * size),
    )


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


def group_moments(by_mode: Sequence[Moments] | Mapping[int, Moments], group: Group) -> Moments:
    """Return the sum over a group's modes, each in the order of the first one's columns."""
    parts = zip(*(by_mode[mode].in_mode(group, mode) for mode in group), strict=True)
    return Moments(*(sum(rest, first) for first, *rest in parts))


class Marginals(ABC):
    """This is the posterior of a factor, whose rows are independent."""

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def columns(self: Self, chosen: np.ndarray) -> Self: ...

    def with_every_slab(self) -> Moments:
        """Return the moments, with a loading taken for zero as uncertain as if it were not."""
        return self.moments()

    @abstractmethod
    def inclusion(self) -> np.ndarray:
        """Return the probability that each loading is not zero."""

    def side_fits(self) -> ColumnFits | None:
        """Return what was learned from side information, if the prior has any."""
        return None


class Approximation(Marginals):
    """This posterior has a state in which gradients can raise the bound."""

    def __init__(self, state: np.ndarray, size: int, rank: int) -> None:
        self.state, self.size, self._rank = state, size, rank

    @property
    def rank(self) -> int:
        return self._rank

    @abstractmethod
    def at(self, state: np.ndarray) -> Approximation:
        """Return the same approximation in another state."""

    @abstractmethod
    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        """Return KL(posterior, prior), and the gradient of it plus a loss with this slope."""

    @abstractmethod
    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return multiplication by the inverse Fisher information."""

    @property
    def learns(self) -> bool:
        """Tell whether the prior has parameters that only `relearned` changes."""
        return False

    def relearned(self, slope: Moments) -> Approximation:
        """Return the approximation with better priors, given the loss's slope in its moments."""
        return self

    def inclusion(self) -> np.ndarray:
        return np.ones((self.size, self.rank))


@cache
def _lower_triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return its places in a flat matrix, each entry's place in it, and which entries it has."""
    is_lower = np.tri(rank).ravel()
    return np.flatnonzero(is_lower), np.cumsum(is_lower, dtype=int) - 1, is_lower


class Normal(Approximation):
    """The prior is normal with a variance for each column, and each row's posterior Gaussian.

    A column's loadings are centred on a level, which has a variance of its own.

    The state holds the means, then the lower triangles of the covariances' Cholesky factors.
    """

    def __init__(self, state: np.ndarray, size: int, rank: int) -> None:
        super().__init__(state, size, rank)
        self._mean, self._root = self._unpack(state)

    def _unpack(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, rank = self.size, self.rank
        lower, places, is_lower = _lower_triangle(rank)
        triangles = flat[size * rank :].reshape(size, len(lower)).take(places, axis=1)
        triangles *= is_lower
        return flat[: size * rank].reshape(size, rank), triangles.reshape(size, rank, rank)

    @staticmethod
    def _pack(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        size, rank = vectors.shape
        triangles = matrices.reshape(size, rank * rank).take(_lower_triangle(rank)[0], axis=1)
        return np.concatenate([vectors.ravel(), triangles.ravel()])

    @classmethod
    def near(cls, moments: Moments) -> Normal:
        return cls(
            cls._pack(moments.mean, np.linalg.cholesky(moments.covariance)), *moments.mean.shape
        )

    def at(self, state: np.ndarray) -> Approximation:
        return Normal(state, self.size, self.rank)

    def moments(self) -> Moments:
        return Moments(self._mean, self._root @ np.ascontiguousarray(self._root.transpose(0, 2, 1)))

    def divergence_and_gradient(
        self, slope: Moments, cost: Callable[[np.ndarray, np.ndarray], PriorCost] = normal_columns
    ) -> tuple[float, np.ndarray]:
        mean, root, diagonal = self._mean, self._root, np.einsum("irr->ir", self._root)
        prior = cost(mean, np.einsum("irs,irs->ir", root, root))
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

    def columns(self, chosen: np.ndarray) -> Normal:
        mean, covariance = self.moments()
        return self.near(Moments(mean[:, chosen], covariance[:, chosen][:, :, chosen]))


class Scaled(Approximation):
    """The state holds the log scales' means and log variances, then that of the ``rows``."""

    def __init__(self, rows: Approximation, scales: np.ndarray) -> None:
        super().__init__(np.concatenate([scales, rows.state]), rows.size, rows.rank)
        self._rows, self._scales, self._unscaled = rows, scales, rows.moments()
        self._centre, self._spread = scales[: self.size], np.exp(scales[self.size :].clip(-100))
        self._mean = np.exp(self._centre + self._spread / 2)
        self._variance = self._mean**2 * np.expm1(self._spread)

    @classmethod
    def around(cls, rows: Approximation) -> Approximation:
        if not rows.rank:  # nothing would hold the scales
            return rows
        moments = rows.moments()
        information = np.sum(moments.mean**2 / moments.variance, axis=1)
        log_spread = -np.log(1 / _FIRST_VARIANCE + information)
        return cls(rows, np.concatenate([np.zeros(rows.size), log_spread]))

    def at(self, state: np.ndarray) -> Approximation:
        return Scaled(self._rows.at(state[2 * self.size :]), state[: 2 * self.size])

    @cached_property
    def _moments(self) -> Moments:
        mean, covariance = self._unscaled
        scaled = (self._variance + self._mean**2)[:, None, None] * covariance
        scaled += np.einsum("ir,is->irs", self._variance[:, None] * mean, mean)
        return Moments(self._mean[:, None] * mean, scaled)

    def moments(self) -> Moments:
        return self._moments

    @property
    def learns(self) -> bool:
        return self._rows.learns

    @property
    def _prior(self) -> float:
        return float(np.mean(self._centre**2 + self._spread))

    def stretched(self, factors: np.ndarray) -> Scaled:
        """Return the posterior of the rows times these positive numbers."""
        return Scaled(self._rows, self._scales + np.pad(np.log(factors), (0, self.size)))

    def _for_rows(self, slope: Moments) -> tuple[Moments, np.ndarray]:
        """Return the slope in the unscaled moments, and that in the covariance times their mean."""
        turned = (slope.covariance @ self._unscaled.mean[:, :, None])[:, :, 0]
        by_mean = self._mean[:, None] * slope.mean + 2 * self._variance[:, None] * turned
        square = self._variance + self._mean**2
        return Moments(by_mean, square[:, None, None] * slope.covariance), turned

    def relearned(self, slope: Moments) -> Scaled:
        return Scaled(self._rows.relearned(self._for_rows(slope)[0]), self._scales)

    def side_fits(self) -> ColumnFits | None:
        fits = self._rows.side_fits()
        return fits and replace(fits, log_spread=np.full(self.rank, self._prior))

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        (mean, covariance), square = self._unscaled, self._variance + self._mean**2
        (for_rows, turned), prior = self._for_rows(slope), self._prior
        divergence, by_rows = self._rows.divergence_and_gradient(for_rows)
        # The derivatives in the logarithms of the scale's mean and of its mean square.
        along = np.sum(turned * mean, axis=1)
        first = self._mean * (np.sum(slope.mean * mean, axis=1) - 2 * self._mean * along)
        second = square * (np.einsum("irs,irs->i", slope.covariance, covariance) + along)
        by_centre = first + 2 * second + self._centre / prior
        by_spread = (self._spread * (first + 4 * second + 1 / prior) - 1) / 2
        divergence += np.log(prior / self._spread).sum() / 2
        return divergence, np.concatenate([by_centre, by_spread, by_rows])

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        own, for_rows = np.append(self._spread, np.full(self.size, 2.0)), self._rows.natural()
        return lambda vector: np.append(own * vector[: len(own)], for_rows(vector[len(own) :]))

    def columns(self, chosen: np.ndarray) -> Any:
        rows = self._rows.columns(chosen)
        return Scaled(rows, self._scales) if rows.rank else rows
