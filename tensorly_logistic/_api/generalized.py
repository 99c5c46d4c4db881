"""Fit a CP decomposition to counts, ratings or real numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.cell_numbers import read_sizes
from .._data.containers.container import Container, Data
from .._families.custom import Family
from .._families.registry import read_family
from .._forms.parameters import Parameters
from .._models.base import extras_of
from .._models.fit_record import FitRecord
from .._models.generalized import GeneralizedCPTensor
from .._objective.problem import Problem
from .._tuning.family_parameters import Solution, sampled_predictions, solve_and_learn
from .._tuning.fitting import fit_model
from .._tuning.plan import SearchPlan
from .._tuning.subspaces import SvdMethod
from .._util.checks import RandomState
from .._util.notices import warn
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from ..exceptions import DispersionWarning
from .arguments.options import Callback, Options
from .call import FitCall, fitting
from .sparse import chosen_fit, limited_fit, refuse_fdr

_CLEAR_OVERDISPERSION = 2.0  # times Poisson's variance


class _FamilyCall(FitCall):
    def __init__(self, family: Any, along: Any, sizes: tuple[Any, Any], *arguments: Any) -> None:
        self._given, self._along, self._sizes = family, along, sizes
        super().__init__(*arguments)

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        family, axes = read_family(self._given), container.axes
        if (family.share_mode is None) != (self._along is None):
            raise ValueError(
                "family='multinomial' needs along=, the mode over which the shares add up to 1, "
                "and no other family takes it."
            )
        if self._along is not None:
            family = read_family(self._given, along=axes.mode(self._along, "along"))
        family = family.with_levels(container.levels, container.scale)
        sizes = read_sizes(family, axes, *self._sizes)
        if family.sized_by == "trials" and sizes is None:
            raise ValueError("family='binomial' needs trials=, one number or one for each cell.")
        return FitRecord(family, sizes)

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        record = super()._record_for(problem, unit=self._family.unit, **settings)
        return replace(record, fit_offset=False) if self._family.has_own_offset else record

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        if self._family.share_mode is not None:
            options = _for_shares(options, self.data, self._family.share_mode)
        given = options.init
        options, problem, plan = super()._read(options)
        if (start := plan.given) and not isinstance(given, str):
            scaled = start.times(1 / self._family.unit)
            has_offset = hasattr(given, "offset") and problem.fit_offset
            plan = replace(
                plan, init=scaled if has_offset else replace(scaled, offset=start.offset)
            )
        return options, problem, plan

    def _present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        point = point.times(problem.family.unit)
        family, offset = problem.family.for_users(point.offset)
        plain = super()._present(problem, point, info)
        own: dict[str, Any] = {"link": family.link, "parameters": family.parameters()}
        return GeneralizedCPTensor(plain, offset, family=self._given, **extras_of(plain) | own)


def _for_shares(options: Options, data: Data, along: int) -> Options:
    """Return the options without an offset or other modes' effects, which move no share."""
    is_flag = isinstance(options.main_effects, (bool, np.bool_))
    if not is_flag and set(data.axes.modes(options.main_effects, "main_effects")) - {along}:
        raise ValueError("In a multinomial fit, only the mode along= can have main_effects.")
    effects = [along] * bool(options.main_effects) if is_flag else options.main_effects
    return replace(options, fit_offset=False, main_effects=effects)


def _overdispersion(problem: Problem, point: Parameters) -> float:
    """Return sum((y - mean)**2) / sum(mean), and warn if that is clearly above 1."""
    cells, predictor = sampled_predictions(problem, point)
    mean = problem.family.mean(predictor, 1)
    ratio = float(cells.weighted((cells.values - mean) ** 2).sum() / cells.weighted(mean).sum())
    if ratio > _CLEAR_OVERDISPERSION:
        warn(
            f"The counts are overdispersed: they vary {ratio:.3g} times as much around the fit as "
            "Poisson counts would. Use family='negative_binomial', or a higher rank.",
            DispersionWarning,
        )
    return ratio


@Returning(GeneralizedCPTensor)
def generalized_parafac(
    tensor: TensorLike,
    rank: int | float | str,
    family: str | Family,
    n_iter_max: int = 1000,
    init: str | ModelLike = "svd",
    *,
    trials: TensorLike | None = None,
    exposure: TensorLike | None = None,
    along: Mode | None = None,
    ratio: str | Limits = None,
    bound: Limits = None,
    fdr: float | None = None,
    penalty: str = "l0",
    solver: str = "auto",
    mask: TensorLike | None = None,
    cell_weights: TensorLike | None = None,
    l2_reg: float | str = "auto",
    fit_offset: bool = True,
    symmetric_modes: Modes = None,
    shared_modes: Modes = None,
    main_effects: bool | Modes = False,
    non_negative: bool | Modes = False,
    fused: Mapping[Any, float] | None = None,
    fixed_modes: Modes = None,
    n_init: int | None = None,
    svd: SvdMethod = "truncated_svd",
    tol: float | None = 1e-5,
    normalize_factors: bool = True,
    random_state: RandomState = None,
    verbose: int = 0,
    return_errors: bool = False,
    callback: Callback | None = None,
) -> GeneralizedCPTensor | tuple[GeneralizedCPTensor, list[float]]:
    """Fit a CP decomposition to counts, ratings or real numbers, through a family's link.

    The objective, and every parameter not listed here, are those of :func:`logistic_parafac`.
    A family's dispersion or cut points are learned with the factors.

    Parameters
    ----------
    family : str or families.Family
        "poisson", "negative_binomial", "binomial", "ordinal", "multinomial", "gaussian" or
        "gamma". See :doc:`/counts`.
    trials : int or array-like
        For "binomial". Like ``cell_weights``, it broadcasts to the tensor's shape.
    exposure : float or array-like, optional
        For "poisson" and "negative_binomial": multiplies each cell's mean.
    along : mode
        For "multinomial": the mode over which the shares add up to 1.
    ratio, bound, fdr, penalty : optional
        As in :func:`sparse_logistic_parafac`, but factors are dense unless ``ratio`` or ``bound``
        is given. ``ratio="auto"`` chooses by evidence, as that function does by default.
    solver : {"auto", "lbfgs"}
        These are the same.

    Returns
    -------
    model : GeneralizedCPTensor
    errors : list of float
        Only with ``return_errors=True``.

    Warns
    -----
    ConvergenceWarning, ZeroComponentWarning, DispersionWarning

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(np.exp(1 + np.outer(rng.normal(size=40), np.linspace(-1, 1, 30))))
    >>> tlog.generalized_parafac(counts, 1, "poisson").mean().shape
    (40, 30)
    """
    options = Options.among(locals())
    if penalty != "l0" and ratio is None and bound is None:
        raise ValueError("penalty needs ratio or bound. Use ratio='auto' to have them chosen.")
    kind = partial(_FamilyCall, family, along, (trials, exposure))
    with fitting(tensor, mask, options, ["lbfgs"], kind) as call:

        def solve(problem: Problem, plan: SearchPlan) -> Solution:
            call.problem = problem
            if ratio is None and bound is None:
                return *fit_model(problem, plan), {}
            return limited_fit(call, plan, penalty, ratio, bound)

        call.constrain(non_negative, fused)
        if isinstance(ratio, str) and ratio == "auto" and bound is None:
            solved, search, settings = chosen_fit(call, penalty, fdr)
        else:
            refuse_fdr(fdr, "Give ratio='auto' and leave out bound")
            solved, search, settings = solve_and_learn(call.problem, call.plan, solve)
        if isinstance(family, str) and family == "poisson":
            settings["overdispersion"] = _overdispersion(solved, search.fit.point)
        return call.finish(solved, search, **settings)
