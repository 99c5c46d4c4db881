"""Estimators are the fitting functions as classes, like ``tensorly.decomposition.CP``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._cells.listing import ListedTensor
from .._io.features import SOURCES
from .._io.read import open_tensor
from .._model.base import LowRankModel, axes_of, record_of, spec_of
from .._point.starts import SvdMethod
from .._rows.fold_in import fold_in, folding_for
from .._util.checks import RandomState, package_of
from .._util.frames import Frame
from .._util.labels import Axes
from .._util.listed_numbers import common_to
from .._util.threads import threaded
from .._util.types import Limits, Mode, ModelLike, Modes, TensorLike
from .bayesian import bayesian_logistic_parafac, bayesian_parafac
from .boolean import boolean_parafac
from .cp import generalized_parafac, logistic_parafac, sparse_logistic_parafac
from .spec import Callback, Families
from .tucker import RowBounds, logistic_tucker

Self = TypeVar("Self", bound="Estimator")
_BESIDE_THE_TENSOR = (
    *("mask", "cell_weights", "trials", "exposure"),
    *("covariates", "features", "similarity", "positions"),
)
_HOW_TO_TRAVEL = (
    "Give each call the values for its own slices. In scikit-learn's searches, use labelled data "
    "and labelled values, or call sklearn.set_config(enable_metadata_routing=True) and pass an "
    "array or a table to fit."
)


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(item)}" for key, item in value.items()) + "}"
    return "..." if getattr(value, "shape", None) else repr(value)


def _has_labels(value: Any) -> bool:
    is_table = Frame.recognises(value) or isinstance(value, ListedTensor)
    return is_table or package_of(value) in ("pandas", "xarray")


def _if_labelled(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _if_labelled(each) for key, each in value.items()}
    return value if _has_labels(value) else None


def _is_whole(value: Any) -> bool:
    values = list(value.values()) if isinstance(value, Mapping) else [value]
    return bool(values) and all(each is not None for each in values)


def _by_first_mode(given: dict[str, Any]) -> dict[str, Any]:
    """Return as dicts what came as one array or table, since scikit-learn splits no dict."""
    found = dict(given)
    for name in set(SOURCES) & set(given):
        if hasattr(given[name], "shape"):
            found[name] = {0: given[name]}
    covariates: Any = given.get("covariates")
    if package_of(covariates) == "pandas" and hasattr(covariates, "columns"):
        found["covariates"] = dict(covariates.items())
    elif isinstance(covariates, np.ndarray) and covariates.dtype.names:
        found["covariates"] = {name: covariates[name] for name in covariates.dtype.names}
    return found


def _check_rows(beside: Mapping[str, Any], axes: Axes) -> None:
    """Refuse arrays with other rows than the tensor, as when scikit-learn has split it alone."""
    for name, value in beside.items():
        for key, each in value.items() if isinstance(value, Mapping) else [(0, value)]:
            shape = getattr(each, "shape", ())
            is_by_row = axes.mode(key) == 0 if name in SOURCES else len(shape) == len(axes.shape)
            is_found = _has_labels(each) and axes.labels_of(0) is not None
            if is_by_row and shape and not is_found and shape[0] not in (1, axes.shape[0]):
                raise ValueError(
                    f"{name} has {shape[0]} rows, but the tensor has {axes.shape[0]}. "
                    f"{_HOW_TO_TRAVEL}"
                )


def _varying_along(model: LowRankModel, mode: int) -> set[str]:
    """Name the options whose values differed between the fit's slices of a mode."""
    spec, sides = spec_of(model), record_of(model).sides
    numbers = [
        ("cell_weights", spec.cell_weights),
        ("trials", spec.sizes),
        ("exposure", spec.sizes),
    ]
    numbers += [
        ("covariates", each) for each in (spec.covariates.values if spec.covariates else ())
    ]
    names = {k for k, each in numbers if each is not None and common_to(each, (mode,)) is None}
    if mode in sides:
        reading = sides[mode].reading
        names |= set(reading.sources) - ({"positions"} if reading.positions_are_labels else set())
    return names


def _refuse_mask_as_target(tensor: Any, y: Any) -> None:
    if hasattr(y, "shape") and y is not tensor and y.shape == getattr(tensor, "shape", None):
        raise TypeError("y is not used, but has the tensor's shape. Give a mask as mask=.")


@dataclass(eq=False, repr=False)
class Estimator:
    _function: ClassVar[Callable[..., Any]]

    rank: int | float | str
    n_iter_max: int = 1000
    init: str | ModelLike = "svd"
    _: KW_ONLY
    mask: TensorLike | None = None
    symmetric_modes: Modes = None
    n_init: int | None = None
    tol: float | None = 1e-5
    random_state: RandomState = None
    verbose: int = 0
    callback: Callback | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self: Self, **params: Any) -> Self:
        """Change some of the constructor's arguments."""
        if unknown := sorted(set(params) - set(self.get_params())):
            raise ValueError(
                f"Unknown parameters {unknown}. Choose from {list(self.get_params())}."
            )
        vars(self).update(params)
        return self

    def fit_transform(
        self,
        tensor: TensorLike,
        y: object = None,
        *,
        mask: TensorLike | None = None,
        **by_cell: TensorLike | None,
    ) -> Any:
        """Fit, and return the model. ``y`` is only there for scikit-learn, and is not used.

        A ``mask``, ``cell_weights``, ``trials``, ``exposure`` or side information given here
        replaces the constructor's. So that scikit-learn can split them, ``features`` and
        ``positions`` of the first mode need no dict, and ``covariates`` may be a table with a row
        for each slice of that mode, or an array with named fields.
        """
        _refuse_mask_as_target(tensor, y)
        given = {k: v for k, v in self._checked(by_cell | {"mask": mask}).items() if v is not None}
        options = self.get_params() | _by_first_mode(given)
        beside = {k: options[k] for k in self._data_options() if options[k] is not None}
        _check_rows(beside, open_tensor(tensor).axes)
        model, self.errors_ = self._function(tensor, return_errors=True, **options)
        # Only labelled values can serve new slices. Of the others, it is enough to know the names.
        self._given_to_fit = {name: _if_labelled(value) for name, value in beside.items()}
        self.decomposition_: Any = model
        return self.decomposition_

    def fit(
        self: Self,
        tensor: TensorLike,
        y: object = None,
        *,
        mask: TensorLike | None = None,
        **by_cell: TensorLike | None,
    ) -> Self:
        """Fit, keeping the model as ``decomposition_`` and its objectives as ``errors_``."""
        self.fit_transform(tensor, y, mask=mask, **by_cell)
        return self

    def _data_options(self) -> list[str]:
        return [name for name in _BESIDE_THE_TENSOR if name in self.get_params()]

    def _for_new(self, new_slices: Any, mode: Mode, given: dict[str, Any]) -> dict[str, Any]:
        """Return the options of new slices: those given, and those of the fit that have labels."""
        axes, container = axes_of(self._fitted()), open_tensor(new_slices)
        mode, own = axes.mode(mode), container.axes
        has_labels = (
            own.labels_of(axes.order_of(own, "new_slices", "the model").index(mode)) is not None
        )
        given = _by_first_mode({k: v for k, v in self._checked(given).items() if v is not None})
        needed = _varying_along(self._fitted(), mode) | {"mask"}
        for name, value in getattr(self, "_given_to_fit", {}).items():
            if (
                name in given
                or name not in needed
                or (name == "covariates" and container.covariates)
            ):
                continue
            if name in SOURCES and isinstance(value, Mapping):
                value = {key: each for key, each in value.items() if axes.mode(key) == mode}
            if isinstance(value, Mapping) and name == "covariates":
                value = {key: each for key, each in value.items() if each is not None}
            if not has_labels or not _is_whole(value):
                raise ValueError(f"The fit had {name}, which the new slices lack. {_HOW_TO_TRAVEL}")
            given[name] = value
        return given

    def _checked(self, by_cell: dict[str, Any]) -> dict[str, Any]:
        allowed = self._data_options()
        if unknown := sorted(set(by_cell) - set(allowed)):
            raise TypeError(
                f"{type(self).__name__} takes no {unknown[0]}. Beside a tensor, it takes "
                f"{', '.join(allowed)}."
            )
        return by_cell

    def _fitted(self) -> Any:
        if not hasattr(self, "decomposition_"):
            raise AttributeError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.decomposition_

    def transform(
        self,
        new_slices: TensorLike,
        mode: Mode = 0,
        *,
        mask: TensorLike | None = None,
        **by_cell: TensorLike | None,
    ) -> Any:
        """Return a model for new slices along ``mode``, as :func:`fold_in` does.

        What the fit was given for its slices must be given for the new ones too, unless both have
        labels by which it can be found.
        """
        given = self._for_new(new_slices, mode, by_cell | {"mask": mask})
        return fold_in(new_slices, self._fitted(), mode, **given)

    @threaded()
    def score(
        self,
        new_slices: TensorLike,
        y: object = None,
        *,
        mode: Mode = 0,
        mask: TensorLike | None = None,
        **by_cell: TensorLike | None,
    ) -> float:
        """Return the mean log likelihood of new slices along ``mode``. Higher is better.

        Each fifth of their cells is predicted after folding in the rest, so that a higher
        rank does not win merely by fitting more. The arguments are those of :meth:`transform`.
        """
        _refuse_mask_as_target(new_slices, y)
        given = self._for_new(new_slices, mode, by_cell | {"mask": mask})
        folding = folding_for(new_slices, self._fitted(), mode, given.get("mask"), given)
        return folding.held_out_log_likelihood()

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn to pass on all that is given beside the tensor."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in (request.fit, request.transform, request.score):
            for name in self._data_options():
                method.add_request(param=name, alias=True)
        request.score.add_request(param="sample_weight", alias=None)  # a Pipeline passes None
        return request

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=[]),
            input_tags=InputTags(three_d_array=True, sparse=True, allow_nan=True),
        )

    def __repr__(self) -> str:
        values = [(field, getattr(self, field.name)) for field in fields(self)]
        changed = [
            f"{field.name}={_shown(value)}"
            for field, value in values
            if field.default is MISSING or repr(value) != repr(field.default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


@dataclass(eq=False, repr=False, kw_only=True)
class BooleanCP(Estimator):
    """This is :func:`boolean_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> tensor = np.kron(np.eye(2), np.ones((10, 8)))
    >>> tlog.BooleanCP(rank=3).fit(tensor).decomposition_.roles
    ['pattern', 'pattern', 'empty']
    """

    _function = staticmethod(boolean_parafac)

    background: bool = True
    fdr: float | None = None
    shared_modes: Modes = None
    fixed_modes: Modes = None


@dataclass(eq=False, repr=False, kw_only=True)
class _WithEffects(Estimator):
    covariates: Mapping[Any, TensorLike] | None = None
    varying: Mapping[Any, Mode] | None = None
    fit_offset: bool = True
    main_effects: bool | Modes = False
    svd: SvdMethod = "truncated_svd"


@dataclass(eq=False, repr=False, kw_only=True)
class _Penalised(_WithEffects):
    l2_reg: float | str = "auto"
    cell_weights: TensorLike | None = None
    shared_modes: Modes = None
    non_negative: bool | Modes = False
    fused: Mapping[Any, float] | None = None
    fixed_modes: Modes = None
    normalize_factors: bool = True


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticCP(_Penalised):
    """This is :func:`logistic_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> estimator = tlog.LogisticCP(rank=2).fit(tlog.datasets.load_serology().tensor)
    >>> estimator.decomposition_.shape
    (438, 6, 11)
    """

    _function = staticmethod(logistic_parafac)

    solver: str = "auto"
    link: str = "logit"
    max_logit: float | None = None


@dataclass(eq=False, repr=False, kw_only=True)
class SparseLogisticCP(_Penalised):
    """This is :func:`sparse_logistic_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> tensor = tlog.datasets.load_serology().tensor
    >>> model = tlog.SparseLogisticCP(rank=1, ratio=0.5).fit_transform(tensor)
    >>> [int(np.count_nonzero(factor)) for factor in model.factors]
    [219, 3, 5]
    """

    _function = staticmethod(sparse_logistic_parafac)

    link: str = "logit"
    penalty: str = "l0"
    main_effects: bool | Modes = "auto"
    ratio: str | Limits = None
    bound: Limits = None
    fdr: float | None = None
    solver: str = "auto"


@dataclass(eq=False, repr=False, kw_only=True)
class _Bayesian(_WithEffects):
    prior: str | Sequence[str] | Mapping[Any, str] = "normal"
    main_effects: bool | Modes = "auto"
    features: Mapping[Any, Any] | None = None
    similarity: Mapping[Any, Any] | None = None
    positions: Mapping[Any, Any] | Modes = None
    shared_modes: Modes = None
    tol: float | None = 5e-4


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianLogisticCP(_Bayesian):
    """This is :func:`bayesian_logistic_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> data = tlog.datasets.simulate((30, 20, 20), 1, weights=150, random_state=0)
    >>> tlog.BayesianLogisticCP(rank=4).fit(data.tensor).decomposition_.rank
    1
    """

    _function = staticmethod(bayesian_logistic_parafac)


@dataclass(eq=False, repr=False)
class LogisticTucker(_WithEffects):
    """This is :func:`logistic_tucker` as an estimator, with the same parameters.

    Examples
    --------
    >>> estimator = tlog.LogisticTucker(2, l2_reg=3).fit(tlog.datasets.load_serology().tensor)
    >>> estimator.decomposition_.rank
    (2, 2, 2)
    """

    _function = staticmethod(logistic_tucker)

    rank: Any
    _: KW_ONLY
    modes: Modes = None
    shared_modes: Modes = None
    bound: RowBounds = None
    cell_weights: TensorLike | None = None
    l2_reg: float | str = "auto"
    link: str = "logit"
    solver: str = "auto"


@dataclass(eq=False, repr=False)
class _OfFamily:
    """This base puts ``family`` second among the positional arguments."""

    rank: int | float | str
    family: Families


@dataclass(eq=False, repr=False, kw_only=True)
class GeneralizedCP(_Penalised, _OfFamily):
    """This is :func:`generalized_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> ratings = np.add.outer(np.arange(30) % 3, np.arange(20) % 2)
    >>> tlog.GeneralizedCP(2, "ordinal", l2_reg=3).fit(ratings).decomposition_.levels
    array([0., 1., 2., 3.])
    """

    _function = staticmethod(generalized_parafac)

    trials: TensorLike | None = None
    exposure: TensorLike | None = None
    along: Mode | None = None
    penalty: str = "l0"
    main_effects: bool | Modes = "auto"
    ratio: str | Limits = None
    bound: Limits = None
    fdr: float | None = None
    solver: str = "auto"


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianCP(_Bayesian, _OfFamily):
    """This is :func:`bayesian_parafac` as an estimator, with the same parameters.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> values = np.outer(rng.normal(size=30), rng.normal(size=20)) + rng.normal(size=(30, 20))
    >>> tlog.BayesianCP(4, "gaussian").fit(values).decomposition_.rank
    1
    """

    _function = staticmethod(bayesian_parafac)

    trials: TensorLike | None = None
    exposure: TensorLike | None = None
    along: Mode | None = None
