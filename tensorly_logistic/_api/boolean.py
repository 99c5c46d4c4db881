"""Fit a Boolean CP decomposition."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from .._bayes.bound import n_copies
from .._boolean.ascent import GammaCavi, PartsPosterior, Reached
from .._boolean.background import SearchedSlices
from .._boolean.events import Events, outline_of
from .._boolean.members import chosen_members
from .._boolean.moves import levels
from .._boolean.search import SEARCH_EFFORT, SEARCH_GAIN, PartsPlan, live_parts, searched, settled
from .._families.binary import NoisyOr
from .._forms.point import Parameters, Rates, as_in_mode, column_norms, unit_columns
from .._model.cp import plain_cp
from .._model.kinds import BooleanCPTensor
from .._model.membership import PATTERN
from .._model.record import FitRecord, RowPrior
from .._model.summary import IN_NO_PART, warn_of_empty
from .._objective.problem import Problem
from .._point.starts import Stream
from .._rows.thin import with_peers
from .._util.checks import RandomState, as_list, check_flag, check_number
from .._util.threads import threaded
from .._util.types import ModelLike, Modes, Returning, TensorLike
from .finish import chosen_rank, convergence
from .present import fitted_model
from .run import Run, carried_out, posed
from .spec import Callback, Control, check_spec, open_for_fit, read_under


@Returning(BooleanCPTensor)
@threaded()
def boolean_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    background: bool = True,
    fdr: float | None = None,
    mask: TensorLike | None = None,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    fixed_modes: Modes = None,
    n_init: int | None = None,
    tol: float | None = 1e-5,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> BooleanCPTensor | tuple[BooleanCPTensor, list[float]]:
    """Find overlapping groups, any of which can switch a cell on.

    The model is ``P(cell = 1) = 1 - exp(-(CP part + background))``, with no negative term. Each
    component is a *part*: a set of members in each mode, whose cells are ones more often than
    others. The evidence chooses the parts and their members, as :doc:`/boolean` describes. The
    time follows the number of ones and of missing cells, and not the size of the tensor.

    Parameters that are not listed here are those of :func:`logistic_parafac`.

    Parameters
    ----------
    rank : int
        The most parts. Spare ones come back with a weight of 0, and meaningless columns.
    n_iter_max, tol
        These limit the last ascent, which ``callback`` and ``return_errors`` report. It follows
        the search, and its objective is minus a bound on the log evidence.
    init : {"svd", "random"} or a non-negative CP model
        "svd" divides the ones along their leading singular vectors, and depends on no seed.
    background : bool
        Whether a dense term of rank one says how busy each slice is. Without it, a one outside
        all parts has a probability of 0.
    fdr : float, optional
        As in :func:`sparse_logistic_parafac`.
    fixed_modes : list of modes, optional
        These keep the factors of ``init``, which must be a model. Parts then keep their places.
    n_init : int, optional
        The number of searches, of which all but the first start at random.

    Returns
    -------
    model : BooleanCPTensor
        Its factors have unit columns, with exact zeros for non-members. It has
        ``inclusion_probabilities``, and ``info.evidence_bound``.
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    RankLimitWarning
        If the evidence had a use for all ``rank`` parts.
    ZeroComponentWarning
        If it had a use for none.

    Examples
    --------
    >>> rates = np.full((60, 50), 0.02)
    >>> rates[:15, :12] = rates[10:30, 30:] = 0.9
    >>> model = tlog.boolean_parafac(np.random.default_rng(0).random((60, 50)) < rates, 4)
    >>> np.sum(model.inclusion_probabilities[0] > 0.5, axis=0)
    array([20, 15,  0,  0])
    """
    has_background = check_flag("background", background)
    fdr = None if fdr is None else check_number("fdr", fdr, 0, 1)
    container, rank = open_for_fit(tensor, rank)
    if container.covariates:
        raise ValueError(
            "boolean_parafac takes no covariates, and this table has some. Leave them out of "
            "from_table, or use sparse_logistic_parafac."
        )
    if as_list(fixed_modes) and isinstance(init, str):
        raise ValueError("fixed_modes needs the factors to keep. Give a model as init.")
    control = Control(
        rank, n_iter_max, init, n_init, tol, random_state, verbose, return_errors, callback
    )
    data, spec = read_under(NoisyOr(), container, mask)
    spec = check_spec(
        spec,
        data,
        symmetric_modes=symmetric_modes,
        shared_modes=shared_modes,
        fixed_modes=fixed_modes,
        fit_offset=has_background,
    )
    run = posed(data, replace(spec, solver="variational"), control)
    return carried_out(partial(_boolean_model, fdr), run)


def _plan(run: Run, blanks: SearchedSlices) -> PartsPlan:
    plan, init, fixed = run.plan, run.control.init, run.spec.fixed_modes
    if len(fixed) == len(run.data.shape):
        raise ValueError("Every mode is fixed, so there is nothing to fit. Leave one free.")
    if plan.given:
        if min(map(np.min, plan.given.factors)) < 0:
            raise ValueError("init has negative loadings, which a Boolean model cannot have.")
        init = list(map(getitem, plan.given.factors, blanks.whole.by_mode(blanks.is_kept)))
    has_background = run.spec.fit_offset
    follows_totals = has_background and not blanks.is_one_block
    n_init = plan.n_init or 1
    return PartsPlan(
        plan.rank, init, n_init, has_background, follows_totals, fixed, plan.rng(Stream.STARTS)
    )


def _boolean_model(fdr: float | None, run: Run) -> BooleanCPTensor:
    problem, stopping, history = run.problem, run.plan.stopping, list[float]()
    whole = Events(outline_of(problem.cells), problem.groups, n_copies(problem))
    blanks = SearchedSlices(whole, may_set_aside=not run.spec.fixed_modes)

    def tick(reached: Reached) -> bool:
        run.advance("Searching", -reached.bound)
        return False

    def watch(reached: Reached) -> bool:
        history.append(-reached.bound)
        return run.report(
            lambda: _rough_model(run, whole, blanks.put_back(reached.state)), history[-1]
        )

    rough = stopping.rough(SEARCH_EFFORT)
    ascent = GammaCavi(blanks.searched, rough.n_iter_max, rough.tol, tick, least_gain=SEARCH_GAIN)
    events, found = searched(ascent, _plan(run, blanks))
    final = GammaCavi(events, stopping.n_iter_max, stopping.tol, watch).run(found)
    info = convergence(run, problem, final.status, history, -final.bound)
    info |= {"is_estimate": False, "evidence_bound": final.bound, "fdr": fdr}
    model = _model(run, whole, blanks.put_back(settled(events, final.state, fdr)), info)
    n_kept, n_used = model.roles.count(PATTERN), len(live_parts(events, final.state))
    model.info.update(
        chosen_rank(run, n_kept, n_used, "part, so the model has only its background")
    )
    is_seen = whole.by_mode(whole.is_seen[:, 0])
    is_empty = {g[0]: ~np.any([is_seen[m] for m in g], axis=0) for g in problem.groups}
    warn_of_empty(run.data.axes, is_empty, IN_NO_PART)
    return with_peers(model, run.data, problem.cells.slice_counts(problem.family))


def _rough_model(run: Run, events: Events, state: PartsPosterior) -> BooleanCPTensor:
    members = chosen_members(events, state, None)
    return _model(run, events, state._replace(mean=state.mean * members), {})


def _in_order(run: Run, events: Events, state: PartsPosterior) -> PartsPosterior:
    """Return ``rank`` parts, by weight unless fixed, and then the background."""
    state = state.joined(
        PartsPosterior.at(events, np.zeros((events.height, run.plan.rank - state.rank)))
    )
    parts = Parameters(0.0, events.by_mode(state.mean[:, 1:]), shared=events.shared)
    order = np.arange(state.rank) if run.spec.fixed_modes else parts.heaviest_first()
    return state.columns([*(1 + order), 0])


def _row_priors(events: Events, state: PartsPosterior, norms: np.ndarray) -> list[RowPrior]:
    """Return the priors for unit columns, and for a background with its weight spread evenly."""
    scales, priors = np.where(norms > 0, norms, 1), state.priors.copy()
    share = (norms[:, -1].prod() or 1) ** (1 / events.order)
    priors[..., -1][:, 1:3] *= [[share / scales[side[0], -1]] for side in events.sides]
    return [
        RowPrior(np.zeros(state.rank), np.diag(1 / scale), slabs=priors[events.side_of[mode]])
        for mode, scale in enumerate(scales[:, :-1])
    ]


def _model(
    run: Run, events: Events, state: PartsPosterior, info: dict[str, Any]
) -> BooleanCPTensor:
    state = _in_order(run, events, state)
    columns = events.by_mode(state.mean)
    norms = np.array(list(map(column_norms, columns)))
    weights, factors = norms.prod(axis=0), [unit_columns(each[:, :-1]) for each in columns]
    if shared := events.shared:  # equal to the last bit
        factors[shared[1]] = as_in_mode(shared, shared[1], factors[shared[0]])
    chances = events.by_mode((state.chances * (weights > 0))[:, :-1])
    record = FitRecord(factors, chances, row_priors=_row_priors(events, state, norms))
    parts = Rates(0.0, factors), weights[:-1]
    model = fitted_model(run.data, run.spec, run.problem, parts, record, info)
    if run.spec.fit_offset:
        put = run.data.placement.put
        levels = [put(unit_columns(each[:, -1:])) for each in columns]
        model.background = plain_cp(put(weights[-1:]), levels)
    return model


def null_rates(problem: Problem) -> Rates:
    """Return the likeliest model without parts: a background, or else a constant."""
    cells = problem.cells
    if problem.fit_offset:
        events = Events(outline_of(cells), problem.groups)
        columns = events.by_mode(levels(events, n_sweeps=50))
    else:
        level = problem.family.first_constant(cells) ** (1 / len(cells.shape))
        columns = [np.full((size, 1), level) for size in cells.shape]
    return Rates(0.0, columns)
