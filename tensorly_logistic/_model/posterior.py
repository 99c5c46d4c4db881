"""A Bayesian model knows the uncertainty of its factors, and averages its predictions over it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from .._families.binary import LINKS, Bernoulli, normal_quadrature
from .._forms.forms import Factors, evaluate
from .._forms.point import (
    Parameters,
    SharedModes,
    as_in_mode,
    column_norms,
    column_scales,
    scaled_covariance,
    squared_columns,
    unit_columns,
)
from .._objective.spec import Spec
from .._util.backend import NUMPY, Placement, Tensor, all_to_host, to_host
from .._util.checks import check_number, optional_import
from .._util.labels import At, Positions, cell_positions
from .._util.results import Table
from .._util.types import ModelLike
from .base import LowRankModel, assembled, axes_of, frames_by_mode, placement_of, tracking_for
from .cp import CPModel
from .membership import PATTERN, least_listed
from .predictive import Formula
from .record import FitRecord, outdated
from .side import share_notes, share_rows

_NODES = 16  # of the quadrature, which averages an exponential to rounding error


def normal_quantile(level: float) -> float:
    """Return how many standard deviations a central interval reaches to each side."""
    if check_number("level", level, 0, 1) in (0, 1):
        raise ValueError("level must lie strictly between 0 and 1, such as 0.9.")
    return float(ndtri((1 + level) / 2))


def interval_frames(
    model: LowRankModel, loadings: Factors, low: Factors, high: Factors
) -> dict[Any, Any]:
    """Return by mode a table with each component's loadings between their intervals' ends."""
    triples = (np.stack(each, axis=-1) for each in zip(low, loadings, high, strict=True))
    frames = frames_by_mode(model, [each.reshape(len(each), -1) for each in triples])
    columns = optional_import("pandas", "labels").MultiIndex.from_product(
        [range(loadings[0].shape[1]), ["low", "loading", "high"]], names=["component", None]
    )
    return {key: frame.set_axis(columns, axis=1) for key, frame in frames.items()}


class UncertainCP(CPModel):
    """This model holds posterior means, and the covariance of each row of its factors."""

    _POINT_KIND: ClassVar[type[CPModel]]  # its class without the uncertainty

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
        chances = all_to_host(inclusion_probabilities)
        self._learned = FitRecord(all_to_host(self.factors), chances, all_to_host(covariances))

    def _posterior(self) -> FitRecord:
        if (record := self._record).is_outdated:
            raise outdated("its posterior no longer fits", "Call its predictor()")
        return record

    @property
    def covariances(self) -> list[Tensor]:
        """These are, by mode, each row's covariance over the columns of ``factors`` and effects.

        Under "spike_slab", a loading that was taken for zero is as uncertain here as if it were
        not. Its variance as fitted is this one times its inclusion probability.
        """
        return list(map(placement_of(self).put, self._posterior().covariances))

    @covariances.setter
    def covariances(self, values: Sequence[Tensor]) -> None:
        record = self._learned if self._record.is_outdated else self._record
        factors = all_to_host(self.factors)
        self._learned = replace(record, factors=factors, covariances=all_to_host(values))

    @property
    def inclusion_probabilities(self) -> list[Tensor]:
        """These are, by mode, the chances of being a member: 1 if no prior has a spike."""
        return list(map(placement_of(self).put, self._posterior().inclusion_probabilities))

    @inclusion_probabilities.setter
    def inclusion_probabilities(self, values: Sequence[Tensor]) -> None:
        self._learned = replace(self._posterior(), inclusion_probabilities=all_to_host(values))

    @property
    def factor_std(self) -> list[Tensor]:
        """These are, by mode, the standard deviations of the loadings."""
        variances = [np.einsum("irr->ir", c)[:, : self.rank] for c in self._posterior().covariances]
        return [placement_of(self).put(np.sqrt(variance)) for variance in variances]

    def _interval_frames(self, level: float) -> dict[Any, Any]:
        factors, reach = all_to_host(self.factors), normal_quantile(level)
        pairs = list(zip(factors, all_to_host(self.factor_std), strict=True))
        low, high = ([mean + side * reach * std for mean, std in pairs] for side in (-1, 1))
        return interval_frames(self, factors, low, high)

    def _fitted_covariances(self) -> list[np.ndarray]:
        """Return the covariances of the posterior as fitted, which no interval has widened."""
        record = self._posterior()
        covariances = all_to_host(record.covariances)
        if record.undetected_std is not None:
            for matrix, chances in zip(covariances, record.inclusion_probabilities, strict=True):
                np.einsum("irr->ir", matrix)[:, : self.rank] *= chances
        return covariances

    def _drawn_point(self, rng: np.random.Generator) -> Parameters:
        mean, weights = self._parts()
        point = _drawn_rows(mean, self._fitted_covariances(), self._spec, rng)
        return self._assembled(point, weights)

    def _mean_and_variance(
        self, positions: Positions, for_intervals: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both in double precision, as the variance is a small difference of large terms."""
        if tracking_for(self):
            raise TypeError(
                "A Bayesian model's averaged predictions and intervals are not differentiable. Use "
                "its predictor(), which is that of the posterior mean, or make this "
                "call without gradients."
            )
        columns, covariances = predictor_moments(self, for_intervals)
        squares = squared_columns(columns, covariances)
        mean, square = (evaluate(cp, positions, Placement(NUMPY)) for cp in (columns, squares))
        return self._shifted(mean, positions, Placement(NUMPY)), np.maximum(square - mean**2, 0)

    def _at_own_rows(self, formula: Formula, positions: Positions) -> Tensor:
        mean, variance = self._mean_and_variance(positions)
        if isinstance(self._family, Bernoulli):  # whose mean is its probability
            return LINKS[self.link].average_probability(NUMPY, mean, variance)
        spread = np.sqrt(variance)
        nodes = normal_quadrature(_NODES)
        return sum(mass * formula(mean + z * spread, positions) for z, mass in nodes)

    def _log_odds(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        if not isinstance(self._family, Bernoulli):
            self._refuse("log-odds of a one")
        mean, variance = self._mean_and_variance(positions)
        average = partial(LINKS[self.link].average_probability, NUMPY)
        return np.log(average(mean, variance) + 1e-300) - np.log(average(-mean, variance) + 1e-300)

    def _mean_and_std(self, indices: Sequence[Any] | None, at: At) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._mean_and_variance(cell_positions(axes_of(self), indices, at), True)
        return mean, np.sqrt(variance + (self._learned.undetected_std or 0) ** 2)

    def _ends(
        self, function: Callable[[np.ndarray], Any], level: float, indices: Any, at: At
    ) -> tuple[Tensor, Tensor]:
        """Return a monotone function of the predictor at the ends of its central interval."""
        reach, (mean, spread) = normal_quantile(level), self._mean_and_std(indices, at)
        first, second = (function(mean + side * reach * spread) for side in (-1, 1))
        put = placement_of(self).put
        return put(np.minimum(first, second)), put(np.maximum(first, second))

    def predictor_std(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the standard deviation of :meth:`predictor`, with ``info.undetected_std``."""
        return placement_of(self).put(self._mean_and_std(indices, at)[1])

    def mean_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> tuple[Tensor, Tensor]:
        """Return lower and upper ends of central credible intervals for the expected values.

        A cell's own value varies around its expected value, and so lies outside more often.
        """
        positions = cell_positions(axes_of(self), indices, at)
        family, sizes = self._family_at(positions), self._sizes_at(positions)
        return self._ends(lambda x: family.in_own_unit(family.mean(x, sizes)), level, indices, at)

    def probability_interval(
        self, level: float = 0.9, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> tuple[Tensor, Tensor]:
        """Return such intervals for the probability of a one or of a success.

        They take the predictor as normal, with the spread of :meth:`predictor_std`. See
        :doc:`/bayesian` for their measured coverage.
        """
        if self._family.log_odds(NUMPY, np.empty(0)) is None:
            raise TypeError("Only a binary or binomial model has this interval. Use mean_interval.")
        return self._ends(self._family.probabilities, level, indices, at)

    def coefficient_interval(self, level: float = 0.9) -> dict[Any, tuple[Any, Any]]:
        """Return by covariate the ends of a central credible interval for its coefficient.

        Like ``coefficients``, the ends have a value for each slice if ``varying`` named it.
        """
        reach, covariates = normal_quantile(level), self._spec.covariates
        if covariates is None:
            return {}
        values, errors = covariates.by_name(), covariates.errors_by_name()
        margins = {name: reach * (e if e.ndim else float(e)) for name, e in errors.items()}
        lower = self._labelled({name: values[name] - margins[name] for name in errors})
        upper = self._labelled({name: values[name] + margins[name] for name in errors})
        return {name: (lower[name], upper[name]) for name in errors}

    @property
    def side_shares(self) -> Table:
        """This says how much of each component's variation over a mode each source explains.

        The table has the columns ``mode``, ``component``, ``source`` and ``share``. A component
        is a column of the factors or "main effect", and a source is "features", "similarity" or
        "positions". What the shares leave of 1 is the entities' own.
        """
        if not self._posterior().sides:
            raise AttributeError(
                "This model has no side_shares. Fit with features, similarity or positions."
            )
        return Table.from_rows(self._share_rows())

    def _share_rows(self) -> list[dict[str, Any]]:
        return list(share_rows(self._record.sides, axes_of(self), self.rank, self.main_effects))

    def _coefficient_notes(self) -> list[str]:
        pairs = zip(
            super()._coefficient_notes(), self.coefficient_interval(0.9).values(), strict=True
        )
        return [
            note if np.ndim(lower) else f"{note} (90% interval {lower:.4g} to {upper:.4g})"
            for note, (lower, upper) in pairs
        ]

    def _notes(self) -> list[str]:
        shares = share_notes(self._record.sides, axes_of(self), self._share_rows())
        return [*super()._notes(), *shares]

    def sparse_model(self, fdr: float = 0.05) -> Any:
        """Return the model with doubtful loadings set to zero.

        ``fdr`` is as in :func:`sparse_logistic_parafac`. It needs ``prior="spike_slab"``.
        """
        check_number("fdr", fdr, 0, 1)
        spec, record = self._spec, self._posterior()
        if spec.priors and "spike_slab" not in spec.priors:
            raise ValueError("sparse_model needs a fit with prior='spike_slab' on some mode.")
        (point, weights), chances = self._parts(), record.inclusion_probabilities
        is_pattern = np.array(self.roles) == PATTERN
        firsts = [group[0] for group in spec.groups(len(self.shape))]
        least = least_listed([chances[mode][:, is_pattern] for mode in firsts], fdr)
        cuts = np.where(is_pattern, least, 0.5)
        kept = [factor * (each > cuts) for factor, each in zip(point.factors, chances, strict=True)]
        norms = list(map(column_norms, kept))
        weights, scales = weights * np.prod(norms, axis=0), [1 / (n + (n == 0)) for n in norms]
        peers = {mode: each.moved(mode, None, scales) for mode, each in record.peers.items()}
        point = replace(point, factors=list(map(unit_columns, kept)))
        counts = tuple(tuple(np.count_nonzero(factor, axis=0).tolist()) for factor in kept)
        model = assembled(
            self._POINT_KIND,
            (point, weights),
            axes_of(self),
            placement_of(self),
            replace(spec, bounds=counts),
            replace(record, covariances=(), peers=peers),
        )
        model.info.update(self.info, fdr=float(fdr))
        return model


def predictor_moments(model: UncertainCP, for_intervals: bool = False) -> tuple[Factors, Factors]:
    """Return the whole predictor's columns, and the covariances of their rows."""
    first, *rest = model._posterior().covariances if for_intervals else model._fitted_covariances()
    covariances = [scaled_covariance(first, to_host(model.weights)), *rest]
    return model._parameters().columns(), [np.pad(c, [(0, 0), (0, 1), (0, 1)]) for c in covariances]


def loading_variances(model: LowRankModel, mode: int) -> np.ndarray:
    """Return the posterior variance of each loading, which is zero in a point estimate."""
    if not isinstance(model, UncertainCP):
        return np.zeros(tuple(model.factors[mode].shape))
    return np.einsum("irr->ir", model._fitted_covariances()[mode])[:, : model.rank]


def _noise(covariances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    values, axes = np.linalg.eigh(covariances)
    return np.einsum("irk,ik->ir", axes, np.sqrt(values.clip(0)) * rng.normal(size=values.shape))


def _drawn_rows(
    mean: Parameters, covariances: Sequence[np.ndarray], spec: Spec, rng: np.random.Generator
) -> Parameters:
    """Return normal rows around the mean. Tied modes have one draw between them."""
    noises, rank = [_noise(each, rng) for each in covariances], mean.rank
    factors = [factor + noise[:, :rank] for factor, noise in zip(mean.factors, noises, strict=True)]
    effects = {m: e + noises[m][:, mean.effect_column(m)] for m, e in mean.effects.items()}
    for modes in spec.ties:
        first, group = modes[0], SharedModes(modes) if modes == spec.shared_modes else modes
        for mode in modes[1:]:
            scales = column_scales(as_in_mode(group, mode, mean.factors[first]), mean.factors[mode])
            factors[mode] = as_in_mode(group, mode, factors[first]) * scales
            if mode in effects and modes != spec.shared_modes:
                effects[mode] = effects[first]
    return replace(mean, factors=factors, effects=effects)
