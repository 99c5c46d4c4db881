"""Suggest new parts, by halving a set of ones or by growing a dense block around one of them.

Nothing here depends on chance or on the order of the slices, beyond ties and rounding.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import betaln, entr, expit, logit

from .._forms.parameters import unit_columns
from .._kernels.rates import WeightedCells
from .events import Events

_SMALL_SHARE = 0.1  # of the largest; ones that a part explains less are left out of its halves
_BLOCK_RATE = 0.4  # a third of ones; sparser parts have no ones side by side to grow from
N_SEEDS = 64  # more find fainter blocks, and each costs as much as a part in a sweep
_GROWTH_ROUNDS = 8
_FIRST_SHARE = 0.2  # of members, which is generous while a block is a few cells
_MOST_BLOCKS = 3  # that are suggested at once
_SAME_BLOCK = 0.3  # the cosine from which two blocks count as one


def with_counts(events: Events, counts: np.ndarray) -> np.ndarray:
    """Return columns whose rates add up in each slice to about these counts."""
    counts = counts + 1e-3 * counts.mean(axis=0) + 1e-12  # a loading of zero could never grow
    rates = counts / np.where(events.is_seen, events.n_cells, np.inf)
    rates = np.concatenate([rates[span] / rates[span].max(axis=0) for span in events.spans])
    totals = counts.sum(axis=0) / events.order
    return rates * (totals / events.total_rates(rates)) ** (1 / events.order)


def cosines(events: Events, loadings: np.ndarray) -> np.ndarray:
    """Return for each mode the cosine between each two columns."""
    return np.array([unit.T @ unit for unit in map(unit_columns, events.by_mode(loadings))])


def _halves(events: Events, weights: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Divide weighted ones by their first axis of multiple correspondence analysis.

    Return how clear the division is, and each slice's counts in the two halves.
    """
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import LinearOperator, eigsh

    kept = np.flatnonzero(weights > _SMALL_SHARE * weights.max())
    rows, weights = events.ones.rows[:, kept].T.ravel(), weights[kept]
    if len(kept) < 4:
        return None
    entries = np.ones(len(rows)), rows, np.arange(0, len(rows) + 1, events.order)
    incidence = csr_matrix(entries, (len(kept), events.height))
    degrees = (by_slice := incidence.T) @ weights
    scales = (degrees + degrees[degrees > 0].mean()) ** -0.5  # damped, or rare slices would lead

    def places(vector: np.ndarray) -> np.ndarray:
        sums = incidence @ (scales * vector)
        return sums - weights @ sums / weights.sum()

    def multiply(vector: np.ndarray) -> np.ndarray:
        # A slice's own ones are no sign of structure. Adding the vector keeps all values positive.
        return scales * (by_slice @ (weights * places(vector))) + (1 - degrees * scales**2) * vector

    start = np.random.default_rng(0).normal(size=events.height)
    operator = LinearOperator((events.height,) * 2, multiply, dtype=float)
    (value,), vector = eigsh(operator, 1, which="LA", tol=3e-4, v0=start)
    along = places(vector[:, 0])
    first = expit(4 * along / (np.sqrt(weights @ along**2 / weights.sum()) + 1e-100))
    counts = by_slice @ (weights * np.array([first, 1 - first])).T
    return (value - 1) * weights.sum(), counts[:, np.argsort(-counts.sum(axis=0))]


def splits(
    events: Events, loadings: np.ndarray, among: slice = slice(1, None)
) -> list[tuple[int, np.ndarray]]:
    """Return columns with two that could replace each, the clearest split first."""
    ones = events.ones
    scale = ones.weights / -np.expm1(-ones.rates(loadings))
    found = {
        part: halves
        for part in range(loadings.shape[1])[among]
        if (halves := _halves(events, scale * ones.rates(loadings[:, [part]])))
    }
    clearest = sorted(found, key=lambda part: -found[part][0])
    return [(part, with_counts(events, found[part][1])) for part in clearest]


def _seeds(events: Events, gains: np.ndarray) -> np.ndarray:
    """Return as columns the slices of unexplained ones whose fibres hold most others."""
    totals = np.bincount(events.fibres.ravel(), np.tile(gains, events.order))
    scores = gains * (totals[events.fibres].sum(axis=0) - events.order * gains)
    best = np.argsort(-scores)[:N_SEEDS]
    members = np.zeros((events.height, len(best)))
    members[events.ones.rows[:, best], np.arange(len(best))] = 1
    return members


def _grow(events: Events, gains: WeightedCells, members: np.ndarray, age: int) -> None:
    """Update in place the chances to be in each block, whose likelihood is linear in each mode."""
    for side, (modes, span) in enumerate(zip(events.sides, events.spans, strict=True)):
        ratios = sum(gains.multiply(members, mode)[span] for mode in modes)
        ratios -= _BLOCK_RATE * events.exposure(members, side)
        old = members[span]
        shares = (old.sum(axis=0) + 1) / (len(old) + 2)
        new = expit(ratios + logit(shares.clip(_FIRST_SHARE * (age < 2))))
        if age == 0:
            members[span] = np.maximum(new * (ratios > 0), old)
        else:
            members[span] = new if len(modes) == 1 else (old + new) / 2


def _worths(events: Events, gains: WeightedCells, members: np.ndarray) -> np.ndarray:
    """Return a bound on what each block adds to the evidence."""
    worths = np.sum(gains.multiply(members, 0) * members, axis=0)
    worths -= _BLOCK_RATE * events.total_rates(members)
    for chances in (members[span] for span in events.spans):
        count = chances.sum(axis=0)
        worths += betaln(count + 1, len(chances) - count + 1)
        worths += np.sum(entr(chances) + entr(1 - chances), axis=0)
    return np.where(events.are_patterns(members), worths, 0)


def gains_of_ones(events: Events, rates: np.ndarray, added: Any) -> WeightedCells:
    """Return the ones, weighted by what an added rate gains each over its cost in any cell."""
    added = added * events.ones.scales
    by_one = added + np.log(np.expm1(-rates - added) / np.expm1(-rates))
    return events.ones.reweighted(events.ones.weights * by_one)


def best_apart(events: Events, columns: np.ndarray, worths: np.ndarray) -> list[np.ndarray]:
    """Return the few best columns that are worth anything, of which no two are alike."""
    alike, chosen = cosines(events, columns).prod(axis=0) > _SAME_BLOCK, list[int]()
    for block in np.argsort(-worths):
        if worths[block] > 0 and not alike[block, chosen].any():
            chosen.append(block)
    return [columns[:, [block]] + 1e-3 for block in chosen[:_MOST_BLOCKS]]


def blocks(events: Events, loadings: np.ndarray) -> list[np.ndarray]:
    """Return columns for even blocks that would add to the evidence, the best first."""
    gains = gains_of_ones(events, events.ones.rates(loadings), _BLOCK_RATE)
    members = _seeds(events, gains.weights)
    for age in range(_GROWTH_ROUNDS):
        _grow(events, gains, members, age)
    best = best_apart(events, members, _worths(events, gains, members))
    return [block * _BLOCK_RATE ** (1 / events.order) for block in best]
