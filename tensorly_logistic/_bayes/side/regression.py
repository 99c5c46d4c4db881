"""A column's prior is normal with the covariance ``a I + sum(c[g] B[g] @ B[g].T)``.

So a column is a regression on the bases B, plus each entity's own part. Like a slab, this prior
sees only its column's sites, and learns ``a`` and the ``c`` from them.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._models.side.priors import ColumnFits
from ..sparse.slabs import Columns, Sites

_FIRST_STEPS = 3  # from even shares; each round of the fit then takes one more
_LARGEST_CHANGE = 10.0  # the factor by which one step may change a variance
_LEAST_SHARE = 1e-4  # of a column's variance; a source that fell lower could not grow back


class Design(NamedTuple):
    """These are all bases side by side, after a column of ones for the level."""

    rows: np.ndarray
    members: np.ndarray  # 1 where a column of the rows belongs to a basis

    @classmethod
    def of(cls, size: int, bases: Sequence[np.ndarray]) -> Design:
        blocks = [np.ones((size, 1)), *bases]
        members = np.repeat(np.eye(len(blocks)), [block.shape[1] for block in blocks], axis=0)
        return cls(np.hstack(blocks), members)


class Variances(NamedTuple):
    """These are the priors of some columns."""

    design: Design
    own: np.ndarray
    shared: np.ndarray  # a row for each column, with an entry for the level and for each basis

    @classmethod
    def even(cls, design: Design, square: np.ndarray) -> Variances:
        """Return priors that give half of these mean squares to the bases."""
        count = design.members.shape[1]
        return cls(design, square / 2, np.outer(square / 2, np.full(count, 1 / count)))

    def columns(self, chosen: Columns) -> Variances:
        return Variances(self.design, self.own[chosen], self.shared[chosen])

    @property
    def by_coefficient(self) -> np.ndarray:
        return self.shared @ self.design.members.T

    def learned(self, sites: Sites, n_steps: int = _FIRST_STEPS) -> Variances:
        """Return the variances after some steps of MacKay's rule."""
        variances = self
        for _ in range(n_steps):
            variances = Regression(variances, sites).better_variances()
        return variances


def _inverse_root(rows: np.ndarray, weights: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the inverse Cholesky factor of the precision of coefficients over their spreads."""
    weighted = rows * np.sqrt(weights)[:, None]
    precision = (weighted.T @ weighted) * spreads * spreads[:, None] + np.eye(len(spreads))
    return lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]


class Regression:
    """This is the exact posterior of columns with these priors and sites."""

    def __init__(self, variances: Variances, sites: Sites) -> None:
        self.variances, self.sites = variances, sites
        rows, (precision, pull) = variances.design.rows, sites
        self.kept = kept = 1 / (1 + variances.own * precision)  # of what the bases predict
        spreads = np.sqrt(variances.by_coefficient)
        pairs = zip((precision * kept).T, spreads, strict=True)
        inverse = np.array([_inverse_root(rows, *pair) for pair in pairs])
        inverse = inverse.reshape(*spreads.shape, spreads.shape[1])
        self.roots = inverse * spreads[:, None]
        self._left_open = np.sum(inverse**2, axis=1)  # of each coefficient's prior variance
        self._log_volume = np.log(np.einsum("cpp->cp", inverse)).sum(axis=1)
        self.coefficients = self.covariance_times((pull * kept).T @ rows)
        self.centre, self.doubt = rows @ self.coefficients.T, np.empty(pull.shape)
        for r, root in enumerate(self.roots):
            self.doubt[:, r] = np.einsum("ip,ip->i", turned := rows @ root.T, turned)
        self.rest = variances.own * kept * (pull - precision * self.centre)

    def columns(self, chosen: np.ndarray) -> Regression:
        """Return the posterior of some of the columns, without solving for it again."""
        part = copy.copy(self)
        part.variances, part.sites = self.variances.columns(chosen), self.sites.columns(chosen)
        for name in ("kept", "centre", "doubt", "rest"):
            setattr(part, name, getattr(self, name)[:, chosen])
        for name in ("roots", "coefficients", "_left_open", "_log_volume"):
            setattr(part, name, getattr(self, name)[chosen])
        return part

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply a row for each column by the covariance of that column's coefficients."""
        return ((self.roots @ vectors[:, :, None]).transpose(0, 2, 1) @ self.roots)[:, 0]

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.rest

    @property
    def square(self) -> np.ndarray:
        return self.mean**2 + self.variances.own * self.kept + self.kept**2 * self.doubt

    @property
    def spread_divergence(self) -> np.ndarray:
        """This is, by column, the coefficients' divergence from their prior at a mean of 0."""
        return np.sum(self._left_open - 1, axis=1) / 2 - self._log_volume

    @property
    def log_evidence(self) -> np.ndarray:
        pull, kept = self.sites.pull, self.kept
        terms = (self.variances.own * pull + self.centre) * pull * kept + np.log(kept)
        return terms.sum(axis=0) / 2 + self._log_volume

    def better_variances(self) -> Variances:
        """Return MacKay's (1992) update: squared means over the directions that data determine."""
        old, weights = self.variances, self.sites.precision * self.kept
        free = np.sum(1 - self.kept - old.own * weights**2 * self.doubt, axis=0)
        squares = np.column_stack(
            [np.sum(self.rest**2, 0), self.coefficients**2 @ old.design.members]
        )
        counts = np.column_stack([free, (1 - self._left_open) @ old.design.members])
        before = np.column_stack([old.own, old.shared])
        after = np.clip(
            squares / counts.clip(1e-12), before / _LARGEST_CHANGE, before * _LARGEST_CHANGE
        )
        after = np.maximum(after, _LEAST_SHARE * after.sum(axis=1, keepdims=True) + 1e-12)
        return Variances(old.design, after[:, 0], after[:, 1:])

    def fits(self, coefficients: np.ndarray, rest: np.ndarray) -> ColumnFits:
        """Return what a model keeps, given the final means of the coefficients and own parts."""
        design, own, shared = self.variances
        lengths = np.mean(design.rows**2, axis=0)  # the columns of a basis are orthogonal
        second = coefficients**2 + np.sum(self.roots**2, axis=1)
        explained = ((second * lengths) @ design.members)[:, 1:]
        left = np.mean(rest**2 + own * self.kept + (1 - self.kept) ** 2 * self.doubt, axis=0)
        shares = explained / (explained.sum(axis=1) + left)[:, None]
        return ColumnFits(coefficients, self.roots, own, shared, shares, np.zeros(len(own)))


def around_level(sites: Sites) -> Regression:
    """Return the posterior under the best priors without any basis."""
    precision, pull = sites
    total = np.sum(precision**2, axis=0) + 1e-12
    square = np.maximum(np.sum(pull**2 - precision, axis=0) / total, total**-0.5)
    return Regression(Variances.even(Design.of(len(pull), []), square).learned(sites, 10), sites)
