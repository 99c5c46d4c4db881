"""Choose the rank and the sparsity."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.cells.holes import read_holes
from .._data.reading import open_tensor
from .._models.base import LowRankModel, record_of
from .._models.table import Table
from .._tuning.pruning import PRICES
from .._util.checks import (
    RandomState,
    as_list,
    check_choice,
    check_integer,
    check_number,
    seed_from,
)
from .._util.limits import check_fit_size
from .._util.notices import progress_bar, warn
from .._util.threads import threaded
from .._util.types import Modes, TensorLike
from ..exceptions import GridEdgeWarning
from .cross_validation import read_for_options, refuse_fitted_start, splits
from .trials import Settings, Trial, Trials
from .tucker_ranks import feasible_tuples, read_tuples, stepwise

_DEFAULT_RATIOS = (1.0, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05)
_SET_BY_SEARCH = {
    "rank": "ranks",
    "ratio": "ratios",
    "bound": "ratios",
    "return_errors": "best.info.history",
}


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
        record_of(model).factor_modes or (), chosen, np.transpose(ranks).tolist(), strict=True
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


def _read_ratios(penalty: str | None, ratios: Any, search: str, sparse_modes: Any) -> list[float]:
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
    ratios: float | Iterable[float] | None = None,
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
    ratios : sequence of float, optional
        By default nine values from 1 down to 0.05.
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
        params["bound"] = [b and list(b) for b in record_of(best.models[0]).bounds]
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
