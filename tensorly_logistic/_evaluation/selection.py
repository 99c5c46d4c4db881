"""Choose the rank and the sparsity, by fitting and scoring candidates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, cast

import numpy as np

from .._api.cp import generalized_parafac, logistic_parafac, sparse_logistic_parafac
from .._api.spec import groups_touching, mode_groups, ties_of
from .._api.tucker import check_tied_ranks, logistic_tucker, read_ranks
from .._cells.splits import read_holes
from .._forms.tucker import TuckerParameters
from .._io.container import Data
from .._io.read import Split, open_tensor
from .._model.base import LowRankModel, parameters_of, spec_of
from .._model.kinds import LogisticCPTensor
from .._model.scoring import as_fitted, as_scored
from .._point.penalties import PRICES, column_prices, share_of_loadings, worths
from .._point.residual import THOROUGH, residual_terms
from .._util.checks import (
    RandomState,
    as_list,
    check_choice,
    check_fit_size,
    check_integer,
    check_number,
    is_auto,
    progress_bar,
    seed_from,
    warn,
)
from .._util.labels import Axes
from .._util.results import Table
from .._util.threads import threaded
from .._util.types import Modes, TensorLike
from ..exceptions import EmptySliceWarning, GridEdgeWarning, RankLimitWarning, ZeroComponentWarning
from .criteria import degrees_of_freedom, information_criteria, measures
from .validation import mean_test_loss, read_for_options, refuse_fitted_start, splits

Settings = dict[str, Any]  # what varies between candidates: rank, ratio or price, and strength

NO_OWN_START = {"n_init": None, "svd": "truncated_svd"}
_FOLD_TOL = 1e-4  # far below the noise in a held-out loss

Ranks = tuple[int, ...]

_DEFAULT_RATIOS = (1.0, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)
_SET_BY_SEARCH = {
    "rank": "ranks",
    "ratio": "ratios",
    "bound": "ratios",
    "return_errors": "best.info.history",
}


def n_alive(model: LowRankModel) -> Any:
    return parameters_of(model).rank_in_use()


def penalty_of(model: LowRankModel) -> Settings:
    """Return the arguments with which another fit gets the model's penalty and solver."""
    return {"l2_reg": spec_of(model).ridge, "solver": spec_of(model).solver}


def _sparse_modes(model: LowRankModel) -> list[int]:
    return [mode for mode, bounds in enumerate(spec_of(model).bounds) if bounds is not None]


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
        point, second_role = point.balanced(), spec_of(model).shared_modes[1:]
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
            is_usable = n_alive(warm) == warm.rank or not spec_of(warm).fixed_modes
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
        if is_auto(options.get("main_effects")) and not is_auto(options.get("ratio")):
            options["main_effects"] = False  # as "auto" means beside a given sparsity
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ZeroComponentWarning)  # the table counts them
            warnings.simplefilter("ignore", RankLimitWarning)  # the edge of the grid is checked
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
        if spec_of(model).shared_modes or not spec_of(model).has_ridge:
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
            "l2_reg": spec_of(whole).ridge.factors,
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
            after = trial
            trials.append(after)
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


@dataclass(frozen=True, repr=False)
class Selection:
    """:func:`select_model` returns this."""

    #: The chosen model, fitted to all observed cells.
    best: Any
    #: Its searched arguments, such as ``rank`` and ``ratio``.
    best_params: dict[str, Any]
    #: A row for each candidate. ``components`` counts those that did not shrink to zero.
    table: Table
    #: The column of the table that decided.
    criterion: str
    #: The model of each row of the table.
    models: Sequence[Any] = ()

    def __repr__(self) -> str:
        return f"Best by {self.criterion}: {self.best_params}\n{self.table!r}"


def _grid(trials: Trials, ranks: list[int], path: list[Settings]) -> Trial:
    return trials.best(
        [t for rank in ranks for t in trials.path([{"rank": rank} | s for s in path])]
    )


def _two_stage(trials: Trials, ranks: list[int], path: list[Settings]) -> Trial:
    chosen = _grid(trials, [ranks[(len(ranks) - 1) // 2]], path).settings
    return trials.best([trials.path([chosen | {"rank": rank}])[0] for rank in ranks])


def _per_component(trials: Trials, ranks: list[int], path: list[Settings]) -> Trial:
    loosest = path[0]["ratio"]
    best = trials.best(
        [trials.path([{"rank": r} | path[0] | {"ratio": [loosest] * r}])[0] for r in ranks]
    )
    for r in range(best.settings["rank"]):
        now = best.settings["ratio"]
        scan = [best.settings | s | {"ratio": [*now[:r], s["ratio"], *now[r + 1 :]]} for s in path]
        best = trials.best(trials.path(scan, after=best))
    return best


_SEARCHES: dict[str, Callable[[Trials, list[Any], list[Settings]], Trial]] = {
    "grid": _grid,
    "two_stage": _two_stage,
    "per_component": _per_component,
    "path": _grid,
    "stepwise": stepwise,
}


def _warn_at_edge(
    name: str, chosen: Any, grid: Sequence[float], limits: tuple[float, float]
) -> None:
    """Warn if the choice is an end of the grid, other than the ``limits`` of any grid."""
    edges = {min(grid), max(grid)} - set(limits) if len(grid) > 1 else set()
    if at_edge := edges.intersection(np.atleast_1d(chosen).tolist()):
        warn(
            f"The best {name}, {min(at_edge)}, lies on the edge of the grid from {min(grid)} to "
            f"{max(grid)}. Widen the grid to see whether the criterion keeps improving.",
            GridEdgeWarning,
        )


def _warn_at_edge_of_ranks(chosen: Any, ranks: list[Any], model: LowRankModel) -> None:
    if not isinstance(chosen, tuple):
        return _warn_at_edge("rank", chosen, ranks, (1, np.inf))
    for mode, rank, grid in zip(
        spec_of(model).factor_modes or (), chosen, np.transpose(ranks).tolist(), strict=True
    ):
        _warn_at_edge(f"rank of mode {mode}", rank, sorted(set(grid)), (1, model.shape[mode]))


def _read_ranks(ranks: list[Any], search: str, penalty: str | None) -> tuple[list[Any], str]:
    """Return the ranks in order, and the search that "auto" stands for."""
    check_choice("search", search, ["auto", *_SEARCHES])
    if not any(np.ndim(item) for item in ranks):
        if search == "stepwise":
            raise ValueError("search='stepwise' is for tuples of ranks. Use search='grid'.")
        numbers = sorted({check_integer("Each of ranks", rank, 1) for rank in ranks})
        return numbers, "grid" if search == "auto" else search
    if penalty is not None or search not in ("auto", "grid", "stepwise"):
        raise ValueError("Tuples of ranks take no penalty, and search='stepwise' or 'grid'.")
    return read_tuples(ranks), "stepwise" if search == "auto" else search


def _read_ratios(penalty: str | None, ratios: Any, search: str, sparse_modes: Any) -> list[Any]:
    if penalty is None:
        if ratios is not None or sparse_modes is not None or search in ("per_component", "path"):
            raise ValueError("A search over sparsity needs penalty='l0' or penalty='l1'.")
        return []
    if search == "path":
        if ratios is not None or penalty != "l0":
            raise ValueError(
                "search='path' counts loadings itself. Use penalty='l0', and no ratios."
            )
        return []
    if is_auto(ratios):
        if sparse_modes is not None or search == "per_component":
            raise ValueError(
                "With ratios='auto' the evidence chooses each column's members. Leave out "
                "sparse_modes and search, or give numbers as ratios."
            )
        return [ratios]
    listed = _DEFAULT_RATIOS if ratios is None else as_list(ratios)
    if not listed:
        raise ValueError("ratios is empty. Give values in (0, 1], or None for the default grid.")
    return sorted({check_number("Each of ratios", ratio, 0, 1) for ratio in listed}, reverse=True)


def _read_strengths(fused: Any) -> list[float]:
    lists = [list(s) for s in fused.values() if np.ndim(s)] if isinstance(fused, Mapping) else []
    if any(not strengths or strengths != lists[0] for strengths in lists):
        raise ValueError(
            "Lists of strengths in fused must be the same for all modes, and not empty."
        )
    return sorted(
        {check_number("A strength in fused", s) for strengths in lists for s in strengths}
    )


@threaded()
def select_model(
    tensor: TensorLike,
    ranks: int | Iterable[int] | Iterable[Sequence[int]],
    *,
    penalty: str | None = None,
    ratios: str | float | Iterable[float] | None = None,
    criterion: str = "bic",
    search: str = "auto",
    sparse_modes: Modes = None,
    n_folds: int | None = None,
    hold_out: Modes = None,
    keep: int = 0,
    mask: TensorLike | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
    **options: Any,
) -> Selection:
    """Choose the rank, and for a sparse model the ratio.

    At each rank the fits run from the loosest ratio to the tightest, each starting from
    the one before and keeping the first one's ``l2_reg``. All candidates share their
    folds, and the folds share the ``l2_reg`` of the fit to all cells.

    Parameters
    ----------
    tensor : array-like
    ranks : sequence of int, of tuples, or of ranges
        Tuples are the ranks of :func:`logistic_tucker`. A ``range`` for each mode stands for all
        their combinations that fit the modes' sizes and give tied modes one rank.
    penalty : {None, "l0", "l1"}
        None searches dense models.
    ratios : sequence of float or "auto", optional
        By default nine values from 1 down to 0.05. With "auto", the evidence chooses the members
        at each rank, as ``ratio="auto"`` does.
    criterion : {"bic", "aic", "cv"}
        "cv" is the cross-validated log loss. It picks the simplest model within one
        standard error of the lowest.
    search : {"auto", "grid", "stepwise", "two_stage", "per_component", "path"}
        "auto" is "grid", or for tuples "stepwise", which fits the largest, goes to its best
        truncation, and then to neighbours while they are better.
        "grid" tries every combination. "two_stage" chooses the ratio at the middle rank,
        then the rank at that ratio. "per_component" chooses the rank at the loosest
        ratio, then a ratio for each component in turn. "path" prunes a dense fit
        step by step: at each ``price``, every column keeps
        the loadings worth about that many nats, and the table has the share ``kept``.
    sparse_modes : sequence of modes, optional
        The modes that the ratios apply to; by default all.
    n_folds : int, optional
        For "cv", where the default is 5.
    hold_out, keep : optional
        For "cv": hold out whole slices or fibres, as in :func:`cross_validate`.
    mask, random_state, verbose, **options
        As in :func:`logistic_parafac`, or with ``family`` as in :func:`generalized_parafac`.
        In ``fused``, a list of strengths is searched too.

    Returns
    -------
    Selection

    Warns
    -----
    GridEdgeWarning

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 2, weights=[150, 100], random_state=0)
    >>> tlog.select_model(data.tensor, ranks=range(1, 5)).best.rank
    2
    """
    check_choice("criterion", criterion, ("bic", "aic", "cv"))
    ranks = as_list(ranks)
    are_ranges = all(isinstance(item, range) for item in ranks)
    ranks, search = _read_ranks(ranks, search, penalty)
    run = _SEARCHES[search]
    ratios = _read_ratios(penalty, ratios, search, sparse_modes)
    _check_options(options, ranks, criterion, {"n_folds": n_folds, "hold_out": hold_out})
    container = open_tensor(tensor)
    check_fit_size(container.axes.shape, int(np.max(ranks)), by_minibatches=True)
    if (modes := list(map(container.axes.mode, as_list(options.get("modes"))))) != sorted(modes):
        raise ValueError("select_model needs modes in the tensor's order, and ranks to match.")
    if isinstance(ranks[0], tuple):
        ranks = feasible_tuples(ranks, are_ranges, container.axes, options)
    data, seed = read_for_options(container, mask, options), seed_from(random_state)
    n_folds = 5 if n_folds is None else n_folds
    ties = ties_of(data, options.get("symmetric_modes"), options.get("shared_modes"))
    options |= dict(zip(("symmetric_modes", "shared_modes"), ties, strict=True))
    holes = read_holes(hold_out, keep, data.axes)
    folds = list(splits(data, n_folds, options, seed, holes)) if criterion == "cv" else []
    options |= {"random_state": seed, "sparse_modes": data.axes.modes(sparse_modes, "sparse_modes")}
    options |= {"penalty": penalty} if penalty else {}
    path: list[Settings] = [{"ratio": ratio} for ratio in ratios] or [{}]
    if search == "path":
        path = [{"price": price} for price in (0.0, *PRICES)]
    if strengths := _read_strengths(options.get("fused")):
        path = [settings | {"strength": strength} for settings in path for strength in strengths]
    total = len(ranks) * len(path) if run is _grid else None
    total = len(ranks) + len(path) if run is _two_stage else total
    with progress_bar(verbose, "Selecting", " models", total) as bar:
        trials = Trials(data, folds, criterion, options, bar)
        best = run(trials, ranks, path)
    _warn_at_edge_of_ranks(best.settings["rank"], ranks, best.models[0])
    _warn_at_edge("ratio", best.settings.get("ratio"), ratios, (0, 1))
    _warn_at_edge("strength", best.settings.get("strength"), strengths, (0, np.inf))
    rows = [trial.settings | trial.scores | {"best": trial is best} for trial in trials.done]
    params, models = trials.arguments(best.settings), [trial.models[0] for trial in trials.done]
    if params.pop("price", None) is not None:
        params["bound"] = [b and list(b) for b in spec_of(best.models[0]).bounds]
    return Selection(best.models[0], params, Table.from_rows(rows), criterion, models)


def _check_options(
    options: dict[str, Any], ranks: list[Any], criterion: str, for_cv: Mapping[str, Any]
) -> None:
    if not ranks:
        raise ValueError("ranks is empty. Give the ranks to compare, such as range(1, 6).")
    if "prior" in options:
        raise TypeError(
            "select_model takes no prior: bayesian_logistic_parafac finds its own rank."
        )
    is_tucker = isinstance(ranks[0], tuple)
    if is_tucker and "family" in options:
        raise ValueError("Tucker models are binary. Give family= with numbers as ranks.")
    for name in _SET_BY_SEARCH.keys() & options.keys() - ({"bound"} if is_tucker else set()):
        raise TypeError(f"select_model does not take {name}. Use {_SET_BY_SEARCH[name]}.")
    if criterion == "cv":
        refuse_fitted_start(options.get("init"))
    elif given := [name for name, value in for_cv.items() if value is not None]:
        raise ValueError(
            f"{given[0]} has no effect on criterion={criterion!r}. Use criterion='cv'."
        )
