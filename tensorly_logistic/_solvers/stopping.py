"""These types say when a solver stops, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._forms.parameters import Parameters
from .._objective.problem import Problem

# Given a way to get the current point, and its objective. True stops the fit.
Watcher = Callable[[Callable[[], Parameters], float], bool]


# A preparatory fit trades passes for precision, by its iterations and its tolerance.
BRIEF = (15, 1e-3)  # enough to settle after one change
STAGE = (100, 3e-4)  # enough to compare held-out losses
CLOSE = (300, 1e-4)  # enough to compare objectives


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
