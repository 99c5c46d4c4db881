"""Find which components come back when the fit is repeated on halves of the data."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtr, stdtrit

from .._api.estimators import Estimator, LogisticTucker
from .._cells.splits import read_holes
from .._forms.point import column_norms, cross_gram, unit_columns
from .._io.container import Data
from .._io.read import open_tensor
from .._model.base import axes_of, parameters_of, spec_of
from .._model.cp import CPModel, has_members, member_loadings, readable_factors
from .._model.kinds import BooleanCPTensor
from .._model.posterior import UncertainCP, interval_frames, normal_quantile
from .._util.backend import NUMPY, Tensor, all_to_host
from .._util.checks import RandomState, as_list, check_integer, progress_bar, seed_from
from .._util.labels import At
from .._util.results import ShownAsTable, Table
from .._util.threads import map_in_order, threaded
from .._util.types import Mode, TensorLike
from ..exceptions import (
    DispersionWarning,
    EmptySliceWarning,
    RankLimitWarning,
    ZeroComponentWarning,
)
from .members import member_table, with_members
from .selection import NO_OWN_START, penalty_of
from .validation import checked_mask, read_for_options, splits

_TALL = 2  # slices of a mode for each of their cells, from which they are a sample
_OF_THE_FULL_FIT = (DispersionWarning, EmptySliceWarning, RankLimitWarning, ZeroComponentWarning)


@dataclass(frozen=True, repr=False)
class Stability(ShownAsTable):
    """:func:`stability` returns this. Components are in the order of ``model``."""

    #: The fit to all cells.
    model: CPModel
    #: For each component, the mean of ``congruences``: from 0 to 1.
    reproducibility: np.ndarray
    #: For each split and component: between the two halves' versions of it, the product over
    #: the modes that were not halved of the columns' absolute cosines. It is 0 if a half lacks it.
    congruences: np.ndarray
    #: By mode, the share of a slice's halves in which it is a member. None for a dense fit.
    selection_frequency: list[np.ndarray] | None
    #: The fits to all cells that are averaged: ``model``, and one started from each half's.
    models: list[Any]
    #: "cells", or the position of the mode whose slices were halved.
    split: str | int = "cells"
    #: By mode, each loading's root-mean-square distance from its versions in the halves, which is
    #: about its standard error. It is NaN in a halved mode, whose slices keep all their cells.
    errors: list[np.ndarray] | None = None

    def _ends(self, level: float) -> list[list[np.ndarray]]:
        """Return the lower ends by mode, and the upper ones."""
        reach = stdtrit(len(self.congruences), ndtr(normal_quantile(level)))
        loadings = readable_factors(self.model)
        errors = self.errors or [np.nan * each for each in loadings]
        is_boolean = isinstance(self.model, BooleanCPTensor)
        ends: list[list[np.ndarray]] = [[], []]
        for mode, (loading, error) in enumerate(zip(loadings, errors, strict=True)):
            most = column_norms(loading)
            least = 0 * most if is_boolean or mode in spec_of(self.model).non_negative else -most
            ends[0].append(np.clip(loading - reach * error, np.minimum(least, loading), most))
            ends[1].append(np.clip(loading + reach * error, least, most))
        return ends

    def intervals(self, level: float = 0.9) -> dict[Any, Any]:
        """Return for each mode a pandas table of its loadings, with intervals from the halves.

        Its columns are ``low``, ``loading`` and ``high`` under each component. The intervals are
        Student's, with a degree of freedom for each split, so more splits narrow them.
        """
        return interval_frames(self.model, readable_factors(self.model), *self._ends(level))

    def members(
        self, mode: Mode | None = None, min_probability: float | None = None, *, level: float = 0.9
    ) -> Any:
        """Return the table of :func:`members` for ``model``, with three further columns.

        ``kept`` is the share of the refits to halves in which the slice is a member too. A half
        holds less evidence, so a member that the data only just support has a low share.
        ``low`` and ``high`` are the ends of the loading's :meth:`intervals`.
        """
        low, high = self._ends(level)
        further = {"kept": self.selection_frequency or [], "low": low, "high": high}
        return member_table(with_members(self.model), mode, min_probability, further)

    def probabilities(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the mean over ``models``, in cells chosen as in a model's ``logits``."""
        return sum(m.probabilities(indices, at=at) for m in self.models) / len(self.models)

    def mean(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the averaged expected values, which for binary data are the probabilities."""
        if not hasattr(self.model, "mean"):
            return self.probabilities(indices, at=at)
        return sum(model.mean(indices, at=at) for model in self.models) / len(self.models)

    def _table(self) -> Table:
        weights = parameters_of(self.model).weights()
        columns = {"weight": weights, "reproducibility": self.reproducibility.round(2)}
        if self.selection_frequency is not None:
            kept, marks = (
                np.vstack(self.selection_frequency),
                np.vstack(member_loadings(self.model)) != 0,
            )
            counts = marks.sum(axis=0)
            columns["members kept"] = ((kept * marks).sum(axis=0) / counts.clip(1)).round(2)
        return Table(component=np.arange(len(weights)), **columns)


def _directions(model: CPModel) -> list[np.ndarray]:
    """Return unit columns, which are zero in a component that vanished."""
    return [unit_columns(factor) for factor in parameters_of(model).balanced().factors]


def _supports(model: CPModel) -> list[np.ndarray]:
    if isinstance(model, UncertainCP):
        return [chances > 0.5 for chances in all_to_host(model.inclusion_probabilities)]
    return [direction != 0 for direction in _directions(model)]


def _matcher(whole: CPModel, half: CPModel) -> Callable[[np.ndarray], np.ndarray]:
    """Return a map of the half's columns into the whole's order, with zeros for no partner."""
    ours, theirs = linear_sum_assignment(
        np.abs(cross_gram(_directions(whole), _directions(half))), maximize=True
    )
    placing = np.zeros((half.rank, whole.rank))
    placing[theirs, ours] = parameters_of(whole).weights()[ours] > 0
    return lambda columns: columns @ placing


def _errors(whole: np.ndarray, directions: Sequence[np.ndarray]) -> np.ndarray:
    """Return how far a factor lies from the halves' unit columns, given its lengths and signs.

    An estimate from half of the data differs from the whole's as that does from the truth.
    """
    lengths = column_norms(whole)
    versions = [d * lengths * np.where(np.sum(d * whole, axis=0) < 0, -1, 1) for d in directions]
    return np.sqrt(np.mean((np.array(versions) - whole) ** 2, axis=0))


def _summarised(
    whole: CPModel, halves: list[CPModel], refits: list[Any], halved: tuple[int, ...]
) -> Stability:
    pairs = [(_matcher(whole, half), half) for half in halves]
    directions = [list(map(match, _directions(half))) for match, half in pairs]
    compared = [[d for mode, d in enumerate(each) if mode not in halved] for each in directions]
    congruences = np.array(
        [
            np.abs(cross_gram(a, b).diagonal()).clip(0, 1)
            for a, b in zip(compared[::2], compared[1::2], strict=True)
        ]
    )
    supports = zip(*(map(match, _supports(half)) for match, half in pairs), strict=True)
    frequency = [np.mean(each, axis=0) * (1 + (m in halved)) for m, each in enumerate(supports)]
    errors = list(map(_errors, readable_factors(whole), zip(*directions, strict=True)))
    return Stability(
        whole,
        congruences.mean(axis=0),
        congruences,
        frequency if has_members(whole) else None,
        [whole, *refits],
        halved[0] if halved else "cells",
        [each * np.nan if mode in halved else each for mode, each in enumerate(errors)],
    )


def _halved(split: Any, model: CPModel) -> tuple[int, ...]:
    """Return the mode whose slices are dealt to the halves, or none if single cells are."""
    spec, axes = spec_of(model), axes_of(model)
    bound = {*chain(*spec.ties), *spec.fixed_modes, spec.family.slice_mode, spec.family.share_mode}
    if isinstance(split, str) and split in ("auto", "cells"):
        mode = int(np.argmax(axes.shape))
        is_tall = axes.shape[mode] ** 2 >= _TALL * math.prod(axes.shape)
        is_free = mode not in bound and mode not in dict(spec.fused)
        return (mode,) if split == "auto" and is_tall and is_free else ()
    if (mode := axes.mode(split, "split is 'auto', 'cells' or a mode")) in bound:
        raise ValueError(
            f"{axes.name(mode)} is tied or fixed, or its slices have families of their own, so its "
            "halves cannot be compared. Use split='cells', or another mode."
        )
    return (mode,)


@threaded()
def stability(
    tensor: TensorLike,
    estimator: Estimator,
    *,
    n_splits: int = 5,
    split: Mode = "auto",
    mask: TensorLike | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
) -> Stability:
    """Find which components other data would give too, by refitting on disjoint halves.

    Each half is fitted from a start of its own, and its components are matched to those
    of the fit to all cells. One that two halves find alike is not noise. One that is too weak
    for half of the data scores low even if it is real. On NumPy the fits run side by side.

    Parameters
    ----------
    tensor : array-like
    estimator : LogisticCP, or any other of this package but LogisticTucker
        It is copied, and stays as it is. An ``init`` with ``fixed_modes`` is kept for all fits.
    n_splits : int
        Each gives two halves, and costs about four fits.
    split : "auto", "cells" or a mode
        A mode's slices are halved, such as the patients, and the other modes are compared. "cells"
        halves single cells. "auto" takes the long mode of a tall table, which has at least twice
        as many slices as each has cells, and else the cells.
    mask, random_state
        As in :func:`cross_validate`.
    verbose : int
        1 shows a progress bar.

    Returns
    -------
    Stability

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 2, weights=[200, 150], random_state=0)
    >>> found = tlog.stability(data.tensor, tlog.LogisticCP(3, l2_reg=1), n_splits=2)
    >>> found.reproducibility > 0.8
    array([ True,  True, False])
    """
    mask, n_splits = checked_mask(estimator, mask), check_integer("n_splits", n_splits, 1)
    if isinstance(estimator, LogisticTucker):
        raise TypeError(
            "stability needs a CP estimator: a Tucker model has no rank-one components."
        )
    options = estimator.get_params()
    data = read_for_options(open_tensor(tensor), mask, options)
    seeds = np.random.default_rng(seed_from(random_state)).integers(2**31, size=(n_splits, 2))
    has_fixed_start = as_list(getattr(estimator, "fixed_modes", None))

    def fit(cells: Data, **changes: Any) -> Any:
        model = (
            copy.copy(estimator).set_params(mask=None, verbose=0, **changes).fit_transform(cells)
        )
        if bar is not None:
            bar.update()
        return model

    def fit_half(cells: Data, seed: int) -> tuple[Any, Any]:
        is_own = has_fixed_start or isinstance(estimator.init, str)
        start = {} if is_own else {"init": "svd"}  # a given start would make the halves agree
        half = fit(cells, random_state=seed, callback=None, **start)
        same = penalty_of(whole) if "l2_reg" in options else {}
        no_start = {name: value for name, value in NO_OWN_START.items() if name in options}
        again = {} if has_fixed_start else {"init": half, "rank": half.rank, **no_start}
        return half, fit(data, callback=None, **same, **again)

    def fit_split(pair: list[int]) -> list[tuple[Any, Any]]:
        return list(map(fit_half, next(splits(data, 2, options, pair[0], holes))[1:], pair))

    with progress_bar(verbose, "Refitting", " fits", 1 + 4 * n_splits) as bar:
        whole = fit(data)
        halved = _halved(split, whole)
        holes = read_holes(halved or None, 0, data.axes)
        each: Any = map_in_order if data.placement.ops is NUMPY else map
        with warnings.catch_warnings():  # the full fit has given any of these that matter
            for category in _OF_THE_FULL_FIT:
                warnings.simplefilter("ignore", category)
            halves, refits = zip(*chain(*each(fit_split, seeds.tolist())), strict=True)
    return _summarised(whole, list(halves), list(refits), halved)
