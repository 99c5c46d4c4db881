"""Fit and score the candidates of a search."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._api.arguments.options import mode_groups
from .._api.arguments.structure import groups_touching
from .._api.dense import logistic_parafac
from .._api.generalized import generalized_parafac
from .._api.model_problem import as_fitted
from .._api.sparse import sparse_logistic_parafac
from .._api.tucker import logistic_tucker
from .._data.containers.container import Data
from .._data.splits import Split
from .._labels.axes import Axes
from .._models.base import LowRankModel, parameters_of, record_of
from .._models.cp import LogisticCPTensor
from .._tuning.pruning import column_prices, share_of_loadings, worths
from .._tuning.residual import THOROUGH, residual_terms
from .._util.checks import as_list, is_auto
from ..exceptions import EmptySliceWarning, ZeroComponentWarning
from .criteria import degrees_of_freedom, measures
from .cross_validation import mean_test_loss

Settings = dict[str, Any]  # what varies between candidates: rank, ratio or price, and strength

NO_OWN_START = {"n_init": None, "svd": "truncated_svd"}
_FOLD_TOL = 1e-4  # far below the noise in a held-out loss


def n_alive(model: LowRankModel) -> Any:
    return parameters_of(model).rank_in_use()


def penalty_of(model: LowRankModel) -> Settings:
    """Return the arguments with which another fit gets the model's penalty and solver."""
    return {"l2_reg": record_of(model).ridge, "solver": record_of(model).solver}


def _sparse_modes(model: LowRankModel) -> list[int]:
    return [mode for mode, bounds in enumerate(record_of(model).bounds) if bounds is not None]


def share_kept(model: LowRankModel) -> float:
    return share_of_loadings(parameters_of(model), [(mode,) for mode in _sparse_modes(model)])


def _modes_to_limit(axes: Axes, options: Settings, chosen: Sequence[int]) -> list[int]:
    """Return one mode of each group that a ratio applies to: the chosen, or all that are free."""
    groups = list(mode_groups(options.get("symmetric_modes"), axes))
    if shared := axes.modes(options.get("shared_modes"), "shared_modes"):
        groups = sorted([shared, *(group for group in groups if group[0] not in shared)])
    taken = [*axes.modes(options.get("fixed_modes"), "fixed_modes")]
    taken += map(axes.mode, options.get("fused") or ())
    free = [group for group in groups if group not in groups_touching(taken, groups)]
    return [group[0] for group in (groups_touching(chosen, groups) if chosen else free)]


@dataclass(frozen=True, eq=False)
class Trial:
    settings: Settings
    models: list[LogisticCPTensor]  # one fitted to all cells, then one for each fold
    scores: dict[str, float]
    has_been_full: bool  # whether it, or a fit that it started from, kept all its components


class Trials:
    """These are the candidates tried so far."""

    def __init__(
        self,
        data: Data,
        folds: Sequence[Split],
        criterion: str,
        options: dict[str, Any],
        bar: Any,
    ) -> None:
        self._training = [data, *(fold.train for fold in folds)]
        self._folds = folds
        self.data, self.criterion, self._options, self._bar = data, criterion, dict(options), bar
        self._sparse_modes = self._options.pop("sparse_modes")
        self.done: list[Trial] = []

    def arguments(self, settings: Settings) -> dict[str, Any]:
        """Return the settings as arguments of a fitting function."""
        arguments = dict(settings)
        if "strength" in arguments:
            strength, fused = arguments.pop("strength"), self._options["fused"]
            arguments["fused"] = {m: strength if np.ndim(s) else s for m, s in fused.items()}
        if "ratio" in arguments and (self._sparse_modes or np.ndim(arguments["ratio"])):
            modes = _modes_to_limit(self.data.axes, self._options, self._sparse_modes)
            arguments["ratio"] = dict.fromkeys(modes, settings["ratio"])
        return arguments

    def _bounds_at(self, price: float, data: Data, model: LowRankModel) -> dict[int, Any]:
        """Count in each column the model's loadings that are worth the price."""
        problem, point = as_fitted(data, model)
        point, second_role = point.balanced(), record_of(model).shared_modes[1:]
        groups = [g for g in problem.groups if g[0] in set(_sparse_modes(model)) - {*second_role}]
        worth = worths(problem, point, groups)[1]
        prices = column_prices(price, point, worth)
        kept = {g[0]: (worth[g] > prices[g]) & (point.factors[g[0]] != 0) for g in groups}
        return {mode: chosen.sum(axis=0).clip(1).tolist() for mode, chosen in kept.items()}

    def _fit(
        self, data: Data, settings: Settings, warm: LogisticCPTensor | None, shared: Settings
    ) -> LogisticCPTensor:
        options = self._options | shared | self.arguments(settings)
        if warm is not None:
            is_usable = n_alive(warm) == warm.rank or not record_of(warm).fixed_modes
            options |= penalty_of(warm) | ({"init": warm, **NO_OWN_START} if is_usable else {})
        if (price := options.pop("price", None)) and warm is not None:
            options["bound"] = self._bounds_at(price, data, warm)
        elif price is not None:
            options |= self.arguments({"ratio": 1.0})
        function: Callable[..., Any] = (
            sparse_logistic_parafac if "penalty" in options else logistic_parafac
        )
        function = logistic_tucker if isinstance(options["rank"], tuple) else function
        function = generalized_parafac if "family" in options else function
        if is_auto(options.get("main_effects")):  # which beside a given sparsity means none
            options["main_effects"] = False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ZeroComponentWarning)  # the table counts them
            if data is not self.data:
                warnings.simplefilter("ignore", EmptySliceWarning)
            return function(data, **options)

    def _start_from_lower_rank(self, settings: Settings, fold: int) -> Settings:
        """Return as a start a fold's fit of a lower rank, plus its residual's best terms."""
        rank, data = settings["rank"], self._training[fold]
        if isinstance(rank, tuple) or "family" in self._options:
            return {}
        lower = [
            t
            for t in self.done
            if t.settings | {"rank": rank} == settings and t.settings["rank"] < rank
        ]
        if (
            not lower
            or n_alive(model := lower[-1].models[fold]) < model.rank
            or as_list(self._options.get("fixed_modes"))
        ):
            return {}
        if record_of(model).shared_modes or not record_of(model).has_ridge:
            return {}  # single terms cannot join pairs, and minibatches need no search
        problem, point = as_fitted(data, model)
        rng = np.random.default_rng(self._options["random_state"])
        terms = residual_terms(problem, point, THOROUGH, rng).point
        if terms.rank < rank - point.rank:
            return {}
        point = point.joined(terms.components(slice(rank - point.rank)))
        init = LogisticCPTensor((None, point.factors), point.offset, main_effects=point.effects)
        return {"init": init, **NO_OWN_START}

    def _trial(self, settings: Settings, after: Trial | None) -> Trial:
        """Fit a candidate. The folds take the penalty of the fit to all cells, never its start."""
        # A sparser fit may find a component that the looser ones missed, but not from their start.
        resumes = after is not None and (after.has_been_full or "price" in settings)
        starts = after.models if after and resumes else [None] * len(self._training)
        whole = self._fit(self._training[0], settings, starts[0], {})
        shared = {**penalty_of(whole), "tol": self._options.get("tol", _FOLD_TOL)}
        models = [whole]
        for fold, data in enumerate(self._training[1:], 1):
            start = {} if after else self._start_from_lower_rank(settings, fold)
            models.append(self._fit(data, settings, starts[fold], shared | start))
        is_full = n_alive(whole) == settings["rank"] or bool(after and after.has_been_full)
        return Trial(settings, models, self._scores(models, "price" in settings), is_full)

    def _scores(self, models: list[LogisticCPTensor], by_price: bool) -> dict[str, float]:
        data, whole = self._training[0], models[0]
        found = measures(data, whole)
        scores = {
            "components": n_alive(whole),
            "l2_reg": record_of(whole).ridge.factors,
            "deviance": float(found["deviance"]),
            "df": degrees_of_freedom(whole),
            **{name: float(found[name]) for name in ("aic", "bic")},
        }
        scores |= {"kept": share_kept(whole)} if by_price else {}
        scores |= {"is_estimate": True} if data.cells.is_sample else {}
        if self._folds:
            losses = list(map(mean_test_loss, self._folds, models[1:]))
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
                trial = self._trial(settings, after)
                self.done.append(trial)
            if self._bar is not None:
                self._bar.update()
            trials.append(after := trial)
        return trials

    def best(self, trials: Sequence[Trial]) -> Trial:
        """Return the lowest score, or for "cv" the simplest within a standard error of it."""
        full = [t for t in trials if t.scores["components"] == t.settings["rank"]]
        ranks = {trial.settings["rank"] for trial in full}
        # A fit that lost components is just another fit of a lower rank.
        eligible = [t for t in trials if t in full or t.scores["components"] not in ranks]
        lowest = min(eligible, key=lambda trial: trial.scores[self.criterion])
        limit = lowest.scores[self.criterion] + lowest.scores.get("cv_se", 0)
        close = [trial for trial in eligible if trial.scores[self.criterion] <= limit]
        return min(close, key=lambda trial: (trial.scores["df"], trial.settings["rank"]))
