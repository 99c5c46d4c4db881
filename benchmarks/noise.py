"""Tables without groups, whose slices differ as those of real data do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .groups import stored

Draw = Callable[[np.random.Generator], np.ndarray]

_SWAPS = 40  # tries for each one, after which no trace of the original is left


def by_odds(
    shape: tuple[int, ...], spread: float, mean: float, rng: np.random.Generator
) -> np.ndarray:
    """Each slice adds a normal effect to the log-odds."""
    effects = np.ix_(*(spread * rng.standard_normal(size) for size in shape))
    return 1.0 * (rng.logistic(size=shape) < mean + sum(effects))


def by_rates(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Each slice multiplies the rate by a log-normal number."""
    rows, columns = (np.exp(rng.standard_normal(size) - 0.5) for size in shape)
    return 1.0 * (rng.poisson(0.4 * rows[:, None] * columns) > 0)


def like_mutations(n_rows: int, n_rare: int, rng: np.random.Generator) -> np.ndarray:
    """Eighteen columns are common, and of the many rare ones only those that occur are there."""
    rates = np.append(np.geomspace(0.3, 0.03, 18), np.full(n_rare, 0.004))
    table = rng.poisson(rng.gamma(3, 1 / 3, (n_rows, 1)) * rates) > 0
    return 1.0 * table[:, table.any(axis=0)]


def with_blanks(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """The last third of each mode is blank."""
    table = 1.0 * (rng.random(shape) < 0.2)
    table[2 * shape[0] // 3 :] = table[:, 2 * shape[1] // 3 :] = 0
    return table


def swapped(table: np.ndarray, is_network: bool, rng: np.random.Generator) -> np.ndarray:
    """Pairs of ones trade columns at random, so every total stays. Holes count as zeros."""
    ones = np.argwhere((np.triu(table, 1) if is_network else table) == 1).tolist()
    is_taken = (table == 1) | (np.eye(*table.shape, dtype=bool) & is_network)
    for first, second, turns in rng.integers(
        [len(ones), len(ones), 2], size=(_SWAPS * len(ones), 3)
    ).tolist():
        (a, b), (c, d) = ones[first], ones[second][:: -1 if turns and is_network else 1]
        if not (is_taken[a, d] or is_taken[c, b]):
            ones[first], ones[second] = [a, d], [c, b]
            for i, j, value in [(a, b, False), (c, d, False), (a, d, True), (c, b, True)]:
                is_taken[i, j] = value
                if is_network:
                    is_taken[j, i] = value
    return np.where(np.eye(*table.shape, dtype=bool) & is_network, np.nan, is_taken)


def kinds() -> Iterator[tuple[str, Draw, bool]]:
    """Yield a name, a way to draw, and whether the result is a network."""
    yield "added log-odds, 2000 x 60", partial(by_odds, (2000, 60), 1.5, 0), False
    yield "added log-odds, 80 x 30 x 12", partial(by_odds, (80, 30, 12), 1, -1), False
    yield "multiplied rates, 1000 x 60", partial(by_rates, (1000, 60)), False
    yield "a long tail of rare columns", partial(like_mutations, 200, 1200), False
    yield "a third of the slices blank", partial(with_blanks, (450, 60)), False
    for name in ("aml", "gpcr", "senate", "circles_348"):
        if (arrays := stored(name)) is not None:
            is_network = name.startswith("circles")
            yield f"{name} with its totals", partial(swapped, arrays["x"], is_network), is_network
