"""Suggest parts: as a start, by halving ones, by growing blocks, and from marking fibres.

A fibre can mark a part as one lesion marks a kind of disease. Its ones are then the members in the
longest mode, and other slices join at lower rates. Such a part is far from even, so no block grows
into it.

Only a random start depends on chance. Nothing depends on the order of the slices, beyond ties and
rounding.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import betaln, entr, expit, logit

from .._forms.forms import Factors
from .._forms.point import partners, unit_columns
from .._util.search import best_apart
from .events import Events, WeightedCells

_SMALL_SHARE = 0.1  # of the largest; ones that a part explains less are left out of its halves
_BLOCK_RATE = 0.4  # a third of ones; sparser parts have no ones side by side to grow from
N_SEEDS = 64  # more find fainter blocks, and each costs as much as a part in a sweep
_GROWTH_ROUNDS = 8
_FIRST_SHARE = 0.2  # of members, which is generous while a block is a few cells
_MOST_BLOCKS = 3  # that are suggested at once
_SAME_BLOCK = 0.3  # the cosine from which two blocks count as one

_RATES = np.array([0.1, 0.3, 1, 4])  # the last is the marker's, and gives a one at 98%

_BACKGROUND_SHARE = 0.5  # of the rate, at the start
_SWEEPS = 10  # after each division; three times as many follow the last

_SAME = 0.5  # the product of cosines from which one part counts as another's reverse
_FAINT = 0.05  # of a part's rate, with which its reverse starts if the free fit had none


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
    by_slice = incidence.T
    degrees = by_slice @ weights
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


def halvings(
    events: Events, loadings: np.ndarray, among: Iterable[int]
) -> list[tuple[int, np.ndarray]]:
    """Return columns with two that could replace each, the clearest split first."""
    ones = events.ones
    scale = ones.weights / -np.expm1(-ones.rates(loadings))
    found = {
        part: halves
        for part in among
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


def _best_columns(events: Events, columns: np.ndarray, worths: np.ndarray) -> list[np.ndarray]:
    chosen = best_apart(worths, cosines(events, columns).prod(axis=0), _SAME_BLOCK)
    return [columns[:, [block]] + 1e-3 for block in chosen[:_MOST_BLOCKS]]


def blocks(events: Events, loadings: np.ndarray) -> list[np.ndarray]:
    """Return columns for even blocks that would add to the evidence, the best first."""
    gains = gains_of_ones(events, events.ones.rates(loadings), _BLOCK_RATE)
    members = _seeds(events, gains.weights)
    for age in range(_GROWTH_ROUNDS):
        _grow(events, gains, members, age)
    best = _best_columns(events, members, _worths(events, gains, members))
    return [block * _BLOCK_RATE ** (1 / events.order) for block in best]


def _long_mode(events: Events) -> int | None:
    """Return the longest mode, unless it is tied to another, whose members would have to follow."""
    mode = int(np.argmax(events.shape))
    return mode if events.n_roles(events.side_of[mode]) == 1 else None


def _best_fibres(events: Events, mode: int, scores: np.ndarray, count: int) -> np.ndarray:
    """Mark in a column each the slices of the ones in the fibres with the highest summed scores."""
    fibres = events.fibres[mode]
    totals = np.bincount(fibres, scores)
    best = np.argsort(-totals)[: min(count, np.count_nonzero(totals))]
    places, members = np.full(len(totals), -1), np.zeros((events.height, len(best)))
    places[best] = np.arange(len(best))
    is_in = places[fibres] >= 0
    members[events.ones.rows[:, is_in], places[fibres[is_in]]] = 1
    return members


def _joiners(
    events: Events, gains: list[WeightedCells], members: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each other slice's best rate among a fibre's ones, and what all of them gain."""
    span, modes = events.spans[side], events.sides[side]
    ratios = np.array([sum(each.multiply(members, m)[span] for m in modes) for each in gains])
    ratios -= np.multiply.outer(_RATES, events.exposure(members, side))
    price = np.log(span.stop - span.start) / 2
    net = (ratios.max(axis=0) - price).clip(0) * (1 - members[span])
    return _RATES[ratios.argmax(axis=0)] * (net > 0), net.sum(axis=0)


def _parts(events: Events, mode: int, rates: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Return the best parts that these fibres mark, if the ones have these rates without them."""
    gains = [gains_of_ones(events, rates, added) for added in _RATES]
    columns, worths = members.copy(), np.zeros(members.shape[1])
    for side in set(range(len(events.sides))) - {events.side_of[mode]}:
        best_rates, gain = _joiners(events, gains, members, side)
        columns[events.spans[side]] += best_rates / _RATES[-1]
        worths += gain
    return _best_columns(events, columns * _RATES[-1] ** (1 / events.order), worths)


def marked(events: Events, loadings: np.ndarray) -> list[np.ndarray]:
    """Return columns for new parts, from the fibres whose ones are most surprising."""
    if (mode := _long_mode(events)) is None:
        return []
    rates = events.ones.rates(loadings)
    surprises = -events.ones.weights * np.log(-np.expm1(-rates))
    return _parts(events, mode, rates, _best_fibres(events, mode, surprises, N_SEEDS))


def likelier(events: Events, loadings: np.ndarray, columns: slice, n_sweeps: int) -> np.ndarray:
    """Return the loadings after sweeps of expectation maximisation in some columns."""
    loadings = loadings.copy()
    for _ in range(n_sweeps):
        expected = events.ones.allocate(loadings)[1]
        for side, counts, exposure in events.statistics(loadings, expected):
            old, floor = loadings[events.spans[side]], 0.01 * exposure.mean(axis=0) + 1e-100
            new = (counts + 1e-6) / (exposure + floor) * (exposure > 0)
            old[:, columns] = (new * events.damping(side, old, new))[:, columns]
    return loadings


def levels(events: Events, n_sweeps: int = _SWEEPS // 2) -> np.ndarray:
    """Return the one column that explains all ones by how busy their slices are."""
    counts = events.ones.allocate(np.full((events.height, 1), 1e-2))[1]
    return likelier(events, with_counts(events, counts + 0.5), slice(None), n_sweeps)


def _held_and_rest(events: Events, has_background: bool) -> list[np.ndarray]:
    share, whole = _BACKGROUND_SHARE * has_background, levels(events)
    return [whole * each ** (1 / events.order) for each in (share, 1 - share)]


def by_division(events: Events, rank: int, has_background: bool) -> np.ndarray:
    """Return parts from halving the ones again and again, where they fall apart most clearly."""
    loadings = np.hstack(_held_and_rest(events, has_background))
    while (count := loadings.shape[1] - 1) < rank:
        if not (found := halvings(events, loadings, range(1, count + 1))):
            break
        parts, halves = zip(*found[: min(rank - count, (count + 1) // 2)], strict=True)
        loadings = np.hstack([np.delete(loadings, parts, axis=1), *halves])
        loadings = likelier(events, loadings, slice(1, None), _SWEEPS)
    return likelier(events, loadings, slice(1, None), 3 * _SWEEPS)


def at_random(
    events: Events, rank: int, has_background: bool, rng: np.random.Generator
) -> np.ndarray:
    held, rest = _held_and_rest(events, has_background)
    parts = rest * rng.exponential(rank ** (-1 / events.order), (events.height, rank))
    return likelier(events, np.hstack([held, parts]), slice(1, None), 10 * _SWEEPS)


def beside(events: Events, parts: np.ndarray, has_background: bool) -> np.ndarray:
    """Return given parts after the background that suits them."""
    loadings = np.hstack([_held_and_rest(events, has_background)[0], parts])
    return likelier(events, loadings, slice(1), _SWEEPS * has_background)


def revived(parts: np.ndarray) -> np.ndarray:
    """Return the parts with a trace in the place of each zero, which could never grow."""
    return parts + 1e-3 * parts.mean(axis=0)


def _places(senders: np.ndarray, receivers: np.ndarray, rank: int) -> dict[int, int]:
    """Return by column the free part that it gets. Earlier parts are served first."""
    cosines = unit_columns(senders).T @ unit_columns(receivers)
    are_reverses, places = cosines * cosines.T > _SAME, dict[int, int]()
    for part in range(senders.shape[1]):
        beside = [k + 1 for k, other in places.items() if k % 2 == 0 and are_reverses[part, other]]
        alone = [rank - 1] if rank % 2 and are_reverses[part, part] else []
        wishes = [*beside, *alone, *range(0, rank - 1, 2)]
        if free := [k for k in wishes if k < rank and k not in places]:
            places[free[0]] = part
    return places


def paired_parts(factors: Factors, shared: Sequence[int], rank: int) -> list[np.ndarray]:
    """Return ``rank`` columns in each mode, given parts that have their heaviest first."""
    first, second = shared
    other = min(set(range(len(factors))) - set(shared))
    paired, partner = [np.zeros((len(factor), rank)) for factor in factors], partners(rank)
    places = _places(factors[first], factors[second], rank)
    for column in range(rank):
        if (part := places.get(column, places.get(partner[column]))) is not None:
            for mode, factor in enumerate(factors):
                paired[mode][:, column] = factor[:, part]
            paired[other][:, column] *= 1 if column in places else _FAINT
    leads = np.arange(rank) % 2 == 0
    entities = np.where(leads, paired[first], paired[second][:, partner])
    for column in (k for k in places if k % 2 or partner[k] == k):  # its own scale is lost
        own = paired[first][:, column].sum() * paired[second][:, column].sum()
        paired[other][:, column] *= own / entities[:, [column, partner[column]]].sum(axis=0).prod()
    paired[first], paired[second] = entities, entities[:, partner]
    return paired
