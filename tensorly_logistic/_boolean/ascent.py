"""Raise a variational bound on the evidence, by sweeps over the ones.

Each one hides a Poisson count, which is shared among the columns in proportion to their rates.
Given those counts, each side has a posterior in closed form (Hu, Rai and Carin, 2015).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .events import Events
from .mixture import Posterior, Prior

_MOST_RATE = 5.0  # of a part's typical cell, which is a one at 99.3%; a full block has no optimum
_PATIENCE = 20  # sweeps at its latest pace, within which a trial must be able to catch up
_LEAST_GAIN = 0.01  # nats; no choice turns on less


class State(NamedTuple):
    """The last axis of each array runs over the background and the parts."""

    mean: np.ndarray
    geometric: np.ndarray  # the exponential of the mean logarithm
    chances: np.ndarray  # of membership
    is_free: np.ndarray  # other loadings are held as they are
    priors: np.ndarray  # by side, the fields of a `Prior`

    @classmethod
    def at(cls, events: Events, loadings: np.ndarray, is_even: Any = False) -> State:
        """Return free columns at these loadings, of which those that are all zero stay so.

        Those that are not marked as even follow the slices' activities.
        """
        spreads = np.outer(
            events.activity.spreads, np.where(is_even, 0, np.ones(loadings.shape[1]))
        )
        priors = np.array(
            [
                Prior.around(loadings[span] / events.scales(side, spreads[side]), spreads[side])
                for side, span in enumerate(events.spans)
            ]
        )
        is_free = np.tile(loadings.any(axis=0), (len(loadings), 1))
        return cls(loadings, loadings, 1.0 * (loadings > 0), is_free, priors)

    @classmethod
    def with_background(cls, events: Events, loadings: np.ndarray, is_even: Any = False) -> State:
        """Do as `at` does, where the first column is the background."""
        state = cls.at(events, loadings, is_even)
        state.priors[:, 0, 0] = 1
        return state

    @property
    def rank(self) -> int:
        return self.mean.shape[1] - 1

    @property
    def spreads(self) -> np.ndarray:
        """This holds the spread of each side's prior in each column."""
        return self.priors[:, Prior._fields.index("spread")]

    @property
    def are_even(self) -> np.ndarray:
        """This marks the columns that do not follow the slices' activities."""
        return self.spreads.sum(axis=0) == 0

    def copy(self) -> State:
        return State(*map(np.copy, self))

    def columns(self, chosen: Any) -> State:
        return State(*(array[..., chosen] for array in self))

    def without(self, *columns: int) -> State:
        return self.columns(np.delete(np.arange(self.rank + 1), columns))

    def joined(self, other: State) -> State:
        return State(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def rescale(self, side: int, span: slice, multipliers: Any) -> None:
        """Multiply a side's columns in place, along with their prior, which costs nothing."""
        self.mean[span] *= multipliers
        self.geometric[span] *= multipliers
        self.priors[side, 1:3] *= multipliers


class Reached(NamedTuple):
    state: State
    bound: float
    counts: np.ndarray  # that each loading is expected to have caused
    pace: float = 0.0  # the last sweep's gain
    status: str = "exhausted"  # or "converged", or "stopped" by the watcher


@dataclass(frozen=True)
class Ascent:
    events: Events
    n_iter_max: int
    tol: float
    watch: Callable[[Reached], bool] = lambda reached: False
    learns: bool = True  # whether the priors follow the loadings

    def _most_growth(self, state: State, side: int) -> np.ndarray:
        most, events = np.full(state.rank + 1, np.inf), self.events
        if not events.is_shared(side):  # there a column serves two parts
            highs = state.priors[:, 2, 1:]
            rates = math.prod(highs[events.side_of[mode]] for mode in range(events.order))
            most[1:] = (_MOST_RATE / (rates + 1e-200)) ** (1 / events.n_roles(side))
        return most

    def _learn(self, state: State, side: int, found: Posterior, old: np.ndarray) -> None:
        """Improve a side's prior in place, and rescale it together with the loadings."""
        span = self.events.spans[side]
        np.copyto(state.priors[side], found.learned(), where=(is_free := state.is_free[span][0]))
        growth = found.best_scale()
        growth *= self.events.damping(side, old, growth * state.mean[span])
        state.rescale(
            side, span, np.where(is_free, growth.clip(1e-3, self._most_growth(state, side)), 1)
        )

    def _update(self, state: State, side: int, counts: np.ndarray, exposure: np.ndarray) -> float:
        """Move a side to its posterior in place, and return what that costs the bound."""
        events, span = self.events, self.events.spans[side]
        if not (is_free := state.is_free[span]).any():
            return 0.0
        prior, old = Prior(*state.priors[side]), state.mean[span].copy()
        scales = events.scales(side, prior.spread)
        is_network = self.learns and events.n_roles(side) > 1
        rivals = 1 + np.flatnonzero(is_free[0, 1:]) if is_network else ()
        found = Posterior(prior, counts, exposure * scales, rivals)
        moments = found.mean * scales, found.geometric * scales, found.chances
        for array, new in zip(state, moments, strict=False):
            np.copyto(array[span], new, where=is_free)
        costs = np.sum(found.divergences, axis=0, where=is_free)
        if self.learns:
            self._learn(state, side, found, old)
            costs[1:] += is_free[0, 1:] * math.log(len(counts)) / 2  # for its prior, as in BIC
        return float(costs[0] + costs[1:].sum() / (1 + events.is_shared(side)))

    def _sweeps(self, state: State) -> Iterator[Reached]:
        """Yield the best point so far after each sweep, until the bound has converged."""
        events, last = self.events, -math.inf
        best = Reached(state, last, counts := events.ones.allocate(state.geometric)[1])
        if not self.n_iter_max:
            gain = events.ones.allocate(state.mean)[0] - events.total_rates(state.mean).sum()
            yield best._replace(bound=gain)
        for _ in range(self.n_iter_max):
            state = state.copy()
            cost = sum(self._update(state, *each) for each in events.statistics(state.mean, counts))
            cost += events.activity.cost
            gain, counts = events.ones.allocate(state.geometric)
            bound = gain - events.total_rates(state.mean).sum() - cost
            pace, last = bound - last, bound
            best = Reached(state, bound, counts) if bound > best.bound else best
            has_converged = self.tol > 0 and abs(pace) < max(self.tol * abs(bound), _LEAST_GAIN)
            status = "converged" if has_converged else "exhausted"
            best = best._replace(pace=max(pace, 0), status=status)
            yield best._replace(status="stopped") if (is_stopped := self.watch(best)) else best
            if has_converged or is_stopped:
                return

    def run(self, state: State) -> Reached:
        for reached in self._sweeps(state):  # noqa: B007
            pass
        return reached

    def race(self, state: State, rival: Reached) -> tuple[Reached, float]:
        """Ascend unless it is hopeless, and return the lead over a rival that keeps its pace."""
        drift = rival.pace * (rival.status == "converged") if math.isfinite(rival.pace) else 0.0
        for count, reached in enumerate(self._sweeps(state), 1):
            lead = reached.bound - rival.bound - count * drift
            if -lead > _PATIENCE * max(reached.pace - drift, 0):
                break
        return reached, lead
