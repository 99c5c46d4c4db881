"""Decide in which components new slices are, under the spike-and-slab prior of their mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..._bayes.sparse.slabs import Mixture, Sites, Slabs

_ROUNDS = 3  # through the columns; the start under a normal prior is already close


class Measures(NamedTuple):
    """These tell what the cells say of a matrix of new rows, in units of evidence."""

    sites: Callable[[np.ndarray], Sites]
    losses: Callable[[np.ndarray], np.ndarray]  # one for each row


def _column(measures: Measures, slabs: Slabs, rows: np.ndarray, r: int) -> np.ndarray:
    """Return a column's mean if it is in, and its chance. ``rows`` has a guess at that mean."""
    sites, guess = measures.sites(rows).columns([r]), rows[:, [r]]
    inside = Mixture(slabs.columns([r])._replace(share=np.ones(1)), sites)
    if slabs.share[r] == 1:
        return np.array([inside.mean[:, 0], np.ones(len(rows))])
    # The sites are a parabola around the guess, which can be far from the loss at zero.
    parabola = (sites.pull * guess - sites.precision * guess**2 / 2)[:, 0]
    exact = measures.losses(rows * (np.arange(rows.shape[1]) != r)) - measures.losses(rows)
    odds = inside.log_evidence[:, 0] + exact - parabola + logit(slabs.share[r])
    return np.array([inside.mean[:, 0], expit(odds)])


def judged(measures: Measures, slabs: Slabs, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each loading's mean if it is not zero, and its chance of that."""
    rows, inside, chances = start.copy(), start.copy(), np.zeros(start.shape)
    rows[:, slabs.share == 0] = 0
    for r in np.flatnonzero(slabs.share).tolist() * _ROUNDS:
        rows[:, r] = inside[:, r]
        inside[:, r], chances[:, r] = _column(measures, slabs, rows, r)
        rows[:, r] = inside[:, r] * (chances[:, r] > 0.5)
    return inside, chances
