"""The result of a Bayesian fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .backend import NUMPY, Ops, Tensor, all_to_host, to_host
from .cells import values_at, whole_tensor
from .checks import check_number
from .links import LINKS
from .model import LogisticCPTensor
from .parameters import column_norms, unit_columns
from .uncertainty import squared_columns


def normal_quantile(level: float) -> float:
    """How many standard deviations a central interval reaches to each side."""
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError("level must lie strictly between 0 and 1, such as 0.9.")
    return float(ndtri((1 + level) / 2))


class BayesianLogisticCPTensor(LogisticCPTensor):
    """A :class:`LogisticCPTensor` of posterior means that knows its uncertainty.

    :meth:`probabilities` averages over that uncertainty, so it lies nearer one half than
    the sigmoid of :meth:`logits`. Likelihoods and criteria use the posterior mean.

    Attributes
    ----------
    covariances : list of arrays
        By mode, each row's covariance over the columns of ``factors``, followed by any
        main effects.
    inclusion_probabilities : list of arrays
        By mode, the probability that each loading is not zero; 1 under a normal prior.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> model = tlog.bayesian_logistic_parafac(data.tensor, rank=3)
    >>> lower, upper = model.probability_interval(0.9, indices=([0, 1], [0, 1], [0, 1]))
    >>> bool((lower < upper).all())
    True
    """

    _BY_ROW = ("factors", "covariances", "inclusion_probabilities")

    def __init__(
        self,
        cp_tensor: Any,
        offset: float = 0.0,
        *,
        covariances: Sequence[Tensor],
        inclusion_probabilities: Sequence[Tensor],
        **rest: Any,
    ) -> None:
        super().__init__(cp_tensor, offset, **rest)
        self.covariances = list(covariances)
        self.inclusion_probabilities = list(inclusion_probabilities)

    @property
    def factor_std(self) -> list[Tensor]:
        """By mode, the standard deviation of each loading."""
        variances = [np.einsum("irr->ir", c)[:, : self.rank] for c in all_to_host(self.covariances)]
        return [self._placement.put(np.sqrt(variance)) for variance in variances]

    def _scaled_covariance(self, mode: int, scales: np.ndarray) -> np.ndarray:
        scales = np.append(scales, np.ones(len(self.main_effects)))
        return to_host(self.covariances[mode]) * scales * scales[:, None]

    def _mean_and_variance(
        self, positions: Sequence[np.ndarray] | None
    ) -> tuple[Ops, Tensor, Tensor]:
        """In double precision, as the variance is a small difference of large terms."""
        covariances = [
            self._scaled_covariance(0, to_host(self.weights)),
            *all_to_host(self.covariances[1:]),
        ]
        columns = self._parameters().columns()
        squares = squared_columns(
            columns, [np.pad(c, [(0, 0), (0, 1), (0, 1)]) for c in covariances]
        )
        placement = replace(self._placement, dtype="float64")
        if positions is None:
            ops, (mean, square) = (
                placement.ops,
                (whole_tensor(c, placement) for c in (columns, squares)),
            )
        else:
            ops, (mean, square) = NUMPY, (values_at(c, positions) for c in (columns, squares))
        return ops, mean, ops.clip(square - mean**2, 0, None)

    def _moments_at(self, indices: Sequence[Any] | None) -> tuple[Ops, Tensor, Tensor]:
        return self._mean_and_variance(None if indices is None else self._axes.positions(indices))

    def _predicted_log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        ops, mean, variance = self._mean_and_variance(positions)
        one, zero = (LINKS[self.link].average_probability(ops, m, variance) for m in (mean, -mean))
        return np.log(one + 1e-300) - np.log(zero + 1e-300)

    def probabilities(self, indices: Sequence[Any] | None = None) -> Tensor:
        """The probability of a one, averaged over the posterior."""
        return self._placement.adopt(
            LINKS[self.link].average_probability(*self._moments_at(indices))
        )

    def logit_std(self, indices: Sequence[Any] | None = None) -> Tensor:
        """The standard deviation of the log-odds, in all cells or at ``indices``."""
        ops, _, variance = self._moments_at(indices)
        return self._placement.adopt(ops.sqrt(variance))

    def probability_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper ends of central credible intervals for the probabilities.

        They take the log-odds as normal and the modes as independent. See :doc:`/bayesian`
        for their measured coverage, which falls short where components are weak.
        """
        reach, (ops, mean, variance) = normal_quantile(level), self._moments_at(indices)
        ends = (mean + side * reach * ops.sqrt(variance) for side in (-1, 1))
        lower, upper = (
            self._placement.adopt(LINKS[self.link].probability(ops, end)) for end in ends
        )
        return lower, upper

    def sparse_model(self, fdr: float = 0.05) -> LogisticCPTensor:
        """The model with doubtful loadings set to zero.

        Each column keeps as many of its likeliest loadings as it can while the expected
        share of false ones stays within ``fdr``. It needs ``prior="spike_slab"``.
        """
        check_number("fdr", fdr, 0, 1)
        if "spike_slab" not in self.info.get("prior", ["spike_slab"]):
            raise ValueError("sparse_model needs a fit with prior='spike_slab' on some mode.")
        chances, factors = all_to_host(self.inclusion_probabilities), all_to_host(self.factors)
        kept = [
            factor * _discoveries(chance, fdr)
            for factor, chance in zip(factors, chances, strict=True)
        ]
        weights = to_host(self.weights) * np.prod([column_norms(factor) for factor in kept], axis=0)
        put = self._placement.put
        cp = (put(weights), [put(unit_columns(factor)) for factor in kept])
        model = LogisticCPTensor(cp, self.offset, **self._extras())
        model.info.fdr = float(fdr)
        return model

    def normalize(self, inplace: bool = True) -> LogisticCPTensor:
        """Scale the columns to unit length, and their covariances with them."""
        model: Any = self if inplace else self.cp_copy()
        for mode, factor in enumerate(all_to_host(model.factors)):
            norms = column_norms(factor)
            scaled = model._scaled_covariance(mode, 1 / np.where(norms > 0, norms, 1))
            model.covariances[mode] = model._placement.put(scaled)
        return LogisticCPTensor.normalize(model)


def _discoveries(chances: np.ndarray, fdr: float) -> np.ndarray:
    order = np.argsort(-chances, axis=0, kind="stable")
    false = np.cumsum(1 - np.take_along_axis(chances, order, axis=0), axis=0)
    within = false <= fdr * np.arange(1, len(chances) + 1)[:, None]
    return np.take_along_axis(within, np.argsort(order, axis=0), axis=0)
