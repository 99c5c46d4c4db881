"""This numba kernel gives what `Mixture` does for slabs that are not cut off at zero."""

from __future__ import annotations

import math

import numpy as np

from .._families.compiled import double_exp, double_log, kernel
from .mixture import UNDERFLOW


@kernel
def _weigh(prior: np.ndarray, precision: np.ndarray, pull: np.ndarray, out: np.ndarray) -> None:
    """Fill in a column's kept variance, log-odds and chance of each side, and log evidence."""
    centre, variance, spike = prior[0], prior[1], prior[2]
    kept, odds, mirrored_odds, first, second, evidence = (
        out[0],
        out[1],
        out[2],
        out[3],
        out[4],
        out[5],
    )
    for i in range(len(kept)):
        kept[i] = 1 / (1 + variance * precision[i])
        even = (variance * pull[i] * pull[i] - precision[i] * centre * centre) * kept[i]
        odds[i] = (even + double_log(kept[i])) / 2
    for i in range(len(kept)):
        tilt = centre * pull[i] * kept[i]
        mirrored_odds[i] = odds[i] - tilt + prior[4]
        odds[i] += tilt + prior[3]
    for i in range(len(kept)):
        peak = max(max(odds[i], mirrored_odds[i]), spike)
        own = double_exp(max(odds[i] - peak, UNDERFLOW))
        other = double_exp(max(mirrored_odds[i] - peak, UNDERFLOW))
        total = own + other + double_exp(max(spike - peak, UNDERFLOW))
        first[i], second[i], evidence[i] = own / total, other / total, peak + double_log(total)


@kernel
def _follow(spike: float, is_mirrored: bool, draws: np.ndarray, out: np.ndarray) -> None:
    for i in range(draws.shape[1]):
        if draws[0, i]:
            is_in, surprise, side = draws[1, i] > 0, draws[2, i], draws[3, i] * is_mirrored
            is_second = side < 0 if side else out[2, i] > out[1, i]
            if_in = out[1 + is_second, i] - (math.log(abs(side)) if side else 0.0)
            out[3, i], out[4, i] = is_in and not is_second, is_in and is_second
            out[5, i] = (if_in if is_in else spike) + surprise


@kernel
def summary(
    priors: np.ndarray,
    precisions: np.ndarray,
    pulls: np.ndarray,
    draws: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the arrays of `Summary` and of `Scores`.

    ``priors`` has for each column its centre, its variance, the log chances of the spike and both
    sides, and its mirroring. ``pulls`` are the sites' precisions times their means.
    """
    found, scores = np.empty((4, *pulls.shape)), np.empty((6, len(pulls)))
    out = np.empty((6, pulls.shape[1]))
    for r in range(len(pulls)):
        centre, prior, precision, pull = priors[r, 0], priors[r, 1], precisions[r], pulls[r]
        _weigh(priors[r], precision, pull, out)
        _follow(priors[r, 2], priors[r, 5] > 0, draws[r], out)
        kept, first, second = out[0], out[3], out[4]
        mean, square, chance = found[0, r], found[1, r], found[2, r]
        for i in range(len(kept)):
            own, other = (prior * pull[i] + centre) * kept[i], (prior * pull[i] - centre) * kept[i]
            mean[i] = first[i] * own + second[i] * other
            square[i] = first[i] * own * own + second[i] * other * other
        for i in range(len(kept)):
            chance[i], found[3, r, i] = first[i] + second[i], out[5, i]
            square[i] += chance[i] * prior * kept[i]
        count = gaps = spreads = informed = twice = precise = 0.0
        for i in range(len(kept)):
            own = (prior * pull[i] + centre) * kept[i] - centre
            other = (prior * pull[i] - centre) * kept[i] + centre
            a, b, information = counts[i] * first[i], counts[i] * second[i], precision[i] * kept[i]
            count, gaps = count + a + b, gaps + a * own - b * other
            spreads += a * own * own + b * other * other + (a + b) * prior * (kept[i] - 1)
            informed, twice = informed + (a + b) * information, twice + (a + b) * information**2
            precise += (a + b) * precision[i]
        for k, total in enumerate((count, gaps, spreads, informed, twice, precise)):
            scores[k, r] = total
    return found, scores
