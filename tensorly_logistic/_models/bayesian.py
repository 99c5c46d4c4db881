"""A Bayesian fit returns a model that knows its uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._families.binary import LINKS, normal_quadrature
from .._util.backend import NUMPY, Tensor
from .._util.labels import At, Positions, cell_positions
from .base import axes_of, extras_of, placement_of, record_of, with_record
from .cp import LogisticCPTensor
from .generalized import GeneralizedCPTensor
from .uncertain import UncertainCP


class BayesianLogisticCPTensor(UncertainCP):
    """This :class:`LogisticCPTensor` holds posterior means, and knows its uncertainty.

    :meth:`probabilities` averages over that uncertainty, so it lies nearer one half than
    the sigmoid of :meth:`logits`. Likelihoods and criteria use the posterior mean.

    If TensorLy reorders, rescales or flips the columns, the uncertainty follows them.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> model = tlog.bayesian_logistic_parafac(data.tensor, rank=3)
    >>> lower, upper = model.probability_interval(0.9, indices=([0, 1], [0, 1], [0, 1]))
    >>> bool((lower < upper).all())
    True
    """

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        mean, variance = self._mean_and_variance(positions)
        one, zero = (
            LINKS[self.link].average_probability(NUMPY, m, variance) for m in (mean, -mean)
        )
        return np.log(one + 1e-300) - np.log(zero + 1e-300)

    def _probabilities_at(self, positions: Positions) -> Tensor:
        moments = self._mean_and_variance(positions)
        return placement_of(self).put(LINKS[self.link].average_probability(NUMPY, *moments))

    def logit_std(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the standard deviation of the log-odds, in cells chosen as in :meth:`logits`.

        Its square is the factors' variance plus that of ``info.undetected_std``.
        """
        return placement_of(self).put(self._mean_and_std(indices, at)[1])

    def probability_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> tuple[Tensor, Tensor]:
        """Return lower and upper ends of central credible intervals for the probabilities.

        They take the log-odds as normal, with the spread of :meth:`logit_std`. See
        :doc:`/bayesian` for their measured coverage.
        """
        return self._ends(partial(LINKS[self.link].probability, NUMPY), level, indices, at)


class BayesianCPTensor(UncertainCP, GeneralizedCPTensor):
    """This :class:`GeneralizedCPTensor` holds posterior means, and knows its uncertainty.

    :meth:`mean` and :meth:`probabilities` average over that uncertainty. Likelihoods and criteria
    use the posterior mean. All else is as in :class:`BayesianLogisticCPTensor`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(np.exp(1 + np.outer(rng.normal(size=40), np.linspace(-1, 1, 30))))
    >>> lower, upper = tlog.bayesian_parafac(counts, 3, "poisson").mean_interval(0.9)
    >>> bool((lower < upper).all())
    True
    """

    def _averaged(self, function: Callable[[np.ndarray], Any], positions: Positions) -> Tensor:
        mean, variance = self._mean_and_variance(positions)
        spread, nodes = np.sqrt(variance), normal_quadrature(16)
        return sum(mass * function(mean + z * spread) for z, mass in nodes)

    def _expected(self, positions: Positions) -> Callable[[np.ndarray], np.ndarray]:
        family, sizes = self._family_at(positions), self._sizes_at(positions)
        return lambda predictor: family.mean(predictor, sizes)

    def _means(self, positions: Positions) -> Tensor:
        return self._averaged(self._expected(positions), positions)

    def _probabilities_at(self, positions: Positions) -> Tensor:
        if self._distribution.probabilities(np.empty(0)) is None:
            self._refuse("probabilities")
        return self._handed_back(
            self._averaged(self._family_at(positions).probabilities, positions)
        )

    def predictor_std(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the standard deviation of :meth:`predictor`, with ``info.undetected_std``."""
        return placement_of(self).put(self._mean_and_std(indices, at)[1])

    def mean_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> tuple[Tensor, Tensor]:
        """Return lower and upper ends of central credible intervals for the expected values.

        A cell's own value varies around its expected value, and so lies outside more often.
        """
        expected = self._expected(cell_positions(axes_of(self), indices, at))
        return self._ends(expected, level, indices, at)

    def probability_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> tuple[Tensor, Tensor]:
        """Return such intervals for the chance of a success, in a "binomial" model."""
        if self._distribution.sized_by != "trials":
            raise TypeError("Only a binomial model has this interval. Use mean_interval.")
        return self._ends(self._distribution.probabilities, level, indices, at)


def with_posterior(
    plain: LogisticCPTensor, covariances: Sequence[np.ndarray], chances: Sequence[np.ndarray]
) -> UncertainCP:
    """Return a point estimate as a Bayesian model of its kind, with its record."""
    put, record = placement_of(plain).put, record_of(plain)
    own: dict[str, Any] = extras_of(plain) | {
        "covariances": list(map(put, covariances)),
        "inclusion_probabilities": list(map(put, chances)),
    }
    kind: type[UncertainCP] = BayesianLogisticCPTensor
    if isinstance(plain, GeneralizedCPTensor):
        kind = BayesianCPTensor
        own |= {"family": plain.family, "parameters": record.family.parameters()}
    return with_record(kind(plain, plain.offset, **own), record)
