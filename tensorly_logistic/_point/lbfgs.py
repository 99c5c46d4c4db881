"""Run limited-memory BFGS with a changing preconditioner, on a surface.

SciPy's L-BFGS-B accepts neither a preconditioner nor curved constraints, and the
preconditioner is what keeps the number of sweeps low.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._forms.point import Parameters
from .._objective.problem import Problem

_MEMORY = 12  # pairs; more save passes, but cost memory and time in each iteration
_SUFFICIENT_DECREASE = 1e-4  # the usual constant in Armijo's condition
_WINDOW = 3  # iterations whose mean gain decides convergence, as one short step can be chance

# Given a way to get the current point, and its objective. True stops the fit.
Watcher = Callable[[Callable[[], Parameters], float], bool]


# A preparatory fit trades passes for precision, by its iterations and its tolerance.
BRIEF = (15, 1e-3)  # enough to settle after one change
STAGE = (100, 3e-4)  # enough to compare held-out losses
CLOSE = (300, 1e-4)  # enough to compare objectives


class Landscape(ABC):
    """This is a function of a flat vector."""

    resolution: float  # relative changes in value below this are rounding error
    dtype = "float64"  # in which directions are worked out

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value, and the gradient along the surface."""

    @abstractmethod
    def preconditioner(self, x: np.ndarray, iteration: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return multiplication by an approximate inverse Hessian."""

    def tangent(self, here: Position, direction: np.ndarray) -> np.ndarray:
        return direction

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return x + step


class Position(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class _Memory:
    """This keeps recent steps and gradient changes, as in Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, size: int, dtype: str) -> None:
        self._dtype = dtype
        self._steps = np.empty((_MEMORY, size), self._dtype)
        self._changes = np.empty((_MEMORY, size), self._dtype)
        self._inverse = np.zeros((_MEMORY, _MEMORY), self._dtype)  # of the triangle of S @ Y.T
        self._curvatures = np.zeros(_MEMORY, self._dtype)
        self.count = 0

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        step, change = step.astype(self._dtype), change.astype(self._dtype)
        with np.errstate(over="ignore"):  # a step down from an enormous loss is no use either
            curvature, lengths = (
                float(step.dot(change)),
                float(step.dot(step)) * float(change.dot(change)),
            )
        if not curvature > 1e-10 * math.sqrt(lengths):
            return
        slot, n = self.count % _MEMORY, min(self.count + 1, _MEMORY)
        self._steps[slot], self._changes[slot], self._curvatures[slot] = step, change, curvature
        inverse = self._inverse[:n, :n]
        inverse[slot] = inverse[:, slot] = 0
        inverse[:, slot] = inverse.dot(self._steps[:n].dot(change)) / -curvature
        inverse[slot, slot] = 1 / curvature
        self.count += 1

    def solve(self, gradient: np.ndarray, guess: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the inverse Hessian times ``gradient``, built on the preconditioner ``guess``."""
        gradient = gradient.astype(self._dtype, copy=False)
        if self.count == 0:
            return guess(gradient).astype(float, copy=False)
        newest, n = (self.count - 1) % _MEMORY, min(self.count, _MEMORY)
        steps, changes, inverse = self._steps[:n], self._changes[:n], self._inverse[:n, :n]
        shares = inverse.dot(steps.dot(gradient))
        inner = guess(gradient - shares.dot(changes))
        inner *= self._curvatures[newest] / changes[newest].dot(guess(changes[newest]))
        inner += (self._curvatures[:n] * shares - changes.dot(inner)).dot(inverse).dot(steps)
        return inner.astype(float, copy=False)


def _line_search(landscape: Landscape, here: Position, direction: np.ndarray) -> Position | None:
    """Backtrack by quadratic interpolation until Armijo's condition holds; None if it cannot."""
    slope, length = float(here.gradient.dot(direction)), 1.0
    while np.inf > -slope * length > landscape.resolution * max(abs(here.value), 1):
        x = landscape.move(here.x, length * direction)
        trial = Position(x, *landscape.evaluate(x))
        if trial.value <= here.value + _SUFFICIENT_DECREASE * length * slope:
            return trial
        bend = 2 * (trial.value - here.value - slope * length)
        length *= min(max(-slope * length / bend, 0.1), 0.5) if 0 < bend < np.inf else 0.1
    return None


def _positions(landscape: Landscape, here: Position) -> Iterator[Position]:
    memory, iteration = _Memory(here.x.size, landscape.dtype), 0
    while True:
        guess = landscape.preconditioner(here.x, iteration)
        direction = landscape.tangent(here, -memory.solve(here.gradient, guess))
        there = _line_search(landscape, here, direction)
        if there is not None:
            step = there.x - here.x  # what a bound held still says nothing of the curvature
            memory.add(step, (there.gradient - here.gradient) * (step != 0))
            here, iteration = there, iteration + 1
            yield here
        elif memory.count:
            memory = _Memory(here.x.size, landscape.dtype)
        else:
            return


def minimize(
    landscape: Landscape,
    x: np.ndarray,
    n_iter_max: int,
    small_gain: Callable[[float], float],
    watch: Callable[[Position], bool],
) -> tuple[Position, list[float], str]:
    """Return the last position, the value after each iteration, and why it stopped."""
    here = Position(x, *landscape.evaluate(x))
    values, positions = [here.value], _positions(landscape, here)
    while len(values) <= n_iter_max:
        there = next(positions, None)
        if there is None:
            return here, values[1:], "converged"
        here = there
        values.append(here.value)
        if watch(here):
            return here, values[1:], "stopped"
        recent = values[-_WINDOW - 1 :]
        if len(recent) > _WINDOW and recent[0] - here.value < _WINDOW * small_gain(here.value):
            return here, values[1:], "converged"
    return here, values[1:], "exhausted"


def _unwatched(point: Callable[[], Parameters], objective: float) -> bool:
    return False


@dataclass(frozen=True)
class Stopping:
    n_iter_max: int
    tol: float
    watch: Watcher = _unwatched  # sees the iterations that make up the reported fit
    tick: Watcher = _unwatched  # sees those of preparatory fits

    def rough(self, effort: tuple[int, float]) -> Stopping:
        """Return the rule for a preparatory fit, which must not depend on the user's ``tol``."""
        return Stopping(min(self.n_iter_max, effort[0]), effort[1], self.tick, self.tick)

    def reports(self, point: Parameters, objective: float) -> bool:
        """Show the watcher an iteration, and return whether it asks to stop."""
        return self.watch(lambda: point, objective)

    def spent(self, n_iter: int) -> Stopping:
        return replace(self, n_iter_max=self.n_iter_max - n_iter)

    def small_gain(self, problem: Problem, objective: float) -> float:
        """Return the gain per iteration below which a fit has converged.

        It is relative to the objective, or to the gain over a constant if that is
        smaller: in a large tensor of mostly noise, the signal is a tiny share of the loss.
        """
        return self.tol * max(min(objective, abs(problem.null_loss - objective)), 1.0)


class Fit(NamedTuple):
    point: Parameters
    objective: float
    history: list[float]  # the objective after each iteration
    status: str  # "converged", "exhausted", or "stopped" by the watcher

    def after(self, earlier: Fit) -> Fit:
        return self._replace(history=earlier.history + self.history)


Solver = Callable[[Problem, Parameters, Stopping], Fit]
