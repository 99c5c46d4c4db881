"""Fit a logistic Tucker decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._forms.point import Parameters
from .._forms.tucker import TuckerParameters, multiplied
from .._models.fit_record import FitRecord
from .._models.tucker import LogisticTuckerTensor
from .._objective.problem import NEGLIGIBLE, Problem, sparsities
from .._point.starts import SearchPlan, SvdMethod, TuckerPlan
from .._util.checks import RandomState
from .._util.labels import Axes
from .._util.notices import warn
from .._util.types import Mode, ModelLike, Modes, Returning, TensorLike
from ..exceptions import ZeroComponentWarning
from .arguments.options import Callback, Options, read_options
from .arguments.tucker_structure import (
    blank_point,
    read_ranks,
    read_tucker_start,
    row_bounds,
    with_roles,
)
from .call import NO_STRUCTURE, FitCall, fitting
from .dense import dense_fit
from .stages import finished

RowBounds = int | Sequence[int | None] | Mapping[Any, int | None] | None


class _TuckerCall(FitCall):
    def __init__(self, modes: Modes, bound: RowBounds, *arguments: Any) -> None:
        self._modes, self._bound = modes, bound
        super().__init__(*arguments)

    def _with_rank(self, options: Options, axes: Axes) -> Options:
        self._ranks = read_ranks(options.rank, self._modes, axes)
        return replace(options, rank=max(self._ranks.values()))

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        is_given, axes = not isinstance(options.init, str), self.data.axes
        if is_given and ((options.n_init or 1) > 1 or options.svd != "truncated_svd"):
            raise ValueError("A given init is the only start. Leave n_init and svd unset.")
        plain = replace(options, shared_modes=None, init="svd" if is_given else options.init)
        _, problem, plan = read_options(plain, self.data, self._family)
        problem = with_roles(problem, options.shared_modes, axes)
        blank = blank_point(problem, self._ranks)
        init = read_tucker_start(options.init, blank, problem, axes) if is_given else plan.init
        problem = replace(problem, constraints=row_bounds(self._bound, blank, axes))
        return options, problem, TuckerPlan(**vars(replace(plan, init=init)), blank=blank)

    def _canonical(self, point: Parameters, l2_reg: float) -> TuckerParameters:
        """Return the canonical form, with exact zeros in the directions that the ridge removes."""
        found = cast(TuckerParameters, point).canonical()
        bound = self.problem.curvature_bound
        for group in found.groups if l2_reg else ():
            is_alive = bound * found.slice_norms(group[0]) ** 2 >= NEGLIGIBLE
            found = found.with_core(multiplied(found.core, np.diag(1.0 * is_alive), group))
        return found

    def present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        found, put = self._canonical(point, problem.l2_reg), self.data.placement.put
        return LogisticTuckerTensor(
            (put(found.core), list(map(put, found.factors))),
            found.offset,
            link=self.options.link,
            main_effects={mode: put(effect) for mode, effect in found.effects.items()},
            dims=self.data.axes.dims,
            labels=self.data.axes.labels,
            info=info,
        )

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        rows = {m: int(s.bounds[0]) for g, s in sparsities(problem).items() for m in g}
        bounds = tuple(map(rows.get, range(len(self.data.shape))))
        own = {"factor_modes": tuple(sorted(self._ranks)), "bounds": bounds}
        return super()._record_for(problem, **settings | own)

    def warn_of_vanished(self, point: Parameters, l2_reg: float) -> None:
        found = self._canonical(point, l2_reg)
        alive = tuple(int(np.count_nonzero(found.slice_norms(mode))) for mode in self._ranks)
        if alive != tuple(self._ranks.values()):
            warn(
                f"Some directions shrank to zero at l2_reg={l2_reg:.3g}. "
                f"{f'Use rank={alive}' if any(alive) else NO_STRUCTURE}, or a smaller l2_reg.",
                ZeroComponentWarning,
            )


@Returning(LogisticTuckerTensor)
def logistic_tucker(
    tensor: TensorLike,
    rank: int | float | str | Sequence[int],
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    modes: Modes = None,
    shared_modes: Modes = None,
    symmetric_modes: Modes = None,
    bound: RowBounds = None,
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    covariates: Mapping[Any, TensorLike] | None = None,
    varying: Mapping[Any, Mode] | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    main_effects: bool | Modes = False,
    link: str = "logit",
    solver: str = "auto",
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> LogisticTuckerTensor | tuple[LogisticTuckerTensor, list[float]]:
    """Fit a Tucker decomposition to a binary tensor's log-odds.

    It minimises the negative log likelihood plus ``l2_reg / 2`` times the squared norms of the
    core and the factors, and then makes the factors orthonormal. Every parameter not listed
    here is that of :func:`logistic_parafac`.

    Parameters
    ----------
    rank : int, list of int, float or "same"
        One for each of ``modes``, or one for all, which a shorter mode caps at its size. A
        fraction or "same" is as in ``tucker``.
    init : {"svd", "random"}, TuckerTensor or (core, factors)
    modes : list of modes, optional
        The modes that get a factor, as in ``partial_tucker``. The others get an identity.
    shared_modes : pair of modes, optional
        They have one factor, and the core is free. With ``modes=(0, 1)`` and
        ``shared_modes=(0, 1)`` the model is RESCAL (Nickel, Tresp and Kriegel, 2011).
    symmetric_modes : tuple of modes, or list of such tuples, optional
        They have one factor, and the core is symmetric in them.
    bound : int, list or dict, optional
        The most rows of a factor that are not zero: for all factors, by mode, or as
        ``{mode: rows}``. Unlike zeros in single entries, these survive a rotation.
    solver : {"auto", "lbfgs"}
        These are the same.

    Returns
    -------
    model : LogisticTuckerTensor
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    ConvergenceWarning, ZeroComponentWarning

    Examples
    --------
    >>> core, factors = tlog.logistic_tucker(tlog.datasets.load_serology().tensor, (3, 2, 2))
    >>> core.shape, factors[0].shape
    ((3, 2, 2), (438, 3))
    """
    options = Options.among(locals())
    with fitting(tensor, mask, options, ["lbfgs"], partial(_TuckerCall, modes, bound)) as call:
        return finished(call, dense_fit(call))
