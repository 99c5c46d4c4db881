"""A CP fit returns this model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from .._forms.cp import whole_tensor
from .._forms.parameters import Parameters, column_norms, cross_gram, unit_columns
from .._util.backend import Placement, Tensor, all_to_host, to_host
from .._util.checks import mode_operand
from .._util.types import ModelLike
from .base import LowRankModel, axes_of, inclusion_of, parameters_of, placement_of
from .given_parts import plain_cp, read_parts
from .tucker import LogisticTuckerTensor


class LogisticCPTensor(CPTensor, LowRankModel):
    """This is a CP model of a binary tensor's log-odds, with an offset.

    It unpacks as ``weights, factors = model`` and works wherever a ``CPTensor`` does.

    .. warning::

       ``to_tensor()`` and TensorLy's functions see the CP part alone, **without the
       offset**. For predictions use :meth:`logits` or :meth:`probabilities`; to hand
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
    that is free to flip. A component that shrank to zero has a weight of 0 and
    meaningless columns.

    Examples
    --------
    >>> model = tlog.LogisticCPTensor(([2.0], [np.ones((2, 1)), np.ones((3, 1))]), offset=-2)
    >>> model.probabilities(indices=([0, 1], [2, 2]))
    array([0.5, 0.5])
    """

    _SHARED_ARRAYS = ("weights",)
    # CPTensor must be the first base for `__setattr__` to work, and would then hide these.
    to_vec, to_unfolded = LowRankModel.to_vec, LowRankModel.to_unfolded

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
        weights, factors, axes = read_parts(*cp_tensor)
        self.__dict__.update(vars(plain_cp(weights, factors)))
        self._set_shared(axes, offset, link, main_effects, dims, labels, info)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "shape":
            # TensorLy's cp_mode_dot has overwritten the factors in place. The offset, effects
            # and labels cannot follow, so what is left is a plain CP tensor.
            self.__dict__ = vars(plain_cp(self.weights, self.factors))
            self.__class__ = CPTensor

    def _parts(self) -> tuple[Parameters, np.ndarray]:
        effects = {mode: to_host(effect) for mode, effect in self.main_effects.items()}
        return Parameters(self.offset, all_to_host(self.factors), effects), to_host(self.weights)

    def _with_parts(self, point: Parameters, placement: Placement, **extras: Any) -> LowRankModel:
        cp = (placement.put(to_host(self.weights)), list(map(placement.put, point.factors)))
        return LogisticCPTensor(cp, point.offset, **extras)

    def _describe(self) -> str:
        return f"Rank-{self.rank} {self.link} CP model"

    @property
    def inclusion_probabilities(self) -> list[Tensor]:
        """These are, by mode, the chances that loadings are not zero, shaped like ``factors``.

        A sparse fit has them if it chose its support by evidence, as it does by default. They
        are 0 in a component of zero weight.
        """
        if (chances := inclusion_of(self)) is None:
            raise AttributeError(
                "This model has no inclusion_probabilities. They come from sparse_logistic_parafac "
                "without ratio and bound, or from generalized_parafac with ratio='auto', and do "
                "not pass through fold_in."
            )
        return list(map(placement_of(self).put, chances))

    def to_tensor(self) -> Tensor:
        """Return the CP part alone, **without the offset**. See :meth:`logits`."""
        return whole_tensor(self._parameters().factors, placement_of(self))

    def norm(self) -> Tensor:
        """Return the Frobenius norm of :meth:`to_tensor`."""
        factors = self._parameters().factors
        return placement_of(self).put(np.sqrt(max(cross_gram(factors, factors).sum(), 0)))[()]

    def to_cp(self) -> CPTensor:
        """Return the whole predictor as a plain ``CPTensor``, on the link's scale.

        Each main effect becomes a further component, and the offset the last.
        """
        extras = [matrix[:, self.rank :] for matrix in self._low_rank_parameters().columns()]
        weights = np.append(
            to_host(self.weights), np.prod([column_norms(m) for m in extras], axis=0)
        )
        # A zero offset keeps a unit column, as components of zero weight do.
        extras = [unit_columns(matrix + ~np.any(matrix, axis=0)) for matrix in extras]
        factors = [np.hstack(pair) for pair in zip(all_to_host(self.factors), extras, strict=True)]
        return plain_cp(placement_of(self).put(weights), list(map(placement_of(self).put, factors)))

    def cp_copy(self) -> LogisticCPTensor:
        """Return a copy that keeps the offset and everything else."""
        return copy.deepcopy(self)

    def normalize(self, inplace: bool = True) -> LogisticCPTensor:
        """Scale the columns to unit length, keeping the offset."""
        model = self if inplace else self.cp_copy()
        point, put = parameters_of(model), placement_of(model).put
        model.weights = put(point.weights())
        model.factors = [put(unit_columns(factor)) for factor in point.factors]
        return model

    def mode_dot(
        self, matrix_or_vector: Tensor, mode: int, keep_dim: bool = False, copy: bool = True
    ) -> LogisticCPTensor:
        """Return the mode product of the whole predictor.

        The offset no longer is a constant afterwards, so it becomes one more component.
        """
        if not copy:
            raise ValueError(
                "mode_dot adds a component, so it cannot work in place. Use copy=True."
            )
        whole, mode, put = self.to_cp(), axes_of(self).mode(mode), placement_of(self).put
        weights, factors = to_host(whole.weights), all_to_host(whole.factors)
        other = mode_operand(matrix_or_vector, self.shape, mode)
        factors[mode] = np.atleast_2d(other) @ factors[mode]
        if other.ndim == 1 and not keep_dim:
            contracted = factors.pop(mode)
            factors[max(mode - 1, 0)] *= contracted
        return LogisticCPTensor((put(weights), list(map(put, factors))), link=self.link)

    def __repr__(self) -> str:
        return (
            f"(weights, factors) : rank-{self.rank} {type(self).__name__} of shape {self.shape}, "
            f"offset {self.offset:.4g}"
        )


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


def as_cp_model(model: Any, name: str = "model") -> LogisticCPTensor:
    """Do as `as_model` does, but refuse a model without rank-one components."""
    if not isinstance(fitted := as_model(model, name), LogisticCPTensor):
        raise TypeError(
            f"{name} must be a CP model here: a Tucker model has no rank-one components. Look at "
            "its core and factors with plot_core, plot_factors or coclusters, or fit a CP model."
        )
    return fitted
