"""These are the public classes of CP models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._families import custom
from .._families.binary import Bernoulli, NoisyOr
from .._families.mixed import Mixed
from .._families.registry import read_family
from .._forms.point import Parameters, Rates, unit_factor
from .._objective.spec import Spec
from .._util.backend import Placement, Tensor, Tracking, all_to_host, to_host
from .._util.checks import is_number
from .._util.labels import At, Axes, Positions
from .._util.listed_numbers import Rows
from .._util.types import ModelLike
from .base import LowRankModel, assembled, axes_of, placement_of, record_of, tracking_for
from .cp import CPModel, plain_cp, read_parts
from .gradients import Arrays, cp_values
from .posterior import UncertainCP
from .record import FitRecord, settings_of
from .tucker import LogisticTuckerTensor


class LogisticCPTensor(CPModel):
    """This is a CP model of a binary tensor's log-odds, with an offset.

    It unpacks as ``weights, factors = model`` and works wherever a ``CPTensor`` does.

    .. warning::

       ``to_tensor()`` and TensorLy's functions see the CP part alone, **without the
       offset**. For predictions use :meth:`predictor` or :meth:`probabilities`; to hand
       TensorLy the whole predictor use :meth:`to_cp`.

    Parameters
    ----------
    cp_tensor : CPTensor or (weights, factors)
        Factors may be pandas DataFrames, whose indexes then give ``dims`` and ``labels``.
    offset : float
        Added to every cell.
    link : {"logit", "probit"}
        The scale of the offset, the CP part and the main effects.
    main_effects : dict, optional
        By mode, a vector with an effect for each slice.
    dims : sequence, optional
        The modes' names.
    labels : sequence, optional
        For each mode, the labels of its slices or None.
    info : mapping, optional
        In a fitted model: ``n_iter``, ``converged``, ``objective`` and the settings,
        such as the chosen ``l2_reg``. Read them as items or as attributes.

    Notes
    -----
    Fits have unit columns and weights in falling order. Each column's entry of largest
    magnitude is positive, except in one mode that takes the remaining sign: the last
    that has plenty of both signs. So loadings that share a sign are positive, unless the
    component only lowers its cells. A component that shrank to zero has a weight of 0 and
    meaningless columns.

    Examples
    --------
    >>> model = tlog.LogisticCPTensor(([2.0], [np.ones((2, 1)), np.ones((3, 1))]), offset=-2)
    >>> model.probabilities(indices=([0, 1], [2, 2]))
    array([0.5, 0.5])
    """

    def __init__(
        self,
        cp_tensor: ModelLike,
        offset: float = 0.0,
        *,
        link: str = "logit",
        main_effects: Mapping[int, Tensor] | None = None,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        axes, spec = self._read(cp_tensor), Spec(Bernoulli(link))
        self._set_up(axes, spec, offset, main_effects, dims, labels, info)

    def unlisted_probabilities(
        self, share: float, indices: Sequence[Any] | None = None, *, at: At = None
    ) -> Tensor:
        """Return the chance that a cell which a graph does not list is a fact all the same.

        ``share`` is the share of all true facts that the graph leaves out, taken to be at random.
        Cells are chosen as in :meth:`predictor`, and the result means nothing for listed ones.
        It needs a stochastic fit of a graph with ``zeros_along``; see :doc:`/graphs`.
        """
        self._refuse_gradient("unlisted_probabilities")
        log_odds = to_host(self.predictor(indices, at=at))
        return placement_of(self).put(unlisted_chances(self, share, log_odds))

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> LogisticCPTensor:
        """Return the mode product of the whole predictor, in which the offset is a component."""
        product = super().mode_dot(matrix_or_vector, mode, keep_dim, copy)
        return LogisticCPTensor(product, link=self.link)


class GeneralizedCPTensor(CPModel):
    """This is a CP model of the predictor of a family of distributions, with an offset.

    It works as a :class:`LogisticCPTensor` does, and shares its other parameters. Predict with
    :meth:`mean`. ``to_tensor()`` **leaves out the offset**.

    Parameters
    ----------
    family : str or families.Family
    parameters : dict, optional
        The family's own: ``dispersion``; ``levels`` and ``cut_points``; or ``along``.
    sizes : array, optional
        Each cell's trials or exposure, with all modes, of which some may have size 1.

    Attributes
    ----------
    dispersion : float
        The variance is ``mean + dispersion * mean**2`` for "negative_binomial",
        ``dispersion * mean**2`` for "gamma", and ``dispersion`` for "gaussian".
    levels, cut_points : ndarray
        For "ordinal": ``P(cell <= levels[k]) = sigmoid(cut_points[k] - predictor)``.

    Notes
    -----
    If each slice of a mode has its own family, these attributes have an entry for each slice,
    which is NaN or None where it does not apply. A slice's own offset is then the ``offset`` plus
    its main effect, and a Gaussian slice's predictor is in standard deviations of its values.

    Examples
    --------
    >>> cp = ([0.0], [np.ones((1, 1))] * 2)
    >>> model = tlog.GeneralizedCPTensor(cp, np.log(3), family="poisson")
    >>> model.mean().round(6)
    array([[3.]])
    """

    def __init__(
        self,
        cp_tensor: ModelLike,
        offset: float = 0.0,
        *,
        family: str | custom.Family | Sequence[str],
        parameters: Mapping[str, Any] | None = None,
        sizes: Any = None,
        link: str | None = None,
        main_effects: Mapping[int, Tensor] | None = None,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        given = dict(parameters or {})
        for name in {"levels", "cut_points"} & set(given):
            given[name] = tuple(np.ravel(given[name]).tolist())
        axes, spec = self._read(cp_tensor), Spec(read_family(family, **given), family)
        self._set_up(axes, spec, offset, main_effects, dims, labels, info)
        self.link, self.sizes = link or self.link, sizes

    @property
    def family(self) -> Any:
        """This is the family's name, a list of one for each column, or your own ``Family``."""
        name, variables = self._stated.family_name, self._family.variables
        return name if variables is None else [name[j] for j in np.unique(variables)]

    @property
    def sizes(self) -> np.ndarray | None:
        """These are the trials or exposure by cell. A mode may have size 1 if they are constant."""
        return None if self._stated.sizes is None else np.asarray(self._stated.sizes)

    @sizes.setter
    def sizes(self, values: Any) -> None:
        sizes = None if values is None else np.array(to_host(values), ndmin=len(self.shape))
        self._stated = replace(self._stated, sizes=sizes)

    def _own(self, name: str) -> Any:
        if not hasattr(self._family, name):
            raise AttributeError(f"The {self._family.name} family has no {name}.")
        return getattr(self._family, name)

    def _of_slices(self, name: str, otherwise: Any) -> Any:
        """Return a parameter of each slice's own family, or None if all have one family."""
        family = self._family
        if not isinstance(family, Mixed):
            return None
        values = np.empty(len(family.members), type(otherwise) if otherwise else object)
        for j, member in enumerate(family.members):
            own = (name == "levels" and family.categories[j]) or getattr(member, name, None)
            values[j] = otherwise if own is None else np.array(own)
        return axes_of(self).by_slice(values, family.along)

    @property
    def dispersion(self) -> Any:
        by_slice = self._of_slices("dispersion", np.nan)
        return float(self._own("dispersion")) if by_slice is None else by_slice

    @property
    def cut_points(self) -> Any:
        by_slice = self._of_slices("cut_points", None)
        return np.array(self._own("cut_points")) if by_slice is None else by_slice

    @property
    def levels(self) -> Any:
        if (by_slice := self._of_slices("levels", None)) is not None:
            return by_slice
        numbers = self._own("levels")
        return np.array(self._stated.level_names or numbers)

    def _describe(self) -> str:
        dispersion = getattr(self._family, "dispersion", None)
        detail = "" if dispersion is None else f" (dispersion {dispersion:.3g})"
        return f"Rank-{self.rank} {self._family.name}{detail} CP model"


class BooleanCPTensor(CPModel):
    """This is a CP model in which any part can switch a cell on, and none can switch it off.

    A cell is 1 with the probability ``1 - exp(-rate)``. Its rate is the sum of the parts and the
    background, none of which is negative. ``to_tensor()`` **leaves out the background**, and
    :meth:`to_cp` includes it. Otherwise the model works as a :class:`LogisticCPTensor` does.

    Parameters
    ----------
    cp_tensor : CPTensor or (weights, factors)
        The parts. A slice is a member of those in which its loading is not zero.
    background : CPTensor or (weights, factors), optional
        Of rank one. It says how busy each slice is outside the parts.
    dims, labels, info
        As in :class:`LogisticCPTensor`.

    Examples
    --------
    >>> part = ([np.log(2)], [np.array([[1.0], [0.0]]), np.ones((2, 1))])
    >>> tlog.BooleanCPTensor(part).probabilities()
    array([[0.5, 0.5],
           [0. , 0. ]])
    """

    def __init__(
        self,
        cp_tensor: ModelLike,
        background: ModelLike | None = None,
        *,
        dims: Sequence[Any] | None = None,
        labels: Sequence[Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        axes, spec = self._read(cp_tensor), Spec(NoisyOr(), fit_offset=background is not None)
        self._set_up(axes, spec, 0.0, None, dims, labels, info)
        self.background = None if background is None else self._checked(background)
        if any((each < 0).any() for each in (*self._parts()[0].columns(), to_host(self.weights))):
            raise ValueError(
                "A Boolean model has no negative weight or loading. For components of either "
                "sign, use LogisticCPTensor."
            )

    def _checked(self, background: Any) -> CPTensor:
        is_pair = isinstance(background, (CPTensor, tuple, list))
        cp = plain_cp(*read_parts(*background)[:2]) if is_pair else None
        if cp is None or (cp.rank, cp.shape) != (1, self.shape):
            raise ValueError(f"background must be a CP tensor of rank 1 and shape {self.shape}.")
        return cp

    def _factors_for_others(self) -> list[Tensor]:
        """Give empty parts unit columns, as other fits do, since TLViz divides by their length."""
        if tracking_for(self) is not None:
            return list(self.factors)
        is_idle, put = to_host(self.weights) == 0, placement_of(self).put
        factors = []
        for own, factor in zip(self.factors, all_to_host(self.factors), strict=True):
            is_empty = is_idle & ~factor.any(axis=0)
            factors.append(put(factor + unit_factor(factor) * is_empty) if is_empty.any() else own)
        return factors

    def _parts(self) -> tuple[Parameters, np.ndarray]:
        levels = {}
        if self.background is not None:
            share = to_host(self.background.weights) ** (1 / len(self.shape))
            levels = {m: to_host(f)[:, 0] * share for m, f in enumerate(self.background.factors)}
        return Rates(0.0, all_to_host(self.factors), levels), to_host(self.weights)

    def _set_effects(self, effects: Mapping[int, Tensor]) -> None:
        levels = [level[:, None] for _, level in sorted(effects.items())]
        self.background = plain_cp(placement_of(self).put([1.0]), levels) if levels else None

    def _keep(self, rows: Rows) -> None:
        if self.background is not None:
            (weights, factors), put = self.background, placement_of(self).put
            kept = [put(to_host(factors[mode])[chosen]) for mode, chosen in rows.items()]
            self.background = plain_cp(weights, kept)

    def _arrays(self) -> Arrays:
        arrays = {"weights": self.weights, "factors": list(self.factors)}
        if self.background is not None:
            arrays["background"] = [self.background.weights, list(self.background.factors)]
        return arrays

    def _with_arrays(self, arrays: Arrays) -> BooleanCPTensor:
        twin = super()._with_arrays(arrays)
        if arrays.get("background"):
            twin.background = background = CPTensor.__new__(CPTensor)
            background.weights, background.factors = arrays["background"]
            background.shape, background.rank = self.shape, 1
        return twin

    def _tracked_rest(self, on: Tracking, positions: Positions) -> Tensor:
        if self.background is None:
            return 0.0
        return cp_values(on, self.background.weights, self.background.factors, positions)

    def _describe(self) -> str:
        return f"Rank-{self.rank} Boolean CP model"

    def __repr__(self) -> str:
        return f"(weights, factors) : rank-{self.rank} BooleanCPTensor of shape {self.shape}"


class BayesianLogisticCPTensor(UncertainCP, LogisticCPTensor):
    """This :class:`LogisticCPTensor` holds posterior means, and knows its uncertainty.

    :meth:`probabilities` averages over that uncertainty, so it lies nearer one half than
    the sigmoid of :meth:`logits`. Likelihoods and criteria use the posterior mean.

    If TensorLy reorders, rescales or flips the columns, the uncertainty follows them.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> model = tlog.bayesian_logistic_parafac(data.tensor, rank=3)
    >>> lower, upper = model.probability_interval(0.9, indices=([0, 1], [0, 1], [0, 1]))
    >>> bool((lower < upper).all())
    True
    """

    _POINT_KIND = LogisticCPTensor

    def logit_std(self, indices: Sequence[Any] | None = None, *, at: At = None) -> Tensor:
        """Return the standard deviation of the log-odds, in cells chosen as in :meth:`logits`.

        Its square is the factors' variance plus that of ``info.undetected_std``.
        """
        return self.predictor_std(indices, at=at)


class BayesianCPTensor(UncertainCP, GeneralizedCPTensor):
    """This :class:`GeneralizedCPTensor` holds posterior means, and knows its uncertainty.

    :meth:`mean` and :meth:`probabilities` average over that uncertainty. Likelihoods and criteria
    use the posterior mean. All else is as in :class:`BayesianLogisticCPTensor`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(np.exp(1 + np.outer(rng.normal(size=40), np.linspace(-1, 1, 30))))
    >>> lower, upper = tlog.bayesian_parafac(counts, 3, "poisson").mean_interval(0.9)
    >>> bool((lower < upper).all())
    True
    """

    _POINT_KIND = GeneralizedCPTensor


def unlisted_chances(model: LowRankModel, share: float, log_odds: np.ndarray) -> np.ndarray:
    """Return the chance that a zero with these log-odds is an unlisted fact."""
    if not is_number(share) or not 0 <= share < 1:
        raise ValueError(
            f"The unlisted share must be a number of at least 0 and below 1, not {share!r}. If "
            "info.unlisted_share is None, the data cannot tell it: give a share that you assume."
        )
    if (curve := record_of(model).unlisted_curve) is None:
        raise ValueError(
            "This model has not measured how unlisted facts rank. That needs an unedited fit with "
            "solver='stochastic' and the default l2_reg and offset, of a graph that has "
            "zeros_along and no missing cell. Use probabilities() to rank the cells."
        )
    return np.minimum(np.interp(log_odds, *curve) * share / (1 - share), 1)


def _kind_for(spec: Spec, record: FitRecord) -> type[LowRankModel]:
    if spec.factor_modes is not None:
        return LogisticTuckerTensor
    if isinstance(spec.family, NoisyOr):
        return BooleanCPTensor
    if spec.family_name is None:
        return BayesianLogisticCPTensor if record.covariances else LogisticCPTensor
    return BayesianCPTensor if record.covariances else GeneralizedCPTensor


def new_model(
    parts: tuple[Parameters, np.ndarray],
    axes: Axes,
    placement: Placement,
    spec: Spec,
    record: FitRecord,
    info: Mapping[str, Any] | None = None,
) -> Any:
    """Return a model of the class that suits it, whose ``info`` shows its settings too."""
    model = assembled(_kind_for(spec, record), parts, axes, placement, spec, record)
    model.info.update(info or {}, **settings_of(spec, record, len(axes.shape)))
    return model


def as_model(model: Any, name: str = "model") -> LowRankModel:
    """Accept a plain CP or Tucker tensor, or such a pair, as a model with offset 0."""
    if isinstance(model, LowRankModel):
        return model
    try:
        weights, factors = model
        well_formed = len(factors) >= 2 and all(len(factor.shape) == 2 for factor in factors)
    except (TypeError, ValueError, AttributeError):
        well_formed = False
    if not well_formed:
        raise TypeError(
            f"{name} must be a CPTensor or a (weights, factors) pair with a matrix for each mode, "
            f"not {type(model).__name__}. For a fitted estimator, pass its decomposition_."
        )
    has_core = len(getattr(weights, "shape", ())) == len(factors)
    return (LogisticTuckerTensor if has_core else LogisticCPTensor)((weights, factors))


def as_cp_model(model: Any, name: str = "model") -> CPModel:
    """Do as `as_model` does, but refuse a model without rank-one components."""
    fitted = as_model(model, name)
    if not isinstance(fitted, CPModel):
        raise TypeError(
            f"{name} must be a CP model here: a Tucker model has no rank-one components. Look at "
            "its core and factors with plot_core, plot_factors or coclusters, or fit a CP model."
        )
    return fitted
