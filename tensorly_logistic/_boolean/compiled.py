"""These numba kernels give what the functions of the same names in `fibres` and `mixture` do.

They work in double precision, since a search compares bounds to a hundredth of a nat.
"""

from __future__ import annotations

import numpy as np

from .._families.compiled import double_exp, double_log, inlined, kernel
from .mixture import NEVER, Branches, stirling

_stirling = inlined(stirling)


@kernel
def _branch(
    prior: np.ndarray, counts: np.ndarray, exposure: np.ndarray, out: tuple[np.ndarray, ...]
) -> None:
    """Fill in one column's inverse rates, means, mean logarithms and scores in one branch."""
    inverses, means, logs, scores = out
    first, rate, constant = prior[0], prior[1], prior[2]
    for i in range(len(counts)):
        scores[i], logs[i] = _stirling(first + counts[i], double_log)
    for i in range(len(counts)):
        shape, log_rate = first + counts[i], double_log(rate + exposure[i])
        scores[i] += constant - shape * log_rate
        logs[i] -= log_rate
    for i in range(len(counts)):
        inverses[i] = 1 / (rate + exposure[i])
        means[i] = (first + counts[i]) * inverses[i]


@kernel
def branches(prior: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    out, scores = np.empty((9, *counts.shape)), np.empty((2, counts.shape[1]))
    for r in range(len(counts)):
        for k in range(2):
            own = out[k, r], out[2 + k, r], out[4 + k, r], scores[k]
            _branch(prior[:, k, r], counts[r], exposure[r], own)
        log_odds, chances, log_evidence = out[6, r], out[7, r], out[8, r]
        for i in range(len(chances)):
            log_odds[i] = max(scores[1, i] - scores[0, i], NEVER)
        for i in range(len(chances)):
            total = 1 + double_exp(-min(log_odds[i], -NEVER))
            chances[i], log_evidence[i] = 1 / total, scores[0, i] + log_odds[i] + double_log(total)
    return out[:2], out[2:4], out[4:6], out[6], out[7], out[8]


@kernel
def mixed(found: Branches, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    inverse, means, logs, _, chances, log_evidence = found
    out, totals = np.empty((3, *counts.shape)), np.empty((8, len(counts)))
    for r in range(len(counts)):
        mean, log, divergences = out[0, r], out[1, r], out[2, r]
        own, seen, exposed = chances[r], counts[r], exposure[r]
        for i in range(len(own)):
            mean[i] = own[i] * means[1, r, i] + (1 - own[i]) * means[0, r, i]
        for i in range(len(own)):
            log[i] = own[i] * logs[1, r, i] + (1 - own[i]) * logs[0, r, i]
        for i in range(len(own)):
            divergences[i] = seen[i] * log[i] - exposed[i] * mean[i] - log_evidence[r, i]
        for i in range(len(own)):
            log[i] = double_exp(max(log[i], -700.0))
        a = b = c = d = e = f = g = h = 0.0
        for i in range(len(own)):
            outside, known = (1 - own[i]) * inverse[0, r, i], exposed[i] * inverse[1, r, i]
            a, b, c = a + own[i], b + own[i] * means[1, r, i], c + own[i] * logs[1, r, i]
            d, e = d + own[i] * known * known, e + outside * seen[i]
            f, g, h = f + outside * exposed[i], g + seen[i], h + exposed[i] * mean[i]
        for k, total in enumerate((a, b, c, d, e, f, g, h)):
            totals[k, r] = total
    return out[0], out[1], out[2], totals


@kernel
def hidden_counts(
    sums: np.ndarray, scales: np.ndarray, floors: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    gain, chances = 0.0, np.empty(len(sums))
    for i in range(len(sums)):
        rate = scales[i] * sums[i] + floors[i]
        series = rate * (1 - rate * (1 / 2 - rate * (1 / 6 - rate * (1 / 24 - rate / 120))))
        closed = 1 - double_exp(-min(rate, 700.0))  # which cancels for a small rate
        chances[i] = series if rate < 0.01 else closed
        gain += weights[i] * rate
    for i in range(len(sums)):
        gain += weights[i] * double_log(chances[i])
    for i in range(len(sums)):
        chances[i] = weights[i] * scales[i] / chances[i]
    return gain, chances


@inlined
def _shared(stacked: np.ndarray, heads: np.ndarray, fibre: int, out: np.ndarray) -> None:
    """Set ``out`` to the product of the loadings that a fibre's cells share."""
    for r in range(np.uint32(len(out))):
        out[r] = stacked[heads[0, fibre], r]
    for k in range(1, len(heads)):
        row = heads[k, fibre]
        for r in range(np.uint32(len(out))):
            out[r] *= stacked[row, r]


@kernel
def sums(
    stacked: np.ndarray, heads: np.ndarray, starts: np.ndarray, places: np.ndarray
) -> np.ndarray:
    found, shared = np.empty(len(places)), np.empty(stacked.shape[1])
    for fibre in range(heads.shape[1]):
        _shared(stacked, heads, fibre, shared)
        for cell in range(starts[fibre], starts[fibre + 1]):
            total, row = 0.0, places[cell]
            for r in range(np.uint32(len(shared))):
                total += shared[r] * stacked[row, r]
            found[cell] = total
    return found


@kernel
def shares(
    stacked: np.ndarray,
    heads: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    width = np.uint32(stacked.shape[1])
    found, shared, total = np.zeros(stacked.shape), np.empty(width), np.zeros(width)
    for fibre in range(heads.shape[1]):
        _shared(stacked, heads, fibre, shared)
        for cell in range(starts[fibre], starts[fibre + 1]):
            row, weight = places[cell], weights[cell]
            for r in range(width):
                term = weight * shared[r] * stacked[row, r]
                found[row, r] += term
                total[r] += term
        for k in range(len(heads)):
            row = heads[k, fibre]
            for r in range(width):
                found[row, r] += total[r]
        for r in range(width):
            total[r] = 0
    return found
