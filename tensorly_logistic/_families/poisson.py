"""Families of counts, and of successes in some trials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammaln, xlogy

from .._util.backend import NUMPY, Ops, Tensor
from .base import LARGEST_EXPONENT, MOST_FOR_SINGLE, Distribution, Terms
from .dictionary import Kinds
from .likelihood import Kernel
from .links import LINKS, Link

_LOGIT = LINKS["logit"]
_DISPERSIONS = (1e-7, 1e4)


def are_counts(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values % 1 == 0)


def _log_ratio_and_mean(ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
    """The mean is found from its ratio to the count, which keeps large counts precise."""
    counts, shifts = terms
    log_ratio = predictor + shifts
    ratio = ops.exp(ops.clip(log_ratio, -LARGEST_EXPONENT, LARGEST_EXPONENT))
    return log_ratio, ops.clip(counts, 1, None) * ratio


@dataclass(frozen=True)
class Poisson(Distribution):
    name, link, sized_by = "poisson", "log", "exposure"
    needs = "whole numbers of at least 0"

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return are_counts(values)

    def terms(self, kinds: Kinds) -> Terms:
        return kinds.values, np.log(kinds.sizes / kinds.values.clip(1))

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        log_ratio, mean = _log_ratio_and_mean(ops, terms, predictor)
        slope, beyond = mean - terms[0], ops.clip(log_ratio - LARGEST_EXPONENT, 0, None)
        return slope - terms[0] * log_ratio + mean * beyond, slope

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return _log_ratio_and_mean(ops, terms, predictor)[1]

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return gammaln(kinds.values + 1) + kinds.values - xlogy(kinds.values, kinds.values)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return sizes * np.exp(predictor)

    def score(self, kinds: Kinds) -> np.ndarray:
        return np.log1p(kinds.values * kinds.sizes.mean() / kinds.sizes)

    def needs_double(self, kinds: Kinds) -> bool:
        return bool(kinds.values.max() > MOST_FOR_SINGLE)

    def kernel(self, tables: np.ndarray) -> Kernel | None:
        from .._kernels.compiled_cells import slopes

        return partial(slopes, tables, 0.0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The variance is mean + dispersion * mean**2."""

    name = "negative_binomial"

    dispersion: float = 1.0

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        """With k = 1 / dispersion, the excess is k g - y (log(mean / y) - g).

        Here g = log((mean + k) / (y + k)). For a large count y the bracket is a small difference
        of two logarithms, which equals log(1 + slope / y).
        """
        log_ratio, mean = _log_ratio_and_mean(ops, terms, predictor)
        counts, shape = terms[0], 1 / self.dispersion
        beyond = ops.clip(log_ratio - LARGEST_EXPONENT, 0, None)
        growth = ops.log((mean + shape) / (counts + shape)) + beyond
        slope = shape * (mean - counts) / (mean + shape)
        relative = slope / ops.clip(counts, 1, None)
        gap = ops.where(
            relative > -0.5, ops.log1p(ops.clip(relative, -0.5, None)), log_ratio - growth
        )
        return shape * growth - counts * gap, slope

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        mean, shape = _log_ratio_and_mean(ops, terms, predictor)[1], 1 / self.dispersion
        return mean / (mean + shape) * (terms[0] + shape) * shape / (mean + shape)

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        counts, shape = kinds.values, 1 / self.dispersion
        choices = betaln(counts + 1, shape) + np.log(counts + shape)
        return (
            choices + shape * np.log1p(counts / shape) + counts * np.log1p(shape / counts.clip(1))
        )

    def free(self) -> np.ndarray:
        return np.log([self.dispersion])

    def with_free(self, free: np.ndarray) -> Distribution:
        return replace(self, dispersion=float(np.exp(free[0].clip(*np.log(_DISPERSIONS)))))

    def needs_double(self, kinds: Kinds) -> bool:
        return super().needs_double(kinds) or self.dispersion < 1 / MOST_FOR_SINGLE

    def kernel(self, tables: np.ndarray) -> Kernel | None:
        from .._kernels.compiled_cells import slopes

        return partial(slopes, tables, 1 / self.dispersion)


@dataclass(frozen=True)
class Binomial(Distribution):
    name, link, sized_by = "binomial", "logit", "trials"
    needs = "whole numbers from 0 to the cell's trials"

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return are_counts(values) & (values <= sizes)

    def terms(self, kinds: Kinds) -> Terms:
        ones, zeros = kinds.values, kinds.sizes - kinds.values
        return ones, zeros, -xlogy(ones, ones / kinds.sizes) - xlogy(zeros, zeros / kinds.sizes)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        ones, zeros, entropy = terms
        (if_one, rise), (if_zero, fall) = (
            _LOGIT.loss_and_slope(ops, p) for p in (-predictor, predictor)
        )
        return ones * if_one + zeros * if_zero - entropy, zeros * fall - ones * rise

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return (terms[0] + terms[1]) * _LOGIT.curvature(ops, predictor)

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        ones, zeros, entropy = self.terms(kinds)
        return entropy + betaln(ones + 1, zeros + 1) + np.log(kinds.sizes + 1)

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return sizes * expit(predictor)

    def score(self, kinds: Kinds) -> np.ndarray:
        return kinds.values / kinds.sizes

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        return kinds.sizes * _LOGIT.curvature_bound

    def needs_double(self, kinds: Kinds) -> bool:
        return bool(kinds.sizes.max() > MOST_FOR_SINGLE)


@dataclass(frozen=True)
class Binary(Distribution):
    """The Bernoulli likelihood again, for cells that have weights."""

    name, needs = "binary", "0 or 1"

    function: Link

    def __post_init__(self) -> None:
        vars(self).update(link=self.function.name)

    def admits(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (values == 0) | (values == 1)

    def terms(self, kinds: Kinds) -> Terms:
        return (1 - 2 * kinds.values,)

    def excess_and_slope(self, ops: Ops, terms: Terms, predictor: Tensor) -> tuple[Tensor, Tensor]:
        loss, slope = self.function.loss_and_slope(ops, terms[0] * predictor)
        return loss, slope * terms[0]

    def curvature(self, ops: Ops, terms: Terms, predictor: Tensor) -> Tensor:
        return self.function.curvature(ops, terms[0] * predictor)

    def least_loss(self, kinds: Kinds) -> np.ndarray:
        return 0 * kinds.values

    def mean(self, predictor: np.ndarray, sizes: Any) -> np.ndarray:
        return self.function.probability(NUMPY, predictor)

    def curvature_bound(self, kinds: Kinds) -> np.ndarray | None:
        return np.full(len(kinds.values), self.function.curvature_bound)
