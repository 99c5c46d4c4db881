"""All Bayesian models share the uncertainty of their factors and of their predictor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from .._forms.forms import Factors, evaluate
from .._forms.point import (
    FactorPosterior,
    Parameters,
    column_norms,
    scaled_covariance,
    squared_columns,
    unit_columns,
)
from .._model.membership import PATTERN, least_listed
from .._model.side import share_notes, share_table
from .._util.backend import NUMPY, Placement, Tensor, all_to_host, to_host
from .._util.checks import check_number
from .._util.labels import At, Positions, cell_positions
from .._util.results import Table
from .._util.types import ModelLike
from .base import axes_of, extras_of, offset_of, placement_of, sides_of, tracking_for, with_record
from .cp import LogisticCPTensor
from .inclusion import Inclusion
from .sampling import drawn_point


def normal_quantile(level: float) -> float:
    """Return how many standard deviations a central interval reaches to each side."""
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError("level must lie strictly between 0 and 1, such as 0.9.")
    return float(ndtri((1 + level) / 2))


class UncertainCP(LogisticCPTensor):
    """This model holds posterior means, and the covariance of each row of its factors."""

    _BY_ROW = ("factors", "covariances", "inclusion_probabilities")
    _IS_POINT = False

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
        """These are, by mode, the chances of being a member: 1 if no prior has a spike."""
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

    def _drawn_point(self, rng: np.random.Generator) -> Parameters:
        mean, weights = self._parts()
        point = drawn_point(mean, self._fitted_covariances(), self._record, rng)
        return self._assembled(point, weights)

    def _mean_and_variance(
        self, positions: Positions, for_intervals: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both in double precision, as the variance is a small difference of large terms."""
        if tracking_for(self):
            raise TypeError(
                "A Bayesian model's averaged predictions and intervals are not differentiable. Use "
                "its logits() or predictor(), which are those of the posterior mean, or make this "
                "call without gradients."
            )
        columns, covariances = moments_of(self, for_intervals)
        squares = squared_columns(columns, covariances)
        mean, square = (evaluate(cp, positions, Placement(NUMPY)) for cp in (columns, squares))
        return self._shifted(mean, positions, Placement(NUMPY)), np.maximum(square - mean**2, 0)

    def _mean_and_std(self, indices: Sequence[Any] | None, at: At) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._mean_and_variance(cell_positions(axes_of(self), indices, at), True)
        return mean, np.sqrt(variance + (self._record.undetected_std or 0) ** 2)

    def _ends(
        self, function: Callable[[np.ndarray], Any], level: float, indices: Any, at: At
    ) -> tuple[Tensor, Tensor]:
        """Return a monotone function of the predictor at the ends of its central interval."""
        reach, (mean, spread) = normal_quantile(level), self._mean_and_std(indices, at)
        first, second = (function(mean + side * reach * spread) for side in (-1, 1))
        put = placement_of(self).put
        return put(np.minimum(first, second)), put(np.maximum(first, second))

    def coefficient_interval(self, level: float = 0.9) -> dict[Any, tuple[Any, Any]]:
        """Return by covariate the ends of a central credible interval for its coefficient.

        Like ``coefficients``, the ends have a value for each slice if ``varying`` named it.
        """
        reach, covariates = normal_quantile(level), self._record.covariates
        if covariates is None:
            return {}
        values, errors = covariates.by_name(), covariates.errors_by_name()
        lower, upper = (
            self._labelled(
                {
                    k: values[k] + side * reach * (e if e.ndim else float(e))
                    for k, e in errors.items()
                }
            )
            for side in (-1, 1)
        )
        return {name: (lower[name], upper[name]) for name in errors}

    @property
    def side_shares(self) -> Table:
        """This says how much of each component's variation over a mode each source explains.

        The table has the columns ``mode``, ``component``, ``source`` and ``share``. A component
        is a column of the factors or "main effect", and a source is "features", "similarity" or
        "positions". What the shares leave of 1 is the entities' own.
        """
        if (sides := sides_of(self)) is None:
            raise AttributeError(
                "This model has no side_shares. Fit with features, similarity or positions."
            )
        return share_table(sides, axes_of(self), self.main_effects)

    def _coefficient_notes(self) -> list[str]:
        pairs = zip(
            super()._coefficient_notes(), self.coefficient_interval(0.9).values(), strict=True
        )
        return [
            note if np.ndim(lower) else f"{note} (90% interval {lower:.4g} to {upper:.4g})"
            for note, (lower, upper) in pairs
        ]

    def _notes(self) -> list[str]:
        sides = sides_of(self)
        return super()._notes() + (
            share_notes(sides, axes_of(self), self.main_effects) if sides else []
        )

    def _chances(self) -> list[np.ndarray]:
        return all_to_host(self.inclusion_probabilities)

    def sparse_model(self, fdr: float = 0.05) -> LogisticCPTensor:
        """Return the model with doubtful loadings set to zero.

        ``fdr`` is as in :func:`sparse_logistic_parafac`. It needs ``prior="spike_slab"``.
        """
        check_number("fdr", fdr, 0, 1)
        if self._record.priors and "spike_slab" not in self._record.priors:
            raise ValueError("sparse_model needs a fit with prior='spike_slab' on some mode.")
        chances, factors = all_to_host(self.inclusion_probabilities), all_to_host(self.factors)
        is_pattern, repeated = np.array(self.roles) == PATTERN, [g[1:] for g in self._record.ties]
        modes = set(range(len(factors))).difference(*repeated)
        least = least_listed([chances[mode][:, is_pattern] for mode in modes], fdr)
        cuts = np.where(is_pattern, least, 0.5)
        kept = [factor * (each > cuts) for factor, each in zip(factors, chances, strict=True)]
        weights = to_host(self.weights) * np.prod([column_norms(factor) for factor in kept], axis=0)
        point, placement = (
            Parameters(offset_of(self), list(map(unit_columns, kept))),
            placement_of(self),
        )
        model = cast(LogisticCPTensor, self._with_parts(point, placement, **extras_of(self)))
        model.weights, model.info.fdr = placement.put(weights), float(fdr)
        counts = tuple(tuple(np.count_nonzero(f, axis=0).tolist()) for f in kept)
        inclusion = Inclusion(all_to_host(model.factors), chances)
        return with_record(model, replace(self._record, bounds=counts, inclusion=inclusion))


def moments_of(model: UncertainCP, for_intervals: bool = False) -> tuple[Factors, Factors]:
    """Return the whole predictor's columns, and the covariances of their rows."""
    first, *rest = all_to_host(model.covariances) if for_intervals else model._fitted_covariances()
    covariances = [scaled_covariance(first, to_host(model.weights)), *rest]
    return model._parameters().columns(), [np.pad(c, [(0, 0), (0, 1), (0, 1)]) for c in covariances]
