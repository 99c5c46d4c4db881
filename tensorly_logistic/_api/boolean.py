"""Fit a Boolean CP decomposition."""

from __future__ import annotations

from dataclasses import replace
from operator import getitem
from typing import Any

import numpy as np

from .._bayes.bound import n_copies
from .._boolean.ascent import Ascent, Reached, State
from .._boolean.background import BlankSlices
from .._boolean.events import Events, outline_of
from .._boolean.members import chosen_members
from .._boolean.moves import levels
from .._boolean.search import SEARCH_EFFORT, Plan, live_parts, searched, settled
from .._families.binary import NoisyOr
from .._forms.point import Parameters, Rates, as_in_mode, column_norms, unit_columns
from .._io.container import Container
from .._model.membership import PATTERN
from .._models.base import recorded
from .._models.boolean import BooleanCPTensor
from .._models.fit_record import FitRecord
from .._models.inclusion import Inclusion
from .._models.row_prior import RowPrior, RowPriors
from .._objective.problem import Problem, fixed_groups
from .._util.backend import all_to_host
from .._util.checks import RandomState, as_list, check_flag, check_number
from .._util.types import ModelLike, Modes, Returning, TensorLike
from .arguments.options import Callback, Options
from .call import FitCall, fitting
from .empty_slices import IN_NO_PART, warn_of_empty


@Returning(BooleanCPTensor)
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
        The most parts. Spare ones come back with a weight of 0.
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
    >>> np.count_nonzero(model.factors[0], axis=0)
    array([20, 15,  0,  0])
    """
    fit_offset, main_effects, svd = check_flag("background", background), False, "truncated_svd"
    fdr = None if fdr is None else check_number("fdr", fdr, 0, 1)
    with fitting(tensor, mask, Options.among(locals()), ("lbfgs",), BooleanCall) as call:
        return call.hand_back(call.fitted(fdr))


class BooleanCall(FitCall):
    """This call reads its options as the other fits do, and then runs the Boolean stages."""

    _NOTHING_FOUND = "part, so the model has only its background"

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        if container.covariates:
            raise ValueError(
                "boolean_parafac takes no covariates, and this table has some. Leave them out of "
                "from_table, or use sparse_logistic_parafac."
            )
        if as_list(options.fixed_modes) and isinstance(options.init, str):
            raise ValueError("fixed_modes needs the factors to keep. Give a model as init.")
        return FitRecord(NoisyOr())

    def _plan(self, blanks: BlankSlices) -> Plan:
        plan, init = self.plan, self.options.init
        fixed = [mode for group in fixed_groups(self.problem) for mode in group]
        if len(fixed) == len(self.data.shape):
            raise ValueError("Every mode is fixed, so there is nothing to fit. Leave one free.")
        if plan.given and min(map(np.min, init := list(plan.given.factors))) < 0:
            raise ValueError("init has negative loadings, which a Boolean model cannot have.")
        if plan.given:
            init = list(map(getitem, init, blanks.whole.by_mode(blanks.is_kept)))
        has_background = self.problem.fit_offset
        follows_totals = has_background and not blanks.is_one_block
        return Plan(
            plan.rank, init, plan.n_init or 1, has_background, follows_totals, fixed, plan.rng(0)
        )

    def fitted(self, fdr: float | None) -> BooleanCPTensor:
        """Return the model that the search finds, with its record."""
        problem, stopping, history = self.problem, self.plan.stopping, list[float]()
        whole = Events(outline_of(problem.cells), problem.groups, n_copies(problem))
        blanks = BlankSlices(whole, may_set_aside=not fixed_groups(problem))

        def tick(reached: Reached) -> bool:
            self._advance("Searching", -reached.bound)
            return False

        def watch(reached: Reached) -> bool:
            history.append(-reached.bound)
            return self._report(
                lambda: self._rough_model(whole, blanks.put_back(reached.state)), history[-1]
            )

        rough = stopping.rough(SEARCH_EFFORT)
        events, found = searched(
            Ascent(blanks.searched, rough.n_iter_max, rough.tol, tick), self._plan(blanks)
        )
        final = Ascent(events, stopping.n_iter_max, stopping.tol, watch).run(found)
        info = self.info(problem, final.status, history, -final.bound)
        info |= {"is_estimate": False, "evidence_bound": final.bound, "fdr": fdr}
        model = self._model(whole, blanks.put_back(settled(events, final.state, fdr)), info)
        n_kept, n_used = model.roles.count(PATTERN), len(live_parts(events, final.state))
        model.info.update(self.chosen_rank(n_kept, n_used))
        self._warn_of_empty(whole)
        return model

    def _warn_of_empty(self, events: Events) -> None:
        is_seen = events.by_mode(events.is_seen[:, 0])
        is_empty = {g[0]: ~np.any([is_seen[m] for m in g], axis=0) for g in self.problem.groups}
        warn_of_empty(self.data.axes, is_empty, IN_NO_PART)

    def _rough_model(self, events: Events, state: State) -> BooleanCPTensor:
        members = chosen_members(events, state, None)
        return self._model(events, state._replace(mean=state.mean * members), {})

    def _in_order(self, events: Events, state: State) -> State:
        """Return ``rank`` parts, by weight unless fixed, and then the background."""
        state = state.joined(
            State.at(events, np.zeros((events.height, self.plan.rank - state.rank)))
        )
        parts = Parameters(0.0, events.by_mode(state.mean[:, 1:]), shared=events.shared)
        order = np.arange(state.rank) if fixed_groups(self.problem) else parts.heaviest_first()
        return state.columns([*(1 + order), 0])

    def _model(self, events: Events, state: State, info: dict[str, Any]) -> BooleanCPTensor:
        state, put = self._in_order(events, state), self.data.placement.put
        norms = np.array(list(map(column_norms, columns := events.by_mode(state.mean))))
        weights, units = norms.prod(axis=0), list(map(unit_columns, columns))
        if shared := events.shared:  # equal to the last bit
            units[shared[1]][:, :-1] = as_in_mode(shared, shared[1], units[shared[0]][:, :-1])
        parts, background = (
            (put(weights[chosen]), [put(unit[:, chosen]) for unit in units])
            for chosen in (slice(-1), slice(-1, None))
        )
        axes, has_background = self.data.axes, self.problem.fit_offset
        model = BooleanCPTensor(
            parts,
            background if has_background else None,
            dims=axes.dims,
            labels=axes.labels,
            info=info,
        )
        scales = np.where(norms > 0, norms, 1)
        state.priors[..., -1][:, 1:3] *= [
            [(weights[-1] or 1) ** (1 / events.order) / scales[side[0], -1]]
            for side in events.sides
        ]
        priors = [
            RowPrior(
                np.zeros(model.rank), np.diag(1 / scale), slabs=state.priors[events.side_of[m]]
            )
            for m, scale in enumerate(scales[:, :-1])
        ]
        factors, chances = all_to_host(model.factors), (state.chances * (weights > 0))[:, :-1]
        record = self._record_for(
            self.problem,
            inclusion=Inclusion(factors, events.by_mode(chances)),
            row_priors=RowPriors(priors, factors),
        )
        return recorded(model, replace(record, solver="variational"))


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
