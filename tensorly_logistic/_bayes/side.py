"""Side information gives a mode's columns a regression prior, where the evidence favours it.

A column's prior is normal with the covariance ``a I + sum(c[g] B[g] @ B[g].T)``. So a column is a
regression on the bases B, plus each entity's own part. Like a slab, this prior sees only its
column's sites, and learns ``a`` and the ``c`` from them.

Where rows have full covariances, they are independent given the coefficients, and respond to those
as the latest sites say. Gradients move all means and the rows' own covariances. The priors, the
coefficients' covariance and that response stay as they are until `relearned` is called.

A source has one variance for all its features, so fifty useless ones would drown a useful one. Each
feature is therefore judged alone first, by its Bayes factor over all columns of the mode. Columns
are neither independent nor normal, so the bar is what shuffled entities would reach.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._forms.point import as_in_mode, consecutive
from .._io.side import SideInformation
from .._model.side import Basis, ColumnFits, SidePrior, principal_turn
from .._util.labels import Group
from .bound import Posterior
from .mixture import Columns, Sites
from .priors import Approximation, Marginals, Moments, Normal, PriorCost
from .slabs import Choice, FromSites

_FIRST_STEPS = 3  # from even shares; each round of the fit then takes one more
_LARGEST_CHANGE = 10.0  # the factor by which one step may change a variance
_LEAST_SHARE = 1e-4  # of a column's variance; a source that fell lower could not grow back

_SHARES = np.array([0.01, 0.03, 0.1, 0.3, 0.6, 0.9])  # of a column, that a source may explain
_SHUFFLES = 19  # for each candidate, so that chance lets any through in one fit of 20
_MOST_SHUFFLES = 1000  # in all; beyond, more of very many features get through by chance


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
        rows, (precision, precision_mean) = variances.design.rows, sites
        self.kept = kept = 1 / (1 + variances.own * precision)  # of what the bases predict
        spreads = np.sqrt(variances.by_coefficient)
        pairs = zip((precision * kept).T, spreads, strict=True)
        inverse = np.array([_inverse_root(rows, *pair) for pair in pairs])
        inverse = inverse.reshape(*spreads.shape, spreads.shape[1])
        self.roots = inverse * spreads[:, None]
        self._left_open = np.sum(inverse**2, axis=1)  # of each coefficient's prior variance
        self._log_volume = np.log(np.einsum("cpp->cp", inverse)).sum(axis=1)
        self.coefficients = self.covariance_times((precision_mean * kept).T @ rows)
        self.centre, self.centre_variance = (
            rows @ self.coefficients.T,
            np.empty(precision_mean.shape),
        )
        for r, root in enumerate(self.roots):
            turned = rows @ root.T
            self.centre_variance[:, r] = np.einsum("ip,ip->i", turned, turned)
        self.rest = variances.own * kept * (precision_mean - precision * self.centre)

    def columns(self, chosen: np.ndarray) -> Regression:
        """Return the posterior of some of the columns, without solving for it again."""
        part = copy.copy(self)
        part.variances, part.sites = self.variances.columns(chosen), self.sites.columns(chosen)
        for name in ("kept", "centre", "centre_variance", "rest"):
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
        return self.mean**2 + self.variances.own * self.kept + self.kept**2 * self.centre_variance

    @property
    def spread_divergence(self) -> np.ndarray:
        """This is, by column, the coefficients' divergence from their prior at a mean of 0."""
        return np.sum(self._left_open - 1, axis=1) / 2 - self._log_volume

    @property
    def log_evidence(self) -> np.ndarray:
        precision_mean, kept = self.sites.precision_mean, self.kept
        terms = (
            self.variances.own * precision_mean + self.centre
        ) * precision_mean * kept + np.log(kept)
        return terms.sum(axis=0) / 2 + self._log_volume

    def better_variances(self) -> Variances:
        """Return MacKay's (1992) update: squared means over the directions that data determine."""
        old, weights = self.variances, self.sites.precision * self.kept
        free = np.sum(1 - self.kept - old.own * weights**2 * self.centre_variance, axis=0)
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
        left = np.mean(
            rest**2 + own * self.kept + (1 - self.kept) ** 2 * self.centre_variance, axis=0
        )
        shares = explained / (explained.sum(axis=1) + left)[:, None]
        return ColumnFits(coefficients, self.roots, own, shared, shares, np.zeros(len(own)))


def around_level(sites: Sites) -> Regression:
    """Return the posterior under the best priors without any basis."""
    precision, precision_mean = sites
    total = np.sum(precision**2, axis=0) + 1e-12
    square = np.maximum(np.sum(precision_mean**2 - precision, axis=0) / total, total**-0.5)
    return Regression(
        Variances.even(Design.of(len(precision_mean), []), square).learned(sites, 10), sites
    )


def marginal_precisions(hessians: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return the precision of each loading's site, if the rest of its row is free to follow."""
    variances = np.einsum("irr->ir", np.linalg.inv(hessians + np.diag(1 / own)))
    return np.maximum(1 / variances - 1 / own, 0)


class _Held(NamedTuple):
    """This is the part of the posterior that gradients do not move."""

    regression: Regression
    hessians: np.ndarray
    covariance: np.ndarray  # that the doubt about the coefficients adds to each row's
    divergence: float

    @classmethod
    def of(cls, regression: Regression, hessians: np.ndarray) -> _Held:
        own, centre_variance = regression.variances.own, regression.centre_variance[:, None]
        response = np.linalg.inv(hessians + np.diag(1 / own)) / own
        lag = np.sum((np.eye(len(own)) - response) ** 2 * centre_variance / own[:, None]) / 2
        covariance = (response * centre_variance) @ response.transpose(0, 2, 1)
        return cls(regression, hessians, covariance, regression.spread_divergence.sum() + lag)

    def own_cost(self, mean: np.ndarray, variance: np.ndarray) -> PriorCost:
        own = self.regression.variances.own
        cost = np.sum((mean**2 + variance) / own + np.log(own) - 1) / 2
        return PriorCost(float(cost), mean / own, 1 / (2 * own))


class Informed(Approximation):
    """The state holds the coefficients, then that of the rows' own parts."""

    def __init__(self, held: _Held, coefficients: np.ndarray, rest: Normal) -> None:
        super().__init__(np.append(coefficients, rest.state), rest.size, rest.rank)
        self._held, self._coefficients, self._rest = held, coefficients, rest
        self._variances = held.regression.variances
        self._rows = self._variances.design.rows

    @classmethod
    def _at_best(
        cls, variances: Variances, sites: Sites, hessians: np.ndarray, covariance: np.ndarray
    ) -> Informed:
        best = Regression(variances, sites)
        return cls(
            _Held.of(best, hessians), best.coefficients, Normal.near(Moments(best.rest, covariance))
        )

    @classmethod
    def around(cls, design: Design, start: Moments, sites: Sites, hessians: np.ndarray) -> Informed:
        """Return the posterior near a start whose loadings have these sites."""
        square = np.mean(start.mean**2 + start.variance, axis=0)
        variances = Variances.even(design, square).learned(sites)
        covariance = _rescaled(start.covariance, sites, square, variances.own)
        return cls._at_best(variances, sites, hessians, covariance)

    def relearned(self, slope: Moments) -> Informed:
        """Learn from the sites under which the present means would be the best."""
        old, hessians, rest = self._variances, 2 * slope.covariance, self._rest.moments()
        precision = marginal_precisions(hessians, old.own)
        sites = Sites(precision, precision * self.moments().mean + rest.mean / old.own)
        new = old.learned(sites, 1)
        return self._at_best(
            new, sites, hessians, _rescaled(rest.covariance, sites, old.own, new.own)
        )

    @property
    def learns(self) -> bool:
        return True

    def _split(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self._coefficients.size
        return flat[:count].reshape(self._coefficients.shape), flat[count:]

    def at(self, state: np.ndarray) -> Informed:
        coefficients, rest = self._split(state)
        return Informed(self._held, coefficients, Normal(rest, self.size, self.rank))

    def moments(self) -> Moments:
        mean, covariance = self._rest.moments()
        return Moments(mean + self._rows @ self._coefficients.T, covariance + self._held.covariance)

    def divergence_and_gradient(self, slope: Moments) -> tuple[float, np.ndarray]:
        divergence, by_rest = self._rest.divergence_and_gradient(slope, self._held.own_cost)
        precision_mean = self._coefficients / self._variances.by_coefficient
        divergence += self._held.divergence + float(np.vdot(precision_mean, self._coefficients)) / 2
        return divergence, np.append(slope.mean.T @ self._rows + precision_mean, by_rest)

    def natural(self) -> Callable[[np.ndarray], np.ndarray]:
        for_rest, regression = self._rest.natural(), self._held.regression
        lag, count = (
            1 - regression.kept,
            self.size * self.rank,
        )  # own parts undo this much of a move

        def multiply(vector: np.ndarray) -> np.ndarray:
            by_coefficients, by_rest = self._split(vector)
            undone = (lag * by_rest[:count].reshape(lag.shape)).T @ self._rows
            moves, steps = regression.covariance_times(by_coefficients - undone), for_rest(by_rest)
            steps[:count] -= (lag * (self._rows @ moves.T)).ravel()
            return np.append(moves, steps)

        return multiply

    def columns(self, chosen: np.ndarray) -> Informed:
        regression = self._held.regression.columns(chosen)
        held = _Held.of(regression, self._held.hessians[:, chosen][:, :, chosen])
        return Informed(held, self._coefficients[chosen], self._rest.columns(chosen))

    def side_fits(self) -> ColumnFits:
        return self._held.regression.fits(self._coefficients, self._rest.moments().mean)


def _rescaled(covariance: np.ndarray, sites: Sites, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the rows' covariances as they change with the prior variance of their own parts."""
    scales = np.sqrt((1 / old + sites.precision) / (1 / new + sites.precision))
    return covariance * scales[:, None] * scales[:, :, None]


class Chosen(NamedTuple):
    bases: tuple[Basis, ...]
    features: tuple[str, ...]  # those that passed alone, the clearest first
    design: Design


class _Judge:
    """A basis is as likely to explain none of a column as one of `_SHARES`."""

    def __init__(self, sites: Sites) -> None:
        null = around_level(sites)
        precision, precision_mean = (
            sites.precision,
            sites.precision_mean - sites.precision * null.centre,
        )
        whole = np.maximum(null.variances.own, (np.sum(precision**2, axis=0) + 1e-12) ** -0.5)
        own = np.outer(1 - np.append(0, _SHARES), whole)
        kept = 1 / (1 + own * precision[:, None])
        alone = np.sum(own * precision_mean[:, None] ** 2 * kept + np.log(kept), axis=0) / 2
        self._start, self._shared = alone[1:] - alone[0], np.outer(_SHARES, whole).ravel()
        self._weights, self._precision_means = (
            (each[:, None] * kept[:, 1:]).reshape(len(kept), -1)
            for each in (precision, precision_mean)
        )

    def log_factor(self, rows: np.ndarray) -> float:
        """Return the log Bayes factor of a basis, whose columns are taken as uncorrelated."""
        if not rows.shape[1]:
            return -math.inf
        gain = 1 + self._shared * (rows.T**2 @ self._weights)
        terms = self._shared * (rows.T @ self._precision_means) ** 2 / gain - np.log(gain)
        by_share = self._start + terms.sum(axis=0).reshape(self._start.shape) / 2
        if_any = np.logaddexp.reduce(by_share) - math.log(len(_SHARES))
        return float(np.sum(np.logaddexp(0, if_any) - math.log(2)))

    def _of_any(
        self, bases: Sequence[np.ndarray], order: np.ndarray | slice = slice(None)
    ) -> float:
        factors = [self.log_factor(rows[order]) for rows in bases]
        return float(np.logaddexp.reduce(factors)) - math.log(len(bases))

    def margins(self, candidates: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """Return by how much each set of bases beats even odds, and all shuffled candidates."""
        factors = np.array(list(map(self._of_any, candidates)))
        bar, rng = math.log(max(len(factors), 1)), np.random.default_rng(0)
        for bases in islice(cycle(candidates), min(_SHUFFLES * len(factors), _MOST_SHUFFLES)):
            if bar >= factors.max():
                break
            bar = max(bar, self._of_any(bases, rng.permutation(len(bases[0]))))
        return factors - bar


def _probe(block: np.ndarray) -> np.ndarray:
    """Return a small basis for one feature. Waves of its first column catch a nonlinear effect."""
    waves = [wave(1.5 * k * block[:, :1]) / k for wave in (np.cos, np.sin) for k in (1, 2)]
    rows = np.hstack([block, *waves])
    rows = rows - rows.mean(axis=0)
    return rows @ principal_turn(rows)


def _of_features(features: np.ndarray, inputs: np.ndarray) -> list[Basis]:
    if not len(inputs):
        return []
    linear = Basis.linear("features", features, inputs)
    if len(np.unique(features[:, inputs], axis=0)) <= linear.projection.shape[1] + 1:
        return [linear]  # it can already take any value in each group of entities
    return [linear, Basis.by_distance("features", "smooth", features, inputs)]


def _candidates(known: SideInformation, rest: np.ndarray) -> Iterator[list[Basis]]:
    """Yield the bases that stay or go together."""
    for source, matrix in known.matrices.items():
        if source == "features":
            yield _of_features(matrix, rest)
        elif source == "similarity":
            yield [Basis.by_similarity(kernel, matrix) for kernel in ("given", "sharp")]
        else:
            reach, inputs = float(np.ptp(matrix)) / 2, np.arange(1)
            yield [Basis.by_distance(source, k, matrix, inputs, reach) for k in ("rough", "smooth")]


def choose_bases(known: SideInformation, sites: Sites) -> Chosen:
    """Return the bases that clearly help, given the sites of all columns."""
    judge, features = _Judge(sites), known.matrices.get("features", np.empty((0, 0)))
    margins = judge.margins([[_probe(features[:, span])] for span in consecutive(known.widths)])
    passes = margins > 0
    is_chosen = np.repeat(passes, np.array(known.widths, int))
    found = {b: b.rows(features)[0] for b in _of_features(features, np.flatnonzero(is_chosen))}
    for bases in _candidates(known, np.flatnonzero(~is_chosen)):
        rows = {basis: basis.rows(known.matrices[basis.source])[0] for basis in bases}
        if rows and judge.margins([list(rows.values())])[0] > 0:
            found |= rows
    found = {basis: rows for basis, rows in found.items() if rows.shape[1]}
    names = tuple(known.reading.features[k].name for k in np.argsort(-margins) if passes[k])
    return Chosen(tuple(found), names, Design.of(len(sites.precision_mean), list(found.values())))


@dataclass(frozen=True, eq=False)
class Regressed(FromSites):
    """Beside spike-and-slab modes, the prior of `regression` takes the place of a mode's slabs."""

    variances: Variances
    sites: Sites

    @classmethod
    def instead_of(cls, old: FromSites, design: Design) -> Regressed:
        variances = Variances.even(design, old.square.mean(axis=0) + 1e-12)
        return cls(variances.learned(old.sites), old.sites)

    @cached_property
    def _exact(self) -> Regression:
        return Regression(self.variances, self.sites)

    @property
    def _evidence(self) -> np.ndarray:
        return self._exact.log_evidence - 1  # the charge for a slab's variance

    def refitted(self, choice: Choice, sites: Sites, reconsiders: bool) -> Regressed:
        return Regressed(self.variances.learned(sites, 1), sites)

    def at(self, sites: Sites) -> Regressed:
        return replace(self, sites=sites)

    def columns(self, chosen: Columns) -> Regressed:
        return Regressed(self.variances.columns(chosen), self.sites.columns(chosen))

    def inclusion(self) -> np.ndarray:
        return np.ones(self.mean.shape)

    def side_fits(self) -> ColumnFits:
        return self._exact.fits(self._exact.coefficients, self._exact.rest)


class SideSelection:
    """This holds the side information by group, and remembers which of it was chosen."""

    def __init__(self, known: Mapping[Group, SideInformation]) -> None:
        self.known = known
        self._chosen: dict[Group, Chosen] = {}

    def design_for(self, group: Group, sites: list[Sites]) -> Design | None:
        """Return the bases for a group's loadings and main effects, or None if none helps."""
        if not any(each.precision_mean.size for each in sites):
            return None
        joined = Sites(*map(np.hstack, zip(*sites, strict=True)))
        self._chosen[group] = chosen = choose_bases(self.known[group], joined)
        return chosen.design if chosen.bases else None

    def regressed(self, posterior: Posterior) -> Posterior:
        """Return a posterior of independent loadings with informed priors in place of slabs."""
        factors, effects = dict(posterior.factors), dict(posterior.effects)
        for group in self.known:
            places = [(factors, group)] if posterior.rank else []
            places += [(effects, modes) for modes in effects if modes[0] in group]
            sites = [part[key].sites for part, key in places]
            if (design := self.design_for(group, sites)) is not None:
                for part, key in places:
                    part[key] = Regressed.instead_of(part[key], design)
        return replace(posterior, factors=factors, effects=effects)

    def priors(self, posterior: Posterior, unit: float) -> dict[int, SidePrior]:
        """Return by mode the priors of the posterior's columns, with effects in the given unit."""
        effects = {m: _of_effect(e, unit) for modes, e in posterior.effects.items() for m in modes}
        found = {}
        for group, known in self.known.items():
            chosen, order = self._chosen.get(group), np.arange(posterior.rank)
            fits = _fits(posterior.factors[group]) if posterior.rank else None
            for mode in group:
                found[mode] = SidePrior(
                    known.reading,
                    *(chosen[:2] if chosen else ((), ())),
                    fits and fits.columns(as_in_mode(group, mode, order)),
                    effects.get(mode),
                )
        return found


def _fits(columns: Marginals) -> ColumnFits:
    moments = columns.moments()
    return columns.side_fits() or ColumnFits.without_bases(moments.mean, moments.variance)


def _of_effect(effect: Marginals, unit: float) -> ColumnFits:
    """Return the prior of a main effect, which the model has centred."""
    fits = _fits(effect)
    coefficients = fits.coefficients.copy()
    coefficients[0, 0] -= effect.moments().mean.mean()
    return replace(fits, coefficients=coefficients).scaled(np.array([unit]))
