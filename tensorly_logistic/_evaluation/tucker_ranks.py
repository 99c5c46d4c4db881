"""Choose among tuples of ranks, without fitting them all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, cast

import numpy as np

from .._api.arguments.options import mode_groups
from .._api.arguments.tucker_structure import check_tied_ranks, read_ranks
from .._api.model_problem import as_scored
from .._data.containers.container import Data
from .._forms.tucker_parameters import TuckerParameters
from .._labels.axes import Axes
from .._models.base import LowRankModel, parameters_of
from .._util.checks import as_list, check_integer
from .criteria import information_criteria
from .trials import Settings, Trial, Trials

Ranks = tuple[int, ...]


def read_tuples(ranks: list[Any]) -> list[Ranks]:
    """Return sorted tuples of ranks, given tuples or a range for each mode."""
    listed = product(*ranks) if all(isinstance(item, range) for item in ranks) else ranks
    tuples = {tuple(check_integer("Each of ranks", r, 1) for r in as_list(item)) for item in listed}
    if len(set(map(len, tuples))) != 1:
        raise ValueError("ranks must be all numbers, all tuples of one length, or all ranges.")
    return sorted(tuples)


def feasible_tuples(
    ranks: list[Ranks], may_skip: bool, axes: Axes, options: Settings
) -> list[Ranks]:
    """Return the tuples that a fit accepts. Others are an error, unless some may be skipped."""
    ties = [*mode_groups(options.get("symmetric_modes"), axes)]
    ties.append(axes.modes(options.get("shared_modes"), "shared_modes"))
    feasible, errors = [], []
    for each in ranks:
        try:
            check_tied_ranks(ties, read_ranks(each, options.get("modes"), axes))
            feasible.append(each)
        except ValueError as error:
            errors.append(error)
    if errors and not (may_skip and feasible):
        raise errors[0]
    return feasible


def _truncated_score(data: Data, model: LowRankModel, criterion: str) -> Callable[[Ranks], float]:
    """Return a function that scores a lower rank by the model's leading directions."""
    point, problem = cast(TuckerParameters, parameters_of(model)), as_scored(data, model)[0].quick()

    def score(ranks: Ranks) -> float:
        kept = dict(zip(sorted(point.free_modes), ranks, strict=True))
        cut = [slice(kept.get(mode)) for mode in range(point.core.ndim)]
        factors = [factor[:, columns] for factor, columns in zip(point.factors, cut, strict=True)]
        small = replace(point, factors=factors, cores=[point.core[tuple(cut)]])
        scores = information_criteria(
            2 * problem.loss(small), small.freedom(), data.cells.n_observed
        )
        return scores.get(criterion, scores["aic"])

    return score


def stepwise(trials: Trials, ranks: list[Ranks], path: list[Settings]) -> Trial:
    """Fit the largest, go to the best of its truncations, and from there to better neighbours."""

    def best_with(chosen: list[Ranks]) -> Trial:
        for each in chosen:
            trials.path([{"rank": each}])
        return trials.best(trials.done)

    largest = best_with([max(ranks, key=np.prod)])
    score = _truncated_score(trials.data, largest.models[0], trials.criterion)
    best = best_with([min(ranks, key=score)])
    steps = np.transpose(
        [np.unique(column, return_inverse=True)[1] for column in np.transpose(ranks)]
    )
    while True:
        distances = np.abs(steps - steps[ranks.index(best.settings["rank"])]).sum(axis=1)
        nearest = np.argsort(distances, kind="stable")[1 : 1 + 2 * steps.shape[1]]
        best, before = best_with([ranks[k] for k in nearest]), best
        if best is before:
            return best
