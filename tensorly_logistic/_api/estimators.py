"""Estimators are the fitting functions as classes, like ``tensorly.decomposition.CP``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Any, ClassVar, TypeVar

from .._point.starts import SvdMethod
from .._util.checks import RandomState
from .._util.threads import threaded
from .._util.types import Limits, Mode, ModelLike, Modes, TensorLike
from .arguments.options import Callback
from .bayesian import bayesian_logistic_parafac, bayesian_parafac
from .boolean import boolean_parafac
from .dense import logistic_parafac
from .family_call import Families
from .generalized import generalized_parafac
from .new_slices.fold_in import fold_in, folding_for
from .search_folds import Fold
from .sparse import sparse_logistic_parafac
from .tucker import RowBounds, logistic_tucker

Self = TypeVar("Self", bound="Estimator")
_BESIDE_THE_TENSOR = (
    *("mask", "cell_weights", "trials", "exposure"),
    *("covariates", "features", "similarity", "positions"),
)


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(item)}" for key, item in value.items()) + "}"
    return "..." if getattr(value, "shape", None) else repr(value)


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
        replaces the constructor's.
        """
        _refuse_mask_as_target(tensor, y)
        given = {k: v for k, v in self._checked(by_cell | {"mask": mask}).items() if v is not None}
        options = self.get_params() | given
        if fold := Fold.of(tensor, is_fit=True):
            are_split = [k for k, value in given.items() if not isinstance(value, Mapping)]
            names = [k for k in self._data_options() if k not in are_split]
            whole = {name: options[name] for name in names if options[name] is not None}
            self._whole_options = whole  # for scoring the other rows
            options |= {k: fold.split(k, value, for_new_rows=False) for k, value in whole.items()}
        model, self.errors_ = self._function(tensor, return_errors=True, **options)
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

    def _for_new(self, new_slices: Any, given: dict[str, Any]) -> dict[str, Any]:
        """Return the options of new slices. In a fold, they are the rest of those of the fit."""
        given = {k: v for k, v in self._checked(given).items() if v is not None}
        if not hasattr(self, "_whole_options") or not (fold := Fold.of(new_slices, is_fit=False)):
            return given
        whole = self._whole_options | given
        return {name: fold.split(name, value, for_new_rows=True) for name, value in whole.items()}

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
        """Return a model for new slices along ``mode``, as :func:`fold_in` does."""
        return fold_in(new_slices, self._fitted(), mode, mask, **self._checked(by_cell))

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
        given = self._for_new(new_slices, by_cell | {"mask": mask})
        folding = folding_for(new_slices, self._fitted(), mode, given.get("mask"), given)
        return folding.held_out_log_likelihood()

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn to pass on all that is given beside the tensor."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method in (request.fit, request.transform, request.score):
            for name in self._data_options():
                method.add_request(param=name, alias=True)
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
