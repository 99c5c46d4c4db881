"""Fitting and scoring the candidates of a search."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.model import LogisticCPTensor
from .._criteria import degrees_of_freedom, deviance
from .._decomposition.dense import logistic_parafac
from .._decomposition.sparse import sparse_logistic_parafac
from .._inputs.container import Data
from ..exceptions import ZeroComponentWarning

Settings = dict[str, Any]  # what varies between candidates: rank, and perhaps ratio and strength


def n_alive(model: LogisticCPTensor) -> int:
    return int(np.count_nonzero(model._parameters().weights()))


@dataclass(frozen=True, eq=False)
class Trial:
    settings: Settings
    models: list[LogisticCPTensor]  # one fitted to all cells, then one for each fold
    scores: dict[str, float]


class Trials:
    """The candidates tried so far."""

    def __init__(
        self,
        data: Data,
        folds: Sequence[tuple[Data, Data]],
        criterion: str,
        options: dict[str, Any],
        bar: Any,
    ) -> None:
        self._training = [data, *(train for train, _ in folds)]
        self._testing = [test for _, test in folds]
        self._criterion, self._options, self._bar = criterion, dict(options), bar
        self._sparse_modes = self._options.pop("sparse_modes")
        self.done: list[Trial] = []

    def arguments(self, settings: Settings) -> dict[str, Any]:
        """The settings as arguments of a fitting function."""
        arguments, order = dict(settings), len(self._training[0].axes.shape)
        if "strength" in arguments:
            strength, fused = arguments.pop("strength"), self._options["fused"]
            arguments["fused"] = {m: strength if np.ndim(s) else s for m, s in fused.items()}
        if "ratio" in arguments and (self._sparse_modes or np.ndim(arguments["ratio"])):
            arguments["ratio"] = dict.fromkeys(
                self._sparse_modes or range(order), settings["ratio"]
            )
        return arguments

    def _fit(
        self, data: Data, settings: Settings, warm: LogisticCPTensor | None
    ) -> LogisticCPTensor:
        options = self._options | self.arguments(settings)
        # A component that has vanished cannot come back, so such a fit is no start.
        if warm is not None and n_alive(warm) == warm.rank == settings["rank"]:
            options |= {
                "init": warm,
                "l2_reg": warm.info.l2_reg,
                "n_init": None,
                "svd": "truncated_svd",
            }
        function = sparse_logistic_parafac if "penalty" in options else logistic_parafac
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ZeroComponentWarning)  # the table counts them
            return function(data, **options)

    def _scores(self, models: list[LogisticCPTensor]) -> dict[str, float]:
        data, whole = self._training[0], models[0]
        misfit, freedom = float(deviance(data, whole)), degrees_of_freedom(whole)
        scores = {
            "components": n_alive(whole),
            "l2_reg": whole.info.l2_reg,
            "deviance": misfit,
            "df": freedom,
            "aic": misfit + 2 * freedom,
            "bic": misfit + math.log(data.cells.n_observed) * freedom,
        }
        scores |= {"is_estimate": True} if data.cells.is_sample else {}
        if self._testing:
            pairs = zip(self._testing, models[1:], strict=True)
            losses = [deviance(test, model) / (2 * test.cells.n_observed) for test, model in pairs]
            scores |= {
                "cv": np.mean(losses),
                "cv_se": np.std(losses, ddof=1) / math.sqrt(len(losses)),
            }
        return scores

    def path(self, candidates: Sequence[Settings], after: Trial | None = None) -> list[Trial]:
        """Try candidates in turn, each starting from the one before on the same cells."""
        trials = []
        for settings in candidates:
            trial = next((trial for trial in self.done if trial.settings == settings), None)
            if trial is None:
                starts = after.models if after else [None] * len(self._training)
                models = [
                    self._fit(d, settings, s) for d, s in zip(self._training, starts, strict=True)
                ]
                trial = Trial(settings, models, self._scores(models))
                self.done.append(trial)
            if self._bar is not None:
                self._bar.update()
            trials.append(after := trial)
        return trials

    def best(self, trials: Sequence[Trial]) -> Trial:
        """The lowest score; for cross-validation, the simplest within a standard error of it."""
        full = [t for t in trials if t.scores["components"] == t.settings["rank"]]
        ranks = {trial.settings["rank"] for trial in full}
        # A fit that lost components is just another fit of a lower rank.
        eligible = [t for t in trials if t in full or t.scores["components"] not in ranks]
        lowest = min(eligible, key=lambda trial: trial.scores[self._criterion])
        limit = lowest.scores[self._criterion] + lowest.scores.get("cv_se", 0)
        close = [trial for trial in eligible if trial.scores[self._criterion] <= limit]
        return min(close, key=lambda trial: (trial.scores["df"], trial.settings["rank"]))
