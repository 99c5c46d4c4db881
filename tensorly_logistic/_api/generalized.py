"""CP decomposition of counts, ratings and real numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._data.cell_numbers import read_sizes
from .._data.containers.container import Container, Data
from .._families.base import Distribution, Tabulated
from .._families.custom import Family
from .._families.gaussian import Gaussian
from .._families.multinomial import Multinomial
from .._families.ordinal import Ordinal
from .._families.poisson import Poisson
from .._families.reals import REALS
from .._families.registry import read_family
from .._forms.parameters import Parameters
from .._models.base import extras_of
from .._models.fit_record import FitRecord
from .._models.generalized import GeneralizedCPTensor, family_parameters
from .._objective.problem import Problem
from .._solvers.additive import base_model
from .._tuning.exchange import SearchResult
from .._tuning.family_parameters import FamilyLearner, whole_scale
from .._tuning.fitting import fit_model
from .._tuning.plan import SearchPlan
from .._tuning.subspaces import SvdMethod
from .._util.checks import RandomState
from .._util.notices import warn
from .._util.types import Limits, Mode, ModelLike, Modes, Returning, TensorLike
from ..exceptions import DispersionWarning
from .arguments.options import Callback, Options
from .call import FitCall, fitting
from .sparse import sparse_fit

_CLEAR_OVERDISPERSION = 2.0  # times Poisson's variance

_Solution = tuple[Problem, SearchResult, dict[str, Any]]  # the last holds settings for `info`


def _family_of(problem: Problem) -> Distribution:
    return cast(Tabulated, problem.likelihood).family


class _FamilyCall(FitCall):
    _CODING = REALS

    def __init__(
        self, family: Any, along: Any, trials: Any, exposure: Any, *arguments: Any
    ) -> None:
        self._given, self._along, self._size_options = family, along, (trials, exposure)
        self._family = read_family(family)
        super().__init__(*arguments)

    def _family_for(self, container: Container) -> Distribution:
        family = self._family
        if isinstance(family, Multinomial) != (self._along is not None):
            raise ValueError(
                "family='multinomial' needs along=, the mode over which the shares add up to 1, "
                "and no other family takes it."
            )
        if container.levels and not isinstance(family, Ordinal):
            raise ValueError("The tensor holds ordered categories. Use family='ordinal'.")
        if isinstance(family, Multinomial):
            return Multinomial(container.axes.mode(self._along, "along"))
        if isinstance(family, Ordinal):
            return Ordinal(tuple(map(float, range(len(container.levels)))) or container.scale)
        return family

    def _family_record(self, container: Container, options: Options) -> FitRecord:
        family = self._family_for(container)
        sizes = read_sizes(family, container.axes, *self._size_options)
        if family.sized_by == "trials" and sizes is None:
            raise ValueError("family='binomial' needs trials=, one number or one for each cell.")
        return FitRecord(family, sizes)

    @property
    def _data_unit(self) -> float:
        return getattr(cast(Tabulated, self._likelihood).family, "unit", 1.0)

    def _record_for(self, problem: Problem, **settings: Any) -> FitRecord:
        record = super()._record_for(problem, unit=self._data_unit, **settings)
        # The cut points take the offset's place.
        return replace(record, fit_offset=False) if isinstance(record.family, Ordinal) else record

    def _read(self, options: Options) -> tuple[Options, Problem, SearchPlan]:
        if isinstance(family := cast(Tabulated, self._likelihood).family, Multinomial):
            options = _for_shares(options, self.data, family.along)
        given = options.init
        options, problem, plan = super()._read(options)
        if isinstance(start := plan.init, Parameters) and not isinstance(given, str):
            has_offset = hasattr(given, "offset") and problem.fit_offset
            scaled = start.times(1 / self._data_unit)
            plan = replace(
                plan, init=scaled if has_offset else replace(scaled, offset=start.offset)
            )
        return options, problem, plan

    def _present(self, problem: Problem, point: Parameters, info: dict[str, Any]) -> Any:
        family, point = _family_of(problem), point.times(self._data_unit)
        if isinstance(family, Ordinal):  # the cut points take the offset's place
            cuts = tuple(cut - point.offset for cut in family.cut_points)
            family, point = replace(family, cut_points=cuts), replace(point, offset=0.0)
        if isinstance(family, Gaussian):
            family = replace(family, unit=1.0)
        plain = super()._present(problem, point, info)
        extras: dict[str, Any] = extras_of(plain) | {
            "link": family.link,
            "parameters": family_parameters(family),
        }
        return GeneralizedCPTensor(plain, plain.offset, family=self._given, **extras)

    def _solve(self, plan: SearchPlan, penalty: str, ratio: Any, bound: Any) -> _Solution:
        if ratio is None and bound is None:
            return *fit_model(self.problem, plan), {}
        is_auto = isinstance(ratio, str) and ratio == "auto" and bound is None
        return sparse_fit(self, plan, penalty, None if is_auto else ratio, bound)

    def _solve_and_learn(self, solve: Callable[[SearchPlan], _Solution]) -> _Solution:
        """For a family with parameters of its own."""
        learner, stopping, solutions = FamilyLearner(self.problem), self.plan.stopping, []
        quiet = replace(self.plan, stopping=stopping.rough(stopping.n_iter_max, 1e-4))

        def solve_roughly(problem: Problem) -> tuple[Problem, Parameters]:
            self.problem = problem
            solutions.append(solve(quiet))
            return solutions[-1][0], solutions[-1][1].fit.point

        start = (
            quiet.init if isinstance(quiet.init, Parameters) else base_model(self.problem.quick())
        )
        self.problem, point = learner.search(self.problem, start, solve_roughly, stopping)
        solved, fit = learner.in_turns(self.problem, point, stopping)
        _, search, settings = solutions[-1]
        return solved, search._replace(fit=fit), settings

    def run(self, penalty: str, ratio: Any, bound: Any) -> Any:
        solve = partial(self._solve, penalty=penalty, ratio=ratio, bound=bound)
        if len(_family_of(self.problem).free()):
            solved, search, settings = self._solve_and_learn(solve)
        else:
            watched, shifted = whole_scale(self.problem, self.plan.stopping)
            solved, search, settings = solve(replace(self.plan, stopping=watched))
            search = search._replace(fit=shifted(search.fit))
        if type(_family_of(solved)) is Poisson:
            settings["overdispersion"] = _overdispersion(solved, search.fit.point)
        return self.finish(solved, search, **settings)


def _for_shares(options: Options, data: Data, along: int) -> Options:
    """Neither an offset nor the effect of another mode can move a share."""
    is_flag = isinstance(options.main_effects, (bool, np.bool_))
    if not is_flag and set(data.axes.modes(options.main_effects, "main_effects")) - {along}:
        raise ValueError("In a multinomial fit, only the mode along= can have main_effects.")
    effects = [along] * bool(options.main_effects) if is_flag else options.main_effects
    return replace(options, fit_offset=False, main_effects=effects)


def _overdispersion(problem: Problem, point: Parameters) -> float:
    """The squared errors over what Poisson counts would give. Warns if that is clearly above 1."""
    (values, sizes, weights), predictor = FamilyLearner(problem).predictions(point)
    mean = _family_of(problem).mean(predictor, sizes)
    ratio = float(weights @ (values - mean) ** 2 / (weights @ mean))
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
    """CP decomposition of counts, ratings or real numbers, on the scale of a family's link.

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
    ratio, bound, penalty : optional
        As in :func:`sparse_logistic_parafac`, but factors are dense unless ``ratio`` or ``bound``
        is given. ``ratio="auto"`` chooses as that function does by default.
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
    options = Options(
        rank=rank,
        n_iter_max=n_iter_max,
        init=init,
        fit_offset=fit_offset,
        symmetric_modes=symmetric_modes,
        shared_modes=shared_modes,
        main_effects=main_effects,
        n_init=n_init,
        svd=svd,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
        return_errors=return_errors,
        callback=callback,
        solver=solver,
        l2_reg=l2_reg,
        fixed_modes=fixed_modes,
        normalize_factors=normalize_factors,
        cell_weights=cell_weights,
    )
    if penalty != "l0" and ratio is None and bound is None:
        raise ValueError("penalty needs ratio or bound. Use ratio='auto' to have them chosen.")
    kind = partial(_FamilyCall, family, along, trials, exposure)
    with fitting(tensor, mask, options, ["lbfgs"], kind) as call:
        call.constrain(non_negative, fused)
        return cast(_FamilyCall, call).run(penalty, ratio, bound)
