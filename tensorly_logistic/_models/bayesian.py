"""A Bayesian fit returns a model that knows its uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._families.links import LINKS
from .._forms.cp import evaluate
from .._forms.parameters import column_norms, unit_columns
from .._forms.uncertainty import FactorPosterior, scaled_covariance, squared_columns
from .._labels.indexing import At, Positions, cell_positions
from .._util.backend import NUMPY, Placement, Tensor, all_to_host, to_host
from .._util.checks import check_number
from .._util.types import ModelLike
from .base import axes_of, extras_of, placement_of, with_record
from .cp import LogisticCPTensor
from .inclusion import discoveries


def normal_quantile(level: float) -> float:
    """Return how many standard deviations a central interval reaches to each side."""
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError("level must lie strictly between 0 and 1, such as 0.9.")
    return float(ndtri((1 + level) / 2))


class BayesianLogisticCPTensor(LogisticCPTensor):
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

    _BY_ROW = ("factors", "covariances", "inclusion_probabilities")

    def __init__(
        self,
        cp_tensor: ModelLike,
        offset: float = 0.0,
        *,
        covariances: Sequence[Tensor],
        inclusion_probabilities: Sequence[Tensor],
        **rest: Any,
    ) -> None:
        super().__init__(cp_tensor, offset, **rest)
        self._posterior = FactorPosterior(
            all_to_host(self.factors), list(covariances), list(inclusion_probabilities)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_posterior" not in state:  # pickled by release 0.1.0
            parts = [self.__dict__.pop(name) for name in ("covariances", "inclusion_probabilities")]
            self._posterior = FactorPosterior(all_to_host(self.factors), *parts)

    def _current_posterior(self) -> FactorPosterior:
        self._posterior = self._posterior.following(all_to_host(self.factors), placement_of(self))
        return self._posterior

    @property
    def covariances(self) -> list[Tensor]:
        """These are, by mode, each row's covariance over the columns of ``factors`` and effects.

        Under "spike_slab", a loading that was taken for zero is as uncertain here as if it were
        not. Its variance as fitted is this one times its inclusion probability.
        """
        return self._current_posterior().covariances

    @covariances.setter
    def covariances(self, values: Sequence[Tensor]) -> None:
        self._posterior = replace(
            self._posterior, means=all_to_host(self.factors), covariances=list(values)
        )

    @property
    def inclusion_probabilities(self) -> list[Tensor]:
        """These are, by mode, the chances that loadings are not zero: 1 under a normal prior."""
        return self._current_posterior().inclusion

    @inclusion_probabilities.setter
    def inclusion_probabilities(self, values: Sequence[Tensor]) -> None:
        self._posterior = replace(self._posterior, inclusion=list(values))

    @property
    def factor_std(self) -> list[Tensor]:
        """These are, by mode, the standard deviations of the loadings."""
        variances = [np.einsum("irr->ir", c)[:, : self.rank] for c in all_to_host(self.covariances)]
        return [placement_of(self).put(np.sqrt(variance)) for variance in variances]

    def _fitted_covariances(self) -> list[np.ndarray]:
        """Return the covariances of the posterior as fitted, which no interval has widened."""
        covariances = all_to_host(self.covariances)
        if self._record.undetected_std is not None:
            for matrix, chances in zip(covariances, self.inclusion_probabilities, strict=True):
                variances = np.einsum("irr->ir", matrix)[:, : self.rank]
                # Release 0.1.0 could store an infinite slab for a loading that is surely zero.
                variances[:] = np.where(np.isinf(variances), 0, variances) * to_host(chances)
        return covariances

    def _loading_variances(self, mode: int) -> np.ndarray:
        return np.einsum("irr->ir", self._fitted_covariances()[mode])[:, : self.rank]

    def _mean_and_variance(
        self, positions: Positions, for_intervals: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both in double precision, as the variance is a small difference of large terms."""
        first, *rest = (
            all_to_host(self.covariances) if for_intervals else self._fitted_covariances()
        )
        covariances = [scaled_covariance(first, to_host(self.weights)), *rest]
        columns = self._parameters().columns()
        squares = squared_columns(
            columns, [np.pad(c, [(0, 0), (0, 1), (0, 1)]) for c in covariances]
        )
        mean, square = (evaluate(cp, positions, Placement(NUMPY)) for cp in (columns, squares))
        return mean, np.maximum(square - mean**2, 0)

    def _mean_and_std(self, indices: Sequence[Any] | None, at: At) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._mean_and_variance(cell_positions(axes_of(self), indices, at), True)
        return mean, np.sqrt(variance + (self._record.undetected_std or 0) ** 2)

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
        reach = normal_quantile(level)
        mean, spread = self._mean_and_std(indices, at)
        ends = (mean + side * reach * spread for side in (-1, 1))
        lower, upper = (
            placement_of(self).put(LINKS[self.link].probability(NUMPY, e)) for e in ends
        )
        return lower, upper

    def sparse_model(self, fdr: float = 0.05) -> LogisticCPTensor:
        """Return the model with doubtful loadings set to zero.

        Each column keeps as many of its likeliest loadings as it can while the expected
        share of false ones stays within ``fdr``. It needs ``prior="spike_slab"``.
        """
        check_number("fdr", fdr, 0, 1)
        if self._record.priors and "spike_slab" not in self._record.priors:
            raise ValueError("sparse_model needs a fit with prior='spike_slab' on some mode.")
        chances, factors = all_to_host(self.inclusion_probabilities), all_to_host(self.factors)
        kept = [
            factor * np.apply_along_axis(discoveries, 0, chance, fdr)
            for factor, chance in zip(factors, chances, strict=True)
        ]
        weights = to_host(self.weights) * np.prod([column_norms(factor) for factor in kept], axis=0)
        put = placement_of(self).put
        cp = (put(weights), [put(unit_columns(factor)) for factor in kept])
        model = LogisticCPTensor(cp, self.offset, **extras_of(self))
        model.info.fdr = float(fdr)
        return with_record(model, self._record)
