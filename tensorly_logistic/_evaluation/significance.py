"""Hold each component against those that shuffled data give."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from .._api.boolean import null_rates
from .._api.estimators import Estimator
from .._api.spec import mode_groups, ties_of
from .._cells.base import Observations
from .._cells.listing import Listing
from .._cells.shuffles import Permuter, Shuffler, Ties
from .._families.base import SIGNS
from .._families.binary import Bernoulli, NoisyOr
from .._io.container import Container, Data
from .._io.read import check_observed, open_tensor, read_cells
from .._io.sparse import read_listing
from .._model.base import LowRankModel, spec_of
from .._model.cp import CPModel
from .._model.kinds import BooleanCPTensor
from .._model.scoring import as_scored
from .._objective.problem import Problem
from .._point.descent import base_model, fit_additive
from .._util.backend import NUMPY, Placement
from .._util.checks import (
    RandomState,
    as_list,
    check_dense_result,
    check_integer,
    is_integer,
    optional_import,
    progress_bar,
    seed_from,
)
from .._util.frames import Frame
from .._util.listed_numbers import common_to
from .._util.threads import threaded
from .._util.types import Modes, TensorLike
from .validation import are_mirrors, checked_mask, read_any, read_for_options, symmetric_groups

_ROUNDING = 1e-6  # of a statistic, within which a shuffle does as well as the data
_EFFECT_RIDGE = 0.1  # weaker than a fit's, so that a component gains nothing by fitting totals


def _listing_of(data: Data) -> Listing:
    if data.listing is None:
        check_dense_result(data.shape)
        return data.cells.listed().listing
    if data.listing.zeros_along:
        raise ValueError(
            "With zeros_along, the ones decide which cells are missing, so no shuffle has the "
            "same holes. Read the tensor without it."
        )
    return data.listing


def _ties(data: Data, symmetric_modes: Any, shared_modes: Any) -> Ties:
    """Return the given ties, or else those that the data show."""
    symmetric_modes, shared_modes = ties_of(data, symmetric_modes, shared_modes)
    symmetric = [g for g in mode_groups(symmetric_modes, data.axes) if len(g) > 1]
    shared = [g for g in mode_groups(shared_modes, data.axes, "shared_modes") if len(g) > 1]
    if not all(are_mirrors(data, group[0], mode) for group in symmetric for mode in group[1:]):
        raise ValueError(
            "symmetric_modes ties modes across which some cells differ from their mirrors, so "
            "there is no one value to shuffle. If ties have a direction, use shared_modes."
        )
    if symmetric_modes is None:
        symmetric = [tuple(group) for group in symmetric_groups(data) if len(group) > 1]
    if shared_modes is None and data.listing is not None and data.listing.shared:
        shared = [data.listing.shared]
    return Ties(tuple(symmetric), tuple(shared))


def _shuffler(
    data: Data, ties: Ties, held: set[int], are_unlike: bool, log_rates: Sequence[np.ndarray] = ()
) -> Shuffler:
    """Return what shuffles the data, so that values stay in their slices of the held modes."""
    check_observed(data.cells)
    free = [m for m in range(len(data.shape)) if all(m not in g for g in ties.symmetric)]
    if len(held) > 1 or not held <= set(free):
        raise ValueError(
            "A shuffled value must keep its trials, exposure and family, so those can differ along "
            "only one mode, which is not a symmetric one. Test such a fit by cross_validate."
        )
    mode = min(held, default=max(free, default=None))
    if are_unlike and mode is not None:
        check_dense_result(data.shape)
        return Permuter(_listing_of(data), ties, mode, data.variables)
    return Shuffler(_listing_of(data), ties, mode, log_rates)


def _are_counts(data: Data) -> bool:
    values = (data.cells.coding.decode(batch.codes) for batch in data.cells.batches())
    return all(np.all((each >= 0) & (each % 1 == 0)) for each in values)


def _has_unlike_columns(container: Container, data: Data) -> bool:
    is_table = len(data.shape) == 2 and Frame.recognises(container.original)
    return bool(data.columns) or (is_table and not _are_counts(data))


@threaded()
def shuffle(
    tensor: TensorLike,
    *,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    random_state: RandomState = None,
) -> Any:
    """Return data of the same kind in which only the slices' totals are left.

    In a tensor of 0s and 1s, every slice of every mode keeps its number of ones. The labels, the
    missing cells and any ties of an entity to itself stay, and all else is random.

    Counts, ratings and other numbers are moved about whole. Every slice keeps its number of zeros,
    and of each other value, or if there are more than eight, of values in each eighth of them.
    A table with words, fractions or negative numbers is taken to have columns of different kinds.
    Each is then put in a random order of its own.

    Parameters
    ----------
    tensor : array-like
        Any input that a fit takes.
    symmetric_modes : list of modes, optional
        Cells that mirror each other across these move together, and count once in an entity's
        total. By default those are the modes in which the data are symmetric.
    shared_modes : list of modes, optional
        The two ends of directed ties. By default those that a graph or :func:`from_table` names.
    random_state : int, Generator or RandomState, optional
        By default the shuffle is the same each time.

    Examples
    --------
    >>> blocks = np.kron(np.eye(2), np.ones((10, 4)))
    >>> tlog.shuffle(blocks).sum(axis=0)
    array([10., 10., 10., 10., 10., 10., 10., 10.])
    """
    container, data = read_any(open_tensor(tensor))
    are_unlike = _has_unlike_columns(container, data)
    ties = _ties(data, symmetric_modes, shared_modes)
    shuffler = _shuffler(data, ties, {1} if are_unlike else set(), are_unlike)
    rng = np.random.default_rng(seed_from(random_state))
    state = shuffler.shuffled(shuffler.start, shuffler.n_rounds(rng), rng)
    return container.relisted(data, shuffler.listing_at(state))


def _gains(data: Data, model: LowRankModel) -> np.ndarray:
    """Return the deviance that each component explains beyond the slices' totals."""
    problem, point = as_scored(data, model)
    is_cp, family = isinstance(model, CPModel), problem.family
    if isinstance(model, BooleanCPTensor):  # whose background holds the totals
        without = (point.components(np.arange(point.rank) != r) for r in range(point.rank))
        return 2 * (np.array(list(map(problem.loss, without))) - problem.loss(point))
    only = [mode for mode in (family.unlike_mode, family.share_mode) if mode is not None]
    modes = tuple(only or range(len(data.shape)))
    problem = replace(problem, effect_modes=modes, effect_ridge=_EFFECT_RIDGE)
    null = base_model(problem)

    def gain(part: Any) -> float:
        alone = fit_additive(problem, replace(part, offset=null.offset, effects=null.effects))
        return 2 * (problem.loss(null) - problem.loss(alone))

    if not is_cp:
        return np.array([gain(point)])
    weights = point.weights()
    return np.array([gain(point.components([r])) if w else 0.0 for r, w in enumerate(weights)])


@dataclass(frozen=True)
class _Refit:
    """This fits one shuffle, in any process.

    All shuffles start from one, ``hub``, which is as many rounds from the data as they are from
    it. So without a pattern the data are just another of them.
    """

    estimator: Estimator
    template: Data  # without its cells
    is_listed: bool
    shuffler: Shuffler
    hub: np.ndarray
    n_rounds: int

    def _data(self, rng: np.random.Generator) -> Data:
        listing = self.shuffler.listing_at(self.shuffler.shuffled(self.hub, self.n_rounds, rng))
        if self.is_listed:
            found = read_listing(listing, None, Placement(NUMPY))
        else:
            values = listing.values_at(np.indices(listing.shape, sparse=True))
            found = read_cells(open_tensor(values), None, listing.coding)
        return replace(
            self.template, cells=found.cells, listing=found.listing, placement=found.placement
        )

    @threaded()
    def strongest(self, seed: int) -> float:
        with tl.backend_context("numpy", local_threadsafe=True), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would concern the shuffle, and not the data
            data = self._data(np.random.default_rng(seed))
            model = replace(self.estimator).fit_transform(data)
            return float(_gains(data, model).max())


@threaded()
def _log_rates(cells: Observations) -> list[np.ndarray]:
    """Return each slice's log rate, if multiplied rates explain the ones better than odds do."""
    if cells.coding != SIGNS:
        return []
    modes = tuple(range(len(cells.shape)))
    by_rates = Problem(cells, NoisyOr(), tuple(zip(modes)))
    by_odds = replace(by_rates, family=Bernoulli(), effect_modes=modes, effect_ridge=_EFFECT_RIDGE)
    rates = null_rates(by_rates)
    if by_rates.loss(rates) >= by_odds.loss(base_model(by_odds)):
        return []
    return [np.log(column[:, 0] + 1e-300) for column in rates.factors]


def _refit(data: Data, model: LowRankModel, estimator: Estimator, rng: Any) -> _Refit:
    spec, modes = spec_of(model), range(len(data.shape))
    ties = _ties(data, spec.symmetric_modes or None, spec.shared_modes or None)
    held = {m for m in modes if spec.sizes is not None and common_to(spec.sizes, (m,)) is None}
    held |= {m for m in [spec.family.slice_mode] if m is not None}
    shuffler = _shuffler(
        data, ties, held, spec.family.unlike_mode is not None, _log_rates(data.cells)
    )
    blank: Any = {"cells": None, "listing": None, "placement": None}
    template, is_listed = replace(data, **blank), data.listing is not None
    n_rounds = shuffler.n_rounds(rng)
    hub = shuffler.shuffled(shuffler.start, n_rounds, rng)
    return _Refit(estimator, template, is_listed, shuffler, hub, n_rounds)


def _check_start(estimator: Estimator) -> None:
    if not isinstance(estimator.init, str) and not as_list(getattr(estimator, "fixed_modes", None)):
        raise ValueError("A given init would suit the data better than its shuffles. Leave it out.")


def significance(
    tensor: TensorLike,
    estimator: Estimator,
    n_shuffles: int = 99,
    *,
    mask: TensorLike | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    verbose: int = 0,
) -> Any:
    """Test whether each component is more than the slices' totals and chance would give.

    The estimator is fitted to the tensor, and to tensors made as by :func:`shuffle`. A component's
    statistic is the deviance that it explains beyond main effects in all modes, or in a Boolean
    model beyond the background and the other parts. It is held against the strongest component
    of each shuffle, so the p-values need no correction for the number of components.

    If slices multiply the rate of ones rather than its odds, the shuffles follow that too.
    Covariates, weights and side information stay with their cells. Trials, exposure and families
    may differ along one mode, and values then stay in their slices of that mode.

    Parameters
    ----------
    tensor : array-like
    estimator : BooleanCP, or any other of this package
        It is copied, and stays as it is. A Tucker model is tested as a whole, in one row.
    n_shuffles : int
        Each costs a fit. The least p-value is ``1 / (n_shuffles + 1)``.
    mask : array-like, optional
        1 where observed. The default is the estimator's mask.
    n_jobs : int, optional
        The number of processes, with -1 for one on each core. It does not change the result.
    random_state : int, Generator or RandomState, optional
        Chooses the shuffles, which by default are the same each time.
    verbose : int
        1 shows a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each component of ``estimator.fit_transform(tensor)``, with the columns
        ``component``, ``statistic`` and ``p_value``. One that explains nothing has the p-value 1.

    Examples
    --------
    >>> data = tlog.datasets.simulate((20, 15, 10), 1, weights=100, random_state=0)
    >>> tlog.significance(data.tensor, tlog.LogisticCP(1, l2_reg=1), 19).p_value.tolist()
    [0.05]
    """
    from joblib import Parallel, delayed

    pandas, mask = optional_import("pandas", "labels"), checked_mask(estimator, mask)
    n_shuffles = check_integer("n_shuffles", n_shuffles, 1)
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    _check_start(estimator)
    quiet = replace(estimator, mask=None, verbose=0)
    rng = np.random.default_rng(seed_from(random_state))
    with threaded():
        data = read_for_options(open_tensor(tensor), mask, quiet.get_params())
        model = quiet.fit_transform(data)
        gains = _gains(data, model).clip(0)
    refit = _refit(data, model, replace(quiet, callback=None), rng)
    seeds = rng.integers(2**63, size=n_shuffles).tolist() if gains.any() else []
    n_beaten = np.zeros(len(gains))
    with progress_bar(verbose, "Shuffling", " fits", len(seeds)) as bar:
        for gain in Parallel(n_jobs, return_as="generator")(map(delayed(refit.strongest), seeds)):
            n_beaten += gain >= gains * (1 - _ROUNDING)
            if bar is not None:
                bar.update()
    p_values = np.where(gains > 0, (1 + n_beaten) / (1 + n_shuffles), 1.0)
    columns = {"component": np.arange(len(gains)), "statistic": gains, "p_value": p_values}
    return pandas.DataFrame(columns)
