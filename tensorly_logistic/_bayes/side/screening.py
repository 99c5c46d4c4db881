"""Choose the side information that has evidence in its favour, and make bases of it.

A source has one variance for all its features, so fifty useless ones would drown a useful one.
Each feature is therefore judged alone first, by its Bayes factor over all columns of the mode.
Columns are neither independent nor normal, so the bar is what shuffled entities would reach.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ..._data.side.options import SideInformation
from ..._forms.parameters import consecutive
from ..._models.side.bases import Basis, principal_turn
from ..sparse.slabs import Sites
from .regression import Design, around_level

_SHARES = np.array([0.01, 0.03, 0.1, 0.3, 0.6, 0.9])  # of a column, that a source may explain
_SHUFFLES = 19  # for each candidate, so that chance lets any through in one fit of 20
_MOST_SHUFFLES = 1000  # in all; beyond, more of very many features get through by chance


class Chosen(NamedTuple):
    bases: tuple[Basis, ...]
    features: tuple[str, ...]  # those that passed alone, the clearest first
    design: Design


class _Judge:
    """A basis is as likely to explain none of a column as one of `_SHARES`."""

    def __init__(self, sites: Sites) -> None:
        null = around_level(sites)
        precision, pull = sites.precision, sites.pull - sites.precision * null.centre
        whole = np.maximum(null.variances.own, (np.sum(precision**2, axis=0) + 1e-12) ** -0.5)
        own = np.outer(1 - np.append(0, _SHARES), whole)
        kept = 1 / (1 + own * precision[:, None])
        alone = np.sum(own * pull[:, None] ** 2 * kept + np.log(kept), axis=0) / 2
        self._start, self._shared = alone[1:] - alone[0], np.outer(_SHARES, whole).ravel()
        self._weights, self._pulls = (
            (each[:, None] * kept[:, 1:]).reshape(len(kept), -1) for each in (precision, pull)
        )

    def log_factor(self, rows: np.ndarray) -> float:
        """Return the log Bayes factor of a basis, whose columns are taken as uncorrelated."""
        if not rows.shape[1]:
            return -math.inf
        gain = 1 + self._shared * (rows.T**2 @ self._weights)
        terms = self._shared * (rows.T @ self._pulls) ** 2 / gain - np.log(gain)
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
    return Chosen(tuple(found), names, Design.of(len(sites.pull), list(found.values())))
