"""Score a model's predictions on some cells."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._data.cells.base import Observations
from .._data.pairs import read_pair
from .._data.reading import check_observed
from .._models.base import LowRankModel, check_binary, log_odds_at

_MOST_RANKED = 1 << 22  # of each outcome; beyond that an even sample stands in


class Predictions:
    """This holds predicted log-odds beside the outcomes, for scores and calibration plots."""

    def __init__(self, cells: Observations, model: LowRankModel) -> None:
        check_binary(model)
        counts = (cells.n_observed * (1 - cells.mean), cells.n_observed * cells.mean)
        strides = [1 if cells.is_sample else max(1, math.ceil(n / _MOST_RANKED)) for n in counts]
        log_odds, ones, weights = [np.empty(0)], [np.empty(0, bool)], [np.empty(0)]
        for batch in cells.batches():
            values = cells.coding.decode(batch.codes)
            for outcome, stride in enumerate(strides):
                chosen = np.flatnonzero(values == outcome)[::stride]
                log_odds.append(log_odds_at(model, [index[chosen] for index in batch.indices]))
                ones.append(values[chosen])
                weights.append(
                    np.full(len(chosen), stride) if batch.counts is None else batch.counts[chosen]
                )
        self.log_odds, self.ones, self.weights = map(np.concatenate, (log_odds, ones, weights))

    def log_loss(self) -> float:
        losses = np.logaddexp(0, np.where(self.ones, -self.log_odds, self.log_odds))
        return float(np.average(losses, weights=self.weights))

    def _by_score(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ones and the zeros at each distinct score, from the highest down."""
        level = np.unique(-self.log_odds, return_inverse=True)[1]
        return np.bincount(level, self.weights * self.ones), np.bincount(
            level, self.weights * ~self.ones
        )

    def roc_auc(self) -> float:
        ones, zeros = self._by_score()
        pairs = ones.sum() * zeros.sum()
        return float(zeros @ (np.cumsum(ones) - ones / 2) / pairs) if pairs else math.nan

    def average_precision(self) -> float:
        ones, zeros = self._by_score()
        precision = np.cumsum(ones) / np.cumsum(ones + zeros)
        return float(ones @ precision / ones.sum()) if ones.any() else math.nan


def predictions_for(tensor: Any, model: Any, mask: Any) -> Predictions:
    data, fitted = read_pair(tensor, model, mask)
    check_observed(data.cells)
    return Predictions(data.cells, fitted)
