"""Every search proposes a start, fits it briefly, and accepts it if it leads the best so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any, Generic, TypeVar

import numpy as np

Start = TypeVar("Start")
Found = TypeVar("Found")


@dataclass
class Search(Generic[Start, Found]):
    """An engine supplies its ``trial``, and a list of moves."""

    best: Found
    #: Fits a start briefly, and returns the result with its lead over a rival.
    trial: Callable[[Start, Found], tuple[Found, float]]
    #: The trial that came nearest to ``best`` since that was accepted, after its lead.
    runner_up: tuple[float, Found] | None = None

    def accepts(self, start: Start, margin: float = 0.0) -> bool:
        """Try a start, and keep its result if that leads by more than the margin."""
        found, lead = self.trial(start, self.best)
        if lead > margin:
            self.best, self.runner_up = found, None
        elif self.runner_up is None or lead > self.runner_up[0]:
            self.runner_up = lead, found
        return lead > margin

    def accepts_any(self, starts: Iterable[Start], margin: float = 0.0) -> bool:
        """Try starts in turn, until one is accepted."""
        return any(self.accepts(start, margin) for start in starts)

    def climb(
        self, moves: Sequence[Callable[[Search[Start, Found]], bool]], n_rounds: int | None = None
    ) -> Found:
        """Make the moves in order, and begin again whenever one returns True."""
        for _ in islice(count(), n_rounds):
            if not any(move(self) for move in moves):
                break
        return self.best


def proposing(starts: Callable[[Any], Iterable[Any]]) -> Callable[[Search[Any, Any]], bool]:
    """Return the move that tries what a function proposes for the best result so far."""
    return lambda search: search.accepts_any(starts(search.best))


def best_apart(gains: np.ndarray, cosines: np.ndarray, most_alike: float) -> list[int]:
    """Return the terms that gain, best first, without those that are like a better one."""
    chosen: list[int] = []
    for k in np.argsort(-gains, kind="stable"):
        if gains[k] > 0 and np.abs(cosines[k, chosen]).max(initial=0) < most_alike:
            chosen.append(int(k))
    return chosen
