"""Raise the ELBO by coordinate ascent (CAVI) over the ones.

Each one hides a Poisson count, which is shared among the columns in proportion to their rates.
Given those counts, each side has a posterior in closed form (Hu, Rai and Carin, 2015).

A move of the search leaves most columns with the counts that they had. Those are held while it is
tried, so a trial costs what the few columns that it touches do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._util.backend import within
from .events import Events
from .mixture import GammaMixture, GammaPrior

_MOST_RATE = 5.0  # of a part's typical cell, which is a one at 99.3%; a full block has no optimum
_PATIENCE = 10  # sweeps at its latest pace, within which a trial must be able to catch up
_MOMENTUM = 0.8  # of the counts' last change; more saves sweeps, until the bound falls too often
_TOUCHED = 0.5  # nats that a column could gain from its new counts; with less, it is held
_NEAR = 2.0  # nats behind its rival, which the held columns might make up for


class PartsPosterior(NamedTuple):
    """The last axis of each array runs over the background and the parts."""

    mean: np.ndarray
    geometric: np.ndarray  # the exponential of the mean logarithm
    chances: np.ndarray  # of membership
    is_free: np.ndarray  # other loadings are held as they are
    counts: np.ndarray  # that each loading is expected to have caused, or 0 before any sweep
    log_odds: np.ndarray  # of membership, if no column had a rival
    priors: np.ndarray  # by side, the fields of a `GammaPrior`
    charges: np.ndarray  # what each column takes from the bound, by its rate and its divergence

    @classmethod
    def at(cls, events: Events, loadings: np.ndarray, is_even: Any = False) -> PartsPosterior:
        """Return free columns at these loadings, of which those that are all zero stay so.

        Those that are not marked as even follow the slices' activities.
        """
        spreads = np.outer(
            events.activity.spreads, np.where(is_even, 0, np.ones(loadings.shape[1]))
        )
        priors = np.array(
            [
                GammaPrior.around(
                    loadings[span] / events.scales(side, spreads[side]), spreads[side]
                )
                for side, span in enumerate(events.spans)
            ]
        )
        loadings = np.asfortranarray(loadings)
        is_free = np.full_like(loadings, loadings.any(axis=0), bool)
        unknown = np.zeros_like(loadings), np.zeros_like(loadings)
        charges = np.zeros(loadings.shape[1])
        return cls(loadings, loadings, 1.0 * (loadings > 0), is_free, *unknown, priors, charges)

    @classmethod
    def with_background(
        cls, events: Events, loadings: np.ndarray, is_even: Any = False
    ) -> PartsPosterior:
        """Do as `at` does, where the first column is the background."""
        state = cls.at(events, loadings, is_even)
        state.priors[:, 0, 0] = 1
        return state

    @property
    def rank(self) -> int:
        return self.mean.shape[1] - 1

    @property
    def by_slice(self) -> tuple[np.ndarray, ...]:
        """These are the arrays that have a row for each slice."""
        return self[:-2]

    @property
    def spreads(self) -> np.ndarray:
        """This holds the spread of each side's prior in each column."""
        return self.priors[:, GammaPrior._fields.index("spread")]

    @property
    def are_even(self) -> np.ndarray:
        """This marks the columns that do not follow the slices' activities."""
        return self.spreads.sum(axis=0) == 0

    def copy(self) -> PartsPosterior:
        return PartsPosterior(*map(np.copy, self))

    def columns(self, chosen: Any) -> PartsPosterior:
        return PartsPosterior(*(array[..., chosen] for array in self))

    def without(self, *columns: int) -> PartsPosterior:
        return self.columns(np.delete(np.arange(self.rank + 1), columns))

    def joined(self, other: PartsPosterior) -> PartsPosterior:
        return PartsPosterior(
            *(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True))
        )

    def rescale(self, side: int, span: slice, multipliers: Any) -> None:
        """Multiply a side's columns in place, along with their prior, which costs nothing."""
        self.mean[span] *= multipliers
        self.geometric[span] *= multipliers
        self.priors[side, 1:3] *= multipliers


class Reached(NamedTuple):
    state: PartsPosterior
    bound: float
    pace: float = 0.0  # the last sweep's gain
    status: str = "exhausted"  # or "converged", or "stopped" by the watcher


@dataclass(frozen=True)
class GammaCavi:
    events: Events
    n_iter_max: int
    tol: float
    watch: Callable[[Reached], bool] = lambda reached: False
    learns: bool = True  # whether the priors follow the loadings
    least_gain: float = 0.01  # nats in a sweep, below which it has converged whatever ``tol`` says
    held: PartsPosterior | None = None  # further parts, whose rates the events include

    def _most_growth(self, state: PartsPosterior, side: int) -> np.ndarray | float:
        events = self.events
        if events.is_shared(side):  # there a column serves two parts
            return np.inf
        rates = math.prod(state.priors[events.side_of[mode], 2] for mode in range(events.order))
        most = (_MOST_RATE / (rates + 1e-200)) ** (1 / events.n_roles(side))
        most[0] = np.inf
        return most

    def _learn(
        self, state: PartsPosterior, side: int, found: GammaMixture, old: np.ndarray
    ) -> None:
        """Improve a side's prior in place, and rescale it together with the loadings."""
        span = self.events.spans[side]
        is_free = state.is_free[span.start]
        np.copyto(state.priors[side], found.learned(), where=is_free)
        growth = found.best_scale()
        if self.events.n_roles(side) > 1:
            growth *= self.events.damping(side, old, growth * state.mean[span])
        growth = within(growth, 1e-3, self._most_growth(state, side))
        state.rescale(side, span, np.where(is_free, growth, 1))

    def _posterior(
        self, state: PartsPosterior, side: int, counts: np.ndarray, exposure: np.ndarray
    ) -> GammaMixture:
        events, held, span = self.events, self.held, self.events.spans[side]
        prior = GammaPrior(*state.priors[side])
        if not self.learns or events.n_roles(side) == 1:
            return GammaMixture(prior, counts, exposure, kernels=events.kernels)
        rivals = 1 + np.flatnonzero(state.is_free[span.start, 1:])
        elsewhere = held and (held.priors[side, 0], held.log_odds[span])
        return GammaMixture(prior, counts, exposure, rivals, elsewhere, events.kernels)

    def _update(
        self, state: PartsPosterior, side: int, counts: np.ndarray, exposure: np.ndarray
    ) -> float:
        """Move a side to its posterior in place, and return what a partition gains the bound."""
        events, span = self.events, self.events.spans[side]
        if not (is_free := state.is_free[span]).any():
            return 0.0
        old, scales = state.mean[span].copy("F"), events.scales(side, state.spreads[side])
        found = self._posterior(state, side, counts, exposure * scales)
        where = is_free.all() or is_free
        np.multiply(found.mean, scales, out=state.mean[span], where=where)
        np.multiply(found.geometric, scales, out=state.geometric[span], where=where)
        np.copyto(state.chances[span], found.chances, where=where)
        state.log_odds[span] = found.log_odds
        costs, n_uses = found.divergences.sum(axis=0, where=where), 1 + events.is_shared(side)
        if self.learns:
            self._learn(state, side, found, old)
            costs[1:] += is_free[0, 1:] * (math.log(len(counts)) / 2)  # for its prior, as in BIC
        costs[1:] /= n_uses
        state.charges[:] += costs
        return found.partition_gain / n_uses

    def _swept(self, state: PartsPosterior, counts: np.ndarray) -> tuple[PartsPosterior, float]:
        """Return the state after each side has been given these counts, and its bound."""
        events, state = self.events, state.copy()
        state.charges[:] = 0
        bound = -events.activity.cost - (self.held.charges.sum() if self.held else 0)
        for side, own_counts, exposure in events.statistics(state.mean, counts):
            bound += self._update(state, side, own_counts, exposure)
        if events.n_roles(side) == 1:  # the last exposure still holds
            state.charges[:] += np.einsum("ir,ir->r", exposure, state.mean[events.spans[side]])
        else:
            state.charges[:] += events.total_rates(state.mean)
        gain, counts = events.ones.allocate(state.geometric)
        return state._replace(counts=counts), float(bound + gain - state.charges.sum())

    def _sweeps(self, state: PartsPosterior) -> Iterator[Reached]:
        """Yield the best point so far after each sweep, until the bound has converged.

        ``state`` must have the counts that its loadings give. The bound holds whatever counts a
        posterior is made from, so those run ahead of it for as long as it rises.
        """
        events, last, counts = self.events, -math.inf, state.counts
        best = Reached(state, last)
        if not self.n_iter_max:
            gain = events.ones.allocate(state.mean)[0] - events.total_rates(state.mean).sum()
            yield best._replace(bound=gain)
        for _ in range(self.n_iter_max):
            before = state.counts
            state, bound = self._swept(state, counts)
            pace, last, counts = bound - last, bound, state.counts
            if 0 < pace < math.inf:
                counts = np.maximum(counts + _MOMENTUM * (counts - before), counts / 2)
            best = Reached(state, bound) if bound > best.bound else best
            has_converged = self.tol > 0 and abs(pace) < max(self.tol * abs(bound), self.least_gain)
            status = "converged" if has_converged else "exhausted"
            best = best._replace(pace=max(pace, 0), status=status)
            is_stopped = self.watch(best)
            yield best._replace(status="stopped") if is_stopped else best
            if has_converged or is_stopped:
                return

    def _counted(self, state: PartsPosterior) -> PartsPosterior:
        return state._replace(counts=self.events.ones.allocate(state.geometric)[1])

    def run(self, state: PartsPosterior) -> Reached:
        for reached in self._sweeps(self._counted(state)):  # noqa: B007
            pass
        return reached

    def race_to(self, state: PartsPosterior, goal: float, drift: float) -> tuple[Reached, float]:
        """Ascend towards a bound that rises by ``drift`` in each sweep, and return the lead."""
        for count, reached in enumerate(self._sweeps(state), 1):
            lead = reached.bound - goal - count * drift
            if (hope := lead + _PATIENCE * max(reached.pace - drift, 0)) < 0:
                return reached, hope
        return reached, lead

    def _are_touched(self, before: np.ndarray, state: PartsPosterior) -> np.ndarray:
        """Mark the background, new columns, and those whose counts are not as they were."""
        gains = np.sum((state.counts - before) ** 2 / (state.counts + before + 1), axis=0)
        is_touched = (gains > _TOUCHED) | ~before.any(axis=0) | ~state.is_free.all(axis=0)
        is_touched[0] = True
        return is_touched | bool(self.events.shared)  # there columns move in pairs

    def _local_race(
        self, state: PartsPosterior, is_touched: np.ndarray, goal: float
    ) -> tuple[Reached, float]:
        """Race with only the columns that a move has touched."""
        held = state.columns(~is_touched)
        local = replace(self, events=self.events.beside(held.geometric), held=held)
        reached, lead = local.race_to(state.columns(is_touched), goal, 0)
        places = np.argsort(np.argsort(~is_touched, kind="stable"))
        return reached._replace(state=reached.state.joined(held).columns(places)), lead

    def run_locally(self, start: PartsPosterior) -> Reached:
        state = self._counted(start)
        if (is_touched := self._are_touched(start.counts, state)).all():
            return self.run(start)
        return self._local_race(state, is_touched, -math.inf)[0]

    def race(self, start: PartsPosterior, rival: Reached) -> tuple[Reached, float]:
        """Ascend unless it is hopeless, and return the lead over a rival that keeps its pace.

        A trial that is given up gets the most that it could have hoped for.
        """
        state = self._counted(start)
        if not (is_touched := self._are_touched(start.counts, state)).all():
            reached, lead = self._local_race(state, is_touched, rival.bound)
            if lead < -_NEAR:
                return reached, lead
            state = self._counted(reached.state)
        drift = rival.pace * (rival.status == "converged") if math.isfinite(rival.pace) else 0.0
        return self.race_to(state, rival.bound, drift)
