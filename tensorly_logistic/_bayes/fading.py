"""A component has faded if it is nearly all doubt, and no signal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._forms.parameters import Parameters, partners
from .._forms.uncertainty import scaled_covariance
from .._objective.problem import Problem
from .evidence import Posterior
from .priors import Moments

FADED = 0.02  # signal share of a square; a higher limit ends sooner, but drops weak terms


def in_pairs(problem: Problem, by_component: np.ndarray) -> np.ndarray:
    """Return the larger value of each pair in shared modes, whose two stay or go together."""
    if problem.shared is None:
        return by_component
    return np.maximum(by_component, by_component[partners(len(by_component))])


def _levels(problem: Problem, moments: list[Moments]) -> np.ndarray:
    """Return the part of each component's mean that the offset could take over."""
    return problem.fit_offset * np.prod([m.mean.mean(axis=0) for m in moments], axis=0)


def signal_shares(problem: Problem, posterior: Posterior) -> np.ndarray:
    """Return each component's squared mean, less its level, over its expected square."""
    moments = posterior.by_mode()
    squares = np.array([np.mean(m.mean**2, axis=0) for m in moments])
    whole = np.prod(squares + [m.variance.mean(axis=0) for m in moments], axis=0) + 1e-300
    return (squares.prod(axis=0) - _levels(problem, moments) ** 2) / whole


def reported_moments(problem: Problem, posterior: Posterior) -> tuple[Parameters, list[np.ndarray]]:
    """Return the moments, with zero for a faded component that stayed for its partner."""
    mean, covariances = posterior.moments(as_reported=True)
    if problem.shared is None:
        return mean, covariances
    shares = signal_shares(problem, posterior)
    kept = (shares >= FADED) | (shares == in_pairs(problem, shares))
    for mode in set(mean.free_modes) - set(problem.shared):
        mean = mean.with_factor([mode], mean.factors[mode] * kept)
        covariances[mode] = scaled_covariance(covariances[mode], kept)
    return replace(mean, offset=keeping(problem, posterior, kept).offset), covariances


def keeping(problem: Problem, posterior: Posterior, kept: np.ndarray) -> Posterior:
    offset = posterior.offset + float(_levels(problem, posterior.by_mode())[~kept].sum())
    return replace(posterior.components(np.flatnonzero(kept)), offset=offset)
