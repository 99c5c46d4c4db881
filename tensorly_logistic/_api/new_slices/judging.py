"""Decide in which components new slices are, under the spike-and-slab prior of their mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..._bayes.slabs import Mixture, Sites, Slabs
from ..._model.membership import signed_chances

_ROUNDS = 3  # through the columns; the start under a normal prior is already close
_MOST = 1 - 1e-12  # of a share, whose log-odds must be finite


class Measures(NamedTuple):
    """These tell what the cells say of a matrix of new rows, in units of evidence."""

    sites: Callable[[np.ndarray], Sites]
    losses: Callable[[np.ndarray], np.ndarray]  # one for each row


class Judged(NamedTuple):
    """Each array is shaped like the new rows."""

    inside: np.ndarray  # a loading's mean if it is not zero
    inclusion: np.ndarray  # its chance of not being zero
    chances: np.ndarray  # of being a member, with the sign of that mean


def _column(measures: Measures, slabs: Slabs, rows: np.ndarray, r: int) -> np.ndarray:
    """Return a column's part of `Judged`. ``rows`` has a guess at its mean if it is not zero."""
    sites, guess = measures.sites(rows).columns([r]), rows[:, [r]]
    slab = slabs.columns([r])._replace(share=np.ones(1))
    inside = Mixture(slab, sites)
    # The sites are a parabola around the guess, which can be far from the loss at zero.
    parabola = (sites.pull * guess - sites.precision * guess**2 / 2)[:, 0]
    exact = measures.losses(rows * (np.arange(rows.shape[1]) != r)) - measures.losses(rows)
    log_factor = inside.log_evidence[:, 0] + exact - parabola
    blank = Mixture(slab, Sites(*np.zeros((2, 1, 1))))
    before, after = (np.log(each.by_sign[..., 0] + 1e-300) for each in (blank, inside))
    log_odds = logit(min(slabs.share[r], _MOST))
    chances = signed_chances(log_factor + after - before, log_odds + before)
    mean = inside.mean[:, 0]
    return np.array([mean, expit(log_factor + log_odds), np.where(mean < 0, *chances[::-1])])


def judged(measures: Measures, slabs: Slabs, start: np.ndarray) -> Judged:
    rows, found = start.copy(), Judged(start.copy(), *np.zeros((2, *start.shape)))
    rows[:, slabs.share == 0] = 0
    for r in np.flatnonzero(slabs.share).tolist() * _ROUNDS:
        rows[:, r] = found.inside[:, r]
        for array, column in zip(found, _column(measures, slabs, rows, r), strict=True):
            array[:, r] = column
        rows[:, r] = found.inside[:, r] * (found.inclusion[:, r] > 0.5)
    return found
